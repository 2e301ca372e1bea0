"""What ten times the steps, the vertices or the batch costs, and what one infeasible state costs."""

import jax
import numpy as np
from harness import ours
from harness.cases import GEAR, LONG_GEAR, MASSES
from harness.compiled import compiled
from harness.page import Run, duration, megabytes, ratio, table, worst
from harness.processes import measure
from harness.timing import errors, timed
from peers.reference import reference

import laxjax as lj

PACKAGES = ()
# Within the bounds, but the inner masses are fast enough to drag the outer ones past theirs several steps on.
_DOOMED = np.array([0, 0, 0, 0, 0, 3.0, 3.0, 0])


def one_infeasible(count: int) -> tuple[float, float, float]:
    """The time of a batch, its time with one state replaced, and that state's value."""
    problem, clean = ours.problem_of(MASSES), MASSES.states(count)
    spoilt = clean.copy()
    spoilt[count // 2] = _DOOMED
    run = compiled(jax.vmap(lambda x0: lj.value(problem, x0)), clean)[0]

    def seconds(x0s: np.ndarray) -> float:
        return timed(lambda: run(x0s).block_until_ready())[1]

    # In turns, so that a drift in the machine's speed reaches both.
    without, with_one = np.min([(seconds(clean), seconds(spoilt)) for _ in range(4)], axis=0)
    return without, with_one, float(run(spoilt)[count // 2])


def report(run: Run) -> str:
    count, rows = run.count(64), []
    base = measure(ours.vmapped, GEAR, count)
    for name, case, size in (
        (f"K = 100, 4 vertices, {count} states", GEAR, count),
        ("K = 1,000", LONG_GEAR, count),
        ("40 vertices", GEAR._replace(gears=20), count),
        (f"{10 * count} states", GEAR, 10 * count),
    ):
        timing = measure(ours.vmapped, case, size)
        seconds = timing.each * size
        time = duration(seconds), ratio(seconds / (base.each * count))
        memory = megabytes(timing.buffers), ratio(timing.buffers / base.buffers), megabytes(timing.peak)
        rows.append((name, *time, *memory, worst(errors(timing.values, reference(case, size).values))))
    without, with_one, value = measure(one_infeasible, run.count(1024))
    verdict = "certified infeasible" if value == np.inf else f"**not certified: its value is {value}**"
    return "\n\n".join(
        [
            table(("gear, one core", "Time", "Growth", "Buffers", "Growth", "Peak memory", "Error"), rows),
            f"{run.count(1024):,} states of masses take {duration(without)}. With an infeasible one among "
            f"them they take {duration(with_one)} ({with_one / without - 1:+.1%}), and it is {verdict}.",
        ]
    )
