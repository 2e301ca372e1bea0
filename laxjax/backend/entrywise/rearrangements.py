"""Operations that only move entries. Each is run on the entries' serial numbers, to see where they go."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .entries import Entry, Equation, Value, arranged, entries, gathered, is_known

# How many operands hold the data, where the rest are indices.
_DATA = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}


def _broadcast(a: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> list[np.ndarray]:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    in_order = a.transpose(np.argsort(broadcast_dimensions))
    return [np.broadcast_to(np.expand_dims(in_order, added), shape)]


def _slice(
    a: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: tuple | None
) -> list[np.ndarray]:
    return [a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]]


def _reshape(a: np.ndarray, *, new_sizes: tuple, dimensions: tuple | None, **_: Any) -> list[np.ndarray]:
    return [(a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)]


# JAX could run these too, but would compile each of them for each shape.
_IN_NUMPY: dict[str, Callable[..., list[np.ndarray]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: [np.concatenate(parts, dimension)],
    "copy": lambda a: [a],
    "reshape": _reshape,
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: [a.squeeze(dimensions)],
    "stack": lambda *parts, axis: [np.stack(parts, axis)],
    "stop_gradient": lambda a: [a],
    "transpose": lambda a, permutation: [a.transpose(permutation)],
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
}
_IN_JAX = {"pad", "rev", "tile", *_DATA}


def rearranged(equation: Equation, operands: list[Value]) -> list[Value] | None:
    """None if the operation does more than move entries, or if where they go is not known when tracing."""
    name, params = equation.primitive.name, equation.params
    count = _DATA.get(name, len(operands))
    if not ((name in _IN_NUMPY or name in _IN_JAX) and all(map(is_known, operands[count:]))):
        return None
    pool: list[Entry] = []
    numbered = []
    for part in map(entries, operands[:count]):
        numbered.append(np.arange(len(pool), len(pool) + part.size, dtype=np.int32).reshape(part.shape))
        pool.extend(part.flat)
    if name in _IN_NUMPY:
        places = _IN_NUMPY[name](*numbered, **params)
    else:
        typed = zip(operands[count:], equation.invars[count:], strict=True)
        indices = [gathered(value, var.aval.dtype)[0, 0] for value, var in typed]
        params = params | {"fill_value": -1} if name == "gather" else params
        with jax.core.eval_context():
            places = [np.asarray(equation.primitive.bind(*numbered, *indices, **params))]
        if (places[0] < 0).any():
            return None
    return [arranged((pool[i] for i in own.flat), own.shape) for own in places]
