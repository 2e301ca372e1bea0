"""Products with the moments `F`. Where each moment belongs to one simplex, they take linear time in both."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.lanes import pick, total
from ...backend.patterns import Pattern
from ..program import QuadraticProgram


class Ownership(NamedTuple):
    """Which moments each simplex moves, where no two move the same. Each has as many places for them."""

    #: The moment in each place `(G, p)`, and whether the place is in use.
    moments: np.ndarray
    used: np.ndarray
    #: Each moment's simplex, and its place there.
    simplex: np.ndarray
    place: np.ndarray

    @staticmethod
    def of(movers: Pattern) -> "Ownership | None":
        """None where the simplices share a moment, or one has them all."""
        mask = movers.mask
        simplex = mask.argmax(1)
        owned = simplex[None] == np.arange(mask.shape[1])[:, None]
        places = owned.sum(1).max()
        if mask.sum(1).max() > 1 or places == len(mask):
            return None
        moments = np.argsort(~owned, axis=1, kind="stable")[:, :places]
        place = owned.cumsum(1)[simplex, np.arange(len(mask))] - 1
        return Ownership(moments, np.take_along_axis(owned, moments, 1), simplex, place)

    def tables(self, moments: Array) -> Array:
        """From `(K, r, G, M)` to each simplex's own `(K, G, p, M)`. An unused place holds zeros."""
        steps, rank, groups, *rest = moments.shape
        flat = moments.reshape(steps, rank * groups, *rest)
        own = pick(flat, groups * self.moments + np.arange(groups)[:, None], 1)
        return own if self.used.all() else jnp.where(self.used[None, :, :, None, None], own, 0)

    def by_place(self, values: Array) -> Array:
        """From `(K, r)` to `(K, G, p)`."""
        found = pick(values, self.moments.reshape(-1), 1)
        return found.reshape(len(values), *self.moments.shape, *values.shape[2:])

    def by_moment(self, values: Array) -> Array:
        """From `(K, G, p)` to `(K, r)`."""
        flat = values.reshape(len(values), self.moments.size, *values.shape[3:])
        return pick(flat, self.moments.shape[1] * self.simplex + self.place, 1)


def moment_changes(program: QuadraticProgram, weights: Array) -> Array:
    """How far these weights move the moments from the reference."""
    moved = weights - program.reference_weights
    if (own := Ownership.of(program.movers)) is None:
        return total(program.moments * moved[:, None], (2, 3))
    return own.by_moment(total(own.tables(program.moments) * moved[:, :, None], 3))


def moment_prices(program: QuadraticProgram, gradient: Array) -> Array:
    """Carries the moments' part of a running gradient back to the weights."""
    prices = gradient[:, program.state_size : program.state_size + program.moment_size]
    if (own := Ownership.of(program.movers)) is None:
        return total(program.moments * prices[:, :, None, None], 1)
    return total(own.tables(program.moments) * own.by_place(prices)[:, :, :, None], 2)
