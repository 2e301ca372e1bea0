"""The penalties that a batch shares: from the problem's own stiffness, and from what its instances do."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...backend.lanes import pick, total
from .. import cones
from ..first_order.splitting import Pair
from ..scales import Scales
from .iteration import Iterate
from .operator import Split
from .sets import Sides

# The stiffness is measured under the program's own penalties times this.
_PROBE = 1e-9
# The cost is flat in a variable that yields by this much to those. It gets this share of its own penalty.
_FLAT, _FLAT_SHARE = 0.02, 0.1
# A penalty is this many times the stiffness of the cost against its variable, for weights and for rows.
_WEIGHT_GAIN, _ROW_GAIN = 5, 4.5
# It is at least this many times the usual multiplier over the variable's size.
_PULL_GAIN = 0.7
# No penalty is above this many times the program's own, as that of a row that nothing moves would be.
_STIFFEST = 100
# A variable that is pinned in the share `f` of the instances gets the factor
# `((f + doubt) / (1 - f + doubt)) ** emphasis`.
_EMPHASIS = 0.4
_DOUBT = 0.02


def _own(split: Split, scales: Scales) -> Pair:
    rows = zip(split.whole.blocks, scales.penalties, strict=True)
    weights = jnp.broadcast_to(scales.damping.weights[:, :1, :1], split.free.reference_weights.shape)
    return Pair(weights, tuple(pick(a, Sides.of(block).lower, 1) for block, a in rows))


def probing(split: Split, scales: Scales) -> Pair:
    return jax.tree.map(lambda a: _PROBE * a, _own(split, scales))


def from_stiffness(split: Split, scales: Scales, compliance: Pair) -> Pair:
    """`compliance` is `ρ / (ρ + stiffness)` under the `probing` penalties."""

    def penalty(gain: float, probe: Array, own: Array, yielding: Array) -> Array:
        stiff = jnp.minimum(gain * probe / jnp.maximum(yielding, _PROBE**2), _STIFFEST * own)
        return jnp.where(yielding < _FLAT, stiff, _FLAT_SHARE * own)

    probe, own = probing(split, scales), _own(split, scales)
    rows = zip(split.whole.blocks, probe.rows, own.rows, compliance.rows, strict=True)
    return Pair(
        penalty(_WEIGHT_GAIN, probe.weights, own.weights, compliance.weights),
        tuple(penalty(_ROW_GAIN, a, b, cones.shared(c, block.cone)) for block, a, b, c in rows),
    )


def adapted(split: Split, scales: Scales, stiff: Pair, iterates: Iterate, counted: Array) -> Pair:
    """For the instances that are `counted`, which lead in `iterates`."""
    dtype = scales.cost.dtype
    shares = counted.astype(dtype) / jnp.maximum(counted.sum(), 1).astype(dtype)

    def mean(a: Array) -> Array:
        return jnp.tensordot(shares, jnp.where(counted[:, None, None], a.astype(dtype), 0), 1)[..., None]

    def penalty(base: Array, pinned: Array, pull: Array) -> Array:
        usual = total(pull, 0) / (total(pinned, 0) + _DOUBT)
        odds = (pinned + _DOUBT) / (1 - pinned + _DOUBT)
        return jnp.maximum(base, _PULL_GAIN * usual[None]) * odds**_EMPHASIS

    pinned, pulls = ([mean(jnp.abs(a)) for a in parts] for parts in (iterates.pinned, iterates.dual))
    by_simplex = (*stiff.weights.shape[:2], -1, 1)
    held, pull = (a[0].reshape(by_simplex).mean(2, keepdims=True) for a in (pinned, pulls))
    rows = []
    for index, block in enumerate(split.whole.blocks):
        size = pick(scales.rows[index], Sides.of(block).lower, 1)
        force = cones.shared(pulls[1 + index] / size, block.cone)
        rows.append(penalty(stiff.rows[index], pinned[1 + index], force))
    return Pair(penalty(stiff.weights, jnp.clip(held, 0, 1), pull), tuple(rows))
