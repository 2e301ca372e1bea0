"""Array helpers that keep concrete data concrete, so that it can be checked even inside `jit`."""

import datetime
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .sizes import MAX_VERTICES, check_size

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

INFINITE = 1e20
_SHORT_SUM = 8

# A NumPy array where the numbers are known, and a tracer where they are not.
Numbers = Any


def precise(function: F) -> F:
    """Traces `function` with products at full precision, which a GPU would otherwise cut to 11 bits.

    It also promotes types by JAX's standard rules, whichever the caller has chosen.
    It belongs on whatever JAX may trace later than the call that needs it: rules, and compiled entry points.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return cast(F, call)


def is_concrete(*trees: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """NumPy for concrete data, which `jax.numpy` would turn into tracers inside `jit`."""
    return np if is_concrete(trees) else jnp


def _holds_clock_times(value: Any) -> bool:
    def is_clock_time(item: Any) -> bool:
        kind = getattr(getattr(item, "dtype", None), "kind", None)
        return kind in ("m", "M") or isinstance(item, datetime.date | datetime.timedelta)

    items = list(value.flat) if isinstance(value, np.ndarray) and value.dtype == object else value
    return any(map(is_clock_time, jax.tree.leaves(items)))


def unmasked(leaf: Any) -> Any:
    """A masked array with NaN for what it hides, which `np.array` would bring to light."""
    if not isinstance(leaf, np.ma.MaskedArray):
        return leaf
    if not np.ma.is_masked(leaf):
        return np.asarray(leaf)
    return np.where(np.ma.getmaskarray(leaf), np.nan, np.asarray(leaf))


def as_floats(value: Any, name: str, ndim: int | None = None) -> Numbers:
    """`value` as a float array; with `ndim`, padded with leading axes to exactly that rank."""
    try:
        shown = jax.tree.map(unmasked, value)
        array = np.array(shown) if is_concrete(shown) else jnp.asarray(shown)
        if array.dtype.kind in "cm" or not (array.dtype == bool or jnp.issubdtype(array.dtype, jnp.number)):
            raise TypeError(f"dtype {array.dtype}")
    except (TypeError, ValueError) as error:
        if _holds_clock_times(value):
            raise TypeError(
                f"`{name}` holds dates or durations, and the model has its own unit of time. Convert "
                "them to plain numbers, as in `(times - times[0]) / np.timedelta64(1, 's')`."
            ) from None
        raise TypeError(
            f"`{name}` must hold real numbers, but is {value!r}. Pass a number, an array or a regular list."
        ) from error
    if array.dtype not in (np.float32, np.float64):
        array = array.astype(float)
    if ndim is None:
        return array
    if array.ndim > ndim:
        kind = ("a single number", "a number or a vector", "a matrix")[ndim]
        raise ValueError(f"`{name}` has shape {array.shape}. Pass {kind}.")
    return array.reshape((1,) * (ndim - array.ndim) + array.shape)


def require(condition: Any, message: str) -> None:
    """Raise unless `condition` holds throughout. Traced data is left to the `valid` methods."""
    if is_concrete(condition) and not np.all(condition):
        raise ValueError(message)


def is_finite(bound: Numbers) -> Numbers:
    return abs(bound) < INFINITE


def all_finite(tree: Any) -> Array:
    floats = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, float) or eqx.is_inexact_array(leaf)]
    return jnp.stack([jnp.array(True), *(jnp.isfinite(leaf).all() for leaf in floats)]).all()


def negligible(like: Array) -> float:
    """The fraction below which a weight or a difference is the solver's noise."""
    return float(jnp.finfo(like.dtype).eps) ** (1 / 3)


def safe_norm(y: Float[Array, "*batch m"]) -> Float[Array, "*batch"]:
    """The Euclidean norm, with derivative zero at the origin."""
    square = jnp.sum(y * y, axis=-1)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def either(condition: Array, chosen: T, other: T) -> T:
    """`where` on pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def with_entry(integers: Array, index: Array | int, value: Array | int) -> Array:
    """`integers.at[index].set(value)`, without a scatter.

    XLA's CPU backend updates a scatter's operand in place even where the same buffer holds its indices, as it
    does when both are equal arrays of integers. So laxjax never scatters into integers.
    """
    return jnp.where(jnp.arange(len(integers)) == index % len(integers), value, integers)


def with_entries(vector: Array, indices: Sequence[int] | np.ndarray, values: Array) -> Array:
    """`vector.at[indices].set(values)` for indices that are known when tracing, as a gather."""
    if not len(indices):
        return vector
    source = np.arange(len(vector))
    source[np.asarray(indices)] = len(vector) + np.arange(len(indices))
    return jnp.concatenate([vector, values])[source]


def places_of(indices: np.ndarray, size: int) -> np.ndarray:
    """For each of `size` entries, its place among the `indices`, or -1."""
    places = np.full(size, -1)
    places[indices] = np.arange(len(indices))
    return places


def placed(values: Array, places: Numbers, vector: Array) -> Array:
    """As `with_entries`, with `places_of` the indices, which may be traced."""
    return jnp.where(places >= 0, values[places], vector)


def stacked(trees: Sequence[T]) -> T:
    """Trees of one form as one, along a new first axis."""
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)


def merged(tree: T) -> T:
    """With the first two axes of each array as one."""
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), tree)


def nan_aware_max(a: Array, axis: int | None = None) -> Array:
    """The maximum, or NaN if any entry is. XLA's CPU library drops NaN from the extrema of large arrays."""
    return jnp.where(jnp.isnan(a).any(axis), jnp.nan, a.max(axis))


def joined(parts: Sequence[Array], axis: int = 0) -> Array:
    """Concatenates without the empty parts.

    In jaxlib 0.10, an empty slice of a concatenation with an empty part can break every LAPACK call in the
    same program.
    """
    return jnp.concatenate([part for part in parts if part.shape[axis]] or parts[:1], axis)


def matrix_times(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, over any leading axes. XLA hands a sum to a library that is slow on short ones."""
    count = vector.shape[-1]
    if not 0 < count <= _SHORT_SUM:
        return (matrix * vector[..., None, :]).sum(-1)
    if matrix.ndim == 2 and 1 < len(matrix) <= _SHORT_SUM // count:
        # Row by row, or the transpose of each broadcast would be such a sum.
        return jnp.concatenate([matrix_times(row[None], vector) for row in matrix])
    return functools.reduce(jnp.add, (matrix[..., i] * vector[..., i : i + 1] for i in range(count)))


def cartesian(parts: Sequence[Numbers], limit: int = MAX_VERTICES) -> Numbers:
    """Every way to join one row of each part, the last part varying fastest."""
    total = 1
    for part in parts:
        total *= len(part)
    check_size("The number of points in the product", total, limit, "Use fewer factors or fewer points.")
    columns, stride = [], total
    for part in parts:
        stride //= len(part)
        columns.append(part[np.arange(total) // stride % len(part)])
    return namespace(parts).concatenate(columns, axis=1)


def point_count(points: Any, name: str) -> int | None:
    if points is None:
        return None
    if not isinstance(points, int | np.integer) or points < 2:
        raise ValueError(f"`{name}` is {points!r}. Pass a Python integer of at least 2, or None.")
    check_size(f"`{name}`", int(points), MAX_VERTICES, "Ask for fewer points.")
    return int(points)
