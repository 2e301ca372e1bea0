"""How much of each mode a node really asks for. Weights may be fractional where nothing is gained by it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...backend.arrays import negligible
from ...solvers.program import ZERO
from ..program import Allowed, ModeProgram
from ..subproblems import Relaxed


def _indicators(program: ModeProgram) -> Bool[Array, " G"]:
    """The simplices that only choose among rows, as that of an either-or does."""
    relaxation = program.relaxation
    own = slice(relaxation.state_size, relaxation.state_size + relaxation.moment_size)
    is_felt = (relaxation.transition[:, :, own] != 0).any((0, 1))
    is_felt |= (relaxation.running.hessian[:, :, own] != 0).any((0, 1))
    return ~(is_felt[:, None] & (relaxation.moments != relaxation.moments[..., :1]).any((0, 3))).any(0)


def _harmless(program: ModeProgram, relaxed: Relaxed) -> Bool[Array, "K G C"]:
    """The modes with a vertex that could take all the weight, at no cost and with nothing else moved.

    The indicator of an either-or has one wherever the point obeys it, however fractional its weights are.
    """
    relaxation, members, weights = program.relaxation, program.choices.members, relaxed.weights
    has_cones = any(block.cone.is_second_order for block in relaxation.blocks)
    if relaxed.rows is None or members.shape[1] == 1 or has_cones or not relaxation.has_signals:
        return jnp.zeros_like(members[:, :, 0])
    own = slice(relaxation.state_size, relaxation.state_size + relaxation.moment_size)
    moves = relaxation.moments - (relaxation.moments * weights[:, None]).sum(3, keepdims=True)

    def effects(matrix: Array) -> tuple[Array, Array]:
        """Of moving to each vertex, and what counts as none."""
        changes = jnp.einsum("kir,krgm->kigm", matrix[:, :, own], moves)
        return changes, negligible(weights) * jnp.abs(changes).max(3, keepdims=True)

    is_harmless = relaxed.reduced_costs <= negligible(weights) * program.cost_scale / len(weights)
    is_harmless &= _indicators(program)[None, :, None]
    for block, rows in zip(relaxation.blocks, relaxed.rows, strict=True):
        if not block.terminal:
            changes, noise = effects(block.matrix)
            room = 0 if block.cone == ZERO else jnp.maximum(rows, 0)[..., None, None]
            is_harmless &= ((jnp.abs(changes) if block.cone == ZERO else -changes) <= room + noise).all(1)
    return (members & is_harmless[..., None]).any(2)


def _surrounding(program: ModeProgram, weights: Array) -> Allowed:
    """The modes whose vertices surround the mean control, so that they can do what the mixture does."""
    vertices, members = program.choices.vertices, program.choices.members[..., None]
    offsets = (vertices - (weights[..., None] * vertices).sum(2, keepdims=True))[:, :, :, None]
    noise = negligible(weights) * jnp.ptp(vertices, 2)[:, :, None]
    from_below = jnp.where(members, offsets, jnp.inf).min(2) <= noise
    from_above = jnp.where(members, offsets, -jnp.inf).max(2) >= -noise
    return (from_below & from_above).all(3)


def needed_shares(
    program: ModeProgram, allowed: Allowed, relaxed: Relaxed, shares: Float[Array, "K G C"]
) -> tuple[Float[Array, "K G C"], Allowed]:
    """The `shares`, with all the weight on a mode that changes nothing; and those that can apply the mean."""
    applies_mean = allowed & (_surrounding(program, relaxed.weights) | (shares >= 1 - negligible(shares)))
    will_do = applies_mean | (allowed & _harmless(program, relaxed))
    is_best = jnp.where(will_do, shares, -1).argmax(2)[..., None] == np.arange(allowed.shape[2])[None, None]
    return jnp.where(will_do.any(2, keepdims=True), is_best, shares), applies_mean
