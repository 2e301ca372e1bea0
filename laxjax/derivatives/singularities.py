"""Vertices at which a function has no finite slope, as `norm(u)` and `sqrt(u)` have none at zero.

Such a vertex stays put, or has no weight, so the slope is multiplied by zero; but that gives NaN. Derivatives
are therefore taken a few ulps to one side.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..relaxation.running_cost import RunningCost
from ..relaxation.stage import Stage

_ULPS = 4


def off_singularity(
    function: Callable[[Array], Array],
    u: Float[Array, " m"],
    own: Bool[Array, " m"],
    width: Float[Array, " m"],
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """A nudge of the `own` components that makes the slope finite, zero if none is needed; and that slope."""
    # Unequal entries, so that a difference of two components moves too.
    uneven = np.linspace(1, 2, len(u), dtype=u.dtype)
    step = jnp.where(own, _ULPS * jnp.finfo(u.dtype).eps * jnp.maximum(jnp.abs(u), width) * uneven, 0)
    nudges = jnp.stack([jnp.zeros_like(step), step, -step])
    slopes = jnp.where(own[None], jax.vmap(jax.grad(function))(u[None] + nudges), 0)
    first = jnp.isfinite(slopes).all(1).argmax()
    return nudges[first], slopes[first]


def vertex_nudger(stage: Stage) -> Callable[[Any], Any]:
    """What moves the fixed vertices of `stage`, or of a copy of it, off their singularities."""
    if stage.structure.controls.replaceable or not stage.structure.singular:
        return lambda same: same
    stage = lax.stop_gradient(stage)
    model, (lower, upper) = stage.model, stage.model.controls.bounds()
    t, x = model.times[0], stage.pricing_state
    controls = stage.candidates(stage.vertices, jnp.add(*stage.input_bounds()) / 2)

    def rates(u: Array) -> Array:
        return RunningCost(model, stage.structure).priced(t, x, u) + model.dynamics(t, x, u).sum()

    def nudge(u: Array, own: Array) -> Array:
        return off_singularity(rates, u, own, upper - lower)[0]

    nudges = jax.vmap(jax.vmap(nudge, (0, None)))(controls, jnp.asarray(stage.structure.controls.owned()))
    return lambda same: same and dataclasses.replace(same, vertices=same.vertices + nudges)
