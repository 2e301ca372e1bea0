"""Sequential quadratic programming, which brings the first-order solvers to nonlinear problems.

Each round solves a second-order expansion, warm-started, with elastic state constraints and a proximal term
that acts as a trust region, and then searches along the step for a decrease of an exact penalty function. It
stops on the optimality conditions of the nonlinear problem itself.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...backend.staging import long_loop
from ...relaxation.expansion import displaced, expand
from ...relaxation.stage import Stage
from ...solvers.program import Block, Point, Quadratic, QuadraticProgram, Row, Variable, having
from ...solvers.progress import print_iteration
from ...solvers.records import Result, Start
from ...solvers.scales import Scales
from ...solvers.solver import Assessment, Solver, assess, solve_program
from ...solvers.status import RUNNING, Status
from ...solvers.termination.stopping import Errors
from . import elastic
from .merit import Merit, SqpStep, between, line_search

_MAX_ROUNDS = 300
# The weight of the proximal term and the price of slack, each in units of the program's own scales.
_FIRST_PROXIMITY, _LAST_PROXIMITY = 1e-3, 1e8
_FIRST_PRICE, _LAST_PRICE = 10.0, 1e5
# A feasible value this many times the first scale of the cost below zero counts as unbounded.
_RUNAWAY = 1e12


class _Round(NamedTuple):
    result: Result
    number: Array
    proximity: Array
    price: Array
    #: The cost scale of the first round.
    unit: Array
    #: Whether the multipliers are good enough for the curvature of dynamics and constraints to be of use.
    trusted: Array
    merit: Merit


def _with_proximity(program: QuadraticProgram, scales: Scales, proximity: Array) -> QuadraticProgram:
    n, damping = program.state_size, scales.damping
    sizes = scales.running[:n]
    on_states = scales.cost * program.share[:, None] / jnp.where(sizes > 0, sizes, jnp.inf)[None] ** 2
    on_moments = jnp.zeros((len(on_states), program.moment_size), sizes.dtype)
    diagonal = jnp.concatenate(
        [
            0.1 * on_states,
            on_moments,
            jnp.where(having(program.input_kinds, Variable.EPIGRAPH)[None], 0, damping.inputs),
        ],
        1,
    )
    return dataclasses.replace(
        program,
        running=Quadratic(
            program.running.hessian + proximity * jax.vmap(jnp.diag)(diagonal), program.running.gradient
        ),
        own_curvature=jnp.diagonal(program.running.hessian, axis1=1, axis2=2),
        weight_curvature=program.weight_curvature + proximity * damping.weights[:, :1, :1],
    )


def _with_gradual_duration(program: QuadraticProgram) -> QuadraticProgram:
    """The duration may at most halve in a round, since near zero the controls lose their effect for good."""

    def limited(block: Block) -> Block:
        if Row.EARLIEST_END not in block.kinds:
            return block
        duration = block.matrix[:, :, : program.state_size] @ program.excursion
        bounds = having(block.kinds, Row.EARLIEST_END)[None]
        return dataclasses.replace(
            block, offset=jnp.where(bounds, jnp.minimum(block.offset, duration / 2), block.offset)
        )

    return dataclasses.replace(program, blocks=tuple(map(limited, program.blocks)))


def _verdict(
    loop: _Round, found: Assessment, warm: Array, solver: Solver, tol: Array, may_run_away: bool
) -> Array:
    errors, first = found.errors, loop.number == 0
    slow = first | ~(errors.gap < 0.5 * loop.result.errors.gap)
    ended = jnp.where(loop.proximity > _LAST_PROXIMITY, Status.STALLED, RUNNING)
    ended = jnp.where(
        (loop.result.steps >= solver.max_steps) | (loop.number >= _MAX_ROUNDS), Status.MAX_STEPS, ended
    )
    runaway = ~first & (errors.value < -_RUNAWAY * loop.unit) & (errors.primal <= tol) & may_run_away
    ended = jnp.where(runaway, Status.UNBOUNDED, ended)
    good = errors.within(tol, (ended != RUNNING) | errors.settled_since(loop.result.errors))
    solved = warm & (errors.polished(tol) | (good & (slow | (ended != RUNNING))))
    status = jnp.where((found.status == Status.INVALID_INPUT) & ~first, Status.STALLED, found.status)
    ended = jnp.where(solved, jnp.where(found.unresolved, Status.INVALID_INPUT, Status.SOLVED), ended)
    return jnp.where(status != RUNNING, status, ended).astype(jnp.int32)


def _subproblem(
    solver: Solver,
    program: QuadraticProgram,
    loop: _Round,
    found: Assessment,
    start: Start,
    tol: Array,
) -> tuple[Result, Array]:
    """The solution of the round's program, and the slack that it needs."""
    accuracy = tol / 5
    program = _with_proximity(dataclasses.replace(program, initial=()), found.scales, loop.proximity)
    program = _with_gradual_duration(program)
    if program.affine or not program.can_be_infeasible:
        return solve_program(solver, program, start, accuracy), jnp.zeros_like(tol)
    price = loop.price * loop.unit
    size = found.scales.cost / (price * len(program.defect))
    relaxed, multipliers = elastic.with_slack(
        program, start.point.multipliers, loop.merit.yields, price, size
    )
    start = eqx.tree_at(lambda start: start.point.multipliers, start, multipliers)
    solved = solve_program(solver, relaxed, start, accuracy)
    point, slack = elastic.without_slack(program, solved.point)
    return solved._replace(point=point), jnp.maximum(slack.sum(), 0)


def _scaled_duals(point: Point, factor: Array) -> Point:
    costates, multipliers = jax.tree.map(lambda a: factor * a, (point.costates, point.multipliers))
    return dataclasses.replace(point, costates=costates, multipliers=multipliers)


def _round(stage: Stage, solver: Solver, start: Start, loop: _Round) -> _Round:
    point, first = loop.result.point, loop.number == 0
    tol = jnp.array(solver.tolerance(point.states.dtype), point.states.dtype)

    # Expand and judge. The multipliers enter only the Hessian; without them it is that of Gauss and Newton.
    program = expand(stage, _scaled_duals(point, loop.trusted.astype(tol.dtype)))
    found = assess(program, Start(point, loop.result.status), tol)
    warm = ~first if start.warm is None else ~first | start.warm
    status = _verdict(loop, found, warm, solver, tol, program.has_free_variables)
    merit = loop.merit.at_reference(program, found.scales.rows, first)
    loop = loop._replace(unit=jnp.where(first, found.scales.cost, loop.unit), merit=merit)

    # Solve for a step, and search along it.
    solved, slack = _subproblem(solver, program, loop, found, Start(point, status, warm, True), tol)
    usable = (status == RUNNING) & (solved.status == Status.SOLVED)
    price = loop.price * loop.unit
    reweighted = merit.reweighted(program, solved.point, price)
    merit = merit._replace(weights=jnp.where(usable, reweighted.weights, merit.weights))
    decrease = jnp.maximum(merit.present - solved.errors.value - (merit.weights[1] - price) * slack, 0)
    noise = _noise(program, point, merit, found.errors)
    proposal = SqpStep(point, displaced(point, solved.point), decrease, noise)
    length, gained = line_search(stage, program, merit, proposal, usable)

    # A step that does little for the violation calls for a higher price. At the highest, it is there to stay.
    loose = slack > tol / 50
    stuck = usable & loose & (slack > 0.9 * merit.violation)
    resting = stuck & (decrease <= 1e-3 * price * slack)
    cheap = resting | (stuck & (price * (merit.violation - slack) < 0.1 * decrease))
    status = jnp.where(resting & (loop.price >= _LAST_PRICE), Status.LOCALLY_INFEASIBLE, status)
    status = jnp.where((status == RUNNING) & (solved.status == Status.INFEASIBLE), Status.INFEASIBLE, status)

    # The proximal term eases after a full step, the more if the model predicted it well.
    eased = loop.proximity * jnp.where(gained + noise >= 0.25 * decrease, 0.1, 0.5)
    tightened = jnp.maximum(loop.proximity, 1e-4) / jnp.maximum(length, 0.1)
    result = loop.result._replace(errors=found.errors, status=status.astype(jnp.int32))
    if start.verbose:
        print_iteration("sequential", first, loop.result.status == RUNNING, result)
    return _Round(
        result._replace(point=between(point, proposal.end, length), steps=result.steps + solved.steps),
        loop.number + 1,
        jnp.where(length == 1, eased, tightened),
        jnp.where(cheap, jnp.minimum(10 * loop.price, _LAST_PRICE), loop.price),
        loop.unit,
        (length >= 0.25) & ~loose,
        merit,
    )


def _noise(program: QuadraticProgram, point: Point, merit: Merit, errors: Errors) -> Array:
    """The merit's rounding error. Large states are rounded too, and the cost follows them."""
    n = program.state_size
    slopes = jnp.concatenate([program.running.gradient[:, :n], program.terminal.gradient[:, :n]])
    shaken = jnp.abs(slopes * point.states).sum()
    return jnp.finfo(shaken.dtype).eps * (10 * (jnp.abs(merit.present) + errors.turnover) + shaken)


def solve_sequentially(stage: Stage, solver: Solver, start: Start) -> Result:
    point, convex = start.point, stage.structure.affine and stage.structure.convex
    zero, none = jnp.zeros((), point.states.dtype), jnp.zeros((), jnp.int32)
    warm = jnp.array(False) if start.warm is None else start.warm
    first = _Round(
        result=Result(point, Errors.unknown(zero), start.status, none, jnp.array(convex)),
        number=none,
        proximity=zero + jnp.where(warm | convex, 1e-5, _FIRST_PROXIMITY),
        price=zero + _FIRST_PRICE,
        unit=zero,
        trusted=warm,
        merit=Merit.empty(point),
    )

    def advance(loop: _Round) -> _Round:
        return _round(stage, solver, start, loop)

    return long_loop(lambda loop: loop.result.status == RUNNING, advance, first).result
