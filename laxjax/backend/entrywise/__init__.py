"""Maps a function of small arrays over many points on a CPU, with one long array for each entry.

`vmap` leaves the short axes innermost, and XLA vectorises no loop that slices or joins along them. Here such
operations only rearrange Python objects, what is left is elementwise, and known zeros drop out.

Do not differentiate the results: the function's own derivative rules are lost from them.
"""

from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float

from ..fusion import trusts_attributes
from .entries import Unsuited, Whole, gathered
from .interpreter import Interpreter
from .loops import run_in_loops


def _on_grid(function: Callable[..., Any], arguments: tuple) -> Any:
    """Each argument leads with an axis of directions and one of points, either perhaps of length one."""
    if not trusts_attributes():
        raise Unsuited
    leaves, tree = jax.tree.flatten(arguments)

    def on_leaves(*own: Array) -> Any:
        return function(*jax.tree.unflatten(tree, own))

    single, shapes = jax.make_jaxpr(on_leaves, return_shape=True)(
        *(jax.ShapeDtypeStruct(a.shape[2:], a.dtype) for a in leaves)
    )

    grid = cast(tuple[int, int], np.broadcast_shapes(*(a.shape[:2] for a in leaves)))

    def spread_out(*arrays: Array) -> list[Array]:
        results = Interpreter(grid).call(single, list(map(Whole, arrays)))
        return [gathered(value, aval.dtype) for value, aval in zip(results, single.out_avals, strict=True)]

    def filled(arrays: Sequence[Array]) -> list[Array]:
        return [jnp.broadcast_to(a, (*grid, *a.shape[2:])) for a in arrays]

    def entry_by_entry(*arrays: Array) -> list[Array]:
        return filled(run_in_loops(jax.make_jaxpr(spread_out)(*arrays), list(arrays)))

    def mapped(*arrays: Array) -> list[Array]:
        by_direction = [0 if len(a) > 1 else None for a in arrays]
        by_point = [0 if a.shape[1] > 1 else None for a in arrays]
        own = [a.squeeze([axis for axis in (0, 1) if a.shape[axis] == 1]) for a in arrays]
        over_points = jax.vmap(jaxpr_as_fun(single), by_point, axis_size=grid[1])
        return jax.vmap(over_points, by_direction, axis_size=grid[0])(*own)

    results = lax.platform_dependent(*leaves, cpu=entry_by_entry, default=mapped)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _for_all_directions(arguments: tuple) -> tuple:
    return jax.tree.map(lambda a: a[None], arguments)


def mapped_jacobians(
    function: Callable[..., tuple[Any, Any]], vectors: Array, *others: Any
) -> tuple[Any, Any]:
    return jax.vmap(jax.jacfwd(function, has_aux=True))(vectors, *others)


def jacobians(
    function: Callable[..., tuple[Any, Any]], vectors: Float[Array, "points size"], *others: Any
) -> tuple[Any, Any]:
    """What `mapped_jacobians` gives."""
    size = vectors.shape[1]

    def along(direction: Array, vector: Array, *own: Any) -> tuple[Any, Any]:
        return jax.jvp(lambda v: function(v, *own), (vector,), (direction,), has_aux=True)[1:]

    directions = jnp.eye(size, dtype=vectors.dtype)[:, None]
    try:
        slopes, aux = _on_grid(along, (directions, *_for_all_directions((vectors, *others))))
    except Unsuited:
        return mapped_jacobians(function, vectors, *others)
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), slopes), jax.tree.map(lambda a: a[0], aux)


def values(function: Callable[..., Any], vectors: Float[Array, "points size"], *others: Any) -> Any:
    """`vmap(function)(vectors, *others)`."""
    try:
        found = _on_grid(function, _for_all_directions((vectors, *others)))
    except Unsuited:
        return jax.vmap(function)(vectors, *others)
    return jax.tree.map(lambda a: a[0], found)
