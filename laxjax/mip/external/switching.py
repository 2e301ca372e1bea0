"""The limits on switching, as rows. Those of the least runs are Rajan and Takriti's, as in `cuts.py`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .sparse import Affine, Builder
from .weights import Weights


def _since(firsts: np.ndarray) -> Any:
    """The matrix whose row `k` sums the steps from `firsts[k]` up to `k`."""
    counts = np.maximum(np.arange(len(firsts)) + 1 - firsts, 0)
    rows = np.repeat(np.arange(len(firsts)), counts)
    back = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    return sp.csr_array((np.ones(len(rows)), (rows, rows - back)), (len(firsts),) * 2)


def _earlier(values: Affine, first: float) -> Affine:
    return Affine.joined([Affine.constant(first), values.rows(slice(-1))])


def _limit_dwell(builder: Builder, limits: Any, weights: Weights, index: int) -> None:
    dwells, runs, times = limits.dwells, limits.first.runs, limits.times
    steps, name, was_on = np.arange(len(times) - 1), f"dwell{index}", bool(runs.on[index])
    is_bound = was_on & (times[:-1] < runs.earliest[index])
    on = Affine.of(builder.variables(f"{name}_on", steps, is_bound, 1, is_binary=True))
    covered = weights.in_modes(dwells.groups[index], dwells.covered[index])
    builder.require(f"{name}_is_on", steps, on.minus(covered), 0, 0)

    # v_k >= y_k - y_{k-1},  v_k <= 1 - y_{k-1},  Σ_j v_j <= y_k over the starts that bind at k
    starts, before = Affine.of(builder.variables(f"{name}_start", steps, 0, 1)), _earlier(on, was_on)
    builder.require(f"{name}_starts", steps, starts.minus(on.minus(before)), lower=0)
    builder.require(
        f"{name}_was_off", steps, Affine.constant(steps >= 0).minus(before).minus(starts), lower=0
    )
    binding = np.searchsorted(times[:-1] + dwells.at_least[index], times[:-1], side="right")
    builder.require(
        f"{name}_lasts", steps, on.minus(starts.mapped(_since(np.minimum(binding, steps)))), lower=0
    )

    if np.isfinite(dwells.at_most[index]):
        # y_k <= Σ_j v_j over the starts whose runs may last through k, the run before the horizon among them
        young = np.searchsorted(times[:-1] + dwells.at_most[index], times[1:], side="left")
        carried = was_on & (times[1:] <= runs.latest[index])
        builder.require(f"{name}_ends", steps, starts.mapped(_since(young), 1.0 * carried).minus(on), lower=0)
    if dwells.max_starts is not None and np.isfinite(most := dwells.max_starts[index]):
        builder.require(f"{name}_count", 0, starts.mapped(np.ones((1, len(steps)))), upper=most)


def _limit_switches(builder: Builder, limits: Any, weights: Weights) -> None:
    times, steps = limits.times[:-1], np.arange(len(limits.times) - 1)
    is_free = (
        np.ones(len(steps)) if limits.min_dwell is None else times >= limits.first.since + limits.min_dwell
    )
    switches = Affine.of(builder.variables("switch", steps, 0, is_free))
    for group, stated in enumerate(limits.stated):
        for mode in np.unique(stated[weights.modes[weights.groups == group]]):
            share = weights.in_modes(group, stated == mode)
            # With no mode before the horizon, any is entered for nothing.
            before = _earlier(share, not limits.resumed or stated[limits.first.mode[group]] == mode)
            builder.require(f"enters{group}_{mode}", steps, switches.minus(share.minus(before)), lower=0)
    if limits.min_dwell is not None:
        recent = np.minimum(np.searchsorted(times + limits.min_dwell, times, side="right"), steps)
        builder.require("min_dwell", steps, switches.mapped(_since(recent)), upper=1)
    if limits.max_switches is not None and np.isfinite(limits.max_switches):
        builder.require(
            "max_switches", 0, switches.mapped(np.ones((1, len(steps)))), upper=limits.max_switches
        )


def limit_switching(builder: Builder, limits: Any, weights: Weights) -> None:
    """`limits` is a `Limits` of NumPy's arrays."""
    for index in range(0 if limits.dwells is None else len(limits.dwells.groups)):
        _limit_dwell(builder, limits, weights, index)
    if limits.limits_switches:
        _limit_switches(builder, limits, weights)
