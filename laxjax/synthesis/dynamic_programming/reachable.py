"""A box that holds every state of every feasible path, by interval arithmetic."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...analysis.model import hard
from .steps import Steps

Box = Float[Array, "2 n"]


def _within_constraints(steps: Steps, node: Array, box: Box) -> Box:
    """Each affine output bounds each state that it reads, given the ranges of the others."""
    model, t = steps.model.at(node), steps.model.times[node]
    for item, allowance in zip(hard(model.constraints), steps.mixture.allowances.path, strict=True):
        centre, radius = box.mean(0), (box[1] - box[0]) / 2
        value, slopes = item.fn(t, centre), jax.jacfwd(item.fn, 1)(t, centre)
        spans = jnp.abs(slopes) * radius[None]
        others = spans.sum(1, keepdims=True) - spans + allowance[:, None]
        lower, upper = ((side - value)[:, None] for side in item.set.bounds())
        ends = jnp.stack([lower - others, upper + others]) / slopes[None] + centre[None, None]
        known = (slopes != 0) & ~jnp.isnan(ends).any(0)
        least = jnp.where(known, ends.min(0), -jnp.inf).max(0)
        most = jnp.where(known, ends.max(0), jnp.inf).min(0)
        box = jnp.clip(jnp.stack([least, most]), box[:1], box[1:])
    return box


def reachable_box(steps: Steps) -> Box:
    def advance(box: Box, k: Array) -> tuple[Box, Box]:
        def following(x: Array, u: Array) -> Array:
            return steps.figures(k, x, u).following

        centre, radius = box.mean(0), (box[1] - box[0]) / 2
        centres = jax.vmap(following, (None, 0))(centre, steps.controls)
        spread = jnp.abs(jax.jacfwd(following)(centre, steps.controls[0])) @ radius
        box = _within_constraints(steps, k + 1, jnp.stack([centres.min(0) - spread, centres.max(0) + spread]))
        return box, box

    boxes = lax.scan(advance, jnp.stack([steps.mixture.x0] * 2), jnp.arange(steps.count))[1]
    return jnp.stack([boxes.min((0, 1)), boxes.max((0, 1))])
