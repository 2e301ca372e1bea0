"""Convex problems with many states and nonconvex thrust."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..problem import Constraint, Problem, Scheme
from ..sets import Box, Cone, Finite, Product, Sphere
from .common import EULER, RUNGE_KUTTA, grid, state

_GRAVITY = np.array([0.0, 0.0, -3.71])


def formation(agents: int = 3, *, steps: int = 40, scheme: Scheme = EULER) -> Problem:
    """Planar craft gather into a ring about the origin. Each thrusts along one axis at a time, or coasts.

    The state is `(x, y, vx, vy)` for each agent in turn, and each velocity component is within ±0.5.
    """
    thrust = Finite([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    return Problem(
        dynamics=_formation_dynamics,
        controls=Product(*[thrust] * agents),
        running_cost=_formation_cost,
        terminal_cost=_formation_final_cost,
        constraints=[Constraint(_velocities, Box(-0.5, 0.5))],
        times=grid(4, steps),
        scheme=scheme,
    )


def _velocities(t: Array, x: Array, p: Any) -> Array:
    return x.reshape(-1, 4)[:, 2:]


def _formation_dynamics(t: Array, x: Array, u: Array, p: Any) -> Array:
    return jnp.concatenate([_velocities(t, x, p), u.reshape(-1, 2)], axis=1).reshape(-1)


def _formation_error(x: Array) -> Array:
    craft = x.reshape(-1, 4)
    angles = 2 * np.pi * np.arange(len(craft)) / len(craft)
    offsets = craft[:, :2] - np.stack([np.cos(angles), np.sin(angles)], axis=1)
    shape = offsets - jnp.roll(offsets, 1, axis=0)
    return jnp.sum(shape**2) + 0.2 * jnp.sum(offsets**2) + 0.1 * jnp.sum(craft[:, 2:] ** 2)


def _formation_cost(t: Array, x: Array, u: Array, p: Any) -> Array:
    return _formation_error(x) + 0.2 * jnp.abs(u).sum()


def _formation_final_cost(t: Array, x: Array, p: Any) -> Array:
    return 5 * _formation_error(x)


def landing(*, steps: int = 30, scheme: Scheme = RUNGE_KUTTA) -> Problem:
    """Land on Mars in 15 s with least fuel, inside a glide-slope cone, on an engine that cannot shut off.

    The state is position and velocity. The control is an acceleration of 2 to 8 m/s², then its direction.
    """
    return Problem(
        dynamics=_landing_dynamics,
        controls=Product(Box(2, 8), Sphere(np.zeros(3), 1)),
        running_cost=_throttle,
        constraints=[Constraint(_location, Cone([0, 0, 1], np.pi / 4))],
        terminal_constraints=[Constraint(state, Box(0, 0))],
        times=grid(15, steps),
        scheme=scheme,
    )


def _landing_dynamics(t: Array, x: Array, u: Array, p: Any) -> Array:
    return jnp.concatenate([x[3:], u[0] * u[1:] + _GRAVITY])


def _throttle(t: Array, x: Array, u: Array, p: Any) -> Array:
    return u[0]


def _location(t: Array, x: Array, p: Any) -> Array:
    return x[:3]
