"""What ten times the steps, the vertices or the batch costs, and what one infeasible state costs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from harness import ours
from harness.cases import GEAR, LONG_GEAR, MASSES, Case
from harness.compiled import buffer_bytes, compiled
from harness.page import Run, duration, megabytes, ratio, table, worst
from harness.processes import measure
from harness.timing import errors, in_turns
from peers.reference import reference

import laxjax as lj

PACKAGES = ()
# Within the bounds, but the inner masses are fast enough to drag the outer ones past theirs several steps on.
_DOOMED = np.array([0, 0, 0, 0, 0, 3.0, 3.0, 0])


def _batch(case: Case, x0s: np.ndarray) -> Any:
    problem = ours.problem_of(case)
    return compiled(jax.vmap(lambda x0: lj.value(problem, x0)), x0s)[0]


def _waiting(run: Callable, x0s: np.ndarray) -> Callable[[], object]:
    return lambda: run(x0s).block_until_ready()


def one_infeasible(count: int) -> tuple[float, float, float]:
    """The time of a batch, its time with one state replaced, and that state's value."""
    clean = MASSES.states(count)
    spoilt = clean.copy()
    spoilt[count // 2] = _DOOMED
    run = _batch(MASSES, clean)
    return *in_turns([_waiting(run, clean), _waiting(run, spoilt)], 8), float(run(spoilt)[count // 2])


def growth(sizes: list[tuple[Case, int]]) -> list[tuple[float, int, np.ndarray]]:
    """The time, the bytes of the buffers and the values of each batch."""
    batches = [(_batch(case, case.states(count)), case.states(count)) for case, count in sizes]
    times = in_turns([_waiting(*batch) for batch in batches], 12)
    return [
        (t, buffer_bytes(run), np.asarray(run(x0s))) for t, (run, x0s) in zip(times, batches, strict=True)
    ]


def report(run: Run) -> str:
    count, rows = run.count(64), []
    sizes = {
        f"K = 100, 4 vertices, {count} states": (GEAR, count),
        "K = 1,000": (LONG_GEAR, count),
        "40 vertices": (GEAR._replace(gears=20), count),
        f"{10 * count} states": (GEAR, 10 * count),
    }
    found = measure(growth, list(sizes.values()))
    for (name, size), (seconds, buffers, values) in zip(sizes.items(), found, strict=True):
        time = duration(seconds), ratio(seconds / found[0][0])
        memory = megabytes(buffers), ratio(buffers / found[0][1])
        rows.append((name, *time, *memory, worst(errors(values, reference(*size).values))))
    without, with_one, value = measure(one_infeasible, run.count(1024))
    verdict = "certified infeasible" if value == np.inf else f"**not certified: its value is {value}**"
    return "\n\n".join(
        [
            table(("gear, one core", "Time", "Growth", "Buffers", "Growth", "Error"), rows),
            f"{run.count(1024):,} states of masses take {duration(without)}. With an infeasible one among "
            f"them they take {duration(with_one)} ({with_one / without - 1:+.1%}), and it is {verdict}.",
        ]
    )
