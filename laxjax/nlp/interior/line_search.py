"""Finds a direction, and tries the longest step, its second-order corrections, and then shorter steps.

Arrays here are those of one instance.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...backend.arrays import all_finite
from ...backend.staging import one_of, when, when_needed
from ...backend.tiles import run_in_lanes
from ...relaxation.evaluation import Evaluation
from ...solvers.interior.newton_step import Iterate
from ...solvers.program import ZERO, Point, QuadraticProgram
from ...solvers.status import RUNNING
from .barrier import Origin
from .direction import SearchDirection
from .filter import AcceptanceTest, Filter, FilterPoint
from .proposal import BarrierUpdate, Correction, Misses, NewtonProposal, Progress, propose

# The most corrections, each of which must cut the infeasibility to this share; and the most trials.
_CORRECTIONS, _CORRECTED = 2, 0.9
_TRIALS = 15
# A light weight that the step would take below zero keeps this share; so does a multiplier of the weights.
_KEPT_WEIGHT, _KEPT_EXCESS = 0.3, 0.1

ValuesAt = Callable[[Point], Evaluation]


class TrialPoint(NamedTuple):
    at: Iterate
    figures: FilterPoint
    misses: Misses


class LineSearch(NamedTuple):
    #: The proposal from the iterate's own misses, and what its trials are compared with.
    proposal: NewtonProposal
    acceptance: AcceptanceTest
    trial: TrialPoint
    length: Array
    accepted: Array
    correction: Correction
    trials: Array


def _objective(program: QuadraticProgram, update: BarrierUpdate, at: Iterate, cost: Array) -> Array:
    logs, squares = jnp.log(at.point.weights).sum(), jnp.zeros_like(cost)
    given = (at.slacks, at.point.multipliers, update.elasticities)
    for block, s, z, delta in zip(program.blocks, *given, strict=True):
        squares = squares + (delta * z * z).sum() / 2
        if block.cone.is_second_order:
            s = s.reshape(-1, block.cone.size)
            logs = logs + jnp.log(s[:, 0] ** 2 - (s[:, 1:] ** 2).sum(1)).sum() / 2
        elif block.cone != ZERO:
            logs = logs + jnp.log(s).sum()
    return (jnp.where(update.barrier.restoring, squares, cost) - update.product * logs) / update.barrier.cost


def _infeasibility(program: QuadraticProgram, update: BarrierUpdate, misses: Misses) -> Array:
    found = (jnp.abs(misses[0]) / update.barrier.states[None]).sum()
    for block, miss, unit in zip(program.blocks, misses[1], update.barrier.rows, strict=True):
        found = found + (jnp.abs(miss) / unit * (1 if block.terminal else program.share[:, None])).sum()
    return found


def _moved(
    program: QuadraticProgram, at: Iterate, step: SearchDirection, length: Array, restoring: Array
) -> Iterate:
    """The multipliers of inequalities take a step of their own."""
    following = jax.tree.map(lambda a, change: a + length * change, at, step.change)
    weights = jnp.where(following.point.weights > 0, following.point.weights, _KEPT_WEIGHT * at.point.weights)
    dual_length = jnp.where(restoring, length, step.dual_length)
    duals = zip(program.blocks, at.point.multipliers, step.change.point.multipliers, strict=True)
    point = dataclasses.replace(
        following.point,
        weights=weights / weights.sum(-1, keepdims=True),
        multipliers=tuple(z + (length if block.cone == ZERO else dual_length) * dz for block, z, dz in duals),
    )
    excess = at.excess + step.change.excess
    return Iterate(point, following.slacks, jnp.maximum(excess, _KEPT_EXCESS * at.excess))


def _trial(values_at: ValuesAt, program: QuadraticProgram, update: BarrierUpdate, at: Iterate) -> TrialPoint:
    values = values_at(at.point)
    parts = zip(values.rows, at.slacks, at.point.multipliers, update.elasticities, strict=True)
    misses = (values.increment, tuple(rows - s + delta * z for rows, s, z, delta in parts))
    objective = jnp.where(all_finite(values.cost), _objective(program, update, at, values.cost), jnp.nan)
    return TrialPoint(at, FilterPoint(_infeasibility(program, update, misses), objective), misses)


def _acceptance_test(
    program: QuadraticProgram, at: Iterate, filter: Filter, proposal: NewtonProposal
) -> AcceptanceTest:
    update, barrier, n = proposal.update, proposal.update.barrier, program.state_size
    objective, slope = jax.jvp(
        lambda *point: _objective(program, update, *point),
        (at, program.constant),
        (proposal.step.change, proposal.step.slope),
    )
    present = FilterPoint(_infeasibility(program, update, update.misses), objective)
    # Large states are rounded too, and the cost follows them.
    slopes = jnp.concatenate([program.running.gradient[:, :n], program.terminal.gradient[:, :n]])
    shaken = jnp.abs(slopes * at.point.states).sum() + 10 * proposal.errors.turnover
    eps = jnp.finfo(objective.dtype).eps
    noise = FilterPoint(
        eps * (10 + (jnp.abs(at.point.states) / barrier.states[None]).sum()),
        eps * (10 * jnp.abs(objective) + jnp.where(barrier.restoring, 0, shaken / barrier.cost)),
    )
    return AcceptanceTest(
        one_of(update.is_new, Filter.empty(present.infeasibility), filter), present, slope, noise
    )


def takes_step(progress: Progress, proposal: NewtonProposal) -> Array:
    return (proposal.status == RUNNING) & ~progress.ending & (progress.origin == Origin.STEP)


def _unsearched(program: QuadraticProgram, at: Iterate, progress: Progress, filter: Filter) -> LineSearch:
    """A search with the right shapes, and no trial yet."""
    zero, no, misses = jnp.zeros_like(program.constant), jnp.array(False), (program.defect, at.slacks)
    update, figures = (
        BarrierUpdate(progress.barrier, no, zero, at.slacks, misses, zero, no, zero),
        FilterPoint(zero, zero),
    )
    proposal = NewtonProposal(
        progress.errors, progress.status, update, SearchDirection(at, zero, zero, zero), zero
    )
    acceptance, trial = AcceptanceTest(filter, figures, zero, figures), TrialPoint(at, figures, misses)
    return LineSearch(proposal, acceptance, trial, zero, no, Correction(no, misses), jnp.int32(0))


def line_search(
    values_at: ValuesAt,
    program: QuadraticProgram,
    at: Iterate,
    progress: Progress,
    filter: Filter,
    tol: Array,
) -> LineSearch:
    states, inputs, final = map(jnp.zeros_like, (at.point.states, at.point.inputs, at.point.final))
    reference = at._replace(point=dataclasses.replace(at.point, states=states, inputs=inputs, final=final))

    def tried(search: LineSearch) -> LineSearch:
        first = search.trials == 0
        directed = first | search.correction.wanted
        arguments = (program, reference, progress, search.correction, tol)
        latest = when_needed(
            directed, lambda: run_in_lanes(propose, arguments, search.proposal), search.proposal
        )
        proposal = one_of(first, latest, search.proposal)
        acceptance = when(first, lambda: _acceptance_test(program, at, filter, proposal), search.acceptance)
        length = jnp.where(first, proposal.step.primal_length, jnp.where(directed, 1, 0.5) * search.length)
        taken = jnp.where(directed, latest.step.primal_length, length)
        moved = _moved(program, at, latest.step, taken, progress.barrier.restoring)
        trial = _trial(values_at, program, proposal.update, moved)
        accepted = acceptance.accepts(trial.figures, length) | ~takes_step(progress, proposal)

        # The correction aims at the misses that the rejected trial showed: c <- α c + c(trial).
        missed, before = trial.figures.infeasibility, search.trial.figures.infeasibility
        pays = jnp.where(first, missed >= acceptance.present.infeasibility, missed < _CORRECTED * before)
        aimed = one_of(first, proposal.update.misses, search.correction.misses)
        correction = Correction(
            directed & pays & jnp.isfinite(missed) & (search.trials < _CORRECTIONS),
            jax.tree.map(lambda a, b: taken * a + b, aimed, trial.misses),
        )
        return LineSearch(proposal, acceptance, trial, length, accepted, correction, search.trials + 1)

    first = _unsearched(program, at, progress, filter)
    first = first._replace(accepted=progress.status != RUNNING)
    return lax.while_loop(lambda search: ~search.accepted & (search.trials < _TRIALS), tried, first)
