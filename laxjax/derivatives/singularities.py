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
    lower, upper = stage.model.control_bounds()
    x, inputs = stage.pricing_state, jnp.add(*stage.input_bounds()) / 2

    def on_step(k: Array, vertices: Array) -> Array:
        model = stage.model.at(k)
        t = jnp.asarray(model.times)[k]

        def rates(u: Array) -> Array:
            velocity, cost = RunningCost(model, stage.structure).rates(t, x, model.real(u))
            return (
                cost
                + velocity.sum()
                + sum(item.fn(t, x, model.real(u)).sum() for item in model.mixed_constraints)
            )

        def nudge(u: Array, own: Array) -> Array:
            return off_singularity(rates, u, own, upper - lower)[0]

        owned = jnp.asarray(stage.structure.controls.owned())
        return jax.vmap(jax.vmap(nudge, (0, None)))(stage.candidates(vertices, inputs), owned)

    if stage.vertices.ndim == 3:
        nudges = on_step(jnp.int32(0), stage.vertices)
    else:
        nudges = jax.vmap(on_step)(jnp.arange(stage.steps), stage.vertices)
    return lambda same: same and dataclasses.replace(same, vertices=same.vertices + nudges)
