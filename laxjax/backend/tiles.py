"""Routes `vmap` to kernels that keep the instances on the last axis, in tiles that suit the platform."""

import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from .arrays import precise
from .flags import switched
from .fusion import fusing
from .lanes import widen
from .scans import allowing_blocks

T = TypeVar("T")

_tiled = contextvars.ContextVar("tiles", default=False)


class _Tiling(NamedTuple):
    #: The time for each place in a tile, relative. Narrow tiles vectorise poorly.
    cost: float
    #: The most numbers that a tile may hold before it outgrows the cache.
    capacity: float


# By the number of instances in a tile on a CPU. A slow instance holds up only its own tile.
_TILINGS = {
    64: _Tiling(1, 7e5),
    32: _Tiling(1.1, 7e5),
    16: _Tiling(1.35, 1.5e6),
    8: _Tiling(1.45, 2.5e6),
    4: _Tiling(1.65, 1.5e6),
    1: _Tiling(1.95, math.inf),
}


@dataclasses.dataclass(frozen=True)
class _Call:
    kernel: Callable[..., Any]
    arguments: Any
    results: tuple[jax.ShapeDtypeStruct, ...]
    size: float
    whole: Callable[..., Any] | None

    def __call__(self, *leaves: Array) -> list[Array]:
        width = max(leaf.shape[-1] for leaf in leaves)
        return widen(jax.tree.leaves(self.kernel(*jax.tree.unflatten(self.arguments, leaves))), width)

    def on_whole_batch(self, leaves: Sequence[Array]) -> list[Array]:
        """The results of `whole`, or none if it declines. The instances lead in both."""
        if self.whole is None or _count(leaves) == 1:
            return []
        found = self.whole(*jax.tree.unflatten(self.arguments, instances_last(leaves)))
        return instances_first(widen(jax.tree.leaves(found), _count(leaves)))


def instances_first(tree: T) -> T:
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), tree)


def instances_last(tree: T) -> T:
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), tree)


def run_in_lanes(
    kernel: Callable[..., T],
    arguments: tuple[PyTree, ...],
    like: T | None = None,
    size: float | None = None,
    whole: Callable[..., T | None] | None = None,
) -> T:
    """Calls `kernel` on one instance, or under `vmap` on many.

    `like` saves tracing it for its shapes. `size` is how many numbers it works on, if not all its arguments.
    `whole` is first offered the whole batch, to cut into tiles as it likes. It declines by returning None.
    """
    if like is None:
        lane = jax.eval_shape(
            lambda a: kernel(*jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], a)), arguments
        )
        like = jax.tree.map(lambda r: jax.ShapeDtypeStruct(r.shape[:-1], r.dtype), lane)
    leaves, tree = jax.tree.flatten(arguments)
    results, result_tree = jax.tree.flatten(like)
    call = _Call(
        kernel,
        tree,
        tuple(jax.ShapeDtypeStruct(r.shape, r.dtype) for r in results),
        size or sum(map(jnp.size, leaves)),
        whole,
    )
    outputs = _lanes_p.bind(*(jnp.asarray(leaf)[None] for leaf in leaves), call=call)
    return jax.tree.unflatten(result_tree, [output[0] for output in outputs])


def _count(leaves: Sequence[Any]) -> int:
    """Every operand leads with an axis that has the length of the batch, or one if it is shared."""
    return next((leaf.shape[0] for leaf in leaves if leaf.shape[0] != 1), 1)


def _abstract(*leaves: Any, call: _Call) -> list[Any]:
    return [jax.core.ShapedArray((_count(leaves), *r.shape), r.dtype) for r in call.results]


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[list[Array], list[int]]:
    led = [
        a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(leaves, axes, strict=True)
    ]
    outer = _count(led)
    within = next((a.shape[1] for a in led if a.shape[1] != 1), 1)

    def merge(a: Array) -> Array:
        if a.shape[:2] == (1, 1):
            return a[0]
        return jnp.broadcast_to(a, (outer, within, *a.shape[2:])).reshape(outer * within, *a.shape[2:])

    outputs = _lanes_p.bind(*map(merge, led), call=call)
    return [a.reshape(outer, within, *a.shape[1:]) for a in outputs], [0] * len(outputs)


@precise
def _all_at_once(*leaves: Array, call: _Call) -> list[Array]:
    if _count(leaves) == 0:
        return [jnp.zeros((0, *r.shape), r.dtype) for r in call.results]
    with allowing_blocks():
        return call.on_whole_batch(leaves) or instances_first(call(*instances_last(leaves)))


def tile_width(count: int, size: float) -> int:
    fitting = (width for width, tiling in _TILINGS.items() if width * size <= tiling.capacity)
    return min(fitting, key=lambda width: math.ceil(count / width) * width * _TILINGS[width].cost)


def works_in_tiles() -> bool:
    """Whether a kernel that has the whole batch is being traced for a CPU."""
    return _tiled.get()


def _doubled(a: Array) -> Array:
    return a.astype(jnp.float64) if a.dtype == jnp.float32 else a


def _tile_by_tile(*leaves: Array, call: _Call) -> list[Array]:
    count = _count(leaves)
    if count == 0:
        return _all_at_once(*leaves, call=call)
    with fusing(True), switched(_tiled, True):
        if found := call.on_whole_batch(list(map(_doubled, leaves))):
            return [a.astype(like.dtype) for a, like in zip(found, call.results, strict=True)]
    width = tile_width(count, call.size)

    def tile(index: Array, outputs: list[Array]) -> list[Array]:
        # The last tile overlaps the one before it, which needs no padded copy of the operands.
        start = jnp.minimum(index * width, max(count - width, 0))
        operands = [
            leaf if leaf.shape[0] == 1 else lax.dynamic_slice_in_dim(leaf, start, width) for leaf in leaves
        ]
        with fusing(True):
            results = call(*(jnp.moveaxis(_doubled(a), 0, -1) for a in operands))
        return [
            lax.dynamic_update_slice_in_dim(
                output, jnp.moveaxis(result, -1, 0).astype(output.dtype), start, 0
            )
            for output, result in zip(outputs, results, strict=True)
        ]

    if count < width:
        leaves = tuple(a if a.shape[0] == 1 else jnp.resize(a, (width, *a.shape[1:])) for a in leaves)
    empty = [jnp.zeros((max(count, width), *r.shape), r.dtype) for r in call.results]
    return [a[:count] for a in lax.fori_loop(0, -(-count // width), tile, empty)]


def _lower_for_cpu(*arguments: Any, call: _Call) -> Any:
    """Works in double precision whatever the caller's, as a CPU can afford to.

    Single precision finds the value, but often not the active set, on which derivatives depend.
    """
    with jax.enable_x64(True):
        return mlir.lower_fun(_tile_by_tile, multiple_results=True)(*arguments, call=call)


@functools.partial(jax.jit, static_argnames="call")
def _evaluate(*leaves: Array, call: _Call) -> list[Array]:
    return _lanes_p.bind(*leaves, call=call)


def _eagerly(*leaves: Array, call: _Call) -> list[Array]:
    with jax.disable_jit(False):
        return _evaluate(*leaves, call=call)


# A primitive, so that the kernel is traced once, for the platform and batch that it will really run on.
_lanes_p = Primitive("laxjax_lanes")
_lanes_p.multiple_results = True
_lanes_p.def_abstract_eval(_abstract)
_lanes_p.def_impl(_eagerly)
batching.primitive_batchers[_lanes_p] = _batch
mlir.register_lowering(_lanes_p, mlir.lower_fun(_all_at_once, multiple_results=True))
mlir.register_lowering(_lanes_p, _lower_for_cpu, platform="cpu")
