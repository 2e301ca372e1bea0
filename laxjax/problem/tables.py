"""Reads pandas objects as arrays, without importing pandas."""

import sys
from typing import Any


def is_table(leaf: Any) -> bool:
    """Whether `leaf` is a Series, a DataFrame or an Index. None can exist unless pandas has been imported."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame | pandas.Index)


def as_array(leaf: Any) -> Any:
    """A copy of the numbers in a table, with NaN for those that are missing. All else is left as it is."""
    if not is_table(leaf):
        return leaf
    dtypes = leaf.dtypes if leaf.ndim == 2 else [leaf.dtype]
    if not all(dtype.kind in "biufc" for dtype in dtypes):
        return leaf
    array = leaf.to_numpy(copy=True)
    # Columns that mix booleans with numbers, or that may hold pandas' own missing value, come as objects.
    return leaf.astype(float).to_numpy(copy=True) if array.dtype == object else array
