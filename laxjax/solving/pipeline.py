"""One solve from end to end, on arrays alone: start, optimise, attach derivatives, report."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..derivatives.curved import Refined, curved_point, curved_value
from ..derivatives.implicit import frozen_unless, optimal_point, optimal_value
from ..problem import Frozen
from ..relaxation.duration import stretched_times
from ..relaxation.qp import Point
from ..relaxation.transcription import Transcription
from ..sets.arrays import all_finite, precise
from ..solvers.solver import Solver
from ..solvers.status import Status
from .optimise import optimise
from .refinement import refine, with_slots
from .result import Beginning, Result
from .rounding import Rounding, spoils_value
from .solution import Carried, Solution
from .starting import Guess, begin


class Request(NamedTuple):
    problem: Transcription
    params: Frozen
    solver: Solver
    rounding: Rounding | None
    guess: Guess | None = None
    warm_start: Solution | None = None
    #: Further starts, each along a leading axis, of which the best solved one wins.
    rivals: tuple[Guess, ...] = ()
    #: False for an instance that only fills a batch, and is dismissed at once.
    wanted: Array | bool = True


def _best_of(request: Request, strict: bool) -> tuple[Result, Array | None, Array]:
    """The best result over the starts, its vertices if refined, and its status at the start."""
    problem, params, solver, _, guess, warm, rivals, wanted = request
    curved = bool(problem.layout.controls.slots)

    def start(guess: Guess | None, warm: Solution | None) -> tuple[Array | None, Point, Array | None, Array]:
        own = with_slots(problem, guess, warm) if curved else problem
        valid = wanted & all_finite(params)
        return own.vertices if curved else None, *begin(own, valid, guess, warm, strict)[:3]

    def run(vertices: Array | None, point: Point, usable: Array | None, status: Array) -> tuple:
        beginning = Beginning(point, usable, status, strict)
        if vertices is None:
            return optimise(problem, solver, beginning), None, status
        return *refine(dataclasses.replace(problem, vertices=vertices), solver, beginning), status

    first = start(guess, warm)
    if not rivals:
        return run(*first)

    def start_cold(guess: Guess) -> tuple:
        vertices, point, _, status = start(guess, None)
        return vertices, point, None if warm is None else jnp.array(False), status

    starts = [jax.tree.map(lambda a: a[None], first), *map(jax.vmap(start_cold), rivals)]
    found = jax.vmap(run)(*jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *starts))
    winner = jnp.argmin(jnp.where(found[0].status == Status.SOLVED, found[0].errors.value, jnp.inf))
    return jax.tree.map(lambda a: a[winner], found)


def _solved(request: Request, strict: bool) -> tuple[Result, Array | None]:
    """The result, and the vertices that it mixes if they were refined."""
    problem, solver = request.problem, request.solver
    result, refined, at_start = _best_of(lax.stop_gradient(request), strict)
    status = result.status
    if not problem.layout.smooth:
        lost = (status == Status.STALLED) | (status == Status.INVALID_INPUT)
        lost = lost | ((status == Status.MAX_STEPS) & (result.steps < solver.max_steps))
        status = jnp.where(lost & (at_start != Status.INVALID_INPUT), Status.NONSMOOTH, status)
    # Failed instances keep finite arrays, so that masking them by `ok` is safe.
    point = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), result.point)
    if request.rounding is not None:
        spoilt = spoils_value(*lax.stop_gradient((problem, request.rounding)), refined, point, result.errors)
        status = jnp.where((status == Status.SOLVED) & spoilt, Status.INVALID_INPUT, status)
    # What was never measured is infinite, so that only invalid input trips `jax_debug_nans`.
    errors = jax.tree.map(lambda a: jnp.where(jnp.isnan(a), jnp.inf, a), result.errors)
    errors = errors._replace(value=result.errors.value)
    return result._replace(point=point, errors=errors, status=status.astype(jnp.int32)), refined


def _value(
    problem: Transcription, result: Result, refined: Array | None, unconverged: Array | float
) -> Array:
    ok, status = result.status == Status.SOLVED, result.status
    problem = frozen_unless(ok, problem)
    if refined is None:
        value = optimal_value(problem, result.point, result.errors.value)
    else:
        value = curved_value(problem, Refined(result.point, refined, result.errors), result.errors.value)
    failed = jnp.where(
        status == Status.INFEASIBLE, jnp.inf, jnp.where(status == Status.INVALID_INPUT, jnp.nan, unconverged)
    )
    return jnp.where(ok, value, failed)


@jax.jit
@precise
def value_and_status(request: Request) -> tuple[Array, Array]:
    result, refined = _solved(request, True)
    return _value(request.problem, result, refined, jnp.nan), result.status


def _convex_in_direct(problem: Transcription, point: Point) -> Array:
    """Checks what could not be proved: that a cost quadratic in the direct controls curves upward."""
    controls = problem.layout.controls
    if controls.proved:
        return jnp.array(True)
    stages = problem.stages()

    def spectrum(t: Array, x: Array, vertices: Array, direct: Array) -> Array:
        u = problem.candidates(vertices, direct)[0, 0]
        hessian = jax.hessian(problem.model.running_cost, 2)(t, x, u)
        return jnp.linalg.eigvalsh(hessian[controls.direct][:, controls.direct])

    spectra = jax.vmap(spectrum)(stages.t, point.states[:-1], stages.vertices, point.direct)
    return (spectra[:, 0] >= -100 * jnp.finfo(spectra.dtype).eps * jnp.abs(spectra).max(1)).all()


def _mixture(problem: Transcription, point: Point) -> tuple[Array, Array, Array]:
    """The flat weights and vertices, and the mean control. Direct controls ride on the first simplex."""
    vertices = problem.vertices
    if len(problem.layout.controls.direct):
        shape = (problem.steps, *vertices.shape[-3:])
        vertices = (
            jnp.broadcast_to(vertices, shape).at[:, 0].add(jax.vmap(problem.embed)(point.direct)[:, None])
        )
    vertices = vertices.reshape(*vertices.shape[:-3], -1, vertices.shape[-1])
    weights = point.weights.reshape(problem.steps, -1)
    return weights, vertices, (weights[:, :, None] * vertices.reshape(-1, *vertices.shape[-2:])).sum(1)


@functools.partial(jax.jit, static_argnames="strict")
@precise
def solution_of(request: Request, strict: bool = True) -> Solution:
    """With `strict` off, the first state need not meet the constraints, as in a closed loop."""
    result, refined = _solved(request, strict)
    ok, layout, n = result.status == Status.SOLVED, request.problem.layout, len(request.problem.x0)
    problem, n = frozen_unless(ok, request.problem), n - layout.free_time
    if refined is None:
        point = optimal_point(problem, result.point, lax.stop_gradient(request.problem))
    else:
        point, vertices = curved_point(problem, Refined(result.point, refined, result.errors))
        problem = dataclasses.replace(problem, vertices=vertices)
    times = problem.model.times
    times = stretched_times(times, point.states[0, n]) if layout.free_time else times
    states, lengths = point.states[:, :n], jnp.diff(times)
    velocities = jnp.diff(states, axis=0) / jnp.where(lengths > 0, lengths, 1)[:, None]
    weights, vertices, controls = _mixture(problem, point)
    public = frozen_unless(
        ok, (times, states, velocities, controls, weights, vertices, point.costates[:, :n])
    )
    fixed = result.point
    return Solution(
        _value(request.problem, result, refined, result.errors.value),
        *public,
        status=result.status,
        is_global=ok & result.convex & layout.rules_agree,
        exact_hull=layout.controls.exact & _convex_in_direct(lax.stop_gradient(problem), fixed),
        iterations=result.steps,
        primal_residual=result.errors.primal,
        dual_residual=result.errors.dual,
        duality_gap=result.errors.gap,
        carried=Carried(
            request.problem.x0[:n],
            request.params,
            fixed.direct,
            fixed.final,
            fixed.multipliers,
            fixed.costates[:, n:],
            refined,
        ),
        groups=problem.vertices.shape[-3],
    )
