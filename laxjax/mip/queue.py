"""The open nodes, in a fixed amount of memory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

#: The origins of a root, and of a probe: a guess with every mode fixed, which is no part of the tree.
#: A retry is the probe of a leaf whose plan was simulated beyond a jump. It keeps clear of the thresholds.
ROOT, PROBE, RETRY = -1, -2, -3


class Nodes(NamedTuple):
    allowed: Bool[Array, "nodes K G C"]
    #: The parent's bound, or `+inf` for an empty place.
    bound: Float[Array, " nodes"]
    #: As in `Children`. Like all else here they are not integers, which must not be scattered.
    origin: Float[Array, " nodes"]
    moved: Float[Array, " nodes"]
    #: When it was made, and the last step on which it or an ancestor branched.
    age: Float[Array, " nodes"]
    frontier: Float[Array, " nodes"]

    @staticmethod
    def empty(count: int, allowed: Array, like: Array) -> "Nodes":
        zeros = jnp.zeros(count, like.dtype)
        return Nodes(
            jnp.broadcast_to(allowed, (count, *allowed.shape)),
            zeros + jnp.inf,
            zeros + ROOT,
            zeros,
            zeros,
            zeros,
        )

    def padded(self, count: int) -> "Nodes":
        empty = Nodes.empty(count - len(self.bound), self.allowed[0], self.bound)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), self, empty)

    @property
    def is_probe(self) -> Array:
        return self.origin <= PROBE

    @property
    def least_bound(self) -> Array:
        return jnp.where(self.is_probe, jnp.inf, self.bound).min()

    def pruned(self, cutoff: Array) -> tuple["Nodes", Array]:
        """Those below the cutoff, and the least bound of the others."""
        beaten = self.bound >= cutoff
        least = self._replace(bound=jnp.where(beaten, self.bound, jnp.inf)).least_bound
        return self._replace(bound=jnp.where(beaten, jnp.inf, self.bound)), least


def _highest(keys: Array, count: int) -> Array:
    # XLA has a fast selection for single precision alone.
    return lax.top_k(keys.astype(jnp.float32), count)[1]


def best_first(queue: Nodes) -> Array:
    """Each bound's distance above the least, which keeps its digits in single precision."""
    return jnp.where(jnp.isposinf(queue.bound), jnp.inf, jnp.nan_to_num(queue.bound - queue.bound.min()))


def pushed(queue: Nodes, nodes: Nodes) -> tuple[Nodes, Array]:
    """The nodes take the places with the highest bounds. Also returns the least bound that was lost so."""
    real = nodes.bound < jnp.inf
    places = _highest(best_first(queue), len(real))[jnp.maximum(jnp.cumsum(real) - 1, 0)]
    lost = jnp.where(real, queue.bound[places], jnp.inf).min()
    places = jnp.where(real, places, len(queue.bound))
    return jax.tree.map(lambda a, new: a.at[places].set(new, mode="drop"), queue, nodes), lost


def depth_first(queue: Nodes) -> Array:
    return -queue.age


def sweeping(queue: Nodes, step: Array) -> Array:
    """A beam search in time: the best of the earliest nodes from `step` on, or else of the latest before it.

    Nodes with one frontier have about the same gap still to come, so their bounds can be compared.
    """
    bounds, ahead = best_first(queue), queue.frontier - step
    ranks = jnp.where(ahead >= 0, ahead, queue.allowed.shape[1] - ahead)
    first = ranks == jnp.where(bounds < jnp.inf, ranks, jnp.inf).min()
    return jnp.where(first, bounds, jnp.finfo(jnp.float32).max)


def refilled(queue: Nodes, lanes: Nodes, keys: Array) -> tuple[Nodes, Nodes]:
    """Each empty lane takes the open node with the least key."""
    idle, keys = jnp.isposinf(lanes.bound), jnp.where(queue.bound < jnp.inf, keys, jnp.inf)
    places = _highest(-keys, len(idle))[jnp.maximum(jnp.cumsum(idle) - 1, 0)]
    lanes = jax.tree.map(
        lambda own, a: jnp.where(jnp.expand_dims(idle, range(1, a.ndim)), a[places], own), lanes, queue
    )
    emptied = queue.bound.at[jnp.where(idle, places, len(keys))].set(jnp.inf, mode="drop")
    return queue._replace(bound=emptied), lanes
