"""Rounds a node's weights to modes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backend.arrays import negligible
from .incumbent import NEAREST, Proposal
from .program import Allowed, ModeProgram
from .subproblems import Relaxed


def _steadiest(best: Bool[Array, "K G C"], before: Int[Array, " G"]) -> Int[Array, "K G"]:
    """One of the `best` modes on each step. It is held while it is among them, and chosen to last longest."""
    groups = np.arange(best.shape[1])

    def lasting(later: Array, own: Array) -> tuple[Array, Array]:
        return (jnp.where(own, later + 1, 0),) * 2

    def choose(held: Array, lengths: Array) -> tuple[Array, Array]:
        kept = (held >= 0) & (lengths[groups, held] > 0)
        return (jnp.where(kept, held, lengths.argmax(1).astype(jnp.int32)),) * 2

    lengths = lax.scan(lasting, jnp.zeros(best.shape[1:], jnp.int32), best, reverse=True)[1]
    return lax.scan(choose, before, lengths)[1]


class Rounding(NamedTuple):
    #: The weight of each mode, where a vertex counts for the likeliest mode that it has a twin in.
    shares: Float[Array, "K G C"]
    #: Two: the heaviest modes, with each vertex replaced by its twins in them; and the mean controls.
    proposals: Proposal

    @property
    def sequence(self) -> Int[Array, "K G"]:
        return self.proposals.sequence[0]

    @property
    def means(self) -> Float[Array, "K m"]:
        return self.proposals.controls[1]


def rounding_of(program: ModeProgram, allowed: Allowed, relaxed: Relaxed) -> Rounding:
    choices, limits, weights = program.choices, program.limits, relaxed.weights
    numbers = np.arange(allowed.shape[2])
    fit = jnp.where(allowed, (weights[..., None] * choices.fits).sum(2), -1)
    heaviest = fit >= fit.max(2, keepdims=True) - negligible(weights) / 10
    sequence = _steadiest(heaviest, jnp.where(limits.resumed, limits.first.mode, -1))
    chosen = sequence[..., None] == numbers[None, None]
    owners = jnp.where(choices.fits, (fit + chosen)[:, :, None], -2).argmax(3)
    shares = (weights[..., None] * (owners[..., None] == numbers[None, None, None])).sum(2)

    targets = choices.twins & choices.vertices_in(chosen)[:, :, None]
    counts = targets.sum(3)
    moved = ((weights / jnp.maximum(counts, 1))[..., None] * targets).sum(2)
    moved += jnp.where(counts == 0, weights, 0)
    means = (jnp.stack([moved, weights])[..., None] * choices.vertices[None]).sum((2, 3))
    proposals = Proposal(
        controls=means + relaxed.inputs[None],
        sequence=jnp.stack([sequence, jnp.full_like(sequence, NEAREST)]),
        start=jnp.stack([relaxed.start] * 2),
    )
    return Rounding(shares, proposals)
