"""Sequential quadratic programming, for everything that one program does not describe.

Each round solves a second-order expansion, warm-started, with elastic state constraints and a proximal term
that acts as a trust region, and then searches along the step for a decrease of an exact penalty function. It
stops on the optimality conditions of the nonlinear problem itself.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..relaxation.expansion import displaced, expand
from ..relaxation.qp import Cost, Point, Program
from ..relaxation.transcription import Transcription
from ..solvers.optimality import Errors, Outcome
from ..solvers.scales import Scales
from ..solvers.solver import Assessment, Solver, Start, assess, solve_program
from ..solvers.status import RUNNING, Status
from . import elastic
from .merit import Merit, Step, between, search
from .result import Beginning, Result

_MAX_ROUNDS = 300
# The weight of the proximal term and the price of slack, each in units of the program's own scales.
_FIRST_PROXIMITY, _LAST_PROXIMITY = 1e-3, 1e8
_FIRST_PRICE, _LAST_PRICE = 10.0, 1e5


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


def _with_proximity(program: Program, scales: Scales, proximity: Array) -> Program:
    n, damping = program.state_size, scales.damping
    sizes = scales.running[:n]
    on_states = scales.cost * program.share[:, None] / jnp.where(sizes > 0, sizes, jnp.inf)[None] ** 2
    on_features = jnp.zeros((len(on_states), program.feature_size), sizes.dtype)
    diagonal = jnp.concatenate(
        [0.1 * on_states, on_features, jnp.where(program.reach[None] > 0, damping.direct, 0)], 1
    )
    return dataclasses.replace(
        program,
        running=Cost(
            program.running.hessian + proximity * jax.vmap(jnp.diag)(diagonal), program.running.gradient
        ),
        weight_curvature=program.weight_curvature + proximity * damping.weights[:, :1, :1],
    )


def _with_gradual_duration(program: Program) -> Program:
    """The duration may at most halve in a round, since near zero the controls lose their effect for good.

    Its lower bound is the first row of the terminal orthant.
    """
    index = next(i for i, block in enumerate(program.blocks) if block.terminal and not block.cone)
    offset = program.blocks[index].offset.at[0, 0].min(program.excursion[-1] / 2)
    return eqx.tree_at(lambda p: p.blocks[index].offset, program, offset)


def _verdict(loop: _Round, found: Assessment, warm: Array, solver: Solver, tol: Array) -> Array:
    errors, first = found.errors, loop.number == 0
    slow = first | ~(errors.gap < 0.5 * loop.result.errors.gap)
    ended = jnp.where(loop.proximity > _LAST_PROXIMITY, Status.STALLED, RUNNING)
    ended = jnp.where(
        (loop.result.steps >= solver.max_steps) | (loop.number >= _MAX_ROUNDS), Status.MAX_STEPS, ended
    )
    good = errors.within(tol, (ended != RUNNING) | errors.settled_since(loop.result.errors))
    solved = warm & (errors.polished(tol) | (good & (slow | (ended != RUNNING))))
    status = jnp.where((found.status == Status.INVALID_INPUT) & ~first, Status.STALLED, found.status)
    return jnp.where(status != RUNNING, status, jnp.where(solved, Status.SOLVED, ended)).astype(jnp.int32)


def _subproblem(
    problem: Transcription,
    solver: Solver,
    program: Program,
    loop: _Round,
    found: Assessment,
    start: Start,
    tol: Array,
) -> tuple[Outcome, Array]:
    """The solution of the round's program, and the slack that it needs."""
    errors, accuracy = found.errors, tol / 5
    if solver.overshoots:
        # Far from the solution a rough step does as well, and the next round resumes from it more easily.
        distance = jnp.nan_to_num(errors.gap / (jnp.abs(errors.value) + errors.turnover), nan=1)
        accuracy = jnp.clip(distance**1.5, accuracy, jnp.maximum(0.1, tol))
    program = _with_proximity(dataclasses.replace(program, initial=()), found.scales, loop.proximity)
    program = _with_gradual_duration(program) if program.free_start else program
    if problem.layout.affine or not problem.model.constraints + problem.model.terminal_constraints:
        return solve_program(solver, program, start, accuracy), jnp.zeros_like(tol)
    price = loop.price * loop.unit
    size = found.scales.cost / (price * problem.steps)
    program, multipliers = elastic.with_slack(program, start.multipliers, loop.merit.gives, price, size)
    outcome = solve_program(solver, program, start._replace(multipliers=multipliers), accuracy)
    point, slack = elastic.without_slack(outcome.point)
    return outcome._replace(point=point), jnp.maximum(slack.sum(), 0)


def _scaled_duals(point: Point, factor: Array) -> Point:
    costates, multipliers = jax.tree.map(lambda a: factor * a, (point.costates, point.multipliers))
    return dataclasses.replace(point, costates=costates, multipliers=multipliers)


def _round(problem: Transcription, solver: Solver, beginning: Beginning, loop: _Round) -> _Round:
    point, first = loop.result.point, loop.number == 0
    tol = jnp.array(solver.tolerance(point.states.dtype), point.states.dtype)
    # The multipliers enter only the Hessian. Without them it is that of Gauss and Newton.
    program = expand(problem, _scaled_duals(point, loop.trusted.astype(tol.dtype)))
    program = program if beginning.strict else dataclasses.replace(program, initial=())
    found = assess(program, Start(point.costates, point.multipliers, None, loop.result.status), tol)
    warm = ~first if beginning.warm is None else ~first | beginning.warm
    status = _verdict(loop, found, warm, solver, tol)
    merit = loop.merit.at_reference(program, found.scales.rows, first)
    loop = loop._replace(unit=jnp.where(first, found.scales.cost, loop.unit), merit=merit)

    start = Start(point.costates, point.multipliers, warm, status, False)
    outcome, slack = _subproblem(problem, solver, program, loop, found, start, tol)
    usable, price = (status == RUNNING) & (outcome.status == Status.SOLVED), loop.price * loop.unit
    merit = merit._replace(
        weights=jnp.where(usable, merit.reweighted(program, outcome.point, price).weights, merit.weights)
    )
    decrease = jnp.maximum(merit.present - outcome.errors.value - (merit.weights[1] - price) * slack, 0)
    # Large states are rounded too, and the cost follows them.
    shaken = jnp.abs(program.running.gradient[:, : program.state_size] * point.states[:-1]).sum()
    shaken += jnp.abs(program.terminal.gradient[0, : program.state_size] * point.states[-1]).sum()
    noise = jnp.finfo(tol.dtype).eps * (10 * (jnp.abs(merit.present) + found.errors.turnover) + shaken)
    step = Step(point, displaced(point, outcome.point), decrease, noise)
    length, gained = search(problem, program, merit, step, usable)

    # A step that does little for the violation calls for a higher price. At the highest, it is there to stay.
    loose = slack > tol / 50
    stuck = usable & loose & (slack > 0.9 * merit.violation)
    resting = stuck & (decrease <= 1e-3 * price * slack)
    cheap = resting | (stuck & (price * (merit.violation - slack) < 0.1 * decrease))
    status = jnp.where(resting & (loop.price >= _LAST_PRICE), Status.LOCALLY_INFEASIBLE, status)
    status = jnp.where((status == RUNNING) & (outcome.status == Status.INFEASIBLE), Status.INFEASIBLE, status)

    full = length == 1
    eased = loop.proximity * jnp.where(gained + noise >= 0.25 * decrease, 0.1, 0.5)
    tightened = jnp.maximum(loop.proximity, 1e-4) / jnp.maximum(length, 0.1)
    result = loop.result._replace(
        point=between(point, step.end, length),
        errors=found.errors,
        status=status.astype(jnp.int32),
        steps=loop.result.steps + outcome.steps,
    )
    return _Round(
        result,
        loop.number + 1,
        jnp.where(full, eased, tightened),
        jnp.where(cheap, jnp.minimum(10 * loop.price, _LAST_PRICE), loop.price),
        loop.unit,
        (length >= 0.25) & ~loose,
        merit,
    )


def solve_sequentially(problem: Transcription, solver: Solver, beginning: Beginning) -> Result:
    point, convex = beginning.point, problem.layout.affine and problem.layout.convex
    zero, none = jnp.zeros((), point.states.dtype), jnp.zeros((), jnp.int32)
    warm = jnp.array(False) if beginning.warm is None else beginning.warm
    first = _Round(
        result=Result(point, Errors.unknown(zero), beginning.status, none, jnp.array(convex)),
        number=none,
        proximity=zero + jnp.where(warm | convex, 1e-5, _FIRST_PROXIMITY),
        price=zero + _FIRST_PRICE,
        unit=zero,
        trusted=warm,
        merit=Merit.empty(point),
    )

    def advance(loop: _Round) -> _Round:
        return _round(problem, solver, beginning, loop)

    return lax.while_loop(lambda loop: loop.result.status == RUNNING, advance, first).result
