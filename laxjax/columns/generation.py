"""Column generation over the curved factors of the control set.

Each round solves the problem over the present vertices, minimises the Hamiltonian over the true set on every
step, and puts the minimisers in the place of idle vertices. What they undercut the vertices by, summed,
bounds the value's error.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..backend.arrays import either
from ..backend.tiles import run_in_lanes
from ..relaxation.expansion import expand
from ..relaxation.lagrangian import block_shapes
from ..relaxation.qp import Point, QuadraticProgram, Row
from ..relaxation.stage import Stage
from ..solvers.certificate import combination, proves_infeasible
from ..solvers.nonlinear.optimise import optimise, solve_expansion
from ..solvers.progress import print_iteration
from ..solvers.records import Result, Start
from ..solvers.scales import measure_scales
from ..solvers.solver import Solver
from ..solvers.status import RUNNING, Status
from ..solvers.stopping import Errors
from .copies import Copied, as_columns
from .descent import Price, Sample, dense_sample
from .exchange import exchange
from .pricing import over_simplices
from .region import Group, Region

_MAX_ROUNDS = 80


def _ray(program: QuadraticProgram, multipliers: tuple[Array, ...]) -> tuple[list[Array], Array]:
    """The multipliers and the costates of the combination of rows that `proves_infeasible` tests."""
    return combination(program, multipliers)[:2]


def _still_infeasible(program: QuadraticProgram, multipliers: tuple[Array, ...], gains: Array) -> Array:
    """Whether the proof survives when each step may add `gains` to the combination."""
    return proves_infeasible(program, measure_scales(program), multipliers, gains)


class _Loop(NamedTuple):
    #: What to report if the loop ends here. Its status is RUNNING until then.
    result: Result
    vertices: Array
    #: Whether that meets the tolerance, so that a later round that fails does no harm.
    good: Array
    #: The start of the next round.
    point: Point
    offered: Array
    solved: Array
    rounds: Array


def _priced(
    stage: Stage, sample: Sample, point: Point, cost_weight: Array | float
) -> tuple[Array, Array, Array]:
    """The next vertices and weights, and how far the true set undercuts the present ones on each step."""
    region = Region(stage)

    def improve(group: Group, price: Price, vertices: Array, weights: Array, sample: Sample) -> tuple:
        return exchange(region, stage.structure.kinked, group, price, vertices, weights, sample)

    vertices, weights, gains = over_simplices(stage, region, point, improve, sample, cost_weight=cost_weight)
    return vertices, weights, gains.sum(1)


def _examined(
    stage: Stage, solver: Solver, sample: Sample, start: Start, result: Result
) -> tuple[Array, Array, Array, Array]:
    """As `_priced`, and whether the result is infeasible only for want of better vertices.

    An infeasible result is priced by its certificate, which stands if no control of the true set breaks it.
    """
    if not (stage.structure.affine and any(Row.CONSTRAINT in block.kinds for block in block_shapes(stage))):
        return *_priced(stage, sample, result.point, 1.0), jnp.array(False)
    # With no steps taken it is the first state that is infeasible, and no vertex helps that.
    blocked, multipliers = (result.status == Status.INFEASIBLE) & (result.steps > 0), result.point.multipliers
    if not stage.structure.quadratic:
        # A sequence of programs does not keep the certificate of its last one.
        again = Start(start.point, jnp.where(blocked, RUNNING, result.status))
        multipliers = solve_expansion(stage, solver, again).point.multipliers
    program = expand(stage, start.point)
    rays, costates = run_in_lanes(_ray, (program, multipliers))
    # Any vertex may be given up.
    probe = dataclasses.replace(
        start.point,
        weights=jnp.zeros_like(start.point.weights).at[:, :, 0].set(1),
        costates=costates,
        multipliers=tuple(rays),
    )
    vertices, weights, gains = _priced(stage, sample, either(blocked, probe, result.point), ~blocked)
    proved = run_in_lanes(_still_infeasible, (program, multipliers, gains[:, 0]))
    return vertices, weights, gains, blocked & (gains[:, 0].sum() > 0) & ~proved


def _round(
    stage: Stage,
    solver: Solver,
    initial: Start,
    seed: Result | None,
    sample: Sample,
    loop: _Loop,
    solves: bool = True,
) -> _Loop:
    stage = dataclasses.replace(stage, vertices=loop.offered)
    tol = jnp.array(solver.tolerance(stage.x0.dtype), stage.x0.dtype)
    # Later rounds start their multipliers afresh: from among near twins, an interior method resumes slowly.
    warm = None if initial.warm is None else initial.warm & (loop.rounds == 0)
    if solver.is_second_order and not stage.structure.affine:
        # A local method must stay near the optimum that it has found.
        warm = loop.solved if warm is None else warm | loop.solved
    seeded = jnp.array(False) if seed is None else (seed.status == Status.SOLVED) & (loop.rounds == 0)
    start = Start(
        loop.point,
        jnp.where(seeded, Status.SOLVED, loop.result.status).astype(jnp.int32),
        warm,
        spent=loop.result.steps,
    )
    if seed is None and initial.fallbacks is not None:
        start = dataclasses.replace(start, fallbacks=initial.fallbacks)
    if solves or seed is None:
        result = optimise(stage, solver, start)
    else:
        result = seed._replace(
            steps=0 * seed.steps, convex=jnp.array(stage.structure.affine and stage.structure.convex)
        )
    if seed is not None:
        result = either(seeded, seed._replace(steps=result.steps, convex=result.convex), result)
    if solves:
        vertices, weights, gains, blocked = _examined(stage, solver, sample, start, result)
    else:
        (vertices, weights, gains), blocked = _priced(stage, sample, result.point, 1.0), jnp.array(False)
    # The seed's gap knows nothing of the other vertices.
    gains = jnp.where(seeded, gains[:, 1], gains[:, 0])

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
    if initial.verbose:
        print_iteration("columns", loop.rounds == 0, loop.result.status == RUNNING, best)
    following = either(blocked, initial.point, dataclasses.replace(result.point, weights=weights))
    return _Loop(best, mixed, good | kept, following, vertices, result.status == Status.SOLVED, count)


def _over_columns(stage: Stage, initial: Start, copied: Copied, seed: Result) -> tuple[Stage, Start, Result]:
    """If the stage with copies was solved, its optimum is the first round's result."""
    vertices, point = as_columns(stage, copied, seed.point)
    vertices, point = either(seed.status == Status.SOLVED, (vertices, point), (stage.vertices, initial.point))
    return (
        dataclasses.replace(stage, vertices=vertices),
        dataclasses.replace(initial, point=point),
        seed._replace(point=point),
    )


def refine(
    stage: Stage, solver: Solver, initial: Start, copied: tuple[Copied, Result] | None, solves: bool = True
) -> tuple[Result, Array]:
    """Solves a stage with vertices of its own on every step. Returns the result and those that it mixes.

    `copied` is the stage with copies and its result. Unless it `solves`, it only prices that result, and the
    status is `SOLVED` only if no round is needed.
    """
    seed = None
    if copied is not None:
        stage, initial, seed = _over_columns(stage, initial, *copied)
    sample = dense_sample(stage, Region(stage))
    none, no = jnp.zeros((), jnp.int32), jnp.array(False)
    errors = Errors.unknown(stage.x0[0])
    first = Result(initial.point, errors, initial.status, none if seed is None else seed.steps, no)
    advance = functools.partial(_round, stage, solver, initial, seed, sample, solves=solves)
    loop = _Loop(first, stage.vertices, no, initial.point, stage.vertices, no, none)
    loop = (
        lax.while_loop(lambda loop: loop.result.status == RUNNING, advance, loop) if solves else advance(loop)
    )
    return loop.result, jnp.where(jnp.isfinite(loop.vertices), loop.vertices, 0)
