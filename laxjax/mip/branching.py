"""Chooses where to branch, by what earlier branches there did to the bound."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.arrays import negligible
from .program import Allowed, Branches
from .settings import TREE


class PseudoCosts(NamedTuple):
    """For each step, branch and side: the sum of the bound's rises per unit of weight, and their number."""

    sums: Float[Array, " sides"]
    counts: Float[Array, " sides"]

    def updated(self, origins: Array, rises: Array, known: Array) -> "PseudoCosts":
        index = jnp.maximum(origins, 0).astype(jnp.int32)
        sums = self.sums.at[index].add(jnp.where(known, rises, 0))
        return PseudoCosts(sums, self.counts.at[index].add(known))

    def expected(self) -> Float[Array, " sides"]:
        """Relative to the average, which an untried side is given."""
        average = self.sums.sum() / jnp.maximum(self.counts.sum(), 1)
        return jnp.where((self.counts > 0) & (average > 0), self.sums / (self.counts * average), 1)


class Children(NamedTuple):
    """The heavier comes first."""

    allowed: Bool[Array, "2 K G C"]
    #: Their places in `PseudoCosts`, and the weight that each must move.
    origins: Float[Array, " 2"]
    moved: Float[Array, " 2"]
    step: Array
    #: Whether any mode was left to choose, and whether a mean control lay outside its set.
    exist: Array
    are_needed: Array


def children_of(
    branches: Branches,
    pseudo_costs: PseudoCosts,
    allowed: Allowed,
    shares: Float[Array, "K G C"],
    outside: Bool[Array, "K m"],
    in_order: Array | bool,
) -> Children:
    """`outside` marks the mean controls that are not in the set. `in_order` takes the earliest step."""
    steps, groups, _ = allowed.shape
    undecided = (allowed[:, branches.groups, None] & branches.sides[None]).any(3).all(2)
    moved = 1 - (shares[:, branches.groups, None] * branches.sides[None]).sum(3)
    fractional = undecided & (moved.min(2) > negligible(shares))
    needed = fractional & (outside[:, None] & branches.components[None]).any(2)

    early = np.linspace(1, TREE.late_score, steps, dtype=shares.dtype)[:, None]
    rises = jnp.maximum(pseudo_costs.expected().reshape(moved.shape), TREE.least_gain) * moved
    # With whole weights it is a limit that is broken, and those are decided in order of time.
    score = early * jnp.where(fractional, rises.prod(2), 1)
    eligible = jnp.where(needed.any(), needed, jnp.where(fractional.any(), fractional, undecided))
    eligible &= jnp.logical_not(in_order) | (jnp.arange(steps) == eligible.any(1).argmax())[:, None]
    index = jnp.where(eligible, score, -1).argmax()
    k, branch = jnp.divmod(index, len(branches.groups))

    order = jnp.arange(2) ^ moved[k, branch].argmin()
    here = (jnp.arange(steps) == k)[:, None] & (jnp.arange(groups) == branches.groups[branch])[None]
    return Children(
        allowed=allowed[None] & (branches.sides[branch, order][:, None, None] | ~here[None, :, :, None]),
        origins=(2 * index + order).astype(shares.dtype),
        moved=moved[k, branch, order],
        step=k,
        exist=undecided.any(),
        are_needed=needed.any(),
    )
