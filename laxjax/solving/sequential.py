"""Sequential quadratic programming, for everything that one program does not describe.

Each round solves the second-order expansion, warm-started, with elastic state constraints and a proximal term
that acts as a trust region, and then searches along the step for a decrease of an exact penalty function.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..relaxation.expansion import Values, displaced, evaluate, expand
from ..relaxation.qp import Cost, Point, Program
from ..relaxation.transcription import Transcription
from ..solvers.optimality import Errors
from ..solvers.scales import Scales
from ..solvers.solver import Solver, Start, assess, solve_program
from ..solvers.status import RUNNING, Status
from . import elastic
from .result import Beginning, Result

import os
KN = {}
_E = lambda k, v: KN.get(k, float(os.environ.get(k, v)))
_MAX_ROUNDS = 300
_MAX_HALVINGS = 12
# A step may be worse than the last point if it beats the worst of this many. That lets full Newton steps
# through where the constraints' curvature would otherwise cut them short.
_MEMORY = 4
# The price of slack, in units of the program's cost scale.
_FIRST_PRICE, _LAST_PRICE = 10.0, 1e5


class _Round(NamedTuple):
    result: Result
    count: Array
    proximity: Array
    price: Array
    #: From the first round: the cost scale, and how far each row gives.
    unit: Array
    gives: tuple[Array, ...]
    #: The merit function is `weights @ figures`; `history` holds the figures of the latest points.
    weights: Array
    history: Array


def _with_proximity(program: Program, scales: Scales, proximity: Array) -> Program:
    damping, known = scales.damping, program.state_size + program.feature_size
    diagonal = jnp.pad(jnp.where(program.reach[None] > 0, damping.direct, 0), ((0, 0), (known, 0)))
    if program.free_start:
        diagonal = diagonal.at[0, program.state_size - 1].set(damping.start)
    hessian = program.running.hessian + proximity * jax.vmap(jnp.diag)(diagonal)
    return dataclasses.replace(
        program,
        running=Cost(hessian, program.running.gradient),
        weight_curvature=program.weight_curvature + proximity * damping.weights[:, :1, :1],
    )


def _figures(program: Program, gives: tuple[Array, ...], values: Values) -> Array:
    """The cost; the state constraints' violation; each state's defect; the violation of the other rows."""
    lacks = elastic.shortfalls(program, values.rows)
    pairs = list(zip(lacks, gives, strict=True))
    slack = elastic.by_stage(
        program, [jnp.where(g > 0, a / jnp.where(g > 0, g, 1), 0) for a, g in pairs], "max"
    )
    others = [jnp.where(g > 0, 0, a).sum(0) for a, g in pairs]
    return jnp.concatenate([jnp.stack([values.cost, slack.sum()]), jnp.abs(values.defect).sum(0), *others])


def _weights(program: Program, loop: _Round, solved: Point) -> Array:
    """Penalties above the multipliers, which make the step a descent direction."""
    load = elastic.loads(program, loop.gives, solved.multipliers).max()
    parts = [
        jnp.stack([0 * load, load]),
        jnp.abs(solved.costates[1:]).max(0),
        *(jnp.abs(z).max(0) for z in solved.multipliers),
    ]
    needed = 1.5 * jnp.concatenate(parts)
    weights = jnp.maximum(needed, (needed + loop.weights) / 2)
    return weights.at[0].set(1).at[1].min(loop.price * loop.unit)


def _between(start: Point, end: Point, length: Array) -> Point:
    return jax.tree.map(lambda a, b: a + length * (b - a), start, end)


def _search(
    problem: Transcription, program: Program, loop: _Round, target: Point, decrease: Array, wanted: Array
) -> tuple[Array, Array]:
    """Halves the step until the merit falls. A trial outside a function's domain gives NaN, and so fails."""
    merits = loop.history @ loop.weights
    bar = merits.max() + 10 * jnp.finfo(merits.dtype).eps * (jnp.abs(merits[0]) + loop.result.errors.turnover)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length = state[0] / 2
        figures = _figures(
            program, loop.gives, evaluate(problem, _between(loop.result.point, target, length))
        )
        merit = figures @ loop.weights
        return length, merit, jnp.isfinite(merit) & (merit <= bar - 1e-4 * length * decrease)

    start = (jnp.array(2, merits.dtype), merits[0], jnp.array(False))
    length, merit, found = lax.while_loop(
        lambda s: wanted & ~s[2] & (s[0] > 2.0**-_MAX_HALVINGS), attempt, start
    )
    return jnp.where(found, length, 0), merits[0] - merit


def _round(problem: Transcription, solver: Solver, beginning: Beginning, loop: _Round) -> _Round:
    point, layout, first = loop.result.point, problem.layout, loop.count == 0
    tol = jnp.array(solver.tolerance(point.states.dtype), point.states.dtype)
    program = expand(problem, point)
    program = program if beginning.strict else dataclasses.replace(program, initial=())
    warm = ~first if beginning.warm is None else ~first | beginning.warm
    errors, scales, status = assess(
        program, Start(point.costates, point.multipliers, None, loop.result.status), tol
    )
    program = dataclasses.replace(program, initial=())

    slow = first | ~(errors.gap < 0.5 * loop.result.errors.gap)
    spent = (loop.result.steps >= solver.max_steps) | (loop.count >= _MAX_ROUNDS)
    ended = jnp.where(spent, Status.MAX_STEPS, jnp.where(loop.proximity > 1e6, Status.STALLED, RUNNING))
    solved = warm & (errors.polished(tol) | (errors.within(tol) & (slow | (ended != RUNNING))))
    status = jnp.where((status == Status.INVALID_INPUT) & ~first, Status.STALLED, status)
    status = jnp.where(status != RUNNING, status, jnp.where(solved, Status.SOLVED, ended)).astype(jnp.int32)

    gives = jax.tree.map(
        lambda a, b: jnp.where(first, a, b), elastic.yielding(program, scales.rows), loop.gives
    )
    offsets = tuple(block.offset for block in program.blocks)
    figures = _figures(program, gives, Values(program.constant, program.defect, offsets))
    loop = loop._replace(
        result=loop.result._replace(errors=errors, status=status),
        unit=jnp.where(first, scales.cost, loop.unit),
        gives=gives,
        history=jnp.where(first, figures[None], jnp.concatenate([figures[None], loop.history[:-1]])),
    )

    subproblem, multipliers = _with_proximity(program, scales, loop.proximity), point.multipliers
    constrained = bool(problem.model.constraints + problem.model.terminal_constraints) and not layout.affine
    price = loop.price * loop.unit
    if constrained:
        subproblem, multipliers = elastic.with_slack(
            subproblem, multipliers, gives, price, scales.cost / price / problem.steps
        )
    # Far from the solution a rough step does as well, and stays inside the simplex, where it resumes best.
    distance = jnp.minimum(errors.gap / (jnp.abs(errors.value) + errors.turnover), 1)
    accuracy = jnp.clip(
        _E("QA", 0.1) * jnp.nan_to_num(distance) ** 1.5, tol / 5, jnp.maximum(_E("QM", 1e-2), tol)
    )
    accuracy = accuracy if solver.overshoots else tol / 5
    outcome = solve_program(
        solver, subproblem, Start(point.costates, multipliers, warm, status, False), accuracy
    )
    step, slack = (
        elastic.without_slack(outcome.point) if constrained else (outcome.point, jnp.zeros(1, tol.dtype))
    )

    loop = loop._replace(
        weights=jnp.where(outcome.status == Status.SOLVED, _weights(program, loop, step), loop.weights)
    )
    remaining = jnp.maximum(slack.sum(), 0)
    modelled = outcome.errors.value + (loop.weights[1] - price) * remaining
    decrease = jnp.maximum(figures @ loop.weights - modelled, 0)
    usable = (status == RUNNING) & (outcome.status == Status.SOLVED)
    target = displaced(point, step)
    length, gained = _search(problem, program, loop, target, decrease, usable)
    if _E("SDBG", 0):
        jax.debug.print(
            "{} v {:.8f} p {:.1e} gap {:.1e} | qp {} st {} len {} prox {:.1e} dec {:.1e} gain {:.1e} slack {:.1e} price {}",
            loop.count,
            errors.value,
            errors.primal,
            errors.gap,
            outcome.steps,
            outcome.status,
            length,
            loop.proximity,
            decrease,
            gained,
            remaining,
            loop.price,
        )

    # Slack that the step cannot remove calls for a higher price; at the highest, the violation is here to stay.
    stuck = usable & (remaining > 0.9 * figures[1]) & (remaining > tol / 50)
    resting = decrease <= 1e-3 * price * remaining
    hopeless = stuck & resting & (loop.price >= _LAST_PRICE)
    status = jnp.where(hopeless, Status.LOCALLY_INFEASIBLE, status)
    status = jnp.where((status == RUNNING) & (outcome.status == Status.INFEASIBLE), Status.INFEASIBLE, status)
    growth = jnp.where(
        length == 1, jnp.where(gained > 0.25 * decrease, 0.1, _E("GR", 0.5)), 2 / jnp.maximum(length, 0.05)
    )
    proximity = growth * jnp.where(length == 1, loop.proximity, jnp.maximum(loop.proximity, _E("PM", 1e-4)))
    moved = jax.tree.map(
        lambda new, old: jnp.where(length > 0, new, old), _between(point, target, length), point
    )
    return loop._replace(
        result=loop.result._replace(
            point=moved, status=status.astype(jnp.int32), steps=loop.result.steps + outcome.steps
        ),
        count=loop.count + 1,
        proximity=proximity,
        price=jnp.where(stuck & resting, jnp.minimum(10 * loop.price, _LAST_PRICE), loop.price),
    )


def solve_sequentially(problem: Transcription, solver: Solver, beginning: Beginning) -> Result:
    point, layout = beginning.point, problem.layout
    zero, none = jnp.zeros((), point.states.dtype), jnp.zeros((), jnp.int32)
    count = 2 + point.states.shape[1] + sum(z.shape[1] for z in point.multipliers)
    errors = Errors(*[zero + jnp.nan] * len(Errors._fields))
    convex = layout.affine and layout.convex
    loop = _Round(
        result=Result(point, errors, beginning.status, none, jnp.array(convex)),
        count=none,
        proximity=zero + (0 if convex else _E("P0", 1e-2)),
        price=zero + _FIRST_PRICE,
        unit=zero,
        gives=tuple(jnp.zeros_like(z[:1]) for z in point.multipliers),
        weights=jnp.zeros(count, zero.dtype),
        history=jnp.zeros((_MEMORY, count), zero.dtype),
    )
    loop = lax.while_loop(
        lambda loop: loop.result.status == RUNNING,
        lambda loop: _round(problem, solver, beginning, loop),
        loop,
    )
    return loop.result
