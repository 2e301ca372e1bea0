"""What one expansion yields: a verdict on the iterate, the next barrier problem, and a direction.

The instances are on the last axis.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...backend.fusion import kernel
from ...backend.lanes import anywhere, choose, lane_count, widen
from ...solvers.interior.newton_step import Iterate, convexified, pair_count
from ...solvers.linalg.transitions import packed
from ...solvers.program import QuadraticProgram
from ...solvers.scales import Scales, local_scales
from ...solvers.solver import survey, unresolved
from ...solvers.status import RUNNING, Status
from ...solvers.termination.certificate import proves_infeasible
from ...solvers.termination.optimality import Residuals, inspect
from ...solvers.termination.stopping import Errors
from . import barrier as barriers
from .barrier import Barrier, Origin
from .direction import SearchDirection, direction, shifted_system, with_cost

# Where there is no cost, its scale would fall with the multipliers. It keeps this share of the first.
_LEAST_COST = 1e-4
# A step still tells if it cuts the gap to this share.
_PROGRESS = 0.7

#: The defects, and the rows' mismatches with their slacks.
Misses = tuple[Array, tuple[Array, ...]]


class Progress(NamedTuple):
    """What the loop knows of an instance, besides its iterate."""

    barrier: Barrier
    origin: Array
    #: What to add to the Hessian, at least.
    shift: Array
    errors: Errors
    status: Array
    #: Whether it is about to be given up, and whether the last step was lost in rounding.
    ending: Array
    stagnant: Array
    #: The unit of cost that the attempt began with, or zero before that.
    first_cost: Array
    #: The gap of a cold start, in units of the cost.
    first_gap: Array
    #: How firmly a free duration is held against the pull of the cost.
    restraint: Array


class Correction(NamedTuple):
    """Misses to remove in place of the iterate's own, if `wanted`."""

    wanted: Array
    misses: Misses


class BarrierUpdate(NamedTuple):
    barrier: Barrier
    #: Whether that is another problem than the last.
    is_new: Array
    #: Its `μ` and `δ`, and the iterate's misses in it.
    product: Array
    elasticities: tuple[Array, ...]
    misses: Misses
    #: The infeasibility with no slacks; and whether restoration can lower it no further.
    violation: Array
    is_least: Array
    final_gap: Array


class NewtonProposal(NamedTuple):
    errors: Errors
    status: Array
    update: BarrierUpdate
    #: From a new origin, its `change` is the centred iterate itself.
    step: SearchDirection
    shift: Array


def _is_solved(progress: Progress, errors: Errors, final_gap: Array, tol: Array) -> Array:
    """It goes on past the tolerance for as long as its steps still tell."""
    slow = (progress.origin == Origin.WARM) | progress.ending | progress.stagnant
    settled = progress.ending | (progress.stagnant & errors.settled_since(progress.errors))
    deciding = (errors.gap > final_gap) & (errors.gap < _PROGRESS * progress.errors.gap)
    good = (errors.polished(tol) & ~deciding) | (errors.within(tol, settled) & slow)
    return good & (progress.origin != Origin.COLD) & ~progress.barrier.restoring


@kernel
def _update_barrier(
    program: QuadraticProgram,
    scales: Scales,
    at: Iterate,
    progress: Progress,
    found: Residuals,
    errors: Errors,
    tol: Array,
) -> BarrierUpdate:
    old, fresh = progress.barrier, progress.origin != Origin.STEP
    final_gap = barriers.final_gap(program, scales, at, errors, tol)
    centred, gap = (
        barriers.is_centred(program, old, at, found, errors, tol),
        barriers.next_gap(old, errors, final_gap),
    )
    lowered = (centred | progress.stagnant) & (gap < 0.5 * old.gap)
    measured = barriers.remeasured(program, scales, old)
    barrier = choose(lowered, measured._replace(gap=gap), old)
    barrier = choose(
        fresh, barriers.opened(program, measured, errors, progress.origin, progress.first_gap, tol), barrier
    )
    return BarrierUpdate(
        barrier,
        is_new=fresh | lowered,
        product=barrier.gap / pair_count(program),
        elasticities=barriers.elasticities(program, barrier),
        misses=widen((program.defect, barriers.mismatches(program, barrier, at)), len(tol)),
        violation=barriers.infeasibility(program, barrier, barriers.shortfalls(program)),
        is_least=~fresh & centred & barriers.ends_restoration(old),
        final_gap=final_gap,
    )


def propose(
    program: QuadraticProgram, at: Iterate, progress: Progress, correction: Correction, tol: Array
) -> NewtonProposal:
    """`at.point` is the program's reference, so its first three fields are zero."""
    width = lane_count(program, at, progress, correction, tol)
    at, progress, correction, tol = widen((at, progress, correction, tol), width)
    program, duals = packed(program), (at.point.costates, at.point.multipliers)
    scales, begun = survey(program, *duals, progress.status, tol, local_scales)
    scales = with_cost(scales, jnp.maximum(scales.cost, _LEAST_COST * progress.first_cost))
    found, errors = inspect(program, scales, at.point)
    update = _update_barrier(program, scales, at, progress, found, errors, tol)

    status = jnp.where(errors.finite, RUNNING, Status.INVALID_INPUT)
    if program.affine and program.can_be_infeasible:
        suspect = (errors.primal > 0) & (~(errors.gap < progress.errors.gap) | progress.barrier.restoring)
        proved = lax.cond(
            anywhere(suspect), lambda: proves_infeasible(program, scales, duals[1]), lambda: suspect
        )
        status = jnp.where(proved & suspect, Status.INFEASIBLE, status)
    useless = unresolved(program, scales, begun._replace(errors=errors))
    ended = jnp.where(useless, Status.INVALID_INPUT, Status.SOLVED)
    status = jnp.where(_is_solved(progress, errors, update.final_gap, tol), ended, status)
    status = jnp.where(begun.status == RUNNING, status, begun.status).astype(jnp.int32)

    barrier, scales = update.barrier, with_cost(scales, update.barrier.cost)
    running, fresh = (status == RUNNING) & ~progress.ending, progress.origin != Origin.STEP
    still = SearchDirection(
        jax.tree.map(jnp.zeros_like, at), jnp.ones_like(tol), jnp.ones_like(tol), jnp.zeros_like(tol)
    )

    def newton() -> tuple[SearchDirection, Array]:
        build = functools.partial(shifted_system, program, scales, barrier, at, progress.restraint)
        system, shift = convexified(program, build, progress.shift, running & ~fresh)
        defect, misses = choose(correction.wanted, correction.misses, update.misses)
        return direction(program, barrier, at, found._replace(defect=defect), misses, system), shift

    def recentred() -> SearchDirection:
        centre = barriers.centred(program, scales, barrier, at, found.prices, progress.origin)
        return choose(fresh, still._replace(change=centre), step)

    step, shift = lax.cond(anywhere(running & ~fresh), newton, lambda: (still, progress.shift))
    return NewtonProposal(
        errors, status, update, lax.cond(anywhere(running & fresh), recentred, lambda: step), shift
    )
