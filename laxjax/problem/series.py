"""Data with a row for each step."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Numbers, as_floats, is_concrete, require
from .tables import as_array


class PerStep(eqx.Module):
    """An entry of `params` with a row for each step, or for each node: a forecast, a tariff, a schedule.

    The problem's functions get only the present step's row. At the last node they get the last row. Unlike
    other parameters it may hold infinities.

    Args:
        values: An array, a list or a pandas column, whose first axis is time. Under `vmap` or
            `batched_params`, the axis of the batch comes before it.
    """

    values: Numbers

    def __init__(self, values: Any):
        values = jax.tree.map(as_array, values)
        numbers = as_floats(values, "PerStep.values")
        require(numbers.ndim > 0, "`PerStep.values` is one number. Pass a row for each step.")
        # Integers and booleans stay so, to serve as indices and conditions.
        given = as_array(np.array(values)) if is_concrete(values) else jnp.asarray(values)
        self.values = given if given.dtype.kind in "biu" else numbers


def is_series(node: Any) -> bool:
    return isinstance(node, PerStep)


def series_in(params: Any) -> dict[str, PerStep]:
    """Each `PerStep`, by a name for error messages."""
    leaves = jax.tree.leaves_with_path(params, is_leaf=is_series)
    return {f"params{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves if is_series(leaf)}


def check_lengths(params: Any, steps: int) -> None:
    for name, series in series_in(params).items():
        shape = np.shape(series.values)
        require(
            shape[:1] in ((steps,), (steps + 1,)),
            f"`{name}` is a PerStep of shape {shape}, and `times` has {steps} steps. Give it {steps} rows, "
            f"or {steps + 1} for the nodes. Only a Controller slides along a longer one. "
            "If each instance has a series of its own, mark it in `batched_params`.",
        )


def present_rows(params: Any, k: jax.Array) -> Any:
    """`params` as the functions of step `k` see it. Past the end of a series, its last row stands."""

    def row(leaf: Any) -> Any:
        if not is_series(leaf):
            return leaf
        return jax.lax.dynamic_index_in_dim(leaf.values, k, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(row, params, is_leaf=is_series)


def rows_from(params: Any, first: jax.Array, steps: int) -> Any:
    """Each series, cut to the nodes of a horizon that begins at its row `first`."""

    def window(leaf: Any) -> Any:
        if not is_series(leaf):
            return leaf
        return PerStep(jnp.take(leaf.values, first + jnp.arange(steps + 1), axis=0, mode="clip"))

    return jax.tree.map(window, params, is_leaf=is_series)
