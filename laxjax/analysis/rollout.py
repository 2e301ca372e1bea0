"""A model's true dynamics, cost and constraints under given controls."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.arrays import precise
from .model import Model, node_weights


class Path(NamedTuple):
    states: Float[Array, "K+1 n"]
    cost: Float[Array, ""]
    #: The largest distance to a hard constraint's set, or NaN if anything is undefined.
    violation: Float[Array, ""]


@jax.jit
@precise
def rollout(
    model: Model, x0: Float[Array, " n"], controls: Float[Array, "K m"], times: Float[Array, " K+1"]
) -> Path:
    def step(x: Array, interval: tuple[Array, Array, Array]) -> tuple[Any, Any]:
        t, dt, u = interval
        x, cost = model.advance(t, dt, x, u)
        return x, (x, cost)

    last, (states, costs) = jax.lax.scan(step, x0, (times[:-1], jnp.diff(times), controls))
    states = jnp.concatenate([x0[None], states])
    penalty = node_weights(times) @ jax.vmap(model.node_penalty)(times, states)
    cost = costs.sum() + penalty + model.final_cost(times[-1], last) + model.final_penalty(times[-1], last)
    violations = jnp.append(
        jax.vmap(model.node_violation)(times, states), model.final_violation(times[-1], last)
    )
    defined = jnp.isfinite(states).all() & ~jnp.isnan(violations).any() & ~jnp.isnan(cost)
    return Path(states, cost, jnp.where(defined, violations.max(), jnp.nan))
