"""One solve from end to end, on arrays alone: start, optimise, attach derivatives, report."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..backend.arrays import Numbers, all_finite, is_concrete, precise
from ..backend.staging import light
from ..columns.copies import with_copies
from ..columns.generation import refine
from ..derivatives.curved import Refined, curved_point, curved_value
from ..derivatives.implicit import frozen_unless, optimal_point, optimal_value
from ..problem import Frozen
from ..problem.series import is_series
from ..relaxation.expansion import expand
from ..relaxation.qp import Point, QuadraticProgram
from ..relaxation.stage import Stage
from ..solvers.nonlinear.optimise import as_trajectory, optimise
from ..solvers.records import Result, Start
from ..solvers.solver import Solver, solve_program
from ..solvers.status import Status
from . import reporting
from .rounding import spoils_value
from .solution import Carried, Solution
from .starting import Guess, begin, begin_copied, with_columns
from .stopping_node import best_node


class Request(eqx.Module):
    stage: Stage
    params: Frozen
    solver: Solver
    #: What the cast to single precision took from `x0`; None in double precision.
    lost: Numbers | None
    guess: Guess | None
    warm_start: Solution | None
    verbose: bool = eqx.field(static=True)
    #: Further starts, each along a leading axis, of which the best solved one wins.
    rivals: tuple[Guess, ...] = ()
    #: False for an instance that only fills a batch, and is dismissed at once.
    wanted: Array | bool = True


class _Prepared(NamedTuple):
    start: Start
    #: Where vertices are refined: the first ones, and the start of the stage with copies if there is one.
    vertices: Array | None
    copied: Start | None


class _Solved(NamedTuple):
    result: Result
    #: The vertices that it mixes, if they were refined.
    refined: Array | None
    status_at_start: Array


def _are_valid(params: Frozen) -> Array:
    """Parameters must be finite, but a series may hold infinities, to rule a mode out or to lift a limit."""

    def clipped(leaf: Any) -> Any:
        return (
            jnp.where(jnp.isinf(leaf.values), 0, leaf.values)
            if is_series(leaf) and eqx.is_inexact_array(leaf.values)
            else leaf
        )

    return all_finite(jax.tree.map(clipped, params.thaw(), is_leaf=is_series))


@light
def _is_wanted(wanted: Array | bool, params: Frozen) -> Array:
    return wanted & _are_valid(params)


@light
def posed(
    stage: Stage, valid: Array, guess: Guess | None, warm: Solution | None
) -> tuple[QuadraticProgram, Start]:
    """The start of a solve, and the stage's expansion there."""
    start = begin(stage, valid, guess, warm)
    return expand(stage, start.point), start


class _Core(NamedTuple):
    """The solve of a problem that is one program."""

    start: Start
    convex: Array | None
    result: Result


def _solved_apart(request: Request) -> _Core | None:
    """An eager call compiles the solver by itself, so that an edited problem, and synthesis, can reuse it."""
    stage = request.stage
    plain = (
        stage.structure.quadratic and not stage.structure.controls.replaceable and stage.model.stop != "best"
    )
    if request.rivals or not (plain and is_concrete(request)):
        return None
    program, start = posed(
        stage, _is_wanted(request.wanted, request.params), request.guess, request.warm_start
    )
    start = dataclasses.replace(start, verbose=request.verbose)
    return _Core(start, program.convex, solve_program(request.solver, program, start))


def _best_of_starts(request: Request) -> _Solved:
    stage, warm = request.stage, request.warm_start
    curved = bool(stage.structure.controls.replaceable)
    valid = _is_wanted(request.wanted, request.params)

    copied = with_copies(stage) if curved and request.solver.is_second_order else None

    def prepared(guess: Guess | None, warm: Solution | None) -> _Prepared:
        own = with_columns(stage, guess, warm) if curved else stage
        start = dataclasses.replace(begin(own, valid, guess, warm), verbose=request.verbose)
        first = None if copied is None else begin_copied(copied, own, start, guess, warm)
        return _Prepared(start, own.vertices if curved else None, first)

    def run(start: Start, vertices: Array | None, first: Start | None) -> _Solved:
        if vertices is None:
            return _Solved(optimise(stage, request.solver, start), None, start.status)
        own = dataclasses.replace(stage, vertices=vertices)
        seed = None if copied is None or first is None else (copied, first)
        return _Solved(*refine(own, request.solver, start, seed), start.status)

    first = prepared(request.guess, warm)
    if not request.rivals:
        return run(*first)

    def alone(found: _Prepared) -> _Prepared:
        """Rivals stand in for the fallbacks."""
        copy = found.copied and dataclasses.replace(found.copied, fallbacks=None)
        return found._replace(start=dataclasses.replace(found.start, fallbacks=None), copied=copy)

    def prepared_cold(guess: Guess) -> _Prepared:
        found = alone(prepared(guess, None))
        if warm is None:
            return found
        return found._replace(start=dataclasses.replace(found.start, warm=jnp.array(False)))

    starts = [jax.tree.map(lambda a: a[None], alone(first)), *map(jax.vmap(prepared_cold), request.rivals)]
    found = jax.vmap(run)(*jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *starts))
    winner = jnp.argmin(jnp.where(found.result.status == Status.SOLVED, found.result.errors.value, jnp.inf))
    return jax.tree.map(lambda a: a[winner], found)


def _best_of_stops(request: Request) -> tuple[_Solved, Array]:
    def until(node: Array) -> _Solved:
        return _best_of_starts(dataclasses.replace(request, stage=request.stage.until(node)))

    found = jax.vmap(until)(jnp.arange(request.stage.steps + 1))
    node, decided = best_node(found.result)
    best = jax.tree.map(lambda a: a[node], found)
    return best._replace(result=best.result._replace(convex=best.result.convex & decided)), node


def _solved(request: Request, core: _Core | None) -> tuple[Result, Array | None, Stage]:
    """The result, the vertices that it mixes if they were refined, and the stage that it solves."""
    stated, request = request.stage, lax.stop_gradient(request)
    if core is not None:
        result = as_trajectory(request.stage, core.start.point, core.convex, core.result)
        refined, at_start = None, core.start.status
    elif stated.model.stop == "best":
        (result, refined, at_start), node = _best_of_stops(request)
        stated = stated.until(node)
    else:
        result, refined, at_start = _best_of_starts(request)
    stage, status = lax.stop_gradient(stated), result.status
    if not stage.structure.smooth:
        lost = (status == Status.STALLED) | (status == Status.INVALID_INPUT)
        lost = lost | ((status == Status.MAX_STEPS) & (result.steps < request.solver.max_steps))
        status = jnp.where(lost & (at_start != Status.INVALID_INPUT), Status.NONSMOOTH, status)
    if request.lost is not None:
        mixing = stage if refined is None else dataclasses.replace(stage, vertices=refined)
        spoilt = (status == Status.SOLVED) & spoils_value(mixing, request.lost, result)
        status = jnp.where(spoilt, Status.INVALID_INPUT, status)
    # Failed instances keep finite arrays, so that masking them by `ok` is safe.
    point = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), result.point)
    # What was never measured is infinite, so that only invalid input trips `jax_debug_nans`.
    errors = jax.tree.map(lambda a: jnp.where(jnp.isnan(a), jnp.inf, a), result.errors)
    errors = errors._replace(value=result.errors.value)
    return result._replace(point=point, errors=errors, status=status.astype(jnp.int32)), refined, stated


def _value(stage: Stage, result: Result, refined: Array | None, unconverged: Array | float) -> Array:
    ok, status = result.status == Status.SOLVED, result.status
    stage = frozen_unless(ok, stage)
    if refined is None:
        value = optimal_value(stage, result.point, result.errors.value)
    else:
        value = curved_value(stage, Refined(result.point, refined, result.errors), result.errors.value)
    failed = jnp.where(status == Status.INVALID_INPUT, jnp.nan, unconverged)
    failed = jnp.where(status == Status.INFEASIBLE, jnp.inf, failed)
    failed = jnp.where(status == Status.UNBOUNDED, -jnp.inf, failed)
    return jnp.where(ok, value, failed)


@precise
def value_and_status(request: Request) -> tuple[Array, Array]:
    return _value_and_status(request, _solved_apart(request))


@jax.jit
@precise
def _value_and_status(request: Request, core: _Core | None) -> tuple[Array, Array]:
    result, refined, stage = _solved(request, core)
    return _value(stage, result, refined, jnp.nan), result.status


def _stop_node(stage: Stage, point: Point) -> Array | int:
    if stage.model.stop == "worst":
        # The costate of the budget is minus the multipliers of the stops still to come, which sum to one.
        to_come = jnp.concatenate([jnp.ones(1, point.costates.dtype), -point.costates[1:, -1]])
        return (to_come - jnp.append(to_come[1:], 0)).argmax()
    return stage.steps if stage.model.horizon is None else stage.model.horizon


@precise
def solution_of(request: Request) -> Solution:
    core = _solved_apart(request)
    return (_whole_solution if core is None else _reported_solution)(request, core)


@precise
def _solution(request: Request, core: _Core | None) -> Solution:
    result, refined, stated = _solved(request, core)
    ok, structure, n = result.status == Status.SOLVED, stated.structure, len(stated.x0)
    stage = frozen_unless(ok, stated)
    if refined is None:
        point = optimal_point(stage, result.point, lax.stop_gradient(stated))
    else:
        point, vertices = curved_point(stage, Refined(result.point, refined, result.errors))
        stage = dataclasses.replace(stage, vertices=vertices)
    fixed, fixed_stage = result.point, lax.stop_gradient(stage)
    times = stage.real_time(stage.model.times, point.states[0])
    states, lengths = point.states[:, :n], jnp.diff(times)
    velocities = jnp.diff(states, axis=0) / jnp.where(lengths > 0, lengths, 1)[:, None]
    public = (times, states, velocities, *reporting.mixture(stage, point), reporting.costates(stage, point))
    public = frozen_unless(ok, public)
    chosen = None
    if stage.availability is not None or stage.model.pieces is not None:
        chosen = reporting.with_inputs(fixed_stage, fixed_stage.vertices, fixed.inputs)
    assert result.convex is not None
    return Solution(
        _value(stated, result, refined, result.errors.value),
        *public,
        status=result.status,
        is_global=ok & result.convex & structure.rules_agree,
        exact_hull=structure.controls.exact & reporting.convex_in_inputs(fixed_stage, fixed),
        iterations=result.steps,
        primal_residual=result.errors.primal,
        dual_residual=result.errors.dual,
        duality_gap=result.errors.gap,
        carried=Carried(
            x0=stated.x0,
            params=request.params,
            inputs=fixed.inputs,
            final=fixed.final,
            multipliers=fixed.multipliers,
            hidden_costates=fixed.costates[:, n:],
            refined=refined,
            hidden_states=fixed.states[:, n:],
            chosen=chosen,
            smoothed=jnp.asarray(stated.smoothing != 0),
        ),
        groups=stage.vertices.shape[-3],
        stop_time=public[0][_stop_node(stated, fixed)],
    )


_whole_solution, _reported_solution = jax.jit(_solution), light(_solution)
