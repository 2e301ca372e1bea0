"""Fleets of heat pumps of every size, beside HiGHS on the whole problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import fleets
import numpy as np
from harness.page import Run, duration, megabytes, ratio, table
from harness.processes import measure, peak_memory
from harness.timing import timed

from laxjax.backend.executables.waiting import working_time

PACKAGES = ("scipy",)
SIZES = (10, 100, 1000, 10_000, 100_000)
# The seconds that HiGHS gets, and the largest fleets that it is given: relaxed, and mixed-integer.
LIMIT, LARGEST_RELAXED, LARGEST_INTEGER = 30, 10_000, 100


class Timed(NamedTuple):
    compiling: float
    running: float
    value: float
    bound: float


def _timed(call: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, and the seconds spent compiling and otherwise."""
    (result, running), whole = timed(lambda: timed(call, working_time))
    return result, whole - running, running


def ours(count: int, steps: int) -> tuple[Timed, Timed, int]:
    """The solve, the plan, and the peak memory. The plan is checked by a simulation in NumPy."""
    devices = fleets.heat_pumps(count, steps)
    fleet, arguments = devices.fleet(), devices.arguments()
    value, *solving = _timed(lambda: float(fleet.solve(**arguments).value))
    plan, *planning = _timed(lambda: fleet.plan(**arguments))
    cost, total, miss = devices.simulated(plan.members.controls)
    cost = cost if plan.feasible and miss < 1e-5 and total.max() <= devices.upper else np.inf
    return Timed(*solving, value, value), Timed(*planning, cost, float(plan.lower_bound)), peak_memory()


def relaxed(count: int, steps: int) -> tuple[float, float]:
    devices = fleets.heat_pumps(count, steps)
    return timed(lambda: fleets.relaxed_by_highs(devices, LIMIT))


def integer(count: int, steps: int) -> tuple[tuple[float, float], float]:
    devices = fleets.heat_pumps(count, steps)
    return timed(lambda: fleets.planned_by_highs(devices, LIMIT, gap=0.01))


def _plan_and_gap(cost: float, bound: float) -> tuple[str, str]:
    return (f"{cost:,.2f}", f"{cost / bound - 1:.2%}") if np.isfinite(cost) else ("no plan", "")


def report(run: Run) -> str:
    steps, solves, plans = 12 if run.quick else 48, [], []
    for count in SIZES[:1] if run.quick else SIZES:
        solve, plan, peak = measure(ours, count, steps)
        peer = ("not tried", "", "")
        if count <= LARGEST_RELAXED:
            value, seconds = measure(relaxed, count, steps)
            solved = (
                duration(seconds),
                ratio(seconds / solve.running),
                f"{abs(solve.value / value - 1):.1e}",
            )
            peer = solved if np.isfinite(value) else (f"not solved in {LIMIT} s", "", "")
        solves.append((f"{count:,}", duration(solve.compiling), duration(solve.running), *peer))

        peer = ("not tried", "", "")
        if count <= LARGEST_INTEGER:
            found, seconds = measure(integer, count, steps)
            peer = (duration(seconds), *_plan_and_gap(*found))
        times = (duration(plan.compiling), duration(plan.running))
        plans.append((f"{count:,}", *times, *_plan_and_gap(plan.value, plan.bound), megabytes(peak), *peer))
    relaxation = table(("Members", "Compile", "`Fleet.solve`", "HiGHS", "÷ laxjax", "Difference"), solves)
    header = (
        "Members",
        "Compile",
        "`Fleet.plan`",
        "Cost",
        "Gap",
        "Peak memory",
        "HiGHS",
        "Its cost",
        "Its gap",
    )
    return f"{relaxation}\n\n{table(header, plans)}"
