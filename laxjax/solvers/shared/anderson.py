"""Anderson's extrapolation of a fixed-point iteration, for each instance by itself."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...backend.factors import inverse_factor
from ...backend.fusion import kernel
from ...backend.lanes import apply, apply_transposed, identity, total

_MEMORY = 4
# Added to the normal equations: this share of their diagonal, and this share of the latest squared move.
_OF_DIAGONAL, _OF_MOVE = 1e-5, 1e-3
# Two moves count as equal if they differ by this share of their length.
_STRAIGHT = 0.3

Vector = Sequence[Array]


class History(NamedTuple):
    """The map's last few moves and where they led, along a leading axis that is filled in turn."""

    moves: Vector
    results: Vector
    #: The moves' inner products, and the mixture of the results to go on from.
    products: Array
    shares: Array
    turn: Array

    @staticmethod
    def empty(like: Vector) -> "History":
        zero = [jnp.zeros((_MEMORY, *a.shape), a.dtype) for a in like]
        products = jnp.zeros((_MEMORY, _MEMORY, like[0].shape[-1]), like[0].dtype)
        return History(zero, zero, products, products[0], jnp.int32(0))

    def mixture(self) -> list[Array]:
        return [sum(self.shares[j][None, None] * a[j] for j in range(_MEMORY)) for a in self.results]  # type: ignore[misc]

    def seen_from(self, origin: Vector) -> "History":
        return self._replace(results=[a - own[None] for a, own in zip(self.results, origin, strict=True)])

    def extended(self, move: Vector, result: Vector) -> "History":
        slot = self.turn % _MEMORY
        moves, results = jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, slot, 0),
            (self.moves, self.results),
            (move, result),
        )
        return History(moves, results, *_mixed(moves, self.products, self.turn), self.turn + 1)


def _inner(many: Array, one: Array) -> Array:
    """In two rounds of short sums, which are the ones that vectorise."""
    size, width = one.shape[0] * one.shape[1], one.shape[2]
    short = max(count for count in range(1, 17) if size % count == 0)
    return total(total((many * one[None]).reshape(_MEMORY, -1, short, width), 2), 1)


@kernel
def _mixed(moves: Vector, products: Array, count: Array) -> tuple[Array, Array]:
    """The new products, and the shares, which sum to one, of the mixture with the least move."""
    slot, index = count % _MEMORY, jnp.arange(_MEMORY)[:, None]
    row = functools.reduce(
        jnp.add, (_inner(a, lax.dynamic_index_in_dim(a, slot, keepdims=False)) for a in moves)
    )
    latest, known = (index == slot).astype(products.dtype), (index <= count).astype(products.dtype)
    products = jnp.where(latest[:, None] > 0, row[None], jnp.where(latest[None] > 0, row[:, None], products))
    # minimise α' P α + pull |α - latest|², in units of the latest move
    relative = products / total(latest * row, 0)[None, None]
    damping = _OF_DIAGONAL * relative + _OF_MOVE
    half, _ = inverse_factor(relative + identity(_MEMORY, products.dtype) * damping)
    drawn, even = (apply_transposed(half, apply(half, a)) for a in (_OF_MOVE * latest, known))
    shares = drawn + even * ((1 - total(drawn, 0)) / total(even, 0))[None]
    # Equal moves are a drift towards the next change of the active set, which momentum shortens.
    earlier = (index == (count - 1) % _MEMORY).astype(products.dtype)
    change = total((latest - earlier) * apply(relative, latest - earlier), 0)
    shares = jnp.where((change < _STRAIGHT**2)[None], 2 * latest - earlier, shares)
    return products, jnp.where(jnp.isfinite(total(shares, 0))[None], shares, latest)
