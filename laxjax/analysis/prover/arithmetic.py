"""Sums, products and extrema."""

import math
from typing import Any

import numpy as np

from . import values as v
from .values import Value, has, lacks, unless, when

# Above this many scalar products, a matrix product merges its flags along the contracted axis first.
_MAX_PRODUCTS = 250_000


def add(a: Value, b: Value) -> Value:
    flags = _sum_flags(a.flags | b.flags, has(a.flags & b.flags, v.ZERO))
    slope = None if a.slope is None or b.slope is None else a.slope + b.slope
    return v.make(flags, a.depends | b.depends, [a, b], slope=slope)


def negate(a: Value) -> Value:
    return multiply(v.known(-1.0), a)


def multiply(a: Value, b: Value) -> Value:
    flags = _product_flags(a.flags, b.flags)
    alive = has(flags, v.VARIES)[..., None]
    slope = None
    for factor, other in ((a, b), (b, a)):
        if factor.known is not None and other.slope is not None:
            slope = factor.known[..., None] * other.slope
    return v.make(flags, (a.depends | b.depends) & alive, [a, b], v.pairs(a.depends, b.depends), slope)


def maximum(a: Value, b: Value) -> Value:
    flags = _maximum_flags(a.flags | b.flags, a.flags & b.flags, lacks(a.flags, _LOW) | lacks(b.flags, _LOW))
    return v.nonlinear(flags, a, b)


def minimum(a: Value, b: Value) -> Value:
    return negate(maximum(negate(a), negate(b)))


def reduce_sum(a: Value, axes: tuple[int, ...]) -> Value:
    slope = None if a.slope is None else a.slope.sum(axis=axes)
    return v.make(_reduce_sum_flags(a.flags, axes), a.depends.any(axis=axes), [a], slope=slope)


def reduce_max(a: Value, axes: tuple[int, ...]) -> Value:
    some, every = np.bitwise_or.reduce(a.flags, axis=axes), np.bitwise_and.reduce(a.flags, axis=axes)
    return reduce_nonlinear(a, axes, _maximum_flags(some, every, lacks(a.flags, _LOW).any(axis=axes)))


def reduce_nonlinear(a: Value, axes: tuple[int, ...], flags: Any) -> Value:
    depends = a.depends.any(axis=axes)
    return v.make(flags, depends, [a], v.pairs(depends, depends))


def cumsum(a: Value, axis: int, reverse: bool) -> Value:
    def accumulate(op: np.ufunc, array: np.ndarray) -> np.ndarray:
        flipped = (axis,) if reverse else ()
        return np.flip(op.accumulate(np.flip(array, flipped), axis=axis), flipped)

    flags = _sum_flags(accumulate(np.bitwise_or, a.flags), accumulate(np.logical_and, has(a.flags, v.ZERO)))
    slope = None if a.slope is None else accumulate(np.add, a.slope)
    return v.make(flags, accumulate(np.logical_or, a.depends), [a], slope=slope)


def dot(a: Value, b: Value, dimensions: Any, shape: tuple[int, ...]) -> Value:
    (a_summed, b_summed), (a_batch, b_batch) = dimensions

    def left(array: np.ndarray) -> np.ndarray:
        return as_matrices(array, len(a.shape), a_batch, a_summed)

    def right(array: np.ndarray) -> np.ndarray:
        return as_matrices(array, len(b.shape), b_batch, b_summed)

    def contract(by_a: np.ndarray, by_b: np.ndarray) -> np.ndarray:
        """A matrix product in which one side has a last axis over the inputs, and the other of length 1."""
        product = np.einsum("bmki,bpkj->bmpij", left(by_a), right(by_b), optimize=True)
        return product.reshape(*shape, by_a.shape[-1] * by_b.shape[-1])

    a_flags, b_flags = left(a.flags)[:, :, None], right(b.flags)[:, None]
    if math.prod(shape) * a_flags.shape[-1] > _MAX_PRODUCTS:
        a_flags, b_flags = (np.bitwise_or.reduce(f, axis=-1, keepdims=True) for f in (a_flags, b_flags))
    flags = _reduce_sum_flags(_product_flags(a_flags, b_flags), (3,)).reshape(shape)

    def passes(factor: Value, other: Value) -> np.ndarray:
        nonzero = has(factor.flags, v.NEGATIVE | v.POSITIVE | v.SINGULAR) | other.may(v.SINGULAR)
        return nonzero[..., None].astype(np.float32)

    depends = (contract(a.depends.astype(np.float32), passes(b, a)) > 0) | (
        contract(passes(a, b), b.depends.astype(np.float32)) > 0
    )
    slope = None
    if a.known is not None and b.slope is not None:
        slope = contract(a.known[..., None], b.slope)
    elif b.known is not None and a.slope is not None:
        slope = contract(a.slope, b.known[..., None])
    couples = v.pairs(left(a.depends).any(axis=1), right(b.depends).any(axis=1))
    return v.make(flags, depends, [a, b], couples, slope)


def as_matrices(array: np.ndarray, rank: int, batch: Any, summed: Any) -> np.ndarray:
    """An operand of a dot product with axes (batch, free, summed), then any beyond its rank."""
    groups = (batch, [d for d in range(rank) if d not in (*batch, *summed)], summed)
    sizes = [math.prod(array.shape[d] for d in group) for group in groups]
    order = [d for group in groups for d in group]
    return array.transpose([*order, *range(rank, array.ndim)]).reshape(*sizes, *array.shape[rank:])


_LOW = v.NEGATIVE | v.ZERO


def _sum_flags(merged: Any, all_may_vanish: Any) -> Any:
    may_cancel = has(merged, v.NEGATIVE) & has(merged, v.POSITIVE)
    return merged & ~v.ZERO | when(all_may_vanish | may_cancel, v.ZERO)


def _reduce_sum_flags(flags: np.ndarray, axes: tuple[int, ...]) -> Any:
    return _sum_flags(np.bitwise_or.reduce(flags, axis=axes), has(flags, v.ZERO).all(axis=axes))


def _maximum_flags(some: Any, every: Any, one_is_positive: Any) -> Any:
    sign = some & v.POSITIVE | every & v.NEGATIVE | when(~one_is_positive, some & v.ZERO)
    return sign | some & ~v.ANY_SIGN | v.GENERAL | v.NOT_CONCAVE | v.ROUGH


def _product_flags(a: np.ndarray, b: np.ndarray) -> Any:
    both = a | b
    flipped = when(has(b, v.NEGATIVE), _mirror(a)) | when(has(a, v.NEGATIVE), _mirror(b))
    scaled = when(has(b, v.POSITIVE), a) | when(has(a, v.POSITIVE), b) | flipped
    same, opposite = has(a & b, v.POSITIVE | v.NEGATIVE), has(_mirror(a) & b, v.POSITIVE | v.NEGATIVE)
    sign = when(same, v.POSITIVE) | when(opposite, v.NEGATIVE) | both & v.ZERO
    bilinear = when(lacks(both, v.NOT_LOG_CONVEX), v.NOT_CONCAVE) | when(
        has(both, v.NOT_LOG_CONVEX), v.NO_CURVATURE
    )
    curvature = np.where(has(a & b, v.VARIES), bilinear, scaled & (v.NOT_CONVEX | v.NOT_CONCAVE))
    total = v.degree(a) + v.degree(b)
    degree = when(total > 0, v.VARIES) | when(total > 1, v.NONLINEAR) | when(total > 2, v.NONQUADRATIC)
    flags = sign | curvature | degree | both & (v.NO_FORM | v.ROUGH | v.SINGULAR)
    return flags & ~unless(same | opposite | has(both, v.SINGULAR), ~v.ZERO)


def _mirror(flags: Any) -> Any:
    """The sign and curvature of the negation."""
    signs = (flags & v.NEGATIVE) << 2 | (flags & v.POSITIVE) >> 2
    return signs | (flags & v.NOT_CONVEX) << 1 | (flags & v.NOT_CONCAVE) >> 1
