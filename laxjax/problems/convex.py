"""Convex problems with known values."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from ..problem import Constraint, Norm, Problem, Scheme
from ..sets import Box, Finite, Product, Sphere
from .common import EULER, RUNGE_KUTTA, grid, squared_state, state


def _gear_dynamics(t: Array, x: Array, u: Array, p: Any) -> Array:
    gear, torque = u
    inertia = 1 + (3.0 if p is None else p["ratio"]) * gear**2
    return jnp.array([x[1], torque / inertia, x[3], -gear * torque / inertia])


def gear(*, steps: int = 100, scheme: Scheme = EULER, bound: Any = 0.1) -> Problem:
    """The two-gear drive of Kim and Yang (arXiv 2204.02050, section 4), with `|x[1]| <= bound`.

    `params` is `{"ratio": r}`, or None for a ratio of 3.
    """
    return Problem(
        dynamics=_gear_dynamics,
        controls=Product(Finite([1, 2]), Box(0, 1)),
        running_cost=_torque,
        terminal_cost=_load_position,
        constraints=[Constraint(_speed, Box(-bound, bound))],
        times=grid(1, steps),
        scheme=scheme,
    )


def _torque(t: Array, x: Array, u: Array, p: Any) -> Array:
    return u[1]


def _load_position(t: Array, x: Array, p: Any) -> Array:
    return 1000 * x[2]


def _speed(t: Array, x: Array, p: Any) -> Array:
    return x[1]


def masses(*, steps: int = 40, scheme: Scheme = EULER) -> Problem:
    """Four masses joined by springs; the outer two have three-level actuators and speed limits."""
    return Problem(
        dynamics=_masses_dynamics,
        controls=Product(Finite([-1, 0, 1]), Finite([-1, 0, 1])),
        running_cost=_masses_cost,
        terminal_cost=_masses_final_cost,
        constraints=[Constraint(_outer_speeds, Box(-0.3, 0.3))],
        times=grid(4, steps),
        scheme=scheme,
    )


def _masses_dynamics(t: Array, x: Array, u: Array, p: Any) -> Array:
    q, v = x[:4], x[4:]
    springs = np.eye(4, k=-1) - 2 * np.eye(4) + np.eye(4, k=1)
    return jnp.concatenate([v, springs @ q - 0.2 * v + jnp.array([u[0], 0, 0, u[1]])])


def _masses_cost(t: Array, x: Array, u: Array, p: Any) -> Array:
    return x @ x + 0.05 * jnp.abs(u).sum()


def _masses_final_cost(t: Array, x: Array, p: Any) -> Array:
    return 5 * (x @ x)


def _outer_speeds(t: Array, x: Array, p: Any) -> Array:
    return jnp.array([x[4], x[7]])


def hold(*, steps: int = 100, scheme: Scheme = EULER) -> Problem:
    """Hold `x` at zero with speeds of -1 and 3 only. In continuous time `V = x0³/3` for `0 <= x0 <= 2`."""
    return Problem(
        dynamics=_integrator,
        controls=Finite([-1, 3]),
        running_cost=squared_state,
        times=grid(2, steps),
        scheme=scheme,
    )


def _integrator(t: Array, x: Array, u: Array, p: Any) -> Array:
    return u


def bryson_denham(*, steps: int = 180, scheme: Scheme = RUNGE_KUTTA, limit: Any = 1 / 9) -> Problem:
    """Reverse a unit mass with least energy and `x <= limit`. `V = 4 / (9 limit)` for `limit <= 1/6`."""
    return Problem(
        dynamics=_double_integrator,
        controls=Box(-20, 20),
        running_cost=_energy,
        constraints=[Constraint(_position, Box(-np.inf, limit))],
        terminal_constraints=[Constraint(state, Box([0, -1], [0, -1]))],
        times=grid(1, steps),
        scheme=scheme,
    )


def _double_integrator(t: Array, x: Array, u: Array, p: Any) -> Array:
    return jnp.array([x[1], u[0]])


def _energy(t: Array, x: Array, u: Array, p: Any) -> Array:
    return u[0] ** 2 / 2


def _position(t: Array, x: Array, p: Any) -> Array:
    return x[0]


def minimum_fuel(*, steps: int = 150, scheme: Scheme = RUNGE_KUTTA) -> Problem:
    """Bring a unit mass to rest at the origin. From (0.1, 0.5), `V = 1.5 - sqrt(0.1)`."""
    return Problem(
        dynamics=_double_integrator,
        controls=Finite([-1, 0, 1]),
        running_cost=_fuel,
        terminal_constraints=[Constraint(state, Box(0, 0))],
        times=grid(1.5, steps),
        scheme=scheme,
    )


def _fuel(t: Array, x: Array, u: Array, p: Any) -> Array:
    return jnp.abs(u[0])


def hopf_lax(n: int = 2, controls: str = "corners", *, steps: int = 10, scheme: Scheme = EULER) -> Problem:
    """`x' = u` in `n` dimensions for unit time, at cost `|x(1)|²/2`.

    With `"corners"`, `V = Σ max(|x_i| - 1, 0)²/2`; with `"sphere"`, `V = max(|x| - 1, 0)²/2`.
    """
    if controls not in ("corners", "sphere"):
        raise ValueError(f'`controls` is {controls!r}. Pass "corners" or "sphere".')
    return Problem(
        dynamics=_integrator,
        controls=Product(*[Finite([-1, 1])] * n) if controls == "corners" else Sphere(np.zeros(n), 1),
        terminal_cost=_half_square,
        times=grid(1, steps),
        scheme=scheme,
    )


def _half_square(t: Array, x: Array, p: Any) -> Array:
    return x @ x / 2


def vehicle(*, steps: int = 20, scheme: Scheme = EULER, goal: Any = (0.0, 0.0)) -> Problem:
    """Steer at unit speed towards `goal` for unit time: `V = max(|x0 - goal| - 1, 0)`."""
    return Problem(
        dynamics=_heading,
        controls=Box(-np.pi, np.pi),
        terminal_cost=Norm(Partial(_miss, jnp.asarray(goal, float))),
        times=grid(1, steps),
        scheme=scheme,
    )


def _heading(t: Array, x: Array, u: Array, p: Any) -> Array:
    return jnp.array([jnp.cos(u[0]), jnp.sin(u[0])])


def _miss(goal: Array, t: Array, x: Array, p: Any) -> Array:
    return x - goal
