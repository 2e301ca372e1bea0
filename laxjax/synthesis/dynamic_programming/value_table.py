"""Lower bounds on the cost to go, for the cells of a grid over the reachable states.

The table holds `V_k(x) - λ_k' x` at its least over each cell. The relaxed costates `λ` take out most of the
slope, so little is lost within a cell. By convexity a step's cost and misses are bounded from the centre, and
the recursion takes the best of the cells that the image overlaps. So it bounds every path, on any grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend.arrays import joined
from ...backend.fusion import computed_once
from ...backend.lanes import smallest
from .reachable import reachable_box
from .steps import Steps

_MOST_ENTRIES = 1 << 23
# A cell that is this many times wider than the trajectory tells nothing, and its figures may overflow.
_USELESS = 1e3


class Grid(NamedTuple):
    corner: Float[Array, " n"]
    spacing: Float[Array, " n"]
    size: int

    def locate(self, x: Array) -> Array:
        """Along each axis. No feasible state lies outside the grid."""
        return jnp.clip(jnp.floor((x - self.corner) / self.spacing), 0, self.size - 1).astype(jnp.int32)

    def cell(self, index: Array) -> Array:
        return (index * self.size ** np.arange(len(self.corner), dtype=np.int32)).sum()

    def centres(self) -> Float[Array, "cells n"]:
        n = len(self.corner)
        index = np.arange(self.size**n)[:, None] // self.size ** np.arange(n)[None] % self.size
        return self.corner[None] + (index + 0.5).astype(self.corner.dtype) * self.spacing[None]


class Layer(NamedTuple):
    """The table after one step."""

    costate: Float[Array, " n"]
    #: By the step's mode, and by the further steps for which that is locked.
    values: Float[Array, "C locks cells"]

    def bound(self, grid: Grid, mode: Array, lock: Array, x: Array) -> Array:
        """On the cost after the step."""
        lock = jnp.minimum(lock, self.values.shape[1] - 1)
        return self.values[mode, lock, grid.cell(grid.locate(x))] + self.costate @ x


class ValueTable(NamedTuple):
    grid: Grid
    #: With a leading axis of steps.
    layers: Layer


def _grid(steps: Steps, locks: int, cells: int) -> Grid:
    lower, upper = reachable_box(steps)
    affordable = _MOST_ENTRIES / (steps.count * len(steps.modes) * locks)
    size = max(int(min(cells, affordable) ** (1 / len(lower))), 2)
    margin = (
        1e-3 * (upper - lower)
        + 1e3 * jnp.finfo(lower.dtype).eps * jnp.abs(upper)
        + jnp.finfo(lower.dtype).tiny ** 0.5
    )
    return Grid(lower - margin, (upper - lower + 2 * margin) / size, size)


def _block_minima(grid: Grid, values: Float[Array, "locks cells"]) -> Float[Array, "locks blocks"]:
    """Over each block of up to three cells a side: by its lengths in base three, then by its first cell."""
    n = len(grid.corner)
    minima = values.reshape(len(values), 1, *[grid.size] * n)

    def onward(a: Array, axis: int) -> Array:
        widths = [(-1, 1, 0) if own == axis else (0, 0, 0) for own in range(a.ndim)]
        return lax.pad(a, jnp.array(jnp.inf, a.dtype), widths)

    for axis in range(n + 1, 1, -1):
        pairs = jnp.minimum(minima, onward(minima, axis))
        minima = jnp.concatenate([minima, pairs, jnp.minimum(minima, onward(pairs, axis))], 1)
    return minima.reshape(len(values), -1)


def _through_mode(steps: Steps, grid: Grid, costates: Array, k: Array, u: Array, later: Array) -> Array:
    """The bound for each lock and cell if step `k` applies `u`, given that mode's table after it."""
    half = grid.spacing / 2 + 8 * jnp.finfo(u.dtype).eps * (jnp.abs(grid.corner) + grid.size * grid.spacing)

    def figures(x: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        following, cost, miss = steps.figures(k, x, u)
        return ((following, cost + costates[k + 1] @ following - costates[k] @ x, miss),) * 2

    def in_cell(x: Array) -> tuple[Array, Array, Array]:
        slopes, (following, cost, miss) = jax.jacfwd(figures, has_aux=True)(x)
        spread, saving, easing = (jnp.abs(slope) @ half for slope in slopes)
        terms = (
            jnp.abs(cost) + jnp.abs(costates[k + 1]) @ jnp.abs(following) + jnp.abs(costates[k]) @ jnp.abs(x)
        )
        least = cost - saving - 4 * jnp.finfo(x.dtype).eps * terms
        least = jnp.where(jnp.isposinf(cost) | (miss > easing), jnp.inf, least)
        first, last = grid.locate(following - spread), grid.locate(following + spread)
        shape = (jnp.minimum(last - first, 2) * 3 ** np.arange(len(x), dtype=np.int32)).sum()
        return least, shape * grid.size ** len(x) + grid.cell(first), (last - first > 2).any()

    least, block, wide = computed_once(jax.vmap(in_cell)(grid.centres()))
    minima = computed_once(_block_minima(grid, later))
    best = jnp.where(wide[None], later.min(1, keepdims=True), jax.vmap(lambda own: own[block])(minima))
    blocked = jnp.isposinf(least)[None] | jnp.isposinf(best)
    return jnp.where(blocked, jnp.inf, jnp.where(jnp.isnan(least), -jnp.inf, least)[None] + best)


def value_table(
    steps: Steps, locks: int, cells: int, through_mode: Callable[..., Array] = _through_mode
) -> ValueTable:
    grid, modes = _grid(steps, locks, cells), steps.modes[:, 0]
    # The last step's cost holds the final one.
    costates = steps.mixture.costates.at[-1].set(0)
    is_useful = (grid.spacing < _USELESS * steps.extent).all()

    def backward(later: Array, k: Array) -> tuple[Array, Array]:
        through = jax.vmap(lambda u, own: through_mode(steps, grid, costates, k, u, own))(
            steps.controls, later
        )
        through, changes = computed_once((through, steps.change_costs(k)))
        on_entry = jnp.minimum(jax.vmap(steps.lock_on_entry, (None, 0))(k, modes), locks - 1)
        entering = through[:, 0] if locks == 1 else through[np.arange(len(modes)), on_entry]
        entered = changes[..., None] + entering[None]
        held = jnp.diagonal(changes)[:, None, None] + joined([through[:, :1], through[:, :-1]], 1)
        # inf - inf is a forbidden change.
        entered, held = (jnp.where(jnp.isnan(a), jnp.inf, a) for a in (entered, held))
        values = jnp.where(
            (np.arange(locks) == 0)[None, :, None], jnp.minimum(held, smallest(entered, 1)[:, None]), held
        )
        return values, jnp.where(is_useful, later, -jnp.inf)

    nothing = jnp.zeros((len(modes), locks, grid.size ** len(grid.corner)), costates.dtype)
    values = lax.scan(backward, nothing, jnp.arange(steps.count), reverse=True)[1]
    return ValueTable(grid, Layer(costates[1:], values))
