"""Routes `vmap` to a loop on the CPU, for work whose length differs much between instances.

The choice is made when the program is lowered, so one that is exported for a GPU runs the instances together.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap


def in_groups_on_cpu(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """Only `size` instances go in lockstep, where each waits for the slowest, and holds memory meanwhile."""
    traced_once = jax.jit(lambda *arguments: function(*arguments))
    routed = custom_vmap(traced_once)

    @routed.def_vmap
    def batched(count: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        own, shared = eqx.partition(list(arguments), is_batched)
        together = jax.vmap(lambda one: traced_once(*eqx.combine(one, shared)))

        def in_groups(own: Any) -> Any:
            if size == 1:
                return lax.map(lambda one: routed(*eqx.combine(one, shared)), own)
            # The first instances fill the last group.
            groups = jax.tree.map(lambda a: jnp.resize(a, (-(-count // size), size, *a.shape[1:])), own)
            results = lax.map(together, groups)
            return jax.tree.map(lambda a: a.reshape(len(a) * size, *a.shape[2:])[:count], results)

        fits = size > 1 and count <= size
        results = together(own) if fits else lax.platform_dependent(own, cpu=in_groups, default=together)
        return results, jax.tree.map(lambda _: True, results)

    return routed
