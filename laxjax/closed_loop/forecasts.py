"""Slides the horizon along data that is longer than it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.arrays import Numbers, require
from ..problem.series import is_series, rows_from, series_in


def require_even(grid: Numbers, name: str) -> None:
    lengths = grid[1:] - grid[:-1]
    require(
        abs(lengths - lengths[0]) <= 1e-3 * lengths[0],
        f"`{name}` cannot slide, since the steps of `times` differ in length. Call `step` with a row for "
        "each step of the horizon.",
    )


def forecast_at(params: Any, grid: Numbers, time: Array) -> tuple[Any, Array]:
    """`params` with the series that are longer than the horizon slid on to `time`, and whether those last."""
    steps, lasts = len(grid) - 1, jnp.array(True)
    row = jnp.round((time - grid[0]) / (grid[1] - grid[0]))
    longer = {name: item for name, item in series_in(params).items() if len(item.values) > steps + 1}
    for name, series in longer.items():
        require_even(grid, name)
        lasts = lasts & (row >= 0) & (row + steps <= len(series.values))

    def slid(leaf: Any) -> Any:
        if not any(leaf is item for item in longer.values()):
            return leaf
        return rows_from(leaf, jnp.clip(row, 0, len(leaf.values)).astype(jnp.int32), steps)

    return jax.tree.map(slid, params, is_leaf=is_series) if longer else params, lasts
