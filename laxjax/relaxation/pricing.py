"""What a control would cost if it joined a step's mixture: the Hamiltonian, under the problem's scheme."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .expansion import block_kinds
from .qp import Point
from .region import Group, Region
from .transcription import Stage, Transcription


def over_simplices(
    problem: Transcription,
    region: Region,
    point: Point,
    use: Callable[..., Any],
    shared: Any = None,
    each: Any = None,
    cost_weight: Array | float = 1.0,
) -> Any:
    """Calls `use(group, price, vertices, weights, shared, each)` on every simplex of every step.

    `price(u)` is the derivative of the Lagrangian in the weight of `u`, up to a constant. `shared` has a
    leading axis over simplices, and `each` one over steps before that.
    """
    stages = problem.stages()
    vectors = problem.vectors(stages, point)[0]
    duals = [z for z, kind in zip(point.multipliers, block_kinds(problem), strict=True) if not kind[1]]

    def on_step(stage: Stage, vector: Array, costate: Array, duals: list, weights: Array, each: Any) -> Any:
        base = problem.candidates(stage.vertices, vector[len(costate) + len(stage.features) :])[0, 0]

        def pairing(weight: Array, u: Array) -> Array:
            found = problem.running(stage, vector, (weight, u))
            rows = zip(duals, sorted(found.rows.items()), strict=True)
            return cost_weight * found.cost + costate @ found.following - sum(z @ a for z, (_, a) in rows)

        def on_simplex(group: Group, *rest: Any) -> Any:
            @jax.jit
            def price(u: Array) -> Array:
                whole, zero = jnp.where(group.own, u, base), jnp.zeros((), u.dtype)
                return jax.jvp(lambda weight: pairing(weight, whole), (zero,), (zero + 1,))[1]

            return use(group, price, *rest)

        return jax.vmap(on_simplex)(region.groups, stage.vertices, weights, shared, each)

    return jax.vmap(on_step)(stages, vectors, point.costates[1:], duals, point.weights, each)
