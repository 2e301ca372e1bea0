"""The choices of the lifted kinks that a simulated path makes."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..analysis.kinks.sites import Place, known_part
from ..analysis.model import Model


def with_true_choices(
    model: Model, states: Float[Array, "K+1 n"], controls: Float[Array, "K m"]
) -> Float[Array, "K m"]:
    """Choices change nothing that is simulated. With these, the path is a point of its modes' relaxation."""
    if model.kinks is None or not model.kinks.choices:
        return controls
    times, steps = jnp.asarray(model.times), jnp.arange(len(controls))
    real = jax.vmap(lambda k, u: model.at(k).real(u))(steps, controls)
    first = real[:1] if model.changes is None else jnp.asarray(model.changes.previous)[None]

    def on_step(k: Array, u: Array, before: Array) -> Array:
        present, t, dt, x = model.at(k), times[k], times[k + 1] - times[k], states[k]
        assert present.kinks is not None

        def field(node: Any, y: Array) -> tuple[Array, Array, Array]:
            now = t + jnp.asarray(model.scheme.nodes, x.dtype)[node] * dt
            return present.dynamics(now, y, u), jnp.zeros((), x.dtype), y

        choices = []
        for site in present.kinks.sites:
            if site.features is None:
                choices.append(site.true_choices(k + 1, known_part(states[k + 1][None], x[:0])))
                continue
            points = site.features(t, x, before)[None] if site.place is Place.CHANGE else x[None]
            if site.place is Place.FLOW:
                points = model.scheme.step(field, x, dt)[2][: site.copies]
            choices.append(site.true_choices(k, known_part(points, site.features(t, x, u))))
        return jnp.concatenate(choices).astype(u.dtype)

    choices = jax.vmap(on_step)(steps, real, jnp.concatenate([first, real[:-1]]))
    return jnp.concatenate([controls[:, : -choices.shape[1]], choices], 1)
