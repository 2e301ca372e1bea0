"""Small linear algebra with the instances on the last axis, where they fill the vector registers.

Data that the instances share has length one on that axis. For small matrices everything here is elementwise
or a reduction, so that the parts of a solve compile to single kernels (see `fusion.py`).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .arrays import joined

T = TypeVar("T")
Axes = int | tuple[int, ...]

_UNROLLED = 4
# XLA rewrites a longer sum as a tree, whose terms it first writes to memory.
_LONGEST_FUSED_SUM = 32
# XLA's library multiplies several times faster than generated code, but a call to it breaks up the kernel.
# That pays for a product of this many terms in all, whose sums are this long if a tile shares one operand and
# too long to fuse otherwise; and for shared matrices of this many entries.
_LONG_SUM, _LARGE_PRODUCT, _LARGE_MATRIX = 16, 30_000, 1024


def _reduce(a: Array, start: float, combine: Callable[[Array, Array], Array], axis: Axes) -> Array:
    # XLA hands the reductions that it recognises to a library, which cannot be called from inside a kernel
    # and is slower at these sizes. The spellings of `combine` below keep them in generated code.
    axes = (axis,) if isinstance(axis, int) else axis
    return lax.reduce(a, np.array(start, a.dtype), combine, tuple(i % a.ndim for i in axes))


def _plus(p: Array, q: Array) -> Array:
    return lax.sub(p, lax.neg(q))


def _greater(p: Array, q: Array) -> Array:
    return lax.select(lax.gt(p, q), p, q)


def _lesser(p: Array, q: Array) -> Array:
    return lax.select(lax.lt(p, q), p, q)


def total(a: Array, axis: Axes) -> Array:
    return _reduce(a, 0.0, _plus, axis)


def largest(a: Array, axis: Axes) -> Array:
    """The maximum, which need not propagate NaN."""
    return _reduce(a, -np.inf, _greater, axis)


def smallest(a: Array, axis: Axes) -> Array:
    return _reduce(a, np.inf, _lesser, axis)


def _overall(arrays: Sequence[Array], start: float, combine: Callable, merge: Callable) -> Array:
    """Reduces within each stage first, which vectorises, and then once along the stages, which does not."""
    by_length: dict[int, Array] = {}
    for a in arrays:
        part = _reduce(a, start, combine, tuple(range(1, a.ndim - 1))) if a.ndim > 1 else a[None]
        by_length[len(part)] = merge(by_length[len(part)], part) if len(part) in by_length else part
    # The swapped arguments keep XLA from joining the two reductions again.
    return functools.reduce(merge, (_reduce(a, start, _swapped(combine), 0) for a in by_length.values()))


@functools.cache
def _swapped(combine: Callable) -> Callable:
    return lambda p, q: combine(q, p)


def grand_total(*arrays: Array) -> Array:
    """The sum of all the entries of all the arrays, for each instance."""
    return _overall(arrays, 0.0, _plus, jnp.add)


def peak(*arrays: Array) -> Array:
    return _overall(arrays, -np.inf, _greater, jnp.maximum)


def _contracted(left: Array, right: Array, axis: int) -> Array:
    """The sum of the products along an axis, in pieces that XLA does not store term by term."""
    length = left.shape[axis]
    if length <= _LONGEST_FUSED_SUM:
        return total(left * right, axis)
    cuts = list(range(_LONGEST_FUSED_SUM, length, _LONGEST_FUSED_SUM))
    pieces = zip(jnp.split(left, cuts, axis), jnp.split(right, cuts, axis), strict=True)
    return functools.reduce(jnp.add, (total(a * b, axis) for a, b in pieces))


def _is_large_and_shared(matrix: Array, vector: Array) -> bool:
    *stages, rows, columns, width = matrix.shape
    return bool(stages) and width == 1 < vector.shape[-1] and rows * columns >= _LARGE_MATRIX


def apply(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, over any leading axes."""
    if _is_large_and_shared(matrix, vector):
        return matrix[..., 0] @ vector
    return _contracted(matrix, vector[..., None, :, :], -2)


def apply_transposed(matrix: Array, vector: Array) -> Array:
    if _is_large_and_shared(matrix, vector):
        return matrix[..., 0].mT @ vector
    return _contracted(matrix, vector[..., :, None, :], -3)


def _library_inner(left: Array, right: Array) -> Array:
    """With a shared operand, all the instances are one product."""
    if left.shape[-1] == 1:
        return jnp.einsum("...ki,...kjw->...ijw", left[..., 0], right)
    if right.shape[-1] == 1:
        return transpose(_library_inner(right, left))
    return jnp.einsum("...kiw,...kjw->...ijw", left, right)


def inner(left: Array, right: Array) -> Array:
    """`left.T @ right`."""
    work = math.prod(left.shape[-3:-1]) * right.shape[-2] * lane_count(left, right)
    shared = left.shape[-1] != right.shape[-1]
    if left.shape[-3] >= (_LONG_SUM if shared else _LONGEST_FUSED_SUM + 1) and work >= _LARGE_PRODUCT:
        return _library_inner(left, right)
    return _contracted(left[..., :, :, None, :], right[..., :, None, :, :], -4)


def transpose(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, -2, -3)


def identity(size: int, dtype: Any) -> Array:
    return jnp.asarray(np.eye(size, dtype=dtype)[:, :, None])


def diagonal(matrix: Array) -> Array:
    return total(
        matrix * lax.expand_dims(identity(matrix.shape[-2], matrix.dtype), range(matrix.ndim - 3)), -2
    )


def join(parts: list[Array], axis: int = -2) -> Array:
    """Concatenates arrays of which some may be shared between the instances."""
    width = max(part.shape[-1] for part in parts)
    return joined([widen(part, width) for part in parts], axis)


def pick(a: Array, indices: np.ndarray, axis: int) -> Array:
    """`take` at indices that are known when tracing, as a slice where they are evenly spaced."""
    if indices.ndim == 1:
        start = int(indices[0]) if len(indices) else 0
        stride = max(int(indices[1]) - start, 1) if len(indices) > 1 else 1
        if np.array_equal(indices, start + stride * np.arange(len(indices))):
            return lax.slice_in_dim(a, start, int(indices.max(initial=-1)) + 1, stride, axis)
    return a.at[(slice(None),) * (axis % a.ndim) + (indices,)].get(mode="promise_in_bounds")


def lane_count(*trees: Any) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(trees))


def widen(tree: T, width: int) -> T:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], width)), tree)


def per_instance(numbers: Array, like: Array) -> Array:
    """One number for each instance, ready to broadcast against `like`."""
    return lax.expand_dims(numbers, range(like.ndim - 1))


def choose(condition: Array, chosen: T, other: T) -> T:
    """Picks between two pytrees, instance by instance."""
    return jax.tree.map(lambda a, b: jnp.where(per_instance(condition, a), a, b), chosen, other)


def anywhere(condition: Array) -> Array:
    return largest(condition.astype(jnp.float32), 0) > 0


def sweep(count: int, body: Callable[[Any, T], T], start: T) -> T:
    """A loop over columns, unrolled when they are few."""
    if count > _UNROLLED:
        return lax.fori_loop(0, count, body, start)
    for column in range(count):
        start = body(column, start)
    return start
