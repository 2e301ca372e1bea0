"""Maps a function of small arrays over many points on a CPU, with one long array for each entry.

`vmap` leaves the short axes innermost, and XLA vectorises no loop that slices or joins along them. Here such
operations only rearrange Python objects, what is left is elementwise, and known zeros drop out.

Do not differentiate the results: the function's own derivative rules are lost from them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..fusion import trusts_attributes
from .entries import Unsuited, Whole, gathered
from .interpreter import Interpreter
from .loops import run_in_loops


def _on_grid(function: Callable[..., Any], arguments: tuple) -> Any:
    """Each argument and result leads with an axis of directions and one of points, either of length one."""
    if jax.default_backend() != "cpu" or not trusts_attributes():
        raise Unsuited
    leaves, tree = jax.tree.flatten(arguments)

    def on_leaves(*own: Array) -> Any:
        return function(*jax.tree.unflatten(tree, own))

    single, shapes = jax.make_jaxpr(on_leaves, return_shape=True)(
        *(jax.ShapeDtypeStruct(a.shape[2:], a.dtype) for a in leaves)
    )

    def spread_out(*arrays: Array) -> list[Array]:
        results = Interpreter().call(single, list(map(Whole, arrays)))
        return [gathered(value, aval.dtype) for value, aval in zip(results, single.out_avals, strict=True)]

    results = run_in_loops(jax.make_jaxpr(spread_out)(*leaves), leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _for_all_directions(arguments: tuple) -> tuple:
    return jax.tree.map(lambda a: a[None], arguments)


def jacobians(
    function: Callable[..., tuple[Any, Any]], vectors: Float[Array, "points size"], *others: Any
) -> tuple[Any, Any]:
    """`vmap(jacfwd(function, has_aux=True))(vectors, *others)`."""
    count, size = vectors.shape

    def along(direction: Array, vector: Array, *own: Any) -> tuple[Any, Any]:
        return jax.jvp(lambda v: function(v, *own), (vector,), (direction,), has_aux=True)[1:]

    directions = jnp.eye(size, dtype=vectors.dtype)[:, None]
    try:
        slopes, aux = _on_grid(along, (directions, *_for_all_directions((vectors, *others))))
    except Unsuited:
        return jax.vmap(jax.jacfwd(function, has_aux=True))(vectors, *others)
    return (
        jax.tree.map(lambda a: jnp.moveaxis(jnp.broadcast_to(a, (size, count, *a.shape[2:])), 0, -1), slopes),
        jax.tree.map(lambda a: jnp.broadcast_to(a[0], (count, *a.shape[2:])), aux),
    )


def values(function: Callable[..., Any], vectors: Float[Array, "points size"], *others: Any) -> Any:
    """`vmap(function)(vectors, *others)`."""
    try:
        found = _on_grid(function, _for_all_directions((vectors, *others)))
    except Unsuited:
        return jax.vmap(function)(vectors, *others)
    return jax.tree.map(lambda a: jnp.broadcast_to(a[0], (len(vectors), *a.shape[2:])), found)
