"""Chooses where to divide a node, by what earlier divisions there did to the bound (pseudo-costs)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...sets import factors
from ...sets.modes import mode_count
from ..mixture import negligible
from ..modes import Modes

# The last step's score counts for this share of the first's, since later steps can make up for earlier ones.
_LATE = 0.3
# A side that is expected to gain nothing counts as gaining this share of the average.
_LEAST_GAIN = 1e-2


class Splits(NamedTuple):
    """The ways to divide one step's modes in two: those of one factor up to some number, and the rest."""

    groups: np.ndarray
    #: The modes of that simplex on the first side `(S, C)`, and the components of the factor `(S, m)`.
    lower: np.ndarray
    components: np.ndarray

    @staticmethod
    def of(modes: Modes) -> "Splits":
        parts = factors(modes.controls)
        owners = np.repeat(np.arange(len(parts)), [part.dim for part in parts])
        cuts = [(j, cut) for j, part in enumerate(parts) for cut in range(mode_count(part) - 1)] or [(0, 0)]
        rows = [(modes.simplices[j], modes.digits(j) <= cut, owners == j) for j, cut in cuts]
        return Splits(*map(np.array, zip(*rows, strict=True)))


class Gains(NamedTuple):
    """For each step, split and side: the sum of the bound's rises per unit of weight, and their number."""

    sums: Float[Array, " sides"]
    counts: Float[Array, " sides"]

    def updated(self, origins: Array, rises: Array, known: Array) -> "Gains":
        index = jnp.maximum(origins, 0).astype(jnp.int32)
        return Gains(self.sums.at[index].add(jnp.where(known, rises, 0)), self.counts.at[index].add(known))

    def expected(self) -> Float[Array, " sides"]:
        """Relative to the average, which an untried side is given."""
        average = self.sums.sum() / jnp.maximum(self.counts.sum(), 1)
        return jnp.where((self.counts > 0) & (average > 0), self.sums / (self.counts * average), 1)


class Division(NamedTuple):
    """Two children, the heavier first."""

    allowed: Bool[Array, "2 K G C"]
    #: Their places in `Gains`, and the weight that each must move.
    origins: Float[Array, " 2"]
    moved: Float[Array, " 2"]
    step: Array
    #: Whether any mode was left to choose, and whether a mean control lay outside its set.
    exists: Array
    needed: Array


def divide(
    splits: Splits,
    gains: Gains,
    allowed: Bool[Array, "K G C"],
    shares: Array,
    outside: Bool[Array, "K m"],
    in_order: Array | bool,
) -> Division:
    """`outside` marks the mean controls that are not in the set. `in_order` takes the earliest step."""
    steps, small = len(allowed), negligible(shares)
    sides = np.stack([splits.lower, ~splits.lower], 1)[None]
    undecided = (allowed[:, splits.groups, None] & sides).any(3).all(2)
    moved = 1 - (shares[:, splits.groups, None] * sides).sum(3)
    fractional = undecided & (moved.min(2) > small)
    needed = fractional & (outside[:, None] & splits.components[None]).any(2)

    early = np.linspace(1, _LATE, steps, dtype=shares.dtype)[:, None]
    rises = jnp.maximum(gains.expected().reshape(moved.shape), _LEAST_GAIN) * moved
    # With whole weights it is a limit that is broken, and those are decided in order of time.
    score = early * jnp.where(fractional, rises.prod(2), 1)
    eligible = jnp.where(needed.any(), needed, jnp.where(fractional.any(), fractional, undecided))
    eligible &= jnp.logical_not(in_order) | (jnp.arange(steps) == eligible.any(1).argmax())[:, None]
    index = jnp.where(eligible, score, -1).argmax()
    k, split = jnp.divmod(index, len(splits.groups))

    order = jnp.arange(2) ^ moved[k, split].argmin()
    here = (jnp.arange(steps) == k)[:, None] & (
        jnp.arange(allowed.shape[1]) == jnp.asarray(splits.groups)[split]
    )[None]
    children = allowed[None] & (jnp.asarray(sides)[0, split, order][:, None, None] | ~here[None, :, :, None])
    return Division(
        children,
        (2 * index + order).astype(shares.dtype),
        moved[k, split, order],
        k,
        undecided.any(),
        needed.any(),
    )
