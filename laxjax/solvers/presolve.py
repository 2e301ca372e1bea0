"""Takes the passive states out of a program, and puts them back into its solution.

A passive state enters the cost linearly and drives only other passive states, as a position does under a
speed limit, or a total of fuel. Its costate is known before the solve, and prices whatever moves it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..relaxation.qp import Block, Cost, Point, Program
from ..relaxation.sparsity import Pattern
from .fusion import kernel
from .lanes import (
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
from .optimality import Outcome, feature_changes
from .recursions import affine_scan
from .status import Status


class _Split(NamedTuple):
    """Indices of the states and features that stay and that go."""

    states: np.ndarray
    passive: np.ndarray
    features: np.ndarray
    idle: np.ndarray


def _split(program: Program) -> _Split:
    n, rank = program.state_size, program.feature_size
    passive = np.isin(np.arange(n), program.passive)
    felt = program.links.mask[~passive, n : n + rank].sum(0) > 0
    # A program needs a feature, so one is kept even if none is felt.
    felt[0] |= not felt.any()
    return _Split(*map(np.flatnonzero, (~passive, passive, felt, ~felt)))


def _columns(program: Program, split: _Split, size: int, terminal: bool) -> np.ndarray:
    """The entries of a stage vector that stay."""
    gone = split.passive if terminal else np.concatenate([split.passive, program.state_size + split.idle])
    return np.delete(np.arange(size), gone)


def _passive_costates(program: Program, passive: np.ndarray) -> Array:
    def backward(costate: Array, data: tuple[Array, Array]) -> tuple[Array, Array]:
        return data[1] + apply_transposed(data[0], costate), costate

    data = (
        pick(pick(program.transition, passive, 1), passive, 2),
        pick(program.running.gradient, passive, 1),
    )
    last = pick(program.terminal.gradient[0], passive, 0)
    first, later = affine_scan(
        backward, widen(last, lane_count(last, data)), data, lambda stage: transpose(stage[0]), reverse=True
    )
    return join([first[None], later], 0)


@kernel
def reduced(program: Program) -> tuple[Program, Array]:
    """The program in the other states, and the costates of the passive ones."""
    n, split = program.state_size, _split(program)
    costates = _passive_costates(program, split.passive)
    gradient = program.running.gradient + apply_transposed(
        pick(program.transition, split.passive, 1), costates[1:]
    )
    prices = pick(program.features, split.idle, 1) * pick(gradient, n + split.idle, 1)[:, :, None, None]

    def cost(hessian: Array, gradient: Array, terminal: bool) -> Cost:
        kept = _columns(program, split, gradient.shape[1], terminal)
        return Cost(pick(pick(hessian, kept, 1), kept, 2), pick(gradient, kept, 1))

    def rows(block: Block) -> Block:
        kept = _columns(program, split, block.matrix.shape[2], block.terminal)
        return dataclasses.replace(block, matrix=pick(block.matrix, kept, 2))

    kept = _columns(program, split, gradient.shape[1], False)
    drifts = costates[1:] * pick(program.defect, split.passive, 1)
    pulls = pick(gradient - program.running.gradient, n + np.arange(program.feature_size), 1)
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
        features=pick(program.features, split.features, 1),
        weight_cost=program.weight_cost + total(prices, 1),
        excursion=pick(program.excursion, split.states, 0),
        passive=(),
        folded=grand_total(jnp.abs(drifts), largest(jnp.abs(program.features * pulls[:, :, None, None]), -2)),
    )
    return smaller, costates


def without_passive(program: Program, costates: Array) -> Array:
    return pick(costates, _split(program).states, 1)


def restored(program: Program, outcome: Outcome, costates: Array) -> Outcome:
    """The reduced program's outcome as one of `program`, given the costates that `reduced` found."""
    split, point = _split(program), outcome.point
    order = np.argsort(np.concatenate([split.states, split.passive]))
    states = _simulated(program, point)
    point = dataclasses.replace(
        point,
        states=pick(join([point.states, states]), order, 1),
        costates=pick(join([point.costates, costates]), order, 1),
    )
    overflowed = (outcome.status == Status.SOLVED) & ~jnp.isfinite(grand_total(states[-1:]))
    return outcome._replace(point=point, status=jnp.where(overflowed, Status.INVALID_INPUT, outcome.status))


@kernel
def _simulated(program: Program, point: Point) -> Array:
    split, n = _split(program), program.state_size
    rows = pick(program.transition, split.passive, 1)
    features = feature_changes(program, point.weights)
    pushes = apply(rows[:, :, n:], join([features, point.direct])) + pick(program.defect, split.passive, 1)
    pushes = pushes + apply(pick(rows, split.states, 2), point.states[:-1])

    def forward(state: Array, data: tuple[Array, Array]) -> tuple[Array, Array]:
        return apply(data[0], state) + data[1], state

    start = jnp.zeros_like(pushes[0])
    last, states = affine_scan(forward, start, (pick(rows, split.passive, 2), pushes), lambda stage: stage[0])
    return join([states, last[None]], 0)
