"""Recursions along the horizon: stage by stage, or on an accelerator in blocks that run side by side.

Each block is first summarised as one long stage. A short recursion over the summaries then gives every block
its entry, from which it runs as usual. That is about three times the work, in `3 sqrt(K)` sequential steps.
A short affine recursion whose matrices a batch shares takes `log K` steps instead, by doubling.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .flags import switched
from .lanes import apply, identity, inner, lane_count, transpose, widen

#: The shortest horizon that is cut into blocks.
LONG_HORIZON = 128

Step = Callable[[Array, Any], tuple[Array, Any]]

_allowed = contextvars.ContextVar("blocks", default=False)


def allowing_blocks() -> contextlib.AbstractContextManager[None]:
    return switched(_allowed, True)


def scan(
    step: Step,
    start: Array,
    data: Any,
    summarise: Callable[[Any], Any],
    cross: Callable[[Array, Any], Array],
    reverse: bool,
) -> tuple[Array, Any]:
    """`lax.scan`, where `cross(carry, summarise(some stages' data))` is the carry after those stages."""
    steps = len(jax.tree.leaves(data)[0])
    if not _allowed.get() or steps < LONG_HORIZON:
        return lax.scan(step, start, data, reverse=reverse)
    size = math.isqrt(steps // 2)
    whole = steps // size * size

    def run(carry: Array, part: Any) -> tuple[Array, Any]:
        return lax.scan(step, carry, part, reverse=reverse)

    def in_blocks(carry: Array, part: Any) -> tuple[Array, Any]:
        blocks = jax.tree.map(lambda a: a.reshape(whole // size, size, *a.shape[1:]), part)
        summaries = jax.vmap(summarise)(blocks)
        entries = lax.scan(lambda c, summary: (cross(c, summary), c), carry, summaries, reverse=reverse)[1]
        exits, outputs = jax.vmap(run)(entries, blocks)
        return exits[0 if reverse else -1], jax.tree.map(lambda a: a.reshape(whole, *a.shape[2:]), outputs)

    if whole == steps:
        return in_blocks(start, data)
    early, late = jax.tree.map(lambda a: a[:whole], data), jax.tree.map(lambda a: a[whole:], data)
    if reverse:
        carry, late = run(start, late)
        carry, early = in_blocks(carry, early)
    else:
        carry, early = in_blocks(start, early)
        carry, late = run(carry, late)
    return carry, jax.tree.map(lambda a, b: jnp.concatenate([a, b]), early, late)


def _by_doubling(step: Step, start: Array, data: Any, matrices: Array, reverse: bool) -> tuple[Array, Any]:
    """Hillis and Steele's scan. A round with stride `d` leaves in each stage the effect of the last `2 d`."""

    def in_order(a: Array) -> Array:
        return a[::-1] if reverse else a

    def delayed(a: Array, stride: int) -> Array:
        return jnp.pad(a[:-stride], [(stride, 0), *[(0, 0)] * (a.ndim - 1)])

    steps, matrices = len(matrices), in_order(matrices)
    entries = jnp.pad(start[None], ((0, steps - 1), (0, 0), (0, 0)))
    exits = in_order(jax.vmap(step)(in_order(entries), data)[0])
    for stride in (2**power for power in range((steps - 1).bit_length())):
        exits = exits + matrices @ delayed(exits, stride)
        matrices = matrices @ delayed(matrices, stride)
    entries = jnp.concatenate([start[None], exits[:-1]])
    return exits[-1], jax.vmap(step)(in_order(entries), data)[1]


def affine_scan(
    step: Step, start: Array, data: Any, matrix: Callable[[Any], Array], reverse: bool = False
) -> tuple[Array, Any]:
    """`lax.scan` for a step that takes a vector to `matrix(its data)` times it, plus anything constant."""
    if _allowed.get() and lane_count(start) > 1 and len(jax.tree.leaves(data)[0]) < LONG_HORIZON:
        matrices = jax.vmap(matrix)(data)
        if lane_count(matrices) == 1:
            return _by_doubling(step, start, data, matrices[..., 0], reverse)

    def compose(so_far: tuple[Array, Array], stage: Any) -> tuple[tuple[Array, Array], None]:
        return (inner(transpose(matrix(stage)), so_far[0]), step(so_far[1], stage)[0]), None

    def summarise(block: Any) -> tuple[Array, Array]:
        nothing = (widen(identity(len(start), start.dtype), lane_count(start)), jnp.zeros_like(start))
        return lax.scan(compose, nothing, block, reverse=reverse)[0]

    return scan(step, start, data, summarise, lambda carry, s: apply(s[0], carry) + s[1], reverse)
