"""What ten times the steps, the vertices or the batch costs, and what one infeasible state costs."""

import functools
from collections.abc import Callable

import numpy as np
from harness import ours
from harness.cases import GEAR, LONG_GEAR, MASSES, Case
from harness.compiled import time_batches
from harness.page import Run, duration, megabytes, ratio, table, worst
from harness.processes import measure
from harness.timing import Timing, errors
from peers.reference import reference

import laxjax as lj

PACKAGES = ()
# Within the bounds, but the inner masses are fast enough to drag the outer ones past theirs several steps on.
_DOOMED = np.array([0, 0, 0, 0, 0, 3.0, 3.0, 0])


def _value(case: Case) -> Callable:
    return functools.partial(lj.value, ours.problem_of(case))


def one_infeasible(count: int) -> tuple[float, float, float]:
    """The time of a batch, its time with one state replaced, and that state's value."""
    clean = MASSES.states(count)
    spoilt = clean.copy()
    spoilt[count // 2] = _DOOMED
    without, with_one = time_batches([(_value(MASSES), clean), (_value(MASSES), spoilt)])
    return without.each * count, with_one.each * count, float(with_one.values[count // 2])


def growth(sizes: list[tuple[Case, int]]) -> list[Timing]:
    return time_batches([(_value(case), case.states(count)) for case, count in sizes])


def report(run: Run) -> str:
    count, rows = run.count(64), []
    sizes = {
        f"K = 100, 4 vertices, {count} states": (GEAR, count),
        "K = 1,000": (LONG_GEAR, count),
        "40 vertices": (GEAR._replace(gears=20), count),
        f"{10 * count} states": (GEAR, 10 * count),
    }
    found = measure(growth, list(sizes.values()))
    for (name, (case, size)), timing in zip(sizes.items(), found, strict=True):
        time = duration(timing.each * size), ratio(timing.each * size / (found[0].each * count))
        memory = megabytes(timing.buffers), ratio(timing.buffers / found[0].buffers)
        rows.append((name, *time, *memory, worst(errors(timing.values, reference(case, size).values))))
    without, with_one, value = measure(one_infeasible, run.count(1024))
    verdict = "certified infeasible" if value == np.inf else f"**not certified: its value is {value}**"
    return "\n\n".join(
        [
            table(("gear, one core", "Time", "Growth", "Buffers", "Growth", "Error"), rows),
            f"{run.count(1024):,} states of masses take {duration(without)}. With an infeasible one among "
            f"them they take {duration(with_one)} ({with_one / without - 1:+.1%}), and it is {verdict}.",
        ]
    )
