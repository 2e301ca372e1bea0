"""Proof of infeasibility, by Farkas' lemma."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.fusion import kernel
from ..backend.lanes import apply_transposed, grand_total, join, lane_count, transpose, widen
from ..backend.scans import affine_scan
from ..relaxation.qp import QuadraticProgram, Row, having
from . import cones
from .optimality import excess_prices, minus_multipliers, moment_prices
from .scales import Scales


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
def proves_infeasible(program: QuadraticProgram, scales: Scales, multipliers: tuple[Array, ...]) -> Array:
    """Whether the rows, combined by `multipliers`, fail for every choice of the controls.

    The combination is linear in the weights and the inputs, which are bounded, so its best case has a
    closed form. The proof holds whatever the multipliers are, up to rounding, for which it leaves a margin.
    """
    n = program.state_size
    rays, costates, gradients = combination(program, multipliers)
    # The most that z' (C s + b) can be: its value at the reference, plus what each variable can add.
    gains = [
        program.reference_weights * excess_prices(moment_prices(program, gradients)),
        -costates[1:] * program.defect,
        jnp.abs(gradients[:, n + program.moment_size :]) * program.reach[None],
        *(ray * block.offset for block, ray in zip(program.blocks, rays, strict=True)),
    ]
    eps = program.precision
    # The rounding of a sum grows with the root of its length.
    margin = max(1e-11, eps * (10 + 2 * len(program.defect) ** 0.5))
    # The transition matrices are themselves rounded, and their errors add up along the horizon.
    drift = eps * jnp.abs(costates[1:]) * scales.running[None, :n]
    return grand_total(drift, *(gain + margin * jnp.abs(gain) for gain in gains)) < 0
