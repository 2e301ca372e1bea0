"""Over-relaxed ADMM to the tolerance, with a penalty of its own for each weight and row.

The Riccati block already keeps the weights' sums, so the other block only clips them at zero, which is the
projection under any penalties.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...backend.fusion import kernel
from ...backend.lanes import grand_total, total
from .. import cones
from ..linalg import riccati
from ..linalg.transitions import Transitions
from ..program import NONNEGATIVE, ConeType, Point, Quadratic, QuadraticProgram
from ..records import Result
from ..scales import Scales
from ..solver import Task
from ..termination.optimality import as_point, cost_gradients, residuals, row_values, stage_vectors
from .epochs import Epoch, iterate
from .splitting import RELAXATION, Pair, factorised, folded, in_cones, minimised, penalties, step

# The penalties change between epochs. ADMM converges under any fixed ones, so the epochs grow without bound:
# each has at least this many steps, and one more for every so many that went before.
_SHORTEST_EPOCH, _STEPS_PER_EXTRA = 10, 16
# The first gains on the penalties of all weights and of all rows. An epoch changes a gain by at most the
# first factor, and all of them by at most the second.
_FIRST_GAINS = (0.2, 0.5)
_MOST_CHANGE, _MOST_GAIN = 5, 1e4
# An epoch multiplies the emphasis of an entry on its bound by this, and divides that of a slack one.
_EMPHASIS = 3
# The emphasis stays between the rounding unit to this power and its inverse, to spare the factorisation.
_EMPHASIS_POWER = 0.2


class _Memory(NamedTuple):
    state: Pair
    #: The penalties are the program's own, times a gain for the weights or the rows, times an emphasis.
    gains: tuple[Array, Array]
    emphasis: Pair

    def penalty(self, scales: Scales) -> Pair:
        return jax.tree.map(jnp.multiply, penalties(scales, *self.gains), self.emphasis)


def _clipped(program: QuadraticProgram, state: Pair) -> Pair:
    return Pair(jnp.maximum(state.weights, 0), in_cones(program, state.rows))


def _centred(program: QuadraticProgram, point: Point) -> QuadraticProgram:
    """The same program in deviations from `point`.

    The factorisation's damping and rounding pull towards the centre, the more so under stiff penalties. With
    the centre at the last iterate, that pull vanishes at a solution.
    """
    vectors = stage_vectors(program, point)
    running, terminal = cost_gradients(program, vectors)
    rows = zip(program.blocks, row_values(program, *vectors), strict=True)
    moved = point.weights - program.reference_weights
    return dataclasses.replace(
        program,
        defect=Transitions.of(program).advance(vectors[0]) + program.defect - point.states[1:],
        running=Quadratic(program.running.hessian, running),
        terminal=Quadratic(program.terminal.hessian, terminal),
        blocks=tuple(dataclasses.replace(block, offset=values) for block, values in rows),
        reference_weights=point.weights,
        weight_cost=program.weight_cost + program.weight_curvature * moved,
    )


@kernel
def _steps(
    program: QuadraticProgram,
    factors: riccati.Factors,
    penalty: Pair,
    state: Pair,
    centre: Point,
    count: Array,
) -> tuple[Pair, Point]:
    program = _centred(program, centre)

    project, minimise = (
        functools.partial(_clipped, program),
        functools.partial(minimised, program, factors, penalty),
    )

    def advance(index: Array, carry: tuple[Pair, Point]) -> tuple[Pair, Point]:
        state, _, target, solved, reached = step(carry[0], project, minimise, RELAXATION)
        multipliers = jax.tree.map(lambda r, t, x: r * (t - x), penalty.rows, target.rows, reached.rows)
        return state, as_point(program, solved._replace(weights=reached.weights), multipliers)

    state, point = lax.fori_loop(0, count, advance, (state, centre))
    # That point is stationary and obeys the dynamics. Only signs are wrong, and the emphasis keeps that
    # small.
    weights = jnp.maximum(point.weights, 0)
    multipliers = tuple(
        cones.project_multipliers(z, b.cone) for z, b in zip(point.multipliers, program.blocks, strict=True)
    )
    weights = weights / total(weights, -2)[..., None, :]
    states, inputs, final = (
        centre.states + point.states,
        centre.inputs + point.inputs,
        centre.final + point.final,
    )
    return state, Point(states, inputs, final, weights, point.costates, multipliers)


def _balanced(gain: Array, primal: list[Array], dual: list[Array]) -> Array:
    """Moves a gain towards the ratio of dual to primal travel, given their squares."""
    if not primal:
        return gain
    below, above = grand_total(*primal), grand_total(*dual)
    ratio = jnp.where((below > 0) & (above > 0), (above / below) ** 0.25, 1)
    return jnp.clip(gain * jnp.clip(ratio, 1 / _MOST_CHANGE, _MOST_CHANGE), 1 / _MOST_GAIN, _MOST_GAIN)


def _emphasised(emphasis: Array, slack: Array, dual: Array, cone: ConeType) -> Array:
    """A stiff penalty holds an entry on its bound, and a soft one lets a slack entry move freely.

    An entry that changes sides starts afresh. The side of a second-order cone is neither, and gets none.
    """
    bound, free = (cones.shared(jnp.abs(a), cone) == 0 for a in (slack, dual))
    softer = jnp.where(free, jnp.minimum(emphasis, 1) / _EMPHASIS, 1)
    least = float(jnp.finfo(emphasis.dtype).eps) ** _EMPHASIS_POWER
    return jnp.clip(jnp.where(bound, jnp.maximum(emphasis, 1) * _EMPHASIS, softer), least, 1 / least)


@kernel
def _adapted(program: QuadraticProgram, scales: Scales, memory: _Memory, state: Pair) -> _Memory:
    """New penalties after an epoch that led to `state`, and the same slacks and multipliers under them."""
    penalty = memory.penalty(scales)
    near, before = _clipped(program, state), _clipped(program, memory.state)
    duals, earlier = jax.tree.map(jnp.subtract, (near, before), (state, memory.state))
    primal, dual = (
        jax.tree.map(lambda r, p, q: r * (p - q) ** 2, penalty, *ends)
        for ends in ((near, before), (duals, earlier))
    )
    gains = (
        _balanced(memory.gains[0], [primal.weights], [dual.weights]),
        _balanced(memory.gains[1], list(primal.rows), list(dual.rows)),
    )
    kinds = (block.cone for block in program.blocks)
    emphasis = Pair(
        _emphasised(memory.emphasis.weights, near.weights, duals.weights, NONNEGATIVE),
        tuple(map(_emphasised, memory.emphasis.rows, near.rows, duals.rows, kinds)),
    )
    changed = _Memory(state, gains, emphasis).penalty(scales)
    state = jax.tree.map(lambda y, d, old, new: y - d * (old / new), near, duals, penalty, changed)
    return _Memory(state, gains, emphasis)


def split(task: Task, max_steps: int) -> Result:
    program, scales, point = task.program, task.scales, task.begun.point

    def epoch(memory: _Memory, point: Point, count: Array) -> Epoch[_Memory]:
        penalty = memory.penalty(scales)
        factors = factorised(program, scales, penalty)
        state, point = _steps(program, factors, penalty, memory.state, point, count)
        return Epoch(_adapted(program, scales, memory, state), point)

    def length(taken: Array) -> Array:
        return jnp.maximum(_SHORTEST_EPOCH, taken // _STEPS_PER_EXTRA)

    gains = (jnp.full_like(scales.cost, _FIRST_GAINS[0]), jnp.full_like(scales.cost, _FIRST_GAINS[1]))
    state = folded(point, residuals(program, point), penalties(scales, *gains))
    memory = _Memory(state, gains, jax.tree.map(jnp.ones_like, state))
    return iterate(task, "splitting", memory, epoch, length, max_steps)
