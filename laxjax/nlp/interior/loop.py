"""The interior-point method for a nonlinear stage, after Wächter and Biegler's IPOPT.

Each step expands the stage at the iterate, takes one Newton step on the barrier problem, and searches along
it with a filter. Where that fails, it restores feasibility; and where that fails, it tries another start.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...backend import entrywise
from ...backend.executables import compiled
from ...backend.serial import one_by_one_on_cpu
from ...backend.staging import long_loop, one_of, when
from ...relaxation.corners import unmeasured
from ...relaxation.expansion import expand
from ...relaxation.lagrangian import evaluate, vmapped
from ...relaxation.stage import Stage
from ...solvers.interior.newton_step import Iterate, eased
from ...solvers.program import Point
from ...solvers.progress import print_iteration
from ...solvers.records import Result, Start
from ...solvers.solver import Solver
from ...solvers.status import RUNNING, Status
from ...solvers.termination.stopping import Errors
from .barrier import Barrier, Origin
from .filter import Filter
from .line_search import LineSearch, line_search, takes_step
from .proposal import Progress
from .tightening import Tightening, cut, first_tightening, on_true_functions, with_barrier, with_duals

# A wide first gap keeps the first steps long. But its barrier may push the state out of a function's domain,
# so the last attempt has a narrow one.
_WIDE_GAP, _NARROW_GAP = 3.0, 1e-3
# The shift of the Hessian also serves as a trust region: at a cold start, and at that of restoration. After a
# step that the search cut below this share it is at least the third, and grows by the fourth if none would
# do.
_FIRST_SHIFT, _RESTORATION_SHIFT = 0.03, 0.01
_CUT, _CUT_SHIFT, _REJECTED_GROWTH = 0.2, 1e-3, 100
# Until the multipliers are known, nothing resists a cost that asks for no time at all, where the controls
# have no effect. So a cold start restrains a free duration, and each step keeps this share of the restraint.
_FIRST_RESTRAINT, _RELEASE = 64.0, 0.5
# Feasibility is restored after this many steps in a row that are shorter than this, to this share of the
# violation. Restoration itself is given up after twice as many.
_JAMS, _JAMMED, _RESTORED = 8, 0.01, 0.8
# An attempt is given up after this many steps that bring neither the gap nor the violation below this share
# of their lows. A step that is rejected, or lost in rounding, counts this many times.
_PATIENCE, _PROGRESS, _WASTED = 100, 0.9, 17
# A feasible value this many times the first unit of cost below zero counts as unbounded.
_RUNAWAY = 1e12


class _StallCounters(NamedTuple):
    """What shows that an attempt has failed."""

    idle: Array
    #: The least gap and violation so far.
    lows: Array
    jams: Array
    #: The violation that ends restoration.
    restored: Array


class _Attempt(NamedTuple):
    at: Iterate
    progress: Progress
    filter: Filter
    stall: _StallCounters


class _State(NamedTuple):
    attempt: _Attempt
    steps: Array
    fallbacks_used: Array
    #: None if the stage has no corners.
    tightening: Tightening | None


def _attempt_from(point: Point, origin: Any, status: Any, gap: Any) -> _Attempt:
    zero, no = jnp.zeros((), point.states.dtype), jnp.array(False)
    rows = tuple(jnp.ones_like(z[:1]) for z in point.multipliers)
    barrier = Barrier(zero + 1, no, zero + 1, jnp.ones_like(point.states[0]), rows)
    return _Attempt(
        Iterate(point, tuple(map(jnp.ones_like, point.multipliers)), jnp.ones_like(point.weights)),
        Progress(
            barrier,
            origin=jnp.int32(origin),
            shift=jnp.where(origin == Origin.WARM, zero, _FIRST_SHIFT),
            errors=Errors.unknown(zero),
            status=jnp.int32(status),
            ending=no,
            stagnant=no,
            first_cost=zero,
            first_gap=zero + gap,
            restraint=jnp.where(origin == Origin.WARM, zero, _FIRST_RESTRAINT),
        ),
        Filter.empty(zero),
        _StallCounters(zero, jnp.full(2, jnp.inf, zero.dtype), zero, zero + jnp.inf),
    )


def _next_iterate(attempt: _Attempt, search: LineSearch) -> Iterate:
    """The centring of a new origin keeps the trajectory, and replaces the rest."""
    point, centre = attempt.at.point, search.proposal.step.change
    kept = dataclasses.replace(centre.point, states=point.states, inputs=point.inputs, final=point.final)
    following = one_of(attempt.progress.origin == Origin.STEP, search.trial.at, centre._replace(point=kept))
    moves = (search.proposal.status == RUNNING) & ~attempt.progress.ending & search.accepted
    return one_of(moves, following, attempt.at)


def _next_shift(search: LineSearch) -> Array:
    shift, is_cut = search.proposal.shift, search.length < _CUT * search.proposal.step.primal_length
    raised = jnp.maximum(shift, _CUT_SHIFT) * jnp.where(search.accepted, 1, _REJECTED_GROWTH)
    return jnp.where(is_cut | ~search.accepted, raised, eased(shift))


def _counted(stall: _StallCounters, search: LineSearch, stepped: Array, stagnant: Array) -> _StallCounters:
    update, acceptance = search.proposal.update, search.acceptance
    figures = jnp.stack([search.proposal.errors.gap, update.violation])
    lower = figures < _PROGRESS * stall.lows
    # Along a flat valley the gap may stay as it is while the cost falls.
    fall = (acceptance.present.objective - search.trial.figures.objective) * update.barrier.cost
    descended = (
        search.accepted & ~stagnant & acceptance.is_descent(search.length) & (fall > 0.1 * update.barrier.gap)
    )
    idle = stall.idle + jnp.where(search.accepted & ~stagnant, 1, _WASTED)
    return stall._replace(
        idle=jnp.where(update.is_new | lower.any() | descended, 0, idle),
        lows=jnp.where(stepped, jnp.where(lower, figures, stall.lows), jnp.inf),
        jams=jnp.where(stepped & (search.length < _JAMMED), stall.jams + 1, 0),
    )


def _after(attempt: _Attempt, search: LineSearch, tol: Array) -> _Attempt:
    """Takes the step, and decides whether to enter restoration, to leave it, or to give up."""
    proposal, acceptance, update = search.proposal, search.acceptance, search.proposal.update
    stepped, restoring = takes_step(attempt.progress, proposal), update.barrier.restoring
    changes = jnp.abs(jnp.stack(search.trial.figures) - jnp.stack(acceptance.present))
    stagnant = stepped & (changes <= 10 * jnp.stack(acceptance.noise)).all()
    stall = _counted(attempt.stall, search, stepped, stagnant)

    infeasible = (proposal.errors.primal > tol / 50) & (
        acceptance.present.infeasibility > 100 * acceptance.noise.infeasibility
    )
    stuck = ~search.accepted | (stall.jams >= _JAMS) | (stall.idle > _PATIENCE / 2)
    enters = stepped & ~restoring & stuck & infeasible
    leaves = stepped & restoring & (update.violation <= stall.restored)
    # Each restoration must do better than the last, or an infeasible problem would go round for ever.
    aim = _RESTORED * jnp.minimum(update.violation, stall.restored)
    hopeless = (stall.idle > _PATIENCE) | update.is_least | (restoring & (stall.jams >= 2 * _JAMS))
    progress = Progress(
        update.barrier._replace(restoring=restoring ^ (enters | leaves)),
        origin=jnp.select([enters, leaves], [Origin.RESTORATION, Origin.COLD], Origin.STEP).astype(jnp.int32),
        shift=jnp.select(
            [enters, leaves, stepped], [_RESTORATION_SHIFT, _FIRST_SHIFT, _next_shift(search)], proposal.shift
        ),
        errors=proposal.errors,
        status=proposal.status,
        ending=hopeless & ~enters & ~leaves,
        stagnant=stagnant,
        first_gap=attempt.progress.first_gap,
        restraint=jnp.where(
            leaves, _FIRST_RESTRAINT, attempt.progress.restraint * jnp.where(stepped, _RELEASE, 1)
        ),
        first_cost=jnp.where(
            attempt.progress.first_cost > 0, attempt.progress.first_cost, update.barrier.cost
        ),
    )

    at = _next_iterate(attempt, search)
    # The multipliers of the one problem would spoil the Hessian of the other.
    duals = (at.point.costates, at.point.multipliers)
    costates, multipliers = one_of(enters | leaves, jax.tree.map(jnp.zeros_like, duals), duals)
    recorded = stepped & search.accepted & ~acceptance.is_descent(search.length)
    return _Attempt(
        at._replace(point=dataclasses.replace(at.point, costates=costates, multipliers=multipliers)),
        progress,
        one_of(recorded, acceptance.filter.with_entry(acceptance.present), acceptance.filter),
        stall._replace(restored=jnp.where(enters, aim, stall.restored)),
    )


def _tightened(stage: Stage, state: _State, search: LineSearch, tol: Array) -> _State:
    """Moves the corners on with the barrier. An optimum stands only if the true functions agree with it."""
    attempt, old = state.attempt, state.tightening
    assert old is not None
    progress, point, update = attempt.progress, attempt.at.point, search.proposal.update
    solved = progress.status == Status.SOLVED
    errors = when(
        solved,
        lambda: on_true_functions(stage, point, old, progress.barrier, progress.errors),
        progress.errors,
    )
    agrees = errors.gap - progress.errors.gap <= errors.aim(tol)
    differs = solved & ~(errors.within(tol, True) & (agrees | old.is_tightest))
    status = jnp.where(differs, jnp.where(old.is_tightest, Status.NONSMOOTH, RUNNING), progress.status)

    follows = update.is_new & ~update.barrier.restoring & (progress.status == RUNNING)
    new = when(follows, lambda: with_barrier(stage, point, old, update.barrier, tol), old)
    new = one_of(differs, cut(old), new)
    changed = follows | differs
    progress = progress._replace(errors=errors, status=status.astype(jnp.int32))
    attempt = attempt._replace(
        progress=progress._replace(ending=progress.ending & ~differs, stagnant=progress.stagnant & ~changed),
        filter=one_of(changed, attempt.filter.cleared(), attempt.filter),
        stall=attempt.stall._replace(
            idle=jnp.where(differs, 0, attempt.stall.idle),
            lows=jnp.where(changed, jnp.inf, attempt.stall.lows),
        ),
    )
    return state._replace(attempt=attempt, tightening=new)


def _step(true_stage: Stage, solver: Solver, start: Start, state: _State) -> _State:
    stage = true_stage if state.tightening is None else state.tightening.of(true_stage)
    (at, before, filter, _), dtype = state.attempt, stage.x0.dtype
    tol, restoring = jnp.array(solver.tolerance(dtype), dtype), before.barrier.restoring
    cost_weight, repeated = jnp.where(restoring, 0, 1).astype(dtype), not start.is_rare
    bends = (None, None)
    if state.tightening is not None:
        tightening, bends = with_duals(true_stage, at.point, cost_weight, state.tightening)
        state = state._replace(tightening=tightening)
    program = expand(stage, at.point, cost_weight=cost_weight, repeated=repeated, bends=bends)
    exhausted = state.steps >= solver.max_steps
    before = before._replace(ending=before.ending | exhausted)
    values_at = functools.partial(evaluate, stage, by=entrywise.values if repeated else vmapped)
    search = line_search(values_at, program, at, before, filter, tol)
    attempt = _after(state.attempt._replace(progress=before), search, tol)

    errors, status = attempt.progress.errors, attempt.progress.status
    status = jnp.where(~errors.finite & (state.steps > 0), Status.STALLED, status)
    failure = jnp.where(restoring & (errors.primal > tol / 50), Status.LOCALLY_INFEASIBLE, Status.STALLED)
    status = jnp.where(
        (status == RUNNING) & before.ending, jnp.where(exhausted, Status.MAX_STEPS, failure), status
    )
    if program.has_free_variables:
        runaway = (errors.value < -_RUNAWAY * attempt.progress.first_cost) & (errors.primal <= tol)
        status = jnp.where((status == RUNNING) & runaway, Status.UNBOUNDED, status)
    attempt = attempt._replace(progress=attempt.progress._replace(status=status.astype(jnp.int32)))
    stepped = takes_step(before, search.proposal)
    following = state._replace(attempt=attempt, steps=state.steps + stepped)
    if state.tightening is not None:
        following = _tightened(true_stage, following, search, tol)
    if start.verbose:
        first, ended = (before.origin != Origin.STEP) & (state.steps == 0), following.attempt.progress
        shown = Result(at.point, ended.errors, ended.status, state.steps)
        print_iteration("interior point", first, stepped | (ended.status != RUNNING), shown)
    return _falling_back(following, start)


def _falling_back(state: _State, start: Start) -> _State:
    """After a failure it tries each fallback, and then the first point again with a narrow gap."""
    points = jax.tree.map(lambda a: a[None], start.point)
    if start.fallbacks is not None:
        points = jax.tree.map(lambda *parts: jnp.concatenate(parts), start.fallbacks, points)
    status, used, last = state.attempt.progress.status, state.fallbacks_used, len(points.states) - 1
    point = jax.tree.map(lambda a: a[jnp.minimum(used, last)], points)
    attempt = _attempt_from(point, Origin.COLD, RUNNING, jnp.where(used < last, _WIDE_GAP, _NARROW_GAP))
    lost = (status == Status.STALLED) | (status == Status.LOCALLY_INFEASIBLE)
    return one_of(lost & (used <= last), state._replace(attempt=attempt, fallbacks_used=used + 1), state)


def _solve(solver: Solver, stage: Stage, start: Start) -> Result:
    origin = Origin.COLD if start.warm is None else jnp.where(start.warm, Origin.WARM, Origin.COLD)
    tightening = None
    if unmeasured(stage) is not None:
        tol = jnp.array(solver.tolerance(stage.x0.dtype), stage.x0.dtype)
        tightening = first_tightening(stage, start.point, jnp.asarray(origin == Origin.WARM), tol)
    first = _attempt_from(start.point, origin, start.status, _WIDE_GAP)
    last, steps, _, tightening = long_loop(
        lambda state: state.attempt.progress.status == RUNNING,
        functools.partial(_step, stage, solver, start),
        _State(first, jnp.int32(start.spent), jnp.int32(0), tightening),
    )
    result = Result(last.at.point, last.progress.errors, last.progress.status, steps - start.spent)
    return result._replace(rounding=tightening and tightening.rounding)


@compiled
def solve_nonlinear(stage: Stage, solver: Solver, start: Start) -> Result:
    """One program even in an eager call: its phases, compiled apart, would take 2 ms a step to call."""
    result = one_by_one_on_cpu(functools.partial(_solve, solver))(stage, start)
    return result._replace(convex=jnp.array(stage.structure.affine and stage.structure.convex))
