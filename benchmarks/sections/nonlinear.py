"""Perturbed fishing states beside IPOPT."""

from harness import ours
from harness.cases import FISHING
from harness.page import Run, duration, megabytes, ratio, table, worst
from harness.processes import measure
from harness.timing import errors
from peers.ipopt import time_fishing

PACKAGES = ("casadi",)


def report(run: Run) -> str:
    case, count = FISHING._replace(steps=30) if run.quick else FISHING, run.count(256)
    own, (ipopt, tol, tight) = measure(ours.vmapped, case, count), measure(time_fishing, case, count)
    rows = []
    for name, timing in (("laxjax", own), (f"IPOPT, tolerance {tol:.0e}", ipopt)):
        times = duration(timing.setup), duration(timing.each), ratio(timing.each / own.each)
        rows.append(
            (name, len(timing.values), *times, worst(errors(timing.values, tight)), megabytes(timing.peak))
        )
    header = "Solver", "States", "Compile or set-up", "Per solve", "÷ laxjax"
    agree = errors(own.values, ipopt.values) <= 1e-5
    return "\n\n".join(
        [
            f"{case}, on one core:",
            table((*header, f"Error, first {len(tight)} states", "Peak memory"), rows),
            f"The two agree to 1e-5 on {agree.sum()} of {len(agree)} states ({agree.mean():.1%}).",
        ]
    )
