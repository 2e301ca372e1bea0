"""Nonlinear problems. All but `obstacle` come from the mintOC library (Sager et al., mintoc.de)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..problem import Constraint, Problem, Scheme
from ..sets import Box, Finite
from .common import RUNGE_KUTTA, grid, squared_state

_EGERSTEDT_MODES = np.array([[[-1.0, 0], [1, 2]], [[1, 1], [1, -2]], [[1, -1], [1, 1]]])


def fishing(*, steps: int = 240, scheme: Scheme = RUNGE_KUTTA) -> Problem:
    """Lotka-Volterra fishing: bring prey and predators to a steady state by fishing or not."""
    return Problem(
        dynamics=_fishing_dynamics,
        controls=Finite([0, 1]),
        running_cost=_imbalance,
        times=grid(12, steps),
        scheme=scheme,
    )


def _fishing_dynamics(t: Array, x: Array, u: Array, p: Any) -> Array:
    prey, predators = x
    return jnp.array([prey * (1 - predators - 0.4 * u[0]), predators * (prey - 1 - 0.2 * u[0])])


def _imbalance(t: Array, x: Array, u: Array, p: Any) -> Array:
    return jnp.sum((x - 1) ** 2)


def egerstedt(*, steps: int = 100, scheme: Scheme = RUNGE_KUTTA) -> Problem:
    """Egerstedt's switch among three linear systems, with `x[1] >= 0.4`. The control is one-hot."""
    return Problem(
        dynamics=_egerstedt_dynamics,
        controls=Finite(np.eye(3)),
        running_cost=squared_state,
        constraints=[Constraint(_second_state, Box(0.4, np.inf))],
        times=grid(1, steps),
        scheme=scheme,
    )


def _egerstedt_dynamics(t: Array, x: Array, u: Array, p: Any) -> Array:
    return u @ (_EGERSTEDT_MODES @ x)


def _second_state(t: Array, x: Array, p: Any) -> Array:
    return x[1]


def double_tank(*, steps: int = 100, scheme: Scheme = RUNGE_KUTTA) -> Problem:
    """Keep the lower of two tanks at level 3, with an inflow of 1 or 2 into the upper."""
    return Problem(
        dynamics=_tank_dynamics,
        controls=Finite([1, 2]),
        running_cost=_level_error,
        times=grid(10, steps),
        scheme=scheme,
    )


def _tank_dynamics(t: Array, x: Array, u: Array, p: Any) -> Array:
    upper, lower = jnp.sqrt(x)
    return jnp.array([u[0] - upper, upper - lower])


def _level_error(t: Array, x: Array, u: Array, p: Any) -> Array:
    return 2 * (x[1] - 3) ** 2


def catalyst(*, steps: int = 100, scheme: Scheme = RUNGE_KUTTA) -> Problem:
    """Choose between two catalysts along a tubular reactor, to make the most product."""
    return Problem(
        dynamics=_catalyst_dynamics,
        controls=Finite([0, 1]),
        terminal_cost=_negative_yield,
        times=grid(1, steps),
        scheme=scheme,
    )


def _catalyst_dynamics(t: Array, x: Array, u: Array, p: Any) -> Array:
    exchange = u[0] * (10 * x[1] - x[0])
    return jnp.array([exchange, -exchange - (1 - u[0]) * x[1]])


def _negative_yield(t: Array, x: Array, p: Any) -> Array:
    return x[0] + x[1] - 1


def obstacle(*, steps: int = 60, scheme: Scheme = RUNGE_KUTTA) -> Problem:
    """A Dubins vehicle with three steering positions drives to (6, 0), past a unit disc at (3, -0.3).

    The state is `(x, y, heading)`.
    """
    return Problem(
        dynamics=_dubins,
        controls=Finite([-1, 0, 1]),
        running_cost=_steering,
        terminal_cost=_squared_miss,
        constraints=[Constraint(_squared_clearance, Box(1, np.inf))],
        times=grid(6, steps),
        scheme=scheme,
    )


def _dubins(t: Array, x: Array, u: Array, p: Any) -> Array:
    return jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), u[0]])


def _steering(t: Array, x: Array, u: Array, p: Any) -> Array:
    return 0.1 * u[0] ** 2


def _squared_miss(t: Array, x: Array, p: Any) -> Array:
    return (x[0] - 6) ** 2 + x[1] ** 2


def _squared_clearance(t: Array, x: Array, p: Any) -> Array:
    return (x[0] - 3) ** 2 + (x[1] + 0.3) ** 2
