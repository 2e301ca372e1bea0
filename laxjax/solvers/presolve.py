"""Takes the presolved states out of a program, and puts them back into its solution.

A state is presolved if it enters the cost linearly and drives only other such states, as a position does
under a speed limit, or a total of fuel. Its costate is known before the solve, and prices whatever moves it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.fusion import kernel
from ..backend.lanes import (
    apply,
    apply_transposed,
    grand_total,
    join,
    lane_count,
    largest,
    pick,
    total,
    transpose,
    widen,
)
from ..backend.patterns import Pattern
from ..backend.scans import affine_scan
from .linalg.moments import moment_changes
from .program import Block, Point, Quadratic, QuadraticProgram
from .records import Result
from .status import Status


class _Split(NamedTuple):
    """Indices of the states and moments that stay and that go."""

    states: np.ndarray
    presolved: np.ndarray
    moments: np.ndarray
    idle: np.ndarray


def _split(program: QuadraticProgram) -> _Split:
    n, rank = program.state_size, program.moment_size
    presolved = np.isin(np.arange(n), program.presolved)
    felt = (program.links.mask[~presolved, n : n + rank].sum(0) > 0) | program.has_signals
    # A program needs a moment, so one is kept even if none is felt.
    felt[0] |= not felt.any()
    return _Split(*map(np.flatnonzero, (~presolved, presolved, felt, ~felt)))


def _columns(program: QuadraticProgram, split: _Split, size: int, terminal: bool) -> np.ndarray:
    """The entries of a stage vector that stay."""
    gone = split.presolved if terminal else np.concatenate([split.presolved, program.state_size + split.idle])
    return np.delete(np.arange(size), gone)


def _presolved_costates(program: QuadraticProgram, presolved: np.ndarray) -> Array:
    def backward(costate: Array, data: tuple[Array, Array]) -> tuple[Array, Array]:
        return data[1] + apply_transposed(data[0], costate), costate

    data = (
        pick(pick(program.transition, presolved, 1), presolved, 2),
        pick(program.running.gradient, presolved, 1),
    )
    last = pick(program.terminal.gradient[0], presolved, 0)
    first, later = affine_scan(
        backward, widen(last, lane_count(last, data)), data, lambda stage: transpose(stage[0]), reverse=True
    )
    return join([first[None], later], 0)


@kernel
def reduced(program: QuadraticProgram) -> tuple[QuadraticProgram, Array]:
    """The program in the other states, and the costates of the presolved ones."""
    n, split = program.state_size, _split(program)
    costates = _presolved_costates(program, split.presolved)
    gradient = program.running.gradient + apply_transposed(
        pick(program.transition, split.presolved, 1), costates[1:]
    )
    prices = pick(program.moments, split.idle, 1) * pick(gradient, n + split.idle, 1)[:, :, None, None]

    def cost(hessian: Array, gradient: Array, terminal: bool) -> Quadratic:
        kept = _columns(program, split, gradient.shape[1], terminal)
        return Quadratic(pick(pick(hessian, kept, 1), kept, 2), pick(gradient, kept, 1))

    def rows(block: Block) -> Block:
        kept = _columns(program, split, block.matrix.shape[2], block.terminal)
        return dataclasses.replace(block, matrix=pick(block.matrix, kept, 2))

    kept = _columns(program, split, gradient.shape[1], False)
    drifts = costates[1:] * pick(program.defect, split.presolved, 1)
    folded_prices = pick(gradient - program.running.gradient, n + np.arange(program.moment_size), 1)
    smaller = dataclasses.replace(
        program,
        transition=pick(pick(program.transition, split.states, 1), kept, 2),
        links=Pattern.of(program.links.mask[np.ix_(split.states, kept)]),
        defect=pick(program.defect, split.states, 1),
        running=cost(program.running.hessian, gradient, False),
        terminal=cost(program.terminal.hessian, program.terminal.gradient, True),
        constant=grand_total(program.constant, drifts),
        blocks=tuple(map(rows, program.blocks)),
        initial=tuple(map(rows, program.initial)),
        moments=pick(program.moments, split.moments, 1),
        movers=Pattern.of(program.movers.mask[split.moments]),
        weight_cost=program.weight_cost + total(prices, 1),
        excursion=pick(program.excursion, split.states, 0),
        free_start=Pattern.of(program.free_start.mask[split.states]),
        presolved=(),
        folded=grand_total(
            jnp.abs(drifts), largest(jnp.abs(program.moments * folded_prices[:, :, None, None]), -2)
        ),
    )
    return smaller, costates


def without_presolved(program: QuadraticProgram, costates: Array) -> Array:
    return pick(costates, _split(program).states, 1)


def restored(program: QuadraticProgram, result: Result, costates: Array) -> Result:
    """The reduced program's outcome as one of `program`, given the costates that `reduced` found."""
    split, point = _split(program), result.point
    order = np.argsort(np.concatenate([split.states, split.presolved]))
    states = _simulated(program, point)
    point = dataclasses.replace(
        point,
        states=pick(join([point.states, states]), order, 1),
        costates=pick(join([point.costates, costates]), order, 1),
    )
    overflowed = (result.status == Status.SOLVED) & ~jnp.isfinite(grand_total(states[-1:]))
    return result._replace(point=point, status=jnp.where(overflowed, Status.INVALID_INPUT, result.status))


@kernel
def _simulated(program: QuadraticProgram, point: Point) -> Array:
    split, n = _split(program), program.state_size
    rows = pick(program.transition, split.presolved, 1)
    moments = moment_changes(program, point.weights)
    pushes = apply(rows[:, :, n:], join([moments, point.inputs])) + pick(program.defect, split.presolved, 1)
    pushes = pushes + apply(pick(rows, split.states, 2), point.states[:-1])

    def forward(state: Array, data: tuple[Array, Array]) -> tuple[Array, Array]:
        return apply(data[0], state) + data[1], state

    start = jnp.zeros_like(pushes[0])
    last, states = affine_scan(
        forward, start, (pick(rows, split.presolved, 2), pushes), lambda stage: stage[0]
    )
    return join([states, last[None]], 0)
