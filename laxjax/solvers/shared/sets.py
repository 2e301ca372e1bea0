"""What ADMM projects onto, and the coordinates that it does so in.

Every variable is a deviation from the reference, times the root of its penalty, so that all have the penalty
one. Arrays have shape (stages, entries, instances). The weights' linear cost is part of their projection.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.lanes import join, largest, pick, total
from .. import cones
from ..first_order.simplex import project_simplex
from ..program import ZERO, Block, ConeType


class Intervals(NamedTuple):
    """The proximal map of a convex, piecewise linear function of each entry.

    It follows `a` from each start to its end, and rests on a kink or a bound between those segments.
    """

    #: Its value at zero.
    origin: Array
    starts: tuple[Array, ...]
    ends: tuple[Array, ...]

    def _change(self, a: Array) -> Array:
        zero, segments = jnp.zeros_like(a), zip(self.starts, self.ends, strict=True)
        return sum((_clipped(a, *ends) - _clipped(zero, *ends) for ends in segments), zero)

    def nearest(self, a: Array) -> Array:
        return self.origin + self._change(a)

    def about(self, centre: Array) -> Callable[[Array], Array]:
        """The change of `nearest` for a move from `centre`, to the move's own digits in single precision."""
        starts, ends = jax.tree.map(lambda a: (a - centre).astype(jnp.float32), (self.starts, self.ends))
        return Intervals(self.origin, starts, ends)._change

    def push(self, a: Array) -> Array:
        """`nearest(a) - a` for one segment, with no rounding inside it."""
        return _clipped(a, self.starts[0], self.ends[0]) - a

    def pinned(self, a: Array) -> Array:
        inside = ((start < a) & (a < end) for start, end in zip(self.starts, self.ends, strict=True))
        return 1 - sum((found.astype(a.dtype) for found in inside), jnp.zeros_like(a))

    def clearance(self, a: Array) -> Array:
        """How far each entry is from where the active set changes."""
        least = jnp.full_like(a, jnp.inf)
        for start, end in zip(self.starts, self.ends, strict=True):
            distance = jnp.minimum(jnp.abs(a - start), jnp.abs(a - end))
            least = jnp.where(start < end, jnp.minimum(least, distance), least)
        return least


def _clipped(a: Array, lower: Array, upper: Array) -> Array:
    """A CPU has one instruction for each of these selections, and none for a maximum that keeps NaN."""
    a = jnp.where(a > lower, a, lower)
    return jnp.where(a < upper, a, upper)


def _by_difference(nearest: Callable[[Array], Array], centre: Array) -> Callable[[Array], Array]:
    there = nearest(centre)
    return lambda move: (nearest(centre + move.astype(centre.dtype)) - there).astype(move.dtype)


class Cones(eqx.Module):
    """`a + offset` lies in second-order cones."""

    offset: Array
    cone: ConeType = eqx.field(static=True)

    def nearest(self, a: Array) -> Array:
        return cones.project(a + self.offset, self.cone) - self.offset

    def about(self, centre: Array) -> Callable[[Array], Array]:
        return _by_difference(self.nearest, centre)

    def push(self, a: Array) -> Array:
        return cones.project(-(a + self.offset), self.cone)

    def _eigenvalues(self, a: Array) -> tuple[Array, Array]:
        head, tail = cones.split(a + self.offset, self.cone.size)
        length = jnp.sqrt(cones.dot(tail, tail))
        upper, lower = (
            jnp.repeat(value[:, :, 0], self.cone.size, 1) for value in (head + length, head - length)
        )
        return upper, lower

    def pinned(self, a: Array) -> Array:
        return sum((value < 0).astype(a.dtype) for value in self._eigenvalues(a)) / jnp.array(2, a.dtype)

    def clearance(self, a: Array) -> Array:
        return jnp.minimum(*map(jnp.abs, self._eigenvalues(a)))


class Simplices(NamedTuple):
    """The proximal map of the weights' own cost on their simplices. Its arrays have the weights' shape."""

    reference: Array
    root: Array
    cost: Array
    curvature: Array

    def _unconstrained(self, a: Array) -> Array:
        pull = self.root * a.reshape(*self.reference.shape[:-1], -1) - self.cost
        return self.reference + pull / (self.root**2 + self.curvature)

    def weights(self, a: Array) -> Array:
        return project_simplex(self._unconstrained(a))

    def nearest(self, a: Array) -> Array:
        return (self.root * (self.weights(a) - self.reference)).reshape(a.shape)

    def about(self, centre: Array) -> Callable[[Array], Array]:
        return _by_difference(self.nearest, centre)

    def pinned(self, a: Array) -> Array:
        """The share of each simplex's directions in which its weights cannot move."""
        weights = self.weights(a)
        idle = total((weights == 0).astype(a.dtype), 2) / max(weights.shape[2] - 1, 1)
        return jnp.broadcast_to(idle[:, :, None], weights.shape).reshape(a.shape)

    def clearance(self, a: Array) -> Array:
        free = self._unconstrained(a)
        threshold = largest(free, 2) - largest(self.weights(a), 2)
        return (self.root * jnp.abs(free - threshold[:, :, None])).reshape(a.shape)


class Sides(NamedTuple):
    """A block's rows, with each pair of opposite ones as one quantity between two bounds."""

    #: For each quantity, the row that bounds it from below, and the one from above, or the same again.
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def of(block: Block) -> "Sides":
        opposite = dict(block.opposites)
        lower = [row for row in range(len(block.kinds)) if row not in opposite.values()]
        return Sides(np.array(lower), np.array([opposite.get(row, row) for row in lower]))

    def _is_on(self, block: Block) -> tuple[Array, Array]:
        on = largest(jnp.abs(block.matrix), 2) > 0
        return pick(on, self.lower, 1), pick(on, self.upper, 1) & (self.lower != self.upper)[None, :, None]

    def merged(self, block: Block) -> Block:
        """The quantities as rows with no offset."""
        below, above = (pick(block.matrix, rows, 1) for rows in self)
        matrix = jnp.where(self._is_on(block)[1][:, :, None], -above, below)
        kinds = tuple(block.kinds[row] for row in self.lower)
        offset = jnp.zeros_like(matrix[:, :, 0])
        return Block(matrix, offset, block.cone, kinds, block.terminal, block.simple_bounds)

    def projection(self, block: Block, root: Array) -> Intervals | Cones:
        if block.cone.is_second_order:
            return Cones(root * block.offset, block.cone)
        has_lower, has_upper = self._is_on(block)
        below, above = (root * pick(block.offset, rows, 1) for rows in self)
        start = jnp.where(has_lower, -below, -jnp.inf)
        if block.cone == ZERO:
            has_upper, above = has_lower, -below
        end = jnp.where(has_upper, above, jnp.inf)
        return Intervals(_clipped(jnp.zeros_like(start), start, end), (start,), (end,))

    def net(self, multipliers: Array) -> Array:
        """The rows' multipliers as those of the quantities."""
        above = jnp.where((self.lower != self.upper)[None, :, None], pick(multipliers, self.upper, 1), 0)
        return pick(multipliers, self.lower, 1) - above

    def multipliers(self, net: Array) -> Array:
        paired = np.flatnonzero(self.lower != self.upper)
        if not len(paired):
            return net
        below = jnp.where((self.lower != self.upper)[None, :, None], jnp.maximum(net, 0), net)
        both = join([below, jnp.maximum(-pick(net, paired, 1), 0)])
        return pick(both, np.argsort(np.concatenate([self.lower, self.upper[paired]])), 1)
