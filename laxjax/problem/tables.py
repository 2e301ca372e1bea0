"""Reads the user's data as plain arrays: pandas objects, without importing pandas, and NumPy's own kinds."""

import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..backend.arrays import require, unmasked
from .labels import Label


def is_table(leaf: Any) -> bool:
    """Whether `leaf` is a Series, a DataFrame or an Index. None can exist unless pandas has been imported."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame | pandas.Index)


def _without_labels(table: Any) -> Any:
    dtypes = table.dtypes if table.ndim == 2 else [table.dtype]
    if not all(dtype.kind in "biufc" for dtype in dtypes):
        return table
    array = table.to_numpy(copy=True)
    # Columns that mix booleans with numbers, or that may hold pandas' own missing value, come as objects.
    return table.astype(float).to_numpy(copy=True) if array.dtype == object else array


def _would_wrap(leaf: Any) -> bool:
    """Whether JAX would narrow these integers to a type that cannot hold them."""
    if not (isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu" and leaf.size):
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
    return bool(leaf.min() < limits.min or leaf.max() > limits.max)


def as_array(leaf: Any) -> Any:
    """A table's numbers, NaN for those that are missing or masked, and floats for integers that would wrap.

    All else is left as it is.
    """
    leaf = _without_labels(leaf) if is_table(leaf) else unmasked(leaf)
    return leaf.astype(np.float64) if _would_wrap(leaf) else leaf


def by_name(value: Any, labels: Sequence[Label], argument: str) -> Any:
    """A Series or a DataFrame that bears the components' names, in their order. Others go by position."""
    if not (labels and is_table(value) and hasattr(value, "axes")):
        return value
    given = list(value.axes[-1])
    matches = [[own for own in given if own in (label.name, str(label))] for label in labels]
    in_place = all(match in ([], given[index : index + 1]) for index, match in enumerate(matches))
    if in_place:
        return value
    require(
        len(given) == len(labels) and all(len(match) == 1 for match in matches),
        f"`{argument}` is labelled {given}, and the components are {[label.name for label in labels]}. "
        "Label each of them once, or pass `.to_numpy()` to go by position.",
    )
    return value[[match[0] for match in matches]]
