"""The Hopf-Lax problem as the dimension grows, beside a grid method."""

import numpy as np
from harness.compiled import time_batch
from harness.page import Run, duration, megabytes, table, worst
from harness.processes import measure
from harness.timing import Timing, errors
from peers.hj import on_grid

import laxjax as lj

PACKAGES = ("hj_reachability",)
# For each dimension, the nodes along an axis of the grid, if one fits.
_GRIDS = {2: 101, 3: 41, 4: 21, 16: None, 64: None}


def pointwise(x0s: np.ndarray) -> Timing:
    return time_batch(lambda x0: lj.value(lj.problems.hopf_lax(len(x0)), x0), x0s)


def report(run: Run) -> str:
    rows = []
    for n, points in ({2: 21, 16: None} if run.quick else _GRIDS).items():
        x0s = np.random.default_rng(0).uniform(-2, 2, (run.count(256) if points else 16, n))
        exact = (np.maximum(np.abs(x0s) - 1, 0) ** 2).sum(1) / 2
        timings = {"laxjax": measure(pointwise, x0s)}
        if points:
            timings[f"hj_reachability, {points}^{n} nodes"] = measure(on_grid, x0s, points)
        for name, timing in timings.items():
            times = duration(timing.setup), duration(timing.each * len(x0s))
            rows.append(
                (n, name, len(x0s), *times, worst(errors(timing.values, exact)), megabytes(timing.peak))
            )
    return table(("n", "Solver, one core", "States", "Compile", "Time for all", "Error", "Peak memory"), rows)
