"""Routes `vmap` to a loop on the CPU, for work whose length differs much between instances."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap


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


def in_groups_on_cpu(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """As `one_by_one_on_cpu`, for work that gains from lockstep among `size` instances."""
    traced_once = jax.jit(lambda *arguments: function(*arguments))
    routed = custom_vmap(traced_once)

    @routed.def_vmap
    def batched(count: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        own, shared = eqx.partition(list(arguments), is_batched)
        together = jax.vmap(lambda one: traced_once(*eqx.combine(one, shared)))

        def in_groups(own: Any) -> Any:
            # The first instances fill the last group.
            groups = jax.tree.map(lambda a: jnp.resize(a, (-(-count // size), size, *a.shape[1:])), own)
            return jax.tree.map(
                lambda a: a.reshape(len(a) * size, *a.shape[2:])[:count], lax.map(together, groups)
            )

        results = (
            together(own) if count <= size else lax.platform_dependent(own, cpu=in_groups, default=together)
        )
        return results, jax.tree.map(lambda _: True, results)

    return routed
