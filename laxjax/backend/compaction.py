"""Work on some instances of a batch, gathered into full tiles so that the others cost nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .lanes import anywhere, choose
from .staging import long_loop
from .tiles import instances_first, instances_last

T = TypeVar("T")


def _rows(tree: T, indices: Array) -> T:
    return jax.tree.map(lambda a: a if len(a) == 1 else a.at[indices].get(mode="promise_in_bounds"), tree)


def _with_rows(whole: Array, indices: Array, rows: Array) -> Array:
    if jnp.issubdtype(whole.dtype, jnp.floating):
        return whole.at[indices].set(rows, mode="drop")
    # Integers are never scattered: see `with_entry`.
    return _with_rows(whole.astype(float), indices, rows.astype(float)).astype(whole.dtype)


def update_chosen(update: Callable[[Any, T, Array], T], data: Any, state: T, chosen: Array, width: int) -> T:
    """`state`, with `update(data, state, live)` in place of its `chosen` instances, `width` at a time.

    The instances are on the first axis here, and on the last for `update`. The last tile is filled up with
    instances that are not `live`, whose results are dropped.
    """
    count = len(chosen)
    if width >= count:

        def at_once() -> T:
            old = instances_last(state)
            return instances_first(choose(chosen, update(instances_last(data), old, chosen), old))

        return lax.cond(anywhere(chosen), at_once, lambda: state)

    order = jnp.pad(jnp.argsort(~chosen, stable=True), (0, width))

    def tile(loop: tuple[Array, T]) -> tuple[Array, T]:
        first, state = loop
        indices = lax.dynamic_slice_in_dim(order, first, width)
        live = first + jnp.arange(width) < wanted
        found = instances_first(update(*instances_last(_rows((data, state), indices)), live))
        places = jnp.where(live, indices, count)
        return first + width, jax.tree.map(lambda a, rows: _with_rows(a, places, rows), state, found)

    wanted = chosen.sum()
    return long_loop(lambda loop: loop[0] < wanted, tile, (jnp.int32(0), state))[1]
