"""The two forms of a small array that varies over a grid of directions and points."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arrays import is_concrete

#: A larger array stays whole.
MOST_ENTRIES = 200

#: A NumPy scalar where it is known when tracing. Otherwise an array over the grid, or one that broadcasts.
Entry = Any
#: Of a jaxpr. JAX does not declare that its variables have shapes.
Equation = Any


class Unsuited(Exception):
    """The function is better left to `vmap`."""


class Whole:
    """One array, which leads with the grid's two axes."""

    def __init__(self, array: Array):
        self.array = array

    @functools.cached_property
    def entries(self) -> np.ndarray:
        grid, shape = self.array.shape[:2], self.array.shape[2:]
        flat = self.array.reshape(*grid, math.prod(shape))
        return arranged((lax.index_in_dim(flat, i, 2, keepdims=False) for i in range(flat.shape[2])), shape)


#: The NumPy array holds an `Entry` in each place.
Value = Whole | np.ndarray


def arranged(items: Iterable[Entry], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object).reshape(shape)


def constant(value: Any) -> Value:
    """What is the same over the whole grid."""
    if is_concrete(value) and np.size(value) <= MOST_ENTRIES:
        return arranged(np.asarray(value).flat, np.shape(value))
    return Whole(jnp.asarray(value)[None, None])


def entries(value: Value) -> np.ndarray:
    return value.entries if isinstance(value, Whole) else value


def is_number(entry: Entry) -> bool:
    return isinstance(entry, np.generic)


def is_known(value: Value) -> bool:
    return not isinstance(value, Whole) and all(map(is_number, value.flat))


def on_common_grid(items: Sequence[Entry]) -> list[Array]:
    grid = np.broadcast_shapes((1, 1), *map(np.shape, items))
    return [a if np.shape(a) == grid else lax.broadcast_in_dim(a, grid, range(np.ndim(a))) for a in items]


def gathered(value: Value, dtype: Any) -> Any:
    """The value as one array, which leads with the grid's two axes."""
    if isinstance(value, Whole):
        return value.array
    if is_known(value):
        return value.astype(dtype)[None, None]
    stacked = jnp.stack(on_common_grid(list(value.flat)))
    return jnp.moveaxis(stacked, 0, -1).reshape(*stacked.shape[1:], *value.shape)
