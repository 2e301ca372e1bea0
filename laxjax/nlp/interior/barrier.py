"""The barrier problem, for a program that is expanded at the iterate.

    minimise    cost - μ Σ log(weights and slacks) + Σ δ z² / 2
    subject to  the dynamics,   rows - slacks + δ z = 0

`δ` is zero, except while feasibility is being restored. Then the cost is dropped, and `δ z` is what the hard
rows miss by. The instances are on the last axis. The constants were tuned on `benchmarks/published`.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...backend.fusion import kernel
from ...backend.lanes import choose, grand_total, largest, peak, total
from ...solvers import cones
from ...solvers.interior.complementarity import smooth_positive
from ...solvers.interior.newton_step import Iterate, pair_count
from ...solvers.program import HARD_ROWS, NONNEGATIVE, ZERO, QuadraticProgram, Row, having
from ...solvers.scales import Scales
from ...solvers.termination.optimality import Residuals, excess_prices
from ...solvers.termination.stopping import Errors

# The first gap of restoration, in units of the squared violation.
_RESTORATION_GAP = 0.1
# A barrier problem is solved once its residuals are within these multiples of its gap: in cost, and relative.
_CENTRED = 10.0
_CENTRED_INFEASIBILITY = 1e3
# The gap then falls by the root of its relative size, within these factors.
_MOST_CUT, _LEAST_CUT = 1e-3, 0.2
# A complementary pair is undecided while both are above this, relative. The final gap then has this factor.
_UNDECIDED, _DECIDING = 1e-7, 1e-4
# Restoration has found the least violation once its gap is this share of what it began with.
_RESTORATION_END = 1e-4
# A cold start lies this share of their sizes inside the bounds of its variables. Its other slacks are at
# least their rows' sizes, or the first steps would all end at the nearest constraint.
_INSIDE = 0.01
# But a bound on one state often marks the model's domain. If it holds, its slack is at least this share.
_INSIDE_BOUNDS = 0.1
# The light penalties of a warm start, as `ADMM` has them, for rows and for weights.
_WARM_ROWS, _WARM_WEIGHTS = 0.2, 0.03


class Origin(enum.IntEnum):
    """Where the slacks and the multipliers come from."""

    STEP = 0
    COLD = 1
    WARM = 2
    RESTORATION = 3


class Barrier(NamedTuple):
    """While it stays the same, so does the line search's filter."""

    #: `μ` times the number of complementary pairs: the duality gap at its solution.
    gap: Array
    restoring: Array
    #: The units of the cost, of each state, and of each row.
    cost: Array
    states: Array
    rows: tuple[Array, ...]


def _shares(program: QuadraticProgram) -> list[Array]:
    """What each stage of a block weighs in a sum over the horizon."""
    steps = program.share[:, None]
    return [jnp.ones_like(steps[:1]) if block.terminal else steps for block in program.blocks]


def elasticities(program: QuadraticProgram, barrier: Barrier) -> tuple[Array, ...]:
    """`δ`. A second-order cone does not yield."""
    found = []
    for block, unit, share in zip(program.blocks, barrier.rows, _shares(program), strict=True):
        yields = having(block.kinds, *HARD_ROWS) & (not block.cone.is_second_order)
        found.append(jnp.where(yields[None, :, None] & barrier.restoring[None, None], unit**2 / share, 0))
    return tuple(found)


def mismatches(program: QuadraticProgram, barrier: Barrier, at: Iterate) -> tuple[Array, ...]:
    parts = zip(program.blocks, at.slacks, elasticities(program, barrier), at.point.multipliers, strict=True)
    return tuple(block.offset - s + delta * z for block, s, delta, z in parts)


def shortfalls(program: QuadraticProgram) -> tuple[Array, ...]:
    return tuple(cones.violation(block.offset, block.cone) for block in program.blocks)


def infeasibility(program: QuadraticProgram, barrier: Barrier, misses: tuple[Array, ...]) -> Array:
    parts = zip(misses, barrier.rows, _shares(program), strict=True)
    rows = (jnp.abs(miss) * share / unit for miss, unit, share in parts)
    return grand_total(jnp.abs(program.defect) / barrier.states[None], *rows)


def remeasured(program: QuadraticProgram, scales: Scales, barrier: Barrier) -> Barrier:
    """The same problem in the program's present scales. Restoration keeps those that it began with."""
    states = scales.running[: program.state_size]
    # On the first step some rows are switched off, and their size says nothing.
    rows = tuple(largest(size[min(1, len(size) - 1) :], 0)[None] for size in scales.rows)
    measured = barrier._replace(cost=scales.cost, states=jnp.where(states > 0, states, 1), rows=rows)
    return choose(barrier.restoring, barrier, measured)


def opened(
    program: QuadraticProgram, barrier: Barrier, errors: Errors, origin: Array, first_gap: Array, tol: Array
) -> Barrier:
    """The first barrier problem from a new origin. `first_gap` is in units of the cost."""
    parts = zip(shortfalls(program), barrier.rows, _shares(program), strict=True)
    squares = grand_total(jnp.abs(program.defect) / barrier.states[None]) ** 2
    squares = grand_total(squares, *(share * (lack / unit) ** 2 for lack, unit, share in parts))
    cost = jnp.where(barrier.restoring, squares + jnp.finfo(tol.dtype).eps ** 2, barrier.cost)
    cold = jnp.where(barrier.restoring, _RESTORATION_GAP, first_gap) * cost
    warm = jnp.minimum(errors.resuming_gap(tol), cold)
    return barrier._replace(cost=cost, gap=jnp.where(origin == Origin.WARM, warm, cold))


def is_centred(
    program: QuadraticProgram, barrier: Barrier, at: Iterate, found: Residuals, errors: Errors, tol: Array
) -> Array:
    """Whether the iterate nearly meets the barrier problem's optimality conditions."""
    point, product, misses = at.point, barrier.gap / pair_count(program), mismatches(program, barrier, at)
    unexplained = found.prices - at.excess
    terms = [
        unexplained - total(point.weights * unexplained, -2)[..., None, :],
        point.weights * at.excess - product[None, None, None],
        point.costates[1:] * program.defect,
    ]
    for block, s, z, miss in zip(program.blocks, at.slacks, point.multipliers, misses, strict=True):
        terms.append(z * miss)
        if block.cone != ZERO:
            terms.append(cones.pairing(s, z, block.cone) - product[None, None])
    distance = errors.dual * (errors.turnover + jnp.abs(errors.value)) + grand_total(*map(jnp.abs, terms))
    room = _CENTRED_INFEASIBILITY * barrier.gap / barrier.cost + tol / 100
    return (distance <= _CENTRED * barrier.gap) & (infeasibility(program, barrier, misses) <= room)


def final_gap(program: QuadraticProgram, scales: Scales, at: Iterate, errors: Errors, tol: Array) -> Array:
    """The gap to end at. Derivatives need the active set, so it is less while some pair is undecided."""
    if program.precision > jnp.finfo(jnp.float64).eps:
        return errors.aim(tol)
    pairs = [jnp.minimum(at.point.weights, at.excess / scales.damping.weights)]
    given = (at.slacks, at.point.multipliers, scales.rows, scales.penalties)
    for block, s, z, size, penalty in zip(program.blocks, *given, strict=True):
        if block.cone == NONNEGATIVE:
            pairs.append(jnp.minimum(s, z / penalty) / size)
    return errors.aim(tol) * jnp.where(peak(*pairs) > _UNDECIDED, _DECIDING, 1)


def next_gap(barrier: Barrier, errors: Errors, final: Array) -> Array:
    size = jnp.minimum(jnp.abs(errors.value) + errors.turnover, barrier.cost)
    cut = jnp.sqrt(barrier.gap / jnp.where(barrier.restoring, barrier.cost, size))
    least = jnp.where(barrier.restoring, _RESTORATION_END / 100 * barrier.cost, final / 5)
    return jnp.maximum(barrier.gap * jnp.clip(cut, _MOST_CUT, _LEAST_CUT), least)


def ends_restoration(barrier: Barrier) -> Array:
    return barrier.restoring & (barrier.gap <= _RESTORATION_END * barrier.cost)


@kernel
def centred(
    program: QuadraticProgram, scales: Scales, barrier: Barrier, at: Iterate, prices: Array, origin: Array
) -> Iterate:
    """Positive slacks and weights near the point's own, with multipliers that make every product `μ`."""
    warm, cold = origin == Origin.WARM, origin == Origin.COLD
    product = (barrier.gap / pair_count(program))[None, None]
    slacks, duals = [], []
    given = (at.slacks, at.point.multipliers, scales.rows, scales.penalties, elasticities(program, barrier))
    for block, s, z, size, penalty, delta in zip(program.blocks, *given, strict=True):
        rows, cone = block.offset + jnp.zeros_like(s), block.cone
        if cone == ZERO:
            slacks.append(jnp.zeros_like(s))
            duals.append(jnp.where(delta > 0, -rows / delta, choose(warm, z, jnp.zeros_like(z))))
            continue
        least = jnp.where(
            having(block.kinds, Row.DOMAIN, Row.EARLIEST_END)[None, :, None], _INSIDE * size, size
        )
        if not cone.is_second_order:
            is_bound = (total((block.matrix != 0).astype(size.dtype), 2) == 1) & (rows > 0)
            least = jnp.where(is_bound, jnp.minimum(least, _INSIDE_BOUNDS * size), least)
        pushed = cones.spectral(lambda a, floor: jnp.maximum(jnp.abs(a), floor), rows, least, cone)
        # s - ease z is kept: a warm start keeps its active set, and restoration starts with no mismatch.
        ease = choose(warm, 1 / (_WARM_ROWS * penalty), delta)
        split = cones.spectral(smooth_positive, choose(warm, rows - ease * z, rows), product * ease, cone)
        slacks.append(choose(cold, pushed, jnp.where(ease > 0, split, s)))
        duals.append(product * cones.spectral(lambda a, _: 1 / a, slacks[-1], slacks[-1], cone))

    weights, ease = at.point.weights, 1 / (_WARM_WEIGHTS * scales.damping.weights)
    split = smooth_positive(weights - ease * excess_prices(prices), product[None] * ease)
    weights = choose(warm, split, choose(cold, weights + _INSIDE / weights.shape[2], weights))
    weights = weights / total(weights, -2)[..., None, :]
    costates = choose(warm, at.point.costates, jnp.zeros_like(at.point.costates))
    point = dataclasses.replace(at.point, weights=weights, costates=costates, multipliers=tuple(duals))
    return Iterate(point, tuple(slacks), product[None] / weights)
