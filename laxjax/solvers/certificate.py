"""Proof of infeasibility, by Farkas' lemma."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..relaxation.qp import Program
from . import cones
from .fusion import kernel
from .lanes import apply_transposed, grand_total, join, lane_count, total, transpose, widen
from .optimality import excess_prices, feature_prices, minus_forces
from .recursions import affine_scan
from .scales import Scales


def adjoint(program: Program, running: Array, terminal: Array) -> tuple[Array, Array]:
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


def combination(program: Program, multipliers: tuple[Array, ...]) -> tuple[list[Array], Array, Array]:
    """The multipliers of the rows that can fail, and the costates and gradients of their weighted sum."""
    n, width = program.state_size, lane_count(program, multipliers)
    rays = []
    for block, dual in zip(program.blocks, widen(multipliers, width), strict=True):
        # A row with an auxiliary variable can always be met, so it takes no part.
        free = block.matrix[:, :, n if block.terminal else n + program.feature_size :]
        free = free if block.terminal else jnp.where(program.reach[None, None] == 0, free, 0)
        soft = cones.shared(total(jnp.abs(free), 2), block.cone) > 0
        rays.append(jnp.where(soft, 0, cones.project(dual, block.cone)))
    zeros = jax.tree.map(jnp.zeros_like, widen((program.running.gradient, program.terminal.gradient), width))
    return rays, *adjoint(program, *minus_forces(program, zeros, rays))


@kernel
def proves_infeasible(program: Program, scales: Scales, multipliers: tuple[Array, ...]) -> Array:
    """Whether the rows, combined by `multipliers`, fail for every choice of the controls.

    The combination is linear in the weights and direct controls, which are bounded, so its best case has a
    closed form. The proof holds whatever the multipliers are, up to rounding, for which it leaves a margin.
    """
    n, known = program.state_size, program.state_size + program.feature_size
    rays, costates, gradients = combination(program, multipliers)
    gains = [
        program.anchor * excess_prices(feature_prices(program, gradients)),
        -costates[1:] * program.defect,
        jnp.abs(gradients[:, known:]) * program.reach[None],
        *(ray * block.offset for block, ray in zip(program.blocks, rays, strict=True)),
    ]
    eps = program.precision
    margin = max(1e-11, eps * (10 + 2 * len(program.defect) ** 0.5))
    # The transition matrices are themselves rounded, and their errors add up along the horizon.
    drift = eps * jnp.abs(costates[1:]) * scales.running[None, :n]
    return grand_total(drift, *(gain + margin * jnp.abs(gain) for gain in gains)) < 0
