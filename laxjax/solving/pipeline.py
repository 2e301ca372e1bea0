"""One solve from end to end, on arrays alone: start, optimise, attach derivatives, report."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..backend.arrays import precise
from ..backend.executables import compiled
from ..backend.staging import quickly_compiled
from ..derivatives.curved import Refined, curved_point, curved_value
from ..derivatives.implicit import frozen_unless, optimal_point, optimal_value
from ..relaxation.corners import rounded
from ..relaxation.stage import Stage
from ..solvers.program import Point
from ..solvers.records import Result
from ..solvers.status import Status
from . import reporting
from .eager import solved_eagerly
from .optimising import Solved, best_of_starts, best_of_stops
from .request import Request, with_plain_params
from .single_precision import spoils_value
from .solution import Carried, Solution


def _solved(request: Request, found: Solved | None) -> tuple[Result, Array | None, Stage]:
    """The result, the vertices that it mixes if they were refined, and the stage that it solves."""
    stated, request = request.stage, lax.stop_gradient(request)
    if stated.model.stop == "best":
        found, node = best_of_stops(request)
        stated = stated.until(node)
    result, refined, at_start = found or best_of_starts(request)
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
    result = result._replace(point=point, errors=errors, status=status.astype(jnp.int32))
    return result, refined, rounded(stated, result.rounding)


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
    plain = with_plain_params(request)
    return _value_and_status(plain, solved_eagerly(plain))


@compiled
@precise
def _value_and_status(request: Request, found: Solved | None) -> tuple[Array, Array]:
    result, refined, stage = _solved(request, found)
    return _value(stage, result, refined, jnp.nan), result.status


def _stop_node(stage: Stage, point: Point) -> Array | int:
    if stage.model.stop == "worst":
        # The costate of the budget is minus the multipliers of the stops still to come, which sum to one.
        to_come = jnp.concatenate([jnp.ones(1, point.costates.dtype), -point.costates[1:, -1]])
        return (to_come - jnp.append(to_come[1:], 0)).argmax()
    return stage.steps if stage.model.horizon is None else stage.model.horizon


def _without_auxiliaries(point: Point, n: int) -> Point:
    """How many lifted kinks need depends on the data, and the shapes of a solution must not."""
    return Point(
        point.states[:, :n], point.inputs[:, :0], point.final[:, :0], point.weights, point.costates[:, :n], ()
    )


@precise
def solution_of(request: Request, eagerly: Callable[[Request], Solved | None] = solved_eagerly) -> Solution:
    plain = with_plain_params(request)
    found = eagerly(plain)
    solution = (_whole_solution if found is None else _reported_solution)(plain, found)
    params = dataclasses.replace(request.params, leaves=solution.carried.params.leaves)
    return dataclasses.replace(solution, carried=solution.carried._replace(params=params))


@precise
def _solution(request: Request, found: Solved | None) -> Solution:
    result, refined, stated = _solved(request, found)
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
    costates = reporting.costates(stage, point) if request.has_costates else jnp.zeros_like(states)
    public = (times, states, velocities, *reporting.mixture(stage, point), costates)
    public = frozen_unless(ok, public)
    chosen = None
    if stage.availability is not None or stage.model.pieces is not None:
        chosen = reporting.with_inputs(fixed_stage, fixed_stage.vertices, fixed.inputs)
        chosen = reporting.without_choices(stage, chosen)
    kept = fixed if stage.model.kinks is None else _without_auxiliaries(fixed, n)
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
            inputs=kept.inputs,
            final=kept.final,
            multipliers=kept.multipliers,
            hidden_costates=kept.costates[:, n:],
            refined=refined,
            hidden_states=kept.states[:, n:],
            chosen=chosen,
            smoothed=jnp.asarray(stated.smoothing != 0),
        ),
        groups=stage.vertices.shape[-3] - structure.controls.choices,
        labels=stage.model.labels,
        stop_time=public[0][_stop_node(stated, fixed)],
    )


_whole_solution, _reported_solution = compiled(_solution), quickly_compiled(_solution)
