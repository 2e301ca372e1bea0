"""Whether casting the start to single precision has spoilt the value."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..relaxation.lagrangian import evaluate
from ..relaxation.stage import Stage
from ..solvers.records import Result
from ..solvers.termination.resolution import is_spoilt


def spoils_value(stage: Stage, lost: Array, result: Result) -> Array:
    """Estimates the effect of moving the start by `lost`: by the costate, and by the cost's curvature."""
    point, shift = result.point, jnp.pad(lost, (0, stage.state_size - len(lost)))
    shifts = jnp.broadcast_to(shift, point.states.shape)

    def cost(states: Array) -> Array:
        return evaluate(stage, dataclasses.replace(point, states=states)).cost

    bend = jax.jvp(lambda states: jax.jvp(cost, (states,), (shifts,))[1], (point.states,), (shifts,))[1]
    return is_spoilt(jnp.abs(point.costates[0] @ shift) + jnp.abs(bend) / 2, result.errors)
