"""Vertices that are unavailable on a step, since they break a constraint whatever the state or cost `+inf`.

An available vertex stands in for each of them, so the solver sees simplices of one size. Afterwards the
weight of a stand-in goes back to the vertex that it copies.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..analysis.mixed import Form
from ..analysis.model import Model
from ..analysis.structure import Structure
from ..sets import Set
from ..solvers.program import stand_ins
from .running_cost import RunningCost

# A value may miss its set by this many rounding units of the values that the other vertices give.
_ULPS = 100


class Availability(NamedTuple):
    #: The vertices before any was replaced.
    listed: Float[Array, "G M m"]
    #: Which of them stands in each place.
    sources: Int[Array, "K G M"]
    #: Whether a step has no control at all.
    blocked: Bool[Array, " K"]

    def vertices(self) -> Float[Array, "K G M m"]:
        return jnp.take_along_axis(jnp.asarray(self.listed)[None], self.sources[..., None], 2)

    def returned(self, weights: Float[Array, "K G M"]) -> Float[Array, "K G M"]:
        """The weights of the listed vertices."""
        size = weights.shape[-1]
        return jax.vmap(jax.vmap(lambda own, source: jax.ops.segment_sum(own, source, size)))(
            weights, self.sources
        )


def meets(set: Set, values: Float[Array, "count size"]) -> Bool[Array, " count"]:
    """Whether each value lies in the set, to rounding."""
    set, values = jax.lax.stop_gradient((set, values))
    precision = jnp.finfo(values.dtype)
    sizes = jnp.abs(jnp.nan_to_num(values, posinf=0, neginf=0)).max(0)
    rounding = jnp.maximum(_ULPS * precision.eps * sizes, precision.tiny)
    return jax.vmap(set.miss, (0, None))(values, rounding) <= 1


def may_be_unavailable(structure: Structure) -> bool:
    return structure.infinite_costs or bool(structure.mixed.having(Form.MASK) or structure.controls.choices)


def _affordable(cost: RunningCost, t: Array, x: Array, controls: Float[Array, "G M m"]) -> Bool[Array, "G M"]:
    """Each vertex is compared with the first of its simplex, as another may make the whole cost infinite."""
    changes = jax.vmap(jax.vmap(lambda u: cost.priced_change(t, x, u, controls[0, 0])))(controls)
    first_is_infinite = jnp.isneginf(changes).any(1, keepdims=True)
    return jnp.where(first_is_infinite, jnp.isneginf(changes), ~jnp.isposinf(changes))


def on_step(
    model: Model, structure: Structure, k: Array, t: Array, x: Array, candidates: Float[Array, "G M m"]
) -> tuple[Int[Array, "G M"], Bool[Array, ""]]:
    """The vertex that stands in each place, and whether the step is blocked. `model` is at step `k`."""
    controls, cost = jax.vmap(jax.vmap(model.real))(candidates), RunningCost(model, structure)
    available = (
        _affordable(cost, t, x, controls) if structure.infinite_costs else np.ones(controls.shape[:2], bool)
    )
    for part in structure.mixed.having(Form.MASK):
        item = model.mixed_constraints[part.constraint]
        values = jax.vmap(lambda u, item=item: item.fn(t, x, u))(controls[part.group])
        met = meets(item.set_of(part.outputs)[0], values[:, np.array(part.outputs)])
        available = available & (met[None] | (np.arange(len(controls)) != part.group)[:, None])
    if model.kinks is not None and (count := structure.controls.choices):
        allowed = model.kinks.allowed_on(k, controls.shape[1])
        available = available & jnp.pad(allowed, ((len(controls) - count, 0), (0, 0)), constant_values=True)
    sources = stand_ins(jnp.asarray(available))
    blocked = ~jnp.any(available, 1).all()
    if structure.infinite_costs:
        # Vertices that are all infinite look alike. An overflow in the state would show in the slope too.
        chosen = jnp.take_along_axis(controls, sources[:, :1, None], 1)[:, 0]
        owned = structure.controls.owned()[:, : controls.shape[-1]]
        whole = jnp.where(owned.any(0), jnp.where(owned, chosen, 0).sum(0), controls[0, 0])
        value, slope = jax.value_and_grad(cost.priced, 1)(t, x, whole)
        blocked = blocked | (jnp.isposinf(value) & jnp.isfinite(slope).all())
    return sources, blocked
