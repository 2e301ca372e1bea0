"""A program's own units, from which penalties, damping and tolerances follow.

The program itself is never rescaled: its matrices stay shared between the instances.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend.lanes import (
    apply,
    apply_transposed,
    diagonal,
    grand_total,
    identity,
    inner,
    join,
    lane_count,
    largest,
    pick,
    smallest,
    total,
    transpose,
    widen,
)
from ..backend.staging import quickly_compiled
from . import cones
from .linalg.riccati import Damping
from .linalg.row_products import magnitudes_times
from .program import Quadratic, QuadraticProgram, Variable, having

# Under affine dynamics, the travel of the reference counts for at most this many times what inputs can do.
_MOST_TRAVEL = 10
# Under nonlinear ones it is the other way about, down to this share. Curvature then counts at this share.
_LEAST_LOCAL = 0.01
_LOCAL_CURVATURE = 1e-3
# However near a row is, a free variable can do this share of what the others do to the cost, and to a row.
_LEAST_EFFECT = 0.01
# The stopping rule may overlook a variable whose effect on the cost is under this share of the others'.
_UNSEEN = 1e-9


class Scales(NamedTuple):
    running: Array  # (N,): the size of each stage variable
    terminal: Array  # (n + e,)
    rows: tuple[Array, ...]
    cost: Array
    #: Curvatures at which moving a weight, variable or row by its size costs a step's share of the cost.
    damping: Damping
    penalties: tuple[Array, ...]


def _positive(a: Array, otherwise: Array | float) -> Array:
    return jnp.where(a > jnp.finfo(a.dtype).tiny ** 0.45, a, otherwise)


def _spread(a: Array) -> Array:
    return total(largest(a, -2) - smallest(a, -2), -2)


def _moment_sizes(moments: Array) -> Array:
    """Each moment's range, shared out where the vertices move only a few moments each."""
    offsets = jnp.abs(moments - moments[:, :, :, :1])
    ranges = largest(offsets, (0, 2, 3))
    relative = total(offsets / _positive(ranges, 1.0)[None, :, None, None], 1)
    return ranges * (total(largest(relative, (0, 2)), 0) / len(ranges))[None]


class _Response(NamedTuple):
    """How far the states move over the horizon."""

    #: For a unit of each moment and input on every step, `(n, r + d)`; and for a unit of each state.
    to_inputs: Array
    to_states: Array
    #: By the drift alone.
    drift: Array


def _response(program: QuadraticProgram) -> _Response:
    """What inputs and drift can do to each state directly, passed on to the states that it drives.

    The passing on is slowed to the rate of the fastest feedback loop, so that the estimate stays moderate for
    oscillating and unstable systems, and it commutes with a change of units.
    """
    n = program.state_size
    eye = identity(n, program.defect.dtype)
    generator = total(jnp.abs(program.transition[:, :, :n] - eye[None]), 0)
    damped = jnp.sqrt(jnp.maximum(diagonal(generator), 1))
    pushes = total(jnp.abs(program.transition[:, :, n:]), 0) / damped[:, None]
    drift = total(jnp.abs(program.defect), 0) / damped
    coupling = generator * (1 - eye)
    square = inner(transpose(coupling), coupling)
    cube = inner(transpose(square), coupling)
    loops = jnp.maximum(
        grand_total(square * transpose(square)) ** (1 / 4), grand_total(cube * transpose(cube)) ** (1 / 6)
    )
    rate = jnp.maximum(jnp.maximum(loops[None], diagonal(generator)), 1)
    depth = max(2, math.ceil(math.log2(n)) + 1)
    spread = eye + coupling / (rate[:, None] * 2**depth)
    spread = lax.fori_loop(0, depth, lambda _, a: inner(transpose(a), a), spread)
    return _Response(inner(transpose(spread), pushes), spread, apply(spread, drift))


def _state_sizes(program: QuadraticProgram, response: _Response, inputs: Array) -> Array:
    steered, travelled = apply(response.to_inputs, inputs), apply(response.to_states, program.excursion)
    if program.affine:
        # However far the reference drifts, a solution departs from it only as far as the inputs can steer.
        travelled = jnp.where(steered > 0, jnp.minimum(travelled, _MOST_TRAVEL * steered), travelled)
    return steered + response.drift + travelled


def _needed(program: QuadraticProgram, effects: Array, running: Array) -> Array:
    """How large each free variable must be to matter, given its `effects` on the stage vector `(N, F)`.

    It is the largest of: the step that the cost alone would take, the step that mends the worst row, the
    step to the nearest row, and the step that undoes what the other variables do to a state.

    The nearest row may be a rounding error away. At that size the variable could not move, and the stopping
    rule would not see its residual. So it also has a least effect, as far as any row leaves room for that.
    """
    n = program.state_size

    def ratio(need: Array, effect: Array, otherwise: float) -> Array:
        known = (effect > 0) & (need > 0)
        return jnp.where(known, need / jnp.where(known, effect, 1), otherwise)

    slope = curvature = jnp.zeros_like(effects[0])
    spending = grand_total(_spread(program.weight_cost))
    parts = ((program.running, effects, program.own_curvature), (program.terminal, effects[:n], None))
    for part, own, given in parts:
        gradient = total(jnp.abs(part.gradient[:, : len(own)]), 0)
        slope = slope + apply_transposed(own, gradient)
        spending = spending + total(gradient * running[: len(own)], 0)
        if given is None:
            bends = diagonal(total(jnp.abs(part.hessian[:, : len(own), : len(own)]), 0))
        else:
            bends = total(jnp.abs(given), 0)
        curvature = curvature + apply_transposed(own * own, bends)
    most, furthest = ratio(slope, curvature, 0), jnp.zeros_like(slope)
    nearest = matching_row = jnp.full_like(slope, jnp.inf)
    for block in program.blocks:
        size = n if block.terminal else len(effects)
        entries = jnp.abs(block.matrix[:, :, :size])
        effect = inner(transpose(entries), effects[None, :size])
        others = apply(entries, running[None, :size])[:, :, None]
        room = jnp.abs(block.offset)[:, :, None] + others
        most = jnp.maximum(
            most, largest(ratio(cones.violation(block.offset, block.cone)[:, :, None], effect, 0), (0, 1))
        )
        nearest = jnp.minimum(nearest, smallest(ratio(room, effect, jnp.inf), (0, 1)))
        furthest = jnp.maximum(furthest, largest(ratio(room, effect, 0), (0, 1)))
        matching_row = jnp.minimum(matching_row, smallest(ratio(others, effect, jnp.inf), (0, 1)))
    undoing = smallest(ratio(running[:n, None], effects[:n], jnp.inf), 0)
    for least in (nearest, undoing):
        most = jnp.maximum(most, jnp.where(least < jnp.inf, least, 0))
    matching_cost = jnp.where(curvature > 0, 0, ratio(spending[None], slope, 0))
    matching = jnp.maximum(matching_cost, jnp.where(matching_row < jnp.inf, matching_row, 0))
    # If only its own bounds limit it, and all are so near, they say as little of its unit as bounds of zero.
    is_unseen = (matching_row == jnp.inf) & (furthest > 0) & (furthest < _UNSEEN * matching_cost)
    furthest = jnp.where(is_unseen, jnp.maximum(furthest, 1 / _LEAST_EFFECT), furthest)
    return jnp.maximum(most, _LEAST_EFFECT * jnp.minimum(matching, furthest))


def _with_free_variables(
    program: QuadraticProgram, response: _Response, states: Array, inputs: Array
) -> tuple[Array, Array]:
    """The sizes of the states and of the moments and inputs, once the free variables have sizes too."""
    dtype, count = inputs.dtype, len(inputs)
    free = program.moment_size + np.flatnonzero(having(program.input_kinds, Variable.FREE))
    starts = program.free_start.mask[:, having(program.start_kinds, Variable.FREE)]
    # Each column moves one free input, or one free variable of the start.
    moved = jnp.asarray(np.pad(np.eye(count)[:, free], ((0, 0), (0, starts.shape[1])))[:, :, None], dtype)
    started = jnp.asarray(np.pad(starts, ((0, 0), (len(free), 0)))[:, :, None], dtype)
    responses = inner(transpose(response.to_inputs), moved) + inner(transpose(response.to_states), started)
    effects = widen(join([responses, moved], 0), states.shape[-1])
    at_reference = apply_transposed(moved, inputs) + largest(started * program.excursion[:, None], 0)
    sizes = _positive(jnp.maximum(_needed(program, effects, join([states, inputs])), at_reference), 1.0)
    return jnp.maximum(states, apply(responses, sizes)), jnp.maximum(inputs, apply(moved, sizes))


def row_sizes(program: QuadraticProgram, running: Array, terminal: Array) -> tuple[Array, ...]:
    """How much each row changes when the variables change by the given amounts."""
    return tuple(
        cones.shared(magnitudes_times(b, (terminal if b.terminal else running)[None]), b.cone)
        for b in program.blocks
    )


def _with_auxiliary(program: QuadraticProgram, sizes: Array, unknown: Array, terminal: bool) -> Array:
    """An auxiliary variable is as large as the rows that it bounds."""
    blocks = [b for b in program.blocks if b.terminal == terminal]

    def grow(_: int, current: Array) -> Array:
        found = jnp.zeros_like(current)
        for block in blocks:
            entries = jnp.abs(block.matrix)
            rows = cones.shared(apply(entries, current[None]), block.cone)
            ratio = jnp.where(entries > 0, rows[:, :, None] / entries, 0)
            found = jnp.maximum(found, largest(ratio, (0, 1)))
        return jnp.where(unknown & (current == 0), found, current)

    sizes = lax.fori_loop(0, 2, grow, sizes)
    return jnp.where(unknown, _positive(sizes, 1.0), sizes)


def _without_corners(program: QuadraticProgram) -> QuadraticProgram:
    if not program.has_corners:
        return program
    running, terminal = (
        Quadratic(jnp.zeros_like(part.hessian), part.gradient) for part in (program.running, program.terminal)
    )
    return dataclasses.replace(program, running=running, terminal=terminal, own_curvature=None)


def _sizes(program: QuadraticProgram) -> tuple[Array, Array, Array]:
    """Of the running and the terminal stage vector, and of the cost."""
    program, width = _without_corners(program), lane_count(program)
    n, rank, dtype = program.state_size, program.moment_size, program.defect.dtype
    inputs = join([_moment_sizes(program.moments), program.reach])
    response = _response(program)
    states = widen(_state_sizes(program, response, inputs), width)
    if program.has_free_variables:
        states, inputs = _with_free_variables(program, response, states, inputs)
    running = join([states, inputs])
    if program.input_kinds:
        # An input with no room to move is sized as an epigraph variable is, which has no reach either.
        unknown = join([jnp.zeros((n + rank, 1), bool), inputs[rank:] == 0])
        running = _with_auxiliary(program, running, unknown, False)
    extra = program.terminal.gradient.shape[1] - n
    terminal = join([states, jnp.zeros((extra, 1), dtype)])
    if extra:
        terminal = _with_auxiliary(program, terminal, (jnp.arange(n + extra) >= n)[:, None], True)

    cost = grand_total(_spread(program.weight_cost)) + grand_total(program.weight_curvature)
    for part, sizes in ((program.running, running), (program.terminal, terminal)):
        curvature = diagonal(total(jnp.abs(part.hessian), 0))
        cost = cost + grand_total((total(jnp.abs(part.gradient), 0) + curvature * sizes / 2) * sizes)
    cost = jnp.where(jnp.isnan(cost + grand_total(states)), jnp.nan, _positive(cost, 1.0))
    return running, terminal, cost


@quickly_compiled
def variable_sizes(program: QuadraticProgram) -> tuple[Array, Array]:
    """Of the running and the terminal stage vector, for a program with no axis of instances."""
    running, terminal, _ = _sizes(jax.tree.map(lambda a: a[..., None], program))
    return running[:, 0], terminal[:, 0]


def measure_scales(program: QuadraticProgram) -> Scales:
    return _scales_from(program, *_sizes(program))


def local_scales(program: QuadraticProgram) -> Scales:
    """For a nonlinear problem. How far its linearisation could go says little, so the reference has a say."""
    n, known = program.state_size, program.state_size + program.moment_size
    program = _without_corners(program)
    running, terminal, cost = _sizes(program)
    travelled = program.excursion + total(jnp.abs(program.defect), 0)
    states = jnp.minimum(running[:n], _MOST_TRAVEL * travelled + _LEAST_LOCAL * running[:n])
    running, terminal = (join([states, sizes[n:]]) for sizes in (running, terminal))
    # The Hessian holds the multipliers, which may be huge, so it only keeps the size from vanishing.
    bends = diagonal(jnp.abs(program.running.hessian))[:, known:] * running[None, known:] ** 2
    slopes = grand_total(
        jnp.abs(program.running.gradient) * running[None],
        jnp.abs(program.terminal.gradient) * terminal[None],
        _spread(program.weight_cost),
        _LOCAL_CURVATURE * bends,
    )
    return _scales_from(program, running, terminal, jnp.where(slopes > 1e-12 * cost, slopes, cost))


def _scales_from(program: QuadraticProgram, running: Array, terminal: Array, cost: Array) -> Scales:
    """The scales that follow from the sizes of the variables and of the cost."""
    n, rank, width = program.state_size, program.moment_size, len(cost)
    rows = tuple(
        _positive(size, _positive(cones.shared(jnp.abs(block.offset), block.cone), 1.0))
        for block, size in zip(program.blocks, row_sizes(program, running, terminal), strict=True)
    )
    per_step = cost[None, None] * program.share[:, None]
    penalties = tuple(
        (cost[None, None] if block.terminal else per_step) / size**2
        for block, size in zip(program.blocks, rows, strict=True)
    )
    damping = Damping(
        jnp.broadcast_to(
            per_step[:, None] / program.reference_weights.shape[1],
            (*program.reference_weights.shape[:-1], width),
        ),
        per_step / _positive(running[None, n + rank :], 1.0) ** 2,
        cost[None, None] / _positive(terminal[None, n:], 1.0) ** 2,
        cost[None] / _positive(pick(running, program.free_start.mask.argmax(0), 0), 1.0) ** 2,
    )
    return Scales(running, terminal, rows, cost, damping, penalties)
