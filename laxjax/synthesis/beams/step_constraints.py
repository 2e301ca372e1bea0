"""Whether the constraints on a step's control can still be met, once some of its modes are chosen.

Each mode's control can move within the mode, and each undecided simplex to any mode. That gives every output
of the constraints a range, which must overlap the box around its set.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...analysis.model import Model
from ...simulation.allowances import Allowances, in_excess
from ..mixture import Mixture

# An unbounded control is taken to move this many times its size.
_FAR = 1e6


def outputs(model: Model, t: Array, x: Array, u: Array) -> Float[Array, " R"]:
    """The values of the constraints on the control. `model` is at the step."""
    return jnp.concatenate([item.fn(t, x, model.real(u)) for item in model.mixed_constraints])


def outputs_by_mode(mixture: Mixture, controls: Float[Array, "K C m"]) -> Float[Array, "K G C R"]:
    def on_step(k: Array) -> Array:
        model, t, x = mixture.model.at(k), mixture.model.times[k], mixture.states[k]
        return mixture.varied(lambda u: outputs(model, t, x, u), controls[k, 0], controls[k])

    return jax.vmap(on_step)(jnp.arange(len(controls)))


class Ranges(NamedTuple):
    #: The least and the most that each mode's control can add to each output by moving.
    within: Float[Array, "K G C 2 R"]
    #: The same for all the simplices after each one together, from the modes that they are held at.
    undecided: Float[Array, "K G 2 R"]

    def miss(self, mixture: Mixture, allowed: Allowances, values: Array, room: Float[Array, "2 R"]) -> Array:
        items = mixture.model.mixed_constraints
        is_hard = np.repeat([item.penalty is None for item in items], [item.set.dim for item in items])
        lower, upper = (
            jnp.concatenate(sides) for sides in zip(*(item.set.bounds() for item in items), strict=True)
        )
        distances = jnp.maximum(lower - values - room[1], values + room[0] - upper)
        return in_excess(distances[is_hard] / jnp.concatenate(allowed)).max()


def ranges_of(
    mixture: Mixture, controls: Float[Array, "K C m"], offered: Bool[Array, "K G C"], held: Array
) -> Ranges:
    """`held` is each simplex's mode until it is decided. The ranges are exact for affine outputs."""
    model, modes = mixture.model, mixture.modes
    lower, upper = model.controls.bounds()

    def in_mode(k: Array, mode: Array, u: Array) -> Array:
        slopes = jax.jacfwd(outputs, 3)(model.at(k), model.times[k], mixture.states[k], u)
        slopes = jnp.nan_to_num(slopes, posinf=0, neginf=0)
        reach = jnp.minimum(upper - lower, _FAR * (1 + jnp.abs(u)))

        def furthest(slope: Array, side: Array) -> Array:
            moved = modes.project(u + side * reach * jnp.sign(slope), jnp.full(modes.groups, mode))
            return jnp.where(modes.own, (slope * (moved - u))[None], 0).sum(1)

        by_side = jax.vmap(jax.vmap(furthest, (0, None), 1), (None, 0), 1)
        return by_side(slopes, jnp.array([-1, 1], u.dtype))

    steps, count = controls.shape[:2]
    each = jax.vmap(jax.vmap(in_mode, (None, 0, 0), 1), (0, None, 0))
    within = each(jnp.arange(steps), jnp.arange(count, dtype=jnp.int32), controls)
    values = outputs_by_mode(mixture, controls)
    reached = (values - jnp.take_along_axis(values, held[:, :, None, None], 2))[:, :, :, None] + within
    least = jnp.where(offered[..., None], reached[:, :, :, 0], 0).min(2)
    most = jnp.where(offered[..., None], reached[:, :, :, 1], 0).max(2)
    any_mode = jnp.stack([least, most], 2)
    return Ranges(within, lax.cumsum(any_mode, 1, reverse=True) - any_mode)
