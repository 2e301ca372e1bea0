"""Brings the stage's price of a control to every simplex of every step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..relaxation.evaluation import Interval
from ..relaxation.hamiltonian import pricing
from ..relaxation.lagrangian import Horizon
from ..relaxation.stage import Stage
from ..solvers.program import Point
from .region import Group, Region


def over_simplices(
    stage: Stage,
    region: Region,
    point: Point,
    use: Callable[..., Any],
    shared: Any = None,
    cost_weight: Array | float = 1.0,
) -> Any:
    """Calls `use(group, price, vertices, weights, shared)`. `shared` has a leading axis over simplices."""
    horizon = Horizon(stage, point)

    def on_step(interval: Interval, vector: Array, costate: Array, multipliers: tuple, weights: Array) -> Any:
        base = stage.candidates(interval.vertices, stage.split(vector)[2])[0, 0]
        of_control = pricing(stage, interval, vector, (costate, multipliers, cost_weight))

        def on_simplex(group: Group, *rest: Any) -> Any:
            @jax.jit
            def price(u: Array) -> Array:
                return of_control(jnp.where(group.own, u, base))

            return use(group, price, *rest)

        return jax.vmap(on_simplex)(region.groups, interval.vertices, weights, shared)

    multipliers = horizon.of(point.multipliers, terminal=False)
    return jax.vmap(on_step)(
        horizon.intervals, horizon.vectors[0], point.costates[1:], multipliers, point.weights
    )
