"""Constraints, norms and distances as rows in cones, with auxiliary variables for their epigraphs."""

import math
from collections import defaultdict

import jax.numpy as jnp
from jaxtyping import Array

from ..problem import Constraint
from ..sets import Set


def epigraph_size(length: int, ord: float) -> int:
    return length if ord == 1 else min(length, 1)


def softening_size(constraints: tuple[Constraint, ...]) -> int:
    return sum(item.set.dim + 1 for item in constraints if item.penalty is not None)


class RowBuilder:
    """Collects a stage's rows, handing out its auxiliary variables in order."""

    def __init__(self, auxiliary: Array):
        self.unused = auxiliary
        self.pieces: dict[int, list[Array]] = defaultdict(list)

    def blocks(self) -> dict[int, Array]:
        """The rows by the size of their cone, zero standing for the orthant."""
        return {cone: jnp.concatenate(pieces) for cone, pieces in self.pieces.items()}

    def member(self, y: Array, set: Set, on: Array | bool = True) -> None:
        for rows in set.conic(y):
            size = len(rows.values)
            # A row that is switched off becomes a constant that is met with room to spare.
            met = jnp.arange(size) == 0 if rows.second_order else jnp.ones(size, bool)
            self.pieces[size if rows.second_order else 0].append(jnp.where(rows.on & on, rows.values, met))

    def norm(self, y: Array, ord: float) -> Array:
        """A linear expression that is at least the norm of `y`, and equals it when minimised."""
        bound = self._take(epigraph_size(len(y), ord))
        if ord in (1, math.inf) or len(y) <= 1:
            self.pieces[0] += [bound - y, bound + y]
        else:
            self.pieces[len(y) + 1].append(jnp.concatenate([bound, y]))
        return bound.sum()

    def constrain(
        self, constraints: tuple[Constraint, ...], t: Array, x: Array, on: Array | bool = True
    ) -> Array:
        """Adds the constraints, the hard ones where `on`, and returns the cost of the soft ones."""
        cost = jnp.zeros((), x.dtype)
        for item in constraints:
            if item.penalty is None:
                self.member(item.fn(t, x), item.set, on)
            else:
                miss = self._take(item.set.dim)
                self.member(item.fn(t, x) - miss, item.set)
                cost = cost + item.penalty * self.norm(miss, 2)
        return cost

    def _take(self, count: int) -> Array:
        taken, self.unused = self.unused[:count], self.unused[count:]
        return taken
