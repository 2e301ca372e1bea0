"""Proofs that a program is infeasible, by Farkas' lemma, or that its cost has no lower bound."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...backend.fusion import kernel
from ...backend.lanes import (
    apply,
    apply_transposed,
    grand_total,
    join,
    lane_count,
    peak,
    pick,
    transpose,
    widen,
)
from ...backend.scans import affine_scan
from .. import cones
from ..linalg.free_start import start_gradient
from ..linalg.moments import moment_prices
from ..program import Point, QuadraticProgram, Row, Variable, having
from ..scales import Scales
from .optimality import excess_prices, minus_multipliers, row_changes

# A variable with no bound is taken to go no further than this many times its size, as in any conic solver.
_FURTHEST = 1e7


def adjoint(program: QuadraticProgram, running: Array, terminal: Array) -> tuple[Array, Array]:
    """Total derivatives along the dynamics: the costates, and the gradients in the stage vectors."""
    n = program.state_size

    def backward(costate: Array, data: tuple[Array, Array]) -> tuple[Array, Array]:
        gradient = data[1] + apply_transposed(data[0], costate)
        return gradient[:n], gradient

    data = (program.transition, running)
    _, gradients = affine_scan(
        backward, terminal[0, :n], data, lambda stage: transpose(stage[0][:, :n]), reverse=True
    )
    return join([gradients[:, :n], terminal[:, :n]], 0), gradients


def combination(
    program: QuadraticProgram, multipliers: tuple[Array, ...]
) -> tuple[list[Array], Array, Array]:
    """The multipliers of the rows that can fail, and the costates and gradients of their weighted sum."""
    width = lane_count(program, multipliers)
    # A row with an epigraph variable can always be met, so it takes no part.
    rays = [
        jnp.where(
            having(block.kinds, Row.EPIGRAPH)[None, :, None], 0, cones.project_multipliers(z, block.cone)
        )
        for block, z in zip(program.blocks, widen(multipliers, width), strict=True)
    ]
    zeros = jax.tree.map(jnp.zeros_like, widen((program.running.gradient, program.terminal.gradient), width))
    return rays, *adjoint(program, *minus_multipliers(program, zeros, rays))


@kernel
def proves_infeasible(
    program: QuadraticProgram, scales: Scales, multipliers: tuple[Array, ...], more: Array | None = None
) -> Array:
    """Whether the rows, combined by `multipliers`, fail for every choice of the controls.

    The combination is linear in the weights and the inputs, which are bounded, so its best case has a closed
    form. The proof holds whatever the multipliers are, up to rounding, for which it leaves a margin. `more`
    is what controls that are not among the vertices could add.
    """
    n, known = program.state_size, program.state_size + program.moment_size
    rays, costates, gradients = combination(program, multipliers)
    free = having(program.input_kinds, Variable.FREE)[:, None]
    reach = (
        jnp.where(free, _FURTHEST * scales.running[known:], program.reach) if free.any() else program.reach
    )
    # The most that z' (C s + b) can be: its value at the reference, plus what each variable can add.
    gains = [
        program.reference_weights * excess_prices(moment_prices(program, gradients)),
        -costates[1:] * program.defect,
        jnp.abs(gradients[:, known:]) * reach[None],
        *(ray * block.offset for block, ray in zip(program.blocks, rays, strict=True)),
    ]
    if program.start_kinds:
        sizes = pick(scales.running, program.free_start.mask.argmax(0), 0)
        gains.append(jnp.abs(start_gradient(program, costates[0])) * _FURTHEST * sizes)
    gains += [] if more is None else [more]
    eps = program.precision
    # The rounding of a sum grows with the root of its length.
    margin = max(1e-11, eps * (10 + 2 * len(program.defect) ** 0.5))
    # The transition matrices are themselves rounded, and their errors add up along the horizon.
    drift = eps * jnp.abs(costates[1:]) * scales.running[None, :n]
    return grand_total(drift, *(gain + margin * jnp.abs(gain) for gain in gains)) < 0


@kernel
def proves_unbounded(program: QuadraticProgram, scales: Scales, move: Point) -> Array:
    """Whether the cost falls without end along the free variables' part of `move`, with no row in the way."""
    n, rank = program.state_size, program.moment_size
    inputs = jnp.where(having(program.input_kinds, Variable.BOUNDED)[None, :, None], 0, move.inputs)
    others = join([jnp.zeros((len(inputs), rank, 1), inputs.dtype), inputs])

    def forward(state: Array, data: tuple[Array, Array]) -> tuple[Array, Array]:
        vector = join([state, data[1]])
        return apply(data[0], vector), vector

    last, running = affine_scan(
        forward, move.states[0], (program.transition, others), lambda stage: stage[0][:, :n]
    )
    terminal = join([last[None], move.final])
    parts = ((program.running, running, scales.running), (program.terminal, terminal, scales.terminal))
    # How many of its own sizes the ray goes.
    length = peak(*(jnp.abs(ray) / jnp.where(size > 0, size, jnp.inf)[None] for _, ray, size in parts))
    slope = grand_total(*(cost.gradient * ray for cost, ray, _ in parts))
    curvature = grand_total(*(apply(cost.hessian, ray) * ray for cost, ray, _ in parts))
    # The cost would turn upward, or a row would bind, only beyond the furthest that a variable is taken to
    # go.
    falling = (slope < -length * scales.cost / _FURTHEST) & (curvature * _FURTHEST < -slope * length)
    misses = [jnp.zeros_like(length)]
    for block, change, size in zip(
        program.blocks, row_changes(program, running, terminal), scales.rows, strict=True
    ):
        misses.append(
            cones.violation(change, block.cone) / (size + cones.shared(jnp.abs(block.offset), block.cone))
        )
    return falling & (peak(*misses) * _FURTHEST < length)
