"""Simplices whose vertices lie on a line, as those of a scalar control do.

ADMM then has one variable for the simplex, its place on the line, and the projection is exact in the weights
that leave that place unchanged. It takes under half the steps that it would on all the weights.
"""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.lanes import apply_transposed, inner, join, largest, pick, smallest, total, transpose
from ...backend.patterns import Pattern
from ..program import Quadratic, QuadraticProgram
from .sets import Intervals

# The projection has a term for each vertex.
_MOST_VERTICES = 8
# Places or costs within this many rounding units are the same.
_TIED = 100
#: A unit along a line, as a step of the two weights that stand for it in the Riccati recursion.
UNIT_STEP = np.array([-1, 1])[None, None, :, None] / math.sqrt(2)


def line_sizes(program: QuadraticProgram) -> tuple[int, ...] | None:
    """How many vertices each line has. The lines are the simplices, or the factors of the only one."""
    groups, vertices = program.moments.shape[2:4]
    stated = () if program.has_signals else program.lines
    if groups == 1 and len(stated) > 1 and math.prod(stated) == vertices:
        sizes = stated
    elif len(stated) == groups or vertices <= 2 or program.movers.mask.sum(0).max() <= 1:
        sizes = (vertices,) * groups
    else:
        return None
    return sizes if max(sizes) <= _MOST_VERTICES else None


def _by_line(a: Array, sizes: tuple[int, ...]) -> Array:
    """From `(..., G, M)` to what each vertex of each line adds. Short lines repeat their first vertex."""
    if len(sizes) != a.shape[-3]:
        strides = np.cumprod((1, *sizes[:0:-1]))[::-1, None]
        levels = np.arange(max(sizes))[None]
        a = pick(a[..., 0, :, :], np.where(levels < np.array(sizes)[:, None], strides * levels, 0), -2)
    return a - a[..., :1, :]


def _levels(sizes: tuple[int, ...]) -> np.ndarray:
    """Each factor's vertex in each vertex of their product."""
    return np.indices(sizes).reshape(len(sizes), -1)


class Lines(eqx.Module):
    """The lower convex envelope of the vertices' costs along each line. Arrays lead with `(K, lines)`."""

    #: What a unit along each line adds to the moments, `(K, r, lines)`.
    direction: Array
    #: Each vertex's place, and that of the reference.
    place: Array
    reference: Array
    #: With the vertices in rising order: their places, and whether they are on the envelope. For those that
    #: are, the distance and the slope to the next such.
    rising: Array
    used: Array
    length: Array
    slope: Array
    #: Where each vertex went in that order, as a unit vector.
    order: Array
    sizes: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(program: QuadraticProgram) -> "Lines | None":
        if (sizes := line_sizes(program)) is None:
            return None
        moments, cost = _by_line(program.moments, sizes), _by_line(program.weight_cost, sizes)
        squares = total(moments * moments, 1)
        furthest = squares.argmax(2)[:, :, None] == np.arange(max(sizes))[None, None, :, None]
        direction = total(jnp.where(furthest[:, None], moments, 0), 3)
        reach = largest(squares, 2)[:, :, None]
        place = total(moments * direction[:, :, :, None], 1) / jnp.where(reach > 0, reach, 1)
        if len(sizes) == program.moments.shape[2]:
            reference = total(place * program.reference_weights, 2)
        else:
            each = jnp.stack([pick(place[:, f], own, 1) for f, own in enumerate(_levels(sizes))], 1)
            reference = total(each * program.reference_weights, 2)

        # [i, j] is about vertex j as seen from vertex i.
        index, dtype = np.arange(max(sizes)), place.dtype
        earlier = (index[None] < index[:, None])[None, None, :, :, None]
        run, rise = (a[:, :, None] - a[:, :, :, None] for a in (place, cost))
        # A fused multiply-add can tell a number from itself, so ties need room.
        run = jnp.where(jnp.abs(run) > _TIED * jnp.finfo(dtype).eps, run, 0)
        noise = _TIED * program.precision * largest(jnp.abs(cost), 2)[:, :, None]
        is_tied = jnp.abs(rise) <= noise[:, :, None]
        slopes = rise / jnp.where(run == 0, 1, run)
        entering = largest(jnp.where(run < 0, slopes, -jnp.inf), 3)
        leaving = smallest(jnp.where(run > 0, slopes, jnp.inf), 3)
        beaten = (run == 0) & jnp.where(is_tied, earlier, rise < 0)
        used = (entering <= leaving + noise) & (total(beaten.astype(dtype), 3) == 0)
        length = smallest(jnp.where(used[:, :, None] & (run > 0), run, jnp.inf), 3)
        is_segment = used & (length < jnp.inf)
        rank = total(((run < 0) | ((run == 0) & earlier)).astype(dtype), 3)
        order = (rank[:, :, :, None] == index[None, None, None, :, None]).astype(dtype)
        found = (
            place,
            used.astype(dtype),
            jnp.where(is_segment, length, 0),
            jnp.where(is_segment, leaving, 0),
        )
        rising, used, length, slope = (total(order * a[:, :, :, None], 2) for a in found)
        return Lines(direction, place, reference, rising, used, length, slope, order, sizes)

    def along(self, program: QuadraticProgram) -> QuadraticProgram:
        """The program with a moment for each line, which two weights of its own move."""
        n, rank, count = program.state_size, program.moment_size, len(self.sizes)
        steps, dtype = len(self.direction), self.direction.dtype

        def columns(a: Array) -> Array:
            return join(
                [a[:, :, :n], inner(transpose(a[:, :, n : n + rank]), self.direction), a[:, :, n + rank :]]
            )

        gradient, mask, movers = program.running.gradient, program.links.mask, program.movers.mask
        slopes = apply_transposed(self.direction, gradient[:, n : n + rank])
        pushed = (mask[:, n : n + rank] @ movers) > 0
        pair = np.eye(count)[None, :, :, None, None] * UNIT_STEP[None]
        blocks = tuple(
            b
            if b.terminal
            else dataclasses.replace(
                b, matrix=columns(b.matrix), simple_bounds=b.simple_bounds and not program.has_signals
            )
            for b in program.blocks
        )
        return dataclasses.replace(
            program,
            transition=columns(program.transition),
            running=Quadratic(
                columns(transpose(columns(program.running.hessian))),
                join([gradient[:, :n], slopes, gradient[:, n + rank :]]),
            ),
            blocks=blocks,
            moments=jnp.broadcast_to(jnp.asarray(pair, dtype), (steps, count, count, 2, 1)),
            links=Pattern.of(
                np.hstack([mask[:, :n], np.broadcast_to(pushed, (n, count)), mask[:, n + rank :]])
            ),
            movers=Pattern.of(np.eye(count)),
            nonzeros=None,
        )

    def slopes(self, prices: Array) -> Array:
        """Of prices that the moments alone put on the vertices."""
        squares = total(self.place**2, 2)
        return total(self.place * _by_line(prices, self.sizes), 2) / jnp.where(squares > 0, squares, 1)

    def intervals(self, root: Array) -> Intervals:
        root, segments = root[:, :, None], range(max(self.sizes) - 1)
        places = root * (self.rising - self.reference[:, :, None])
        starts, lengths = places + self.slope / root, root * self.length
        origin = places[:, :, 0] + total(jnp.clip(-starts, 0, lengths), 2)
        return Intervals(origin, *(tuple(a[:, :, j] for j in segments) for a in (starts, starts + lengths)))

    def weights(self, intervals: Intervals, a: Array, groups: int) -> Array:
        """A used vertex has the share of the segment before it that `a` has passed, less that of its own."""
        passed, shares = jnp.ones_like(a), []
        for j, (start, end) in enumerate(zip(intervals.starts, intervals.ends, strict=True)):
            own = jnp.clip((a - start) / jnp.where(end > start, end - start, 1), 0, passed)
            own = jnp.where(self.used[:, :, j] > 0, jnp.where(self.length[:, :, j] > 0, own, 0), passed)
            shares.append(passed - own)
            passed = own
        weights = total(self.order * jnp.stack([*shares, passed], 2)[:, :, None], 3)
        # The stopping rule takes their sums on trust.
        weights = weights / total(weights, 2)[:, :, None]
        if len(self.sizes) == groups:
            return weights
        return math.prod(pick(weights[:, f], own, 1) for f, own in enumerate(_levels(self.sizes)))[:, None]  # type: ignore[index]
