"""A beam search over sequences of modes that meets the limits on switching exactly.

It decides one simplex of one step at a time, so the product of the simplices is never listed. Paths that
reach the same state are merged, as in dynamic programming.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...backend.arrays import merged, negligible, with_entry
from ..limits import History, Limits

# The modes tried at each decision, and how many of them one path may keep.
_SHORTLIST, _CHILDREN = 16, 4


class Rating(NamedTuple):
    #: Paths are ordered by `miss`, and then by `score`.
    miss: Array
    score: Array
    #: Equal, to a small fraction of one, for paths with the same future.
    position: Array


class Guide(NamedTuple):
    start: Any
    #: `(state, step, simplex, mode, step at which the mode may be left) -> (state, rating)`.
    extend: Callable[[Any, Array, Array, Array, Array], tuple[Any, Rating]]
    #: Decides which modes are tried, where there are many.
    appeal: Float[Array, "K G C"]
    switch_price: Array | float


class _Path(NamedTuple):
    state: Any
    history: History
    alive: Array


def fingerprint(vector: Array) -> Float[Array, " 2"]:
    """Two fixed projections, which different vectors are unlikely to share."""
    return jnp.asarray(np.random.default_rng(0).normal(size=(2, vector.size)), vector.dtype) @ vector.reshape(
        -1
    )


def _survivors(rating: Rating, alive: Array, kind: Array, width: int) -> tuple[Array, Array]:
    """The best paths, without repeats, taking the kinds in turn so that none crowds out the rest."""
    count = len(alive)
    miss = jnp.where(alive, rating.miss, jnp.inf)
    order = lax.sort((miss, rating.score, jnp.arange(count)), num_keys=2)[2]
    position, kind, alive = rating.position[order], kind[order], alive[order]
    ahead = jnp.tri(count, k=-1, dtype=bool) & (kind[:, None] == kind[None])
    repeats = ahead
    for column in position.T:
        repeats &= jnp.abs(column[:, None] - column[None]) <= 10 * negligible(column) ** 1.5
    alive &= ~repeats.any(1)
    turn = (ahead & alive[None]).sum(1) + count * jnp.where(alive, miss[order] > 0, 2)
    kept = jnp.argsort(turn, stable=True)[:width]
    return order[kept], alive[kept]


def beam(limits: Limits, offered: Bool[Array, "K G C"], guide: Guide, width: int) -> Int[Array, "K G"]:
    steps, groups, count = offered.shape
    shortlist = lax.top_k(jnp.where(offered, guide.appeal, -jnp.inf), min(count, _SHORTLIST))[1]

    def child(path: _Path, k: Array, g: Array, mode: Array) -> tuple[_Path, Rating, Array]:
        history, allowed = limits.decide(path.history, k, g, mode)
        allowed &= offered[k, g, mode] | (mode == path.history.mode[g])
        (release, run_ends, spent), switches = limits.outlook(history, k), history.switches
        if limits.dwells is not None:
            release = jnp.clip(jnp.where(limits.dwells.groups == g, run_ends[0], 0).max(), release, steps)
        state, (miss, score, position) = guide.extend(path.state, k, g, mode, release)
        path = _Path(state, history, path.alive & allowed)

        defined, top = jnp.isfinite(score) & jnp.isfinite(miss), jnp.finfo(score.dtype).max
        commitments = jnp.concatenate(
            [history.mode, jnp.stack([release - k, history.switching]), run_ends.ravel(), spent]
        )
        kind = 2 * mode + (release > k + 1) if limits.restrictive else 0 * mode
        kind += 2 * count * spent.sum()
        rating = Rating(
            jnp.where(defined, miss, top),
            jnp.where(defined, score + guide.switch_price * switches, top),
            position + fingerprint(commitments.astype(score.dtype)),
        )
        return path, rating, kind

    def children(path: _Path, k: Array, g: Array) -> tuple[_Path, Rating, Array]:
        modes, held = shortlist[k, g], path.history.mode[g]
        if count > _SHORTLIST:
            modes = with_entry(modes, -1, jnp.where((modes == held).any(), modes[-1], held))
        paths, rating, _ = found = jax.vmap(child, (None, None, None, 0))(path, k, g, modes)
        if len(modes) <= _CHILDREN:
            return found
        # Staying in the mode is what saves switches, so under limits it is always kept.
        miss = jnp.where(
            (modes == held) & limits.restrictive, -1, jnp.where(paths.alive, rating.miss, jnp.inf)
        )
        best = lax.sort((miss, rating.score, jnp.arange(len(modes))), num_keys=2)[2][:_CHILDREN]
        return jax.tree.map(lambda a: a[best], found)

    def decide(paths: _Path, index: Array) -> tuple[_Path, tuple[Array, Array]]:
        k, g = jnp.divmod(index, groups)
        paths, rating, kind = merged(jax.vmap(children, (0, None, None))(paths, k, g))
        kept, alive = _survivors(rating, paths.alive, kind, width)
        parents = (kept // (len(kind) // width)).astype(jnp.int32)
        paths = jax.tree.map(lambda a: a[kept], paths)
        return paths._replace(alive=alive), (parents, paths.history.mode[:, g])

    first = _Path(guide.start, limits.first, jnp.array(True))
    paths = jax.tree.map(lambda a: jnp.broadcast_to(a, (width, *a.shape)), first)
    paths = paths._replace(alive=jnp.arange(width) == 0)
    records = lax.scan(decide, paths, jnp.arange(steps * groups))[1]
    sequence = lax.scan(lambda lane, row: (row[0][lane], row[1][lane]), jnp.int32(0), records, reverse=True)[
        1
    ]
    return sequence.reshape(steps, groups)
