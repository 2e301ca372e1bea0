"""Column generation over the curved factors of the control set.

Each round solves the problem over the present vertices, minimises the Hamiltonian over the true set on every
step, and puts the minimisers in idle slots. What they undercut the vertices by, summed, bounds the value's error.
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
from ..solvers import cones
from ..solvers.certificate import adjoint, proves_infeasible
from ..solvers.lanes import lane_count, total, widen
from ..solvers.optimality import Errors, minus_forces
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
    n, width = program.state_size, lane_count(program, multipliers)
    rays = []
    for block, dual in zip(program.blocks, widen(multipliers, width), strict=True):
        known = n if block.terminal else n + program.feature_size
        free = block.matrix[:, :, known:] * (1 if block.terminal else (program.reach == 0)[None, None])
        soft = cones.shared(total(jnp.abs(free), 2), block.cone) > 0
        rays.append(jnp.where(soft, 0, cones.project(dual, block.cone)))
    zeros = jax.tree.map(jnp.zeros_like, widen((program.running.gradient, program.terminal.gradient), width))
    return adjoint(program, *minus_forces(program, zeros, rays))[0]


def _still_infeasible(program: Program, ray: Point, gains: Array) -> Array:
    """Whether the proof survives when each step may move `gains` further against its costate."""
    costates = ray.costates[1:]
    moves = jnp.nan_to_num(gains / (costates**2).sum(1))[:, None] * costates

    def proves(program: Program, multipliers: tuple[Array, ...]) -> Array:
        return proves_infeasible(program, widen(multipliers, lane_count(program, multipliers)))

    return run_in_lanes(
        proves, (dataclasses.replace(program, defect=program.defect - moves), ray.multipliers)
    )


class _Round(NamedTuple):
    #: Its point mixes `vertices`, and is the next round's start while the status is RUNNING.
    result: Result
    vertices: Array
    warm: Array
    count: Array


def _round(
    problem: Transcription, solver: Solver, beginning: Beginning, sample: Sample, loop: _Round
) -> _Round:
    problem = dataclasses.replace(problem, vertices=loop.vertices)
    layout, model, region, start = problem.layout, problem.model, Region(problem), loop.result.point
    tol = jnp.array(solver.tolerance(problem.x0.dtype), problem.x0.dtype)
    result = optimise(problem, solver, Beginning(start, loop.warm, loop.result.status, beginning.strict))
    # With no steps taken it is the first state that is infeasible, and no vertex helps that.
    blocked = (result.status == Status.INFEASIBLE) & (result.steps > 0)
    point, certified = result.point, layout.affine and bool(model.constraints + model.terminal_constraints)
    if certified:
        multipliers = point.multipliers
        if not layout.quadratic:
            again = Beginning(start, None, jnp.where(blocked, RUNNING, result.status), beginning.strict)
            multipliers = solve_expansion(problem, solver, again).point.multipliers
        program = expand(problem, start)
        ray = dataclasses.replace(
            start, costates=run_in_lanes(_ray, (program, multipliers)), multipliers=multipliers
        )
        # Affine rows reach the vertices through the costates alone, and none of the weights need stay.
        idle = jnp.zeros_like(start.weights).at[:, :, 0].set(1)
        probe = dataclasses.replace(ray, weights=idle, multipliers=jax.tree.map(jnp.zeros_like, multipliers))
        point = jax.tree.map(lambda a, b: jnp.where(blocked, a, b), probe, point)

    def improve(
        group: Group, price: Price, vertices: Array, weights: Array, sample: Sample, _: None
    ) -> tuple:
        return exchange(region, layout.kinked, group, price, vertices, weights, sample)

    vertices, weights, gains = over_simplices(problem, region, point, improve, sample, cost_weight=~blocked)
    errors = result.errors._replace(gap=result.errors.gap + gains.sum())
    status, steps = result.status, loop.result.steps + result.steps
    solved = status == Status.SOLVED
    # A sample can also be to blame when a local method finds no feasible point, or stalls at its edge.
    hindered = (status == Status.LOCALLY_INFEASIBLE) | (status == Status.STALLED)
    hindered = hindered & _pays(result.errors, gains.sum(), tol) & (loop.count < _MAX_ROUNDS // 4)
    if certified:
        blocked = blocked & (gains.sum() > 0) & ~_still_infeasible(program, ray, gains.sum(1))
    wanted = (solved & ~errors.within(tol)) | blocked | hindered
    going = wanted & (steps < solver.max_steps) & (loop.count + 1 < _MAX_ROUNDS)
    status = jnp.where(going, RUNNING, jnp.where(wanted, Status.MAX_STEPS, status)).astype(jnp.int32)

    following = dataclasses.replace(result.point, weights=weights)
    following = jax.tree.map(lambda a, b: jnp.where(blocked, a, b), beginning.point, following)
    point, vertices = jax.tree.map(
        lambda a, b: jnp.where(going, a, b), (following, vertices), (result.point, loop.vertices)
    )
    return _Round(Result(point, errors, status, steps, result.convex), vertices, solved, loop.count + 1)


def _pays(errors: Errors, gain: Array, tol: Array) -> Array:
    return gain > tol * (jnp.abs(errors.value) + errors.turnover)


def refine(problem: Transcription, solver: Solver, beginning: Beginning) -> tuple[Result, Array]:
    """Solves `problem`, which comes from `with_slots`. Returns the result and the vertices that it mixes."""
    sample = dense_sample(problem, Region(problem))
    none, no = jnp.zeros((), jnp.int32), jnp.array(False)
    errors = Errors(*[jnp.full((), jnp.nan, problem.x0.dtype)] * len(Errors._fields))
    first = Result(beginning.point, errors, beginning.status, none, no)
    loop = lax.while_loop(
        lambda loop: loop.result.status == RUNNING,
        lambda loop: _round(problem, solver, beginning, sample, loop),
        _Round(first, problem.vertices, no if beginning.warm is None else beginning.warm, none),
    )
    return loop.result, jnp.where(jnp.isfinite(loop.vertices), loop.vertices, 0)
