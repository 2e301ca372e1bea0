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

from ..backend.staging import one_of
from ..backend.tiles import run_in_lanes
from ..nlp.optimise import optimise, solve_expansion
from ..relaxation.corners import unmeasured
from ..relaxation.expansion import expand
from ..relaxation.lagrangian import block_shapes
from ..relaxation.stage import Stage
from ..solvers.program import Point, QuadraticProgram, Row
from ..solvers.progress import print_iteration
from ..solvers.records import Result, Start
from ..solvers.scales import measure_scales
from ..solvers.solver import Solver
from ..solvers.status import RUNNING, Status
from ..solvers.termination.certificate import combination, proves_infeasible
from ..solvers.termination.stopping import Errors
from .descent import Sample, dense_sample
from .exchange import Exchange, exchange
from .region import Region
from .seeding import Seed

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


def _examined(
    stage: Stage, solver: Solver, sample: Sample, start: Start, result: Result
) -> tuple[Exchange, Array]:
    """The exchange, and whether the result is infeasible only for want of better vertices.

    An infeasible result is priced by its certificate, which stands if no control of the true set breaks it.
    """
    if not (stage.structure.affine and any(Row.CONSTRAINT in block.kinds for block in block_shapes(stage))):
        return exchange(stage, sample, result.point), jnp.array(False)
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
    found = exchange(stage, sample, one_of(blocked, probe, result.point), ~blocked)
    gains = found.below_vertices.sum(1)
    proved = run_in_lanes(_still_infeasible, (program, multipliers, gains))
    return found, blocked & (gains.sum() > 0) & ~proved


def _round(stage: Stage, solver: Solver, initial: Start, sample: Sample, loop: _Loop) -> _Loop:
    stage = dataclasses.replace(stage, vertices=loop.offered)
    # Later rounds start their multipliers afresh: from among near twins, an interior method resumes slowly.
    warm = None if initial.warm is None else initial.warm & (loop.rounds == 0)
    if solver.is_second_order and not stage.structure.affine:
        # A local method must stay near the optimum that it has found.
        warm = loop.solved if warm is None else warm | loop.solved
    start = dataclasses.replace(
        initial,
        point=loop.point,
        status=loop.result.status,
        warm=warm,
        verbose=False,
        spent=loop.result.steps,
    )
    result = optimise(stage, solver, start)
    return _concluded(solver, initial, loop, result, *_examined(stage, solver, sample, start, result))


def _concluded(
    solver: Solver, initial: Start, loop: _Loop, result: Result, found: Exchange, blocked: Array
) -> _Loop:
    """Keeps the better of the round's result and the last, and decides whether to go on."""
    gain = found.below_vertices.sum()
    tol = jnp.array(solver.tolerance(gain.dtype), gain.dtype)
    errors, status = result.errors._replace(gap=result.errors.gap + gain), result.status
    good = (status == Status.SOLVED) & errors.within(tol, True)
    # Controls are only as good as the root of the gap, so it goes on past the tolerance while that pays.
    paying = (gain > result.errors.gap) & (~loop.good | (errors.gap < 0.7 * loop.result.errors.gap))
    polishing = good & paying & (result.steps > 0) & ~errors.polished(tol)
    # A sample can also be to blame when a local method finds no feasible point, or stalls at its edge.
    hindered = (status == Status.LOCALLY_INFEASIBLE) | (status == Status.STALLED)
    hindered &= (gain > tol * jnp.abs(errors.value)) & (loop.rounds < _MAX_ROUNDS // 4)
    unfinished = ((status == Status.SOLVED) & ~good) | blocked | hindered
    steps, count = loop.result.steps + result.steps, loop.rounds + 1
    going = (polishing | (unfinished & ~loop.good)) & (steps < solver.max_steps) & (count < _MAX_ROUNDS)

    kept = loop.good & ~(good & (errors.gap < loop.result.errors.gap))
    best, mixed = one_of(kept, (loop.result, loop.vertices), (result._replace(errors=errors), loop.offered))
    status = jnp.where(good | kept, Status.SOLVED, jnp.where(unfinished, Status.MAX_STEPS, status))
    best = best._replace(status=jnp.where(going, RUNNING, status).astype(jnp.int32), steps=steps)
    if initial.verbose:
        print_iteration("columns", loop.rounds == 0, loop.result.status == RUNNING, best)
    following = one_of(blocked, initial.point, dataclasses.replace(result.point, weights=found.weights))
    return _Loop(best, mixed, good | kept, following, found.vertices, result.status == Status.SOLVED, count)


def _after_seed(solver: Solver, initial: Start, seed: Seed, cold: _Loop) -> _Loop:
    """If the stage with copies was solved, its optimum is the first round's result."""
    solved, result = seed.result.status == Status.SOLVED, seed.result
    cold = cold._replace(result=cold.result._replace(steps=result.steps))
    status = jnp.where(solved, RUNNING, result.status)
    before = cold._replace(result=cold.result._replace(status=status), offered=seed.vertices)
    # Its gap knows nothing of the other vertices.
    found = seed.exchange._replace(below_vertices=seed.exchange.below_mixture)
    after = _concluded(
        solver, initial, before, result._replace(steps=0 * result.steps), found, jnp.array(False)
    )
    return one_of(solved, after, cold)


def refine(stage: Stage, solver: Solver, initial: Start, seed: Seed | None) -> tuple[Result, Array]:
    """Solves a stage with vertices of its own on every step. Returns the result and those that it mixes."""
    none, no = jnp.zeros((), jnp.int32), jnp.array(False)
    first = Result(initial.point, Errors.unknown(stage.x0[0]), initial.status, none, no)
    first = first._replace(rounding=unmeasured(stage) if solver.is_second_order else None)
    loop = _Loop(first, stage.vertices, no, initial.point, stage.vertices, no, none)
    if seed is not None:
        # The stage with copies has tried the fallbacks, and has mostly found the optimum.
        initial = dataclasses.replace(initial, fallbacks=None, is_rare=True)
        loop = _after_seed(solver, initial, seed, loop)
    sample = dense_sample(stage, Region(stage)) if seed is None else seed.sample
    loop = lax.while_loop(
        lambda loop: (loop.result.status == RUNNING) & (loop.rounds < _MAX_ROUNDS),
        functools.partial(_round, stage, solver, initial, sample),
        loop,
    )
    return loop.result, jnp.where(jnp.isfinite(loop.vertices), loop.vertices, 0)
