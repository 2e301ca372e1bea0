"""One solve at a time: cold beside PIQP, and warm along a closed loop."""

from collections.abc import Callable

import jax
import numpy as np
from harness.cases import GEAR, MASSES, Case
from harness.compiled import compiled
from harness.ours import problem_of
from harness.page import Run, duration, ratio, table, worst
from harness.processes import measure, peak_memory
from harness.timing import Timing, best_time, errors
from peers.models import model_of
from peers.reference import reference, solved
from peers.tuning import MOST_STATES

import laxjax as lj
from laxjax.closed_loop import _shifted, _stored

from .throughput import best_of

PACKAGES = ("piqp",)


def _closed_loop(case: Case, solve: Callable, steps: int) -> list[tuple[np.ndarray, lj.Solution]]:
    """Each state reached, with the warm start that a `Controller` would make for it."""
    shift = jax.jit(lambda solution: _shifted(_stored(solution), solution.times))
    x, limits, visited = np.asarray(lj.problems.initial_state(case.name), float), model_of(case).limits, []
    for disturbance in np.random.default_rng(0).uniform(0.9, 1.1, (steps, len(x))):
        solution = solve(x)
        x = np.clip(x + disturbance * (np.asarray(solution.states)[1] - x), -limits, limits)
        visited.append((x, shift(solution)))
    return visited


def _one_by_one(solve: Callable, setup: float, calls: list[tuple]) -> tuple[Timing, float]:
    """The mean time of a call that is waited for, and the mean number of iterations."""
    calls = jax.device_put(calls)
    results, seconds = best_time(lambda: [jax.block_until_ready(solve(*call)) for call in calls])
    values = np.array([solution.value if solution.ok else np.nan for solution in results])
    iterations = np.mean([solution.iterations for solution in results])
    return Timing(setup, seconds / len(calls), values, peak_memory()), iterations


def single_solves(case: Case, count: int, steps: int) -> tuple[np.ndarray, dict[str, tuple[Timing, float]]]:
    """The closed loop's states, and timings on the benchmark's states and on those."""
    problem, x0s = problem_of(case), case.states(count)

    def solve(x0: jax.Array, warm: lj.Solution | None = None) -> lj.Solution:
        return lj.solve(problem, x0, warm_start=warm)

    cold = compiled(solve, x0s[0])
    visited = _closed_loop(case, cold[0], steps)
    return np.array([x for x, _ in visited]), {
        "random": _one_by_one(*cold, [(x0,) for x0 in x0s]),
        "cold": _one_by_one(*cold, [(x,) for x, _ in visited]),
        "warm": _one_by_one(*compiled(solve, *visited[0]), visited),
    }


def report(run: Run) -> str:
    count, steps, single, loop = run.count(MOST_STATES), run.count(40), [], []
    for case in (GEAR, MASSES):
        states, found = measure(single_solves, case, count, steps)
        own = found["random"][0]
        for name, timing in (("laxjax", own), ("PIQP", best_of("PIQP", case, run)[0])):
            times = duration(timing.setup), duration(timing.each), ratio(timing.each / own.each)
            single.append((case, name, *times, worst(errors(timing.values, reference(case, count).values))))
        exact = solved(case, states).values
        for start in ("cold", "warm"):
            timing, iterations = found[start]
            times = duration(timing.setup), duration(timing.each), ratio(found["cold"][0].each / timing.each)
            loop.append((case, start, *times, f"{iterations:.1f}", worst(errors(timing.values, exact))))
    return "\n\n".join(
        [
            f"The mean over {count} states, on one core:",
            table(("Problem", "Solver", "Compile or set-up", "Per solve", "÷ laxjax", "Error"), single),
            f"The mean over {steps} steps of a closed loop, on one core:",
            table(("Problem", "Start", "Compile", "Per solve", "Speed-up", "Iterations", "Error"), loop),
        ]
    )
