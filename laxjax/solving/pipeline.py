"""One solve from end to end, on arrays alone: start, optimise, attach derivatives, report."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..backend.arrays import Numbers, all_finite, precise
from ..columns.generation import refine
from ..derivatives.curved import Refined, curved_point, curved_value
from ..derivatives.implicit import frozen_unless, optimal_point, optimal_value
from ..problem import Frozen
from ..relaxation.qp import Point
from ..relaxation.stage import Stage
from ..solvers.nonlinear.optimise import optimise
from ..solvers.records import Result, Start
from ..solvers.solver import Solver
from ..solvers.status import Status
from .rounding import spoils_value
from .solution import Carried, Solution
from .starting import Guess, begin, with_columns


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


class _Solved(NamedTuple):
    result: Result
    #: The vertices that it mixes, if they were refined.
    refined: Array | None
    status_at_start: Array


def _best_of_starts(request: Request) -> _Solved:
    stage, warm = request.stage, request.warm_start
    curved = bool(stage.structure.controls.replaceable)
    valid = request.wanted & all_finite(request.params)

    def prepared(guess: Guess | None, warm: Solution | None) -> tuple[Array | None, Start]:
        own = with_columns(stage, guess, warm) if curved else stage
        start = dataclasses.replace(begin(own, valid, guess, warm), verbose=request.verbose)
        return own.vertices if curved else None, start

    def run(vertices: Array | None, start: Start) -> _Solved:
        if vertices is None:
            return _Solved(optimise(stage, request.solver, start), None, start.status)
        return _Solved(
            *refine(dataclasses.replace(stage, vertices=vertices), request.solver, start), start.status
        )

    first = prepared(request.guess, warm)
    if not request.rivals:
        return run(*first)

    def prepared_cold(guess: Guess) -> tuple[Array | None, Start]:
        vertices, start = prepared(guess, None)
        return vertices, start if warm is None else dataclasses.replace(start, warm=jnp.array(False))

    starts = [jax.tree.map(lambda a: a[None], first), *map(jax.vmap(prepared_cold), request.rivals)]
    found = jax.vmap(run)(*jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *starts))
    winner = jnp.argmin(jnp.where(found.result.status == Status.SOLVED, found.result.errors.value, jnp.inf))
    return jax.tree.map(lambda a: a[winner], found)


def _solved(request: Request) -> tuple[Result, Array | None]:
    """The result, and the vertices that it mixes if they were refined."""
    request = lax.stop_gradient(request)
    result, refined, at_start = _best_of_starts(request)
    stage, status = request.stage, result.status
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
    return result._replace(point=point, errors=errors, status=status.astype(jnp.int32)), refined


def _value(stage: Stage, result: Result, refined: Array | None, unconverged: Array | float) -> Array:
    ok, status = result.status == Status.SOLVED, result.status
    stage = frozen_unless(ok, stage)
    if refined is None:
        value = optimal_value(stage, result.point, result.errors.value)
    else:
        value = curved_value(stage, Refined(result.point, refined, result.errors), result.errors.value)
    failed = jnp.where(status == Status.INVALID_INPUT, jnp.nan, unconverged)
    failed = jnp.where(status == Status.INFEASIBLE, jnp.inf, failed)
    return jnp.where(ok, value, failed)


@jax.jit
@precise
def value_and_status(request: Request) -> tuple[Array, Array]:
    result, refined = _solved(request)
    return _value(request.stage, result, refined, jnp.nan), result.status


def _convex_in_inputs(stage: Stage, point: Point) -> Array:
    """Checks what could not be proved: that a cost quadratic in the continuous inputs curves upward."""
    controls = stage.structure.controls
    if controls.proved:
        return jnp.array(True)
    intervals = stage.intervals()

    def spectrum(t: Array, state: Array, vertices: Array, inputs: Array) -> Array:
        u = stage.candidates(vertices, inputs)[0, 0]
        hessian = jax.hessian(stage.model.running_cost, 2)(
            stage.real_time(t, state), state[: len(stage.x0)], u
        )
        return jnp.linalg.eigvalsh(hessian[controls.inputs][:, controls.inputs])

    spectra = jax.vmap(spectrum)(intervals.t, point.states[:-1], intervals.vertices, point.inputs)
    return (spectra[:, 0] >= -100 * jnp.finfo(spectra.dtype).eps * jnp.abs(spectra).max(1)).all()


def _mixture(stage: Stage, point: Point) -> tuple[Array, Array, Array]:
    """The mean control, and the flat weights and vertices. Continuous inputs ride on the first simplex."""
    vertices = stage.vertices
    if len(stage.structure.controls.inputs):
        vertices = jnp.broadcast_to(vertices, (stage.steps, *vertices.shape[-3:]))
        vertices = vertices.at[:, 0].add(jax.vmap(stage.embed)(point.inputs)[:, None])
    vertices = vertices.reshape(*vertices.shape[:-3], -1, vertices.shape[-1])
    weights = point.weights.reshape(stage.steps, -1)
    return (weights[:, :, None] * vertices.reshape(-1, *vertices.shape[-2:])).sum(1), weights, vertices


@jax.jit
@precise
def solution_of(request: Request) -> Solution:
    result, refined = _solved(request)
    ok, structure, n = result.status == Status.SOLVED, request.stage.structure, len(request.stage.x0)
    stage = frozen_unless(ok, request.stage)
    if refined is None:
        point = optimal_point(stage, result.point, lax.stop_gradient(request.stage))
    else:
        point, vertices = curved_point(stage, Refined(result.point, refined, result.errors))
        stage = dataclasses.replace(stage, vertices=vertices)
    times = stage.real_time(stage.model.times, point.states[0])
    states, lengths = point.states[:, :n], jnp.diff(times)
    velocities = jnp.diff(states, axis=0) / jnp.where(lengths > 0, lengths, 1)[:, None]
    public = frozen_unless(ok, (times, states, velocities, *_mixture(stage, point), point.costates[:, :n]))
    fixed = result.point
    assert result.convex is not None
    return Solution(
        _value(request.stage, result, refined, result.errors.value),
        *public,
        status=result.status,
        is_global=ok & result.convex & structure.rules_agree,
        exact_hull=structure.controls.exact & _convex_in_inputs(lax.stop_gradient(stage), fixed),
        iterations=result.steps,
        primal_residual=result.errors.primal,
        dual_residual=result.errors.dual,
        duality_gap=result.errors.gap,
        carried=Carried(
            x0=request.stage.x0,
            params=request.params,
            inputs=fixed.inputs,
            final=fixed.final,
            multipliers=fixed.multipliers,
            hidden_costates=fixed.costates[:, n:],
            refined=refined,
        ),
        groups=stage.vertices.shape[-3],
    )
