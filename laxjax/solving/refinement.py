"""Column generation over the curved factors of the control set.

Each round solves the problem over the present vertices, minimises the Hamiltonian over the true set on every
step, and puts the minimisers in idle slots. What they undercut the vertices by, summed, bounds the value's
error.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..relaxation.expansion import expand
from ..relaxation.pricing import over_simplices
from ..relaxation.qp import Point, Program
from ..relaxation.region import Group, Region
from ..relaxation.search import Price, Sample, dense_sample
from ..relaxation.transcription import Transcription
from ..sets.arrays import either
from ..solvers.certificate import combination, proves_infeasible
from ..solvers.optimality import Errors
from ..solvers.scales import measure_scales
from ..solvers.solver import Solver
from ..solvers.status import RUNNING, Status
from ..solvers.tiles import run_in_lanes
from .optimise import optimise, solve_expansion
from .result import Beginning, Result
from .slots import exchange
from .solution import Solution
from .starting import Guess, guessed_controls, is_usable

_MAX_ROUNDS = 80


def with_slots(problem: Transcription, guess: Guess | None, warm: Solution | None) -> Transcription:
    """The problem with vertices of its own on every step, among them the guess or the warm start's."""
    region, slots = Region(problem), problem.layout.controls.slots
    vertices = jnp.broadcast_to(problem.vertices, (problem.steps, *problem.vertices.shape[-3:]))

    def inside(points: Array) -> Array:
        project = jax.vmap(lambda group, u: region.project(group, u, listed=True), (None, 0))
        return jax.vmap(jax.vmap(project), (None, 0))(region.groups, points.astype(vertices.dtype))

    if (controls := guessed_controls(problem, guess)) is not None:
        vertices = vertices.at[:, :, -1:].set(
            inside(jnp.tile(controls[:, None, None], (1, vertices.shape[1], 1, 1)))
        )
    if warm is not None and (earlier := warm.carried.refined) is not None and earlier.shape == vertices.shape:
        kept = jnp.where(is_usable(warm), inside(earlier[:, :, -slots:]), vertices[:, :, -slots:])
        vertices = vertices.at[:, :, -slots:].set(kept)
    return dataclasses.replace(problem, vertices=vertices)


def _ray(program: Program, multipliers: tuple[Array, ...]) -> Array:
    """The costates of the combination of rows that `proves_infeasible` tests."""
    return combination(program, multipliers)[1]


def _still_infeasible(
    program: Program, multipliers: tuple[Array, ...], costates: Array, gains: Array
) -> Array:
    """Whether the proof survives when each step may move `gains` further against its costate."""
    moves = jnp.where(gains > 0, gains / (costates**2).sum(1), 0)[:, None] * costates

    def proves(program: Program, multipliers: tuple[Array, ...]) -> Array:
        return proves_infeasible(program, measure_scales(program), multipliers)

    return run_in_lanes(proves, (dataclasses.replace(program, defect=program.defect - moves), multipliers))


class _Loop(NamedTuple):
    #: What to report if the loop ends here. Its status is RUNNING until then.
    result: Result
    vertices: Array
    #: Whether that meets the tolerance, so that a later round that fails does no harm.
    good: Array
    #: The start of the next round.
    point: Point
    offered: Array
    rounds: Array


def _priced(
    problem: Transcription, sample: Sample, point: Point, cost_weight: Array | float
) -> tuple[Array, Array, Array]:
    """The next vertices and weights, and how far the true set undercuts the present ones on each step."""
    region = Region(problem)

    def improve(
        group: Group, price: Price, vertices: Array, weights: Array, sample: Sample, _: None
    ) -> tuple:
        return exchange(region, problem.layout.kinked, group, price, vertices, weights, sample)

    vertices, weights, gains = over_simplices(
        problem, region, point, improve, sample, cost_weight=cost_weight
    )
    return vertices, weights, gains.sum(1)


def _examined(
    problem: Transcription, solver: Solver, sample: Sample, start: Beginning, result: Result
) -> tuple[Array, Array, Array, Array]:
    """As `_priced`, and whether the result is infeasible only for want of better vertices.

    An infeasible result is priced by its certificate, which stands if no control of the true set breaks it.
    """
    if not (problem.layout.affine and (problem.model.constraints or problem.model.terminal_constraints)):
        return *_priced(problem, sample, result.point, 1.0), jnp.array(False)
    # With no steps taken it is the first state that is infeasible, and no vertex helps that.
    blocked, multipliers = (result.status == Status.INFEASIBLE) & (result.steps > 0), result.point.multipliers
    if not problem.layout.quadratic:
        # A sequence of programs does not keep the certificate of its last one.
        again = start._replace(warm=None, status=jnp.where(blocked, RUNNING, result.status))
        multipliers = solve_expansion(problem, solver, again).point.multipliers
    program = expand(problem, start.point)
    costates = run_in_lanes(_ray, (program, multipliers))
    # Affine rows reach the vertices through the costates alone, and any slot may be given up.
    probe = dataclasses.replace(
        start.point,
        weights=jnp.zeros_like(start.point.weights).at[:, :, 0].set(1),
        costates=costates,
        multipliers=jax.tree.map(jnp.zeros_like, multipliers),
    )
    vertices, weights, gains = _priced(problem, sample, either(blocked, probe, result.point), ~blocked)
    proved = _still_infeasible(program, multipliers, costates[1:], gains)
    return vertices, weights, gains, blocked & (gains.sum() > 0) & ~proved


def _round(
    problem: Transcription, solver: Solver, beginning: Beginning, sample: Sample, loop: _Loop
) -> _Loop:
    problem = dataclasses.replace(problem, vertices=loop.offered)
    tol = jnp.array(solver.tolerance(problem.x0.dtype), problem.x0.dtype)
    # Later rounds start their multipliers afresh: from among near twins, an interior method resumes slowly.
    warm = None if beginning.warm is None else beginning.warm & (loop.rounds == 0)
    start = Beginning(loop.point, warm, loop.result.status, beginning.strict)
    result = optimise(problem, solver, start)
    vertices, weights, gains, blocked = _examined(problem, solver, sample, start, result)

    errors, status = result.errors._replace(gap=result.errors.gap + gains.sum()), result.status
    good = (status == Status.SOLVED) & errors.within(tol, True)
    # Controls are only as good as the root of the gap, so it goes on past the tolerance while that pays.
    paying = (gains.sum() > result.errors.gap) & (~loop.good | (errors.gap < 0.7 * loop.result.errors.gap))
    polishing = good & paying & (result.steps > 0) & ~errors.polished(tol)
    # A sample can also be to blame when a local method finds no feasible point, or stalls at its edge.
    hindered = (status == Status.LOCALLY_INFEASIBLE) | (status == Status.STALLED)
    hindered &= (gains.sum() > tol * jnp.abs(errors.value)) & (loop.rounds < _MAX_ROUNDS // 4)
    unfinished = ((status == Status.SOLVED) & ~good) | blocked | hindered
    steps, count = loop.result.steps + result.steps, loop.rounds + 1
    going = (polishing | (unfinished & ~loop.good)) & (steps < solver.max_steps) & (count < _MAX_ROUNDS)

    kept = loop.good & ~(good & (errors.gap < loop.result.errors.gap))
    best, mixed = either(kept, (loop.result, loop.vertices), (result._replace(errors=errors), loop.offered))
    status = jnp.where(good | kept, Status.SOLVED, jnp.where(unfinished, Status.MAX_STEPS, status))
    best = best._replace(status=jnp.where(going, RUNNING, status).astype(jnp.int32), steps=steps)
    following = either(blocked, beginning.point, dataclasses.replace(result.point, weights=weights))
    return _Loop(best, mixed, good | kept, following, vertices, count)


def refine(problem: Transcription, solver: Solver, beginning: Beginning) -> tuple[Result, Array]:
    """Solves `problem`, which comes from `with_slots`. Returns the result and the vertices that it mixes."""
    sample = dense_sample(problem, Region(problem))
    none, no = jnp.zeros((), jnp.int32), jnp.array(False)
    errors = Errors.unknown(problem.x0[0])
    first = Result(beginning.point, errors, beginning.status, none, no)
    loop = lax.while_loop(
        lambda loop: loop.result.status == RUNNING,
        lambda loop: _round(problem, solver, beginning, sample, loop),
        _Loop(first, problem.vertices, no, beginning.point, problem.vertices, none),
    )
    return loop.result, jnp.where(jnp.isfinite(loop.vertices), loop.vertices, 0)
