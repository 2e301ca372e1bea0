"""A nonlinear stage with hundreds of vertices is first solved over those that span their hull.

Every combination of some thrusters is a vertex, but their effects have few dimensions, so most lie inside the
hull of the others. Pricing all the vertices then proves the result, or the whole stage resumes from it.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..backend.arrays import either
from ..nlp.interior.loop import solve_nonlinear
from ..relaxation.lagrangian import lagrangian
from ..relaxation.stage import Stage
from ..solvers.program import Point
from ..solvers.records import Result, Start
from ..solvers.solver import Solver
from ..solvers.status import Status, status_at_start

# A second solver loop is worth compiling from this many vertices on. The shortlist has this share of them.
_MANY, _SHARE = 256, 1 / 8
_SHORTEST = 64
# The directions in which the hull is probed, in batches that take no more memory than the stage does.
_PROBES = (128, 32)
# The shortlist may be infeasible where the whole stage is not, so it gets only this share of the steps.
_BUDGET = 0.25
# With fewer steps than this it might not finish, and would only take them from the whole stage.
_FEWEST_STEPS = 100


def suits_shortlist(stage: Stage, solver: Solver) -> bool:
    moments = stage.moments
    nonlinear = solver.is_second_order and not stage.structure.quadratic
    crowded = moments.separable and moments.vertices >= _MANY and moments.effect_size < _SHORTEST
    # Pricing reads the stated functions, which know nothing of the multipliers of lifted kinks.
    return nonlinear and crowded and stage.model.kinks is None and _BUDGET * solver.max_steps >= _FEWEST_STEPS


def _exposure(effects: Float[Array, "r M"], costs: Float[Array, " M"]) -> Float[Array, " M"]:
    """The share of random prices of the effects at which each vertex is the cheapest."""
    table = jnp.concatenate([effects, costs[None]])
    spread = jnp.ptp(table, axis=1, keepdims=True)
    varies = spread > 100 * jnp.finfo(table.dtype).eps * jnp.abs(table).max(1, keepdims=True)
    table = jnp.where(varies, table / jnp.where(varies, spread, 1), 0)
    prices = np.random.default_rng(0).standard_normal((*_PROBES, len(table))).astype(table.dtype)
    prices[..., -1] = np.abs(prices[..., -1])
    cheapest = lax.map(lambda some: (some @ table).argmin(1), prices).ravel()
    return jnp.zeros_like(costs).at[cheapest].add(1 / len(cheapest))


def _shortlist(stage: Stage, weights: Float[Array, "K G M"]) -> Int[Array, "K G S"]:
    """The vertices that the start weighs most heavily, and then those most exposed on the middle step."""
    middle = jax.tree.map(lambda a: a[stage.steps // 2], stage.intervals())
    exposure = jax.vmap(_exposure, (1, 0))(middle.moments, middle.weight_cost)
    size = max(int(_SHARE * weights.shape[2]), _SHORTEST)
    merit = jnp.where(weights > 4 / size, 1 + weights, exposure[None])
    return lax.top_k(merit.astype(jnp.float32), size)[1]


def _on_shortlist(stage: Stage, solver: Solver, start: Start, listed: Int[Array, "K G S"]) -> Result:
    """The result has weights for all the vertices."""
    vertices = jnp.take_along_axis(stage.vertices_by_step, listed[..., None], 2)
    weights = jnp.take_along_axis(start.point.weights, listed, 2) + jnp.finfo(vertices.dtype).eps
    first = dataclasses.replace(
        start,
        point=dataclasses.replace(start.point, weights=weights / weights.sum(2, keepdims=True)),
        # Smoothing gives weight to vertices inside the hull.
        status=status_at_start(stage.smoothing == 0, start.status),
        fallbacks=None,
    )
    brief = dataclasses.replace(solver, max_steps=math.ceil(_BUDGET * solver.max_steps))
    result = solve_nonlinear(dataclasses.replace(stage, vertices=vertices, availability=None), brief, first)
    none = jnp.zeros_like(start.point.weights)
    weights = jnp.put_along_axis(none, listed, result.point.weights, 2, inplace=False)
    return result._replace(point=dataclasses.replace(result.point, weights=weights))


def _undercut(stage: Stage, point: Point, listed: Int[Array, "K G S"]) -> Array:
    """What the other vertices add to the duality gap."""
    prices = jax.grad(lambda w: lagrangian(stage, dataclasses.replace(point, weights=w)))(point.weights)
    return (jnp.take_along_axis(prices, listed, 2).min(2) - prices.min(2)).sum()


def solve_by_shortlist(stage: Stage, solver: Solver, start: Start) -> Result:
    listed = _shortlist(stage, start.point.weights)
    short = _on_shortlist(stage, solver, start, listed)
    gain, solved = _undercut(stage, short.point, listed), short.status == Status.SOLVED
    tol = jnp.array(solver.tolerance(gain.dtype), gain.dtype)
    errors = short.errors._replace(gap=short.errors.gap + gain)
    proved = solved & (gain <= errors.aim(tol)) & errors.within(tol, True)
    rest = dataclasses.replace(
        start,
        point=either(solved, short.point, start.point),
        status=status_at_start(~proved, start.status),
        warm=solved if start.warm is None else solved | start.warm,
        spent=start.spent + short.steps,
    )
    whole = solve_nonlinear(stage, solver, rest)
    return either(proved, short._replace(errors=errors), whole._replace(steps=short.steps + whole.steps))
