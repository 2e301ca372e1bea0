"""Routes `vmap`: to a loop for work whose length differs much between instances, and to tiles for other."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def one_by_one_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """A CPU gains nothing from lockstep: each instance would wait for the slowest, and hold memory meanwhile.

    The choice is made when the program is lowered, so one that is exported for a GPU runs them together.
    """
    traced_once = jax.jit(lambda *arguments: function(*arguments))
    routed = custom_vmap(traced_once)

    @routed.def_vmap
    def batched(_: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        own, shared = eqx.partition(list(arguments), is_batched)
        results = lax.platform_dependent(
            own,
            cpu=lambda own: lax.map(lambda one: routed(*eqx.combine(one, shared)), own),
            default=jax.vmap(lambda one: traced_once(*eqx.combine(one, shared))),
        )
        return results, jax.tree.map(lambda _: True, results)

    return routed


def otherwise_in_batches(single: Callable[..., T], function: Callable[..., T], tile: int) -> Callable[..., T]:
    """`single`; or under `vmap` the `function`, in lockstep for a `tile` of instances at a time.

    It is for work that pays only where its many small steps are shared among instances.
    """
    routed = custom_vmap(single)

    @routed.def_vmap
    def batched(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        own, shared = eqx.partition(list(arguments), is_batched)
        tiles = -(-size // tile)
        rows = np.minimum(np.arange(tiles * -(-size // tiles)), size - 1).reshape(tiles, -1)
        on_tile = jax.vmap(lambda one: function(*eqx.combine(one, shared)))
        results = lax.map(on_tile, jax.tree.map(lambda a: a[rows], own))
        results = jax.tree.map(lambda a: a.reshape(rows.size, *a.shape[2:])[:size], results)
        return results, jax.tree.map(lambda _: True, results)

    return routed
