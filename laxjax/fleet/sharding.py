"""Members lie in tiles, and the tiles are shared out among the devices. Only totals pass between those."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..backend.arrays import Numbers, is_concrete, merged, namespace, precise
from ..backend.executables import compiled
from ..backend.fusion import fusing

T = TypeVar("T")

AXIS = "members"
# Enough members to fill the vector registers, and few enough for their arrays to stay in the cache.
WIDTH = 32


class Layout(eqx.Module):
    """An array that is *tiled* has the leading axes `(tiles, width)`. The last member fills spare places."""

    tiles: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    #: None for JAX's first device alone.
    mesh: Mesh | None = eqx.field(static=True)

    @staticmethod
    def of(count: int, devices: Sequence[Any] | None) -> "Layout":
        devices = jax.devices() if devices is None else list(devices)
        mesh = None if devices == jax.devices()[:1] else Mesh(np.array(devices), (AXIS,))
        return Layout(-(-count // (WIDTH * len(devices))) * len(devices), WIDTH, mesh)

    @property
    def places(self) -> np.ndarray:
        return np.arange(self.tiles * self.width).reshape(self.tiles, self.width)

    def tiled(self, tree: T) -> T:
        """From a row for each member."""

        def leaf(a: Numbers) -> Numbers:
            is_plain = is_concrete(a) and not jnp.issubdtype(a.dtype, jax.dtypes.prng_key)
            return (np.asarray(a) if is_plain else a)[np.minimum(self.places, len(a) - 1)]

        return jax.tree.map(leaf, tree)

    def gathered(self, tree: T, count: int) -> T:
        """A row for each member, on every host."""
        if self.mesh is not None:
            tree = _replicated(tree, self.mesh)
        rows = merged(jax.tree.map(_on_host, tree))
        return jax.tree.map(lambda a: jax.device_put(a[:count]), rows)


#: Of one member, on the first device.
ALONE = Layout(1, 1, None)


@eqx.filter_jit
def _replicated(tree: T, mesh: Mesh) -> T:
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def _on_host(a: Array) -> Numbers:
    """What every device holds, as this process's own."""
    return a if jnp.issubdtype(a.dtype, jax.dtypes.prng_key) else namespace(a).asarray(a)


class Totals(NamedTuple):
    """What a tile reports. It is added, or the largest is taken, over all tiles."""

    sums: Any = ()
    maxima: Any = ()


def on_devices(function: Callable[..., Any], optimised: bool = True) -> Callable[..., Any]:
    """Compiles `function(layout, own, shared) -> (own, common)`, which each device runs on its own tiles.

    Every device must return the same `common`.
    """

    @precise
    def whole(layout: Layout, own: Any, shared: Any) -> Any:
        if layout.mesh is None:
            return function(layout, own, shared)
        specs = (PartitionSpec(AXIS), PartitionSpec())
        return jax.shard_map(
            lambda *both: function(layout, *both),
            mesh=layout.mesh,
            in_specs=specs,
            out_specs=specs,
            check_vma=False,
        )(own, shared)

    run = compiled(_named_as(function, whole), optimised=optimised)

    def call(layout: Layout, own: Any, shared: Any = None) -> Any:
        own, common = run(layout, own, shared)
        return own, common if layout.mesh is None else jax.tree.map(_on_host, common)

    return call


def _named_as(source: Callable, function: T) -> T:
    """An executable is kept on disk under its function's name."""
    for name in ("__module__", "__name__", "__qualname__"):
        setattr(function, name, getattr(source, name))
    return function


def tilewise(
    function: Callable[[Any, Any], tuple[Any, Totals]], optimised: bool = True
) -> Callable[..., Any]:
    """From `function(own, shared) -> (own, totals)` on one tile, to `(layout, own, shared)` on all."""

    def over_tiles(layout: Layout, own: Any, shared: Any) -> tuple[Any, Totals]:
        traced_once = jax.jit(lambda tile: function(tile, shared))
        like = traced_once.eval_shape(jax.tree.map(lambda a: a[0], own))[1]
        sums = jax.tree.map(jnp.zeros_like, like.sums)
        maxima = jax.tree.map(lambda a: jnp.full_like(a, -jnp.inf), like.maxima)

        def add(so_far: Totals, tile: Any) -> tuple[Totals, Any]:
            result, found = traced_once(tile)
            sums = jax.tree.map(jnp.add, so_far.sums, found.sums)
            return Totals(sums, jax.tree.map(jnp.maximum, so_far.maxima, found.maxima)), result

        totals, results = lax.scan(add, Totals(sums, maxima), own)
        if layout.mesh is not None:
            totals = Totals(lax.psum(totals.sums, AXIS), lax.pmax(totals.maxima, AXIS))
        return results, totals

    return on_devices(_named_as(function, over_tiles), optimised)


def in_lanes(function: Callable[[Any, Any], tuple[Any, Totals]]) -> Callable[..., Any]:
    """`tilewise`, for the solvers' kernels, which keep the members on the last axis."""

    def fused(own: Any, shared: Any) -> tuple[Any, Totals]:
        with fusing(jax.default_backend() == "cpu"):
            return function(own, shared)

    return tilewise(_named_as(function, fused))


def memberwise(function: Callable[..., Any], one_by_one: bool = False) -> Callable[..., Any]:
    """From `function(member, own, shared)` on one member, to `(group, own, shared)` on all of a `Group`."""

    def on_tile(tile: tuple[Any, Any], given: tuple[Any, Any]) -> tuple[Any, Totals]:
        def on_member(one: tuple[Any, Any]) -> Any:
            return function(eqx.combine(one[0], given[0]), one[1], given[1])

        return lax.map(on_member, tile) if one_by_one else jax.vmap(on_member)(tile), Totals()

    run = tilewise(_named_as(function, on_tile))

    def call(group: Any, own: Any = None, shared: Any = None) -> Any:
        return run(group.layout, (group.differing, own), (group.common, shared))[0]

    return call


@tilewise
def summed(tile: tuple[Any, Array], _: None) -> tuple[None, Totals]:
    """Over the places that hold members, in double precision if that is enabled."""
    tree, is_member = tile

    def leaf(a: Array) -> Array:
        return jnp.where(lax.expand_dims(is_member, range(1, a.ndim)), a, 0).astype(float).sum(0)

    return None, Totals(jax.tree.map(leaf, tree))


def double_precision() -> contextlib.AbstractContextManager:
    """A CPU can afford it, whatever the caller's precision."""
    return jax.enable_x64(True) if jax.default_backend() == "cpu" else contextlib.nullcontext()
