"""Routes `vmap` to a loop on the CPU, for work whose length differs much between instances."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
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
