"""One solve at a time: cold beside PIQP, and warm along a closed loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness.cases import GEAR, MASSES, Case
from harness.compiled import compiled
from harness.ours import problem_of
from harness.page import Run, duration, ratio, table, worst
from harness.processes import measure, peak_memory
from harness.timing import Timing, best_time, errors
from peers.reference import reference, solved
from peers.tuning import MOST_STATES

import laxjax as lj

from .throughput import best_of

PACKAGES = ("piqp",)


def _closed_loop(problem: lj.Problem, x: np.ndarray, steps: int) -> list[tuple[jax.Array, lj.Solution]]:
    """Each state that a `Controller` reaches, with the shifted warm start that it would use there."""
    controller = lj.Controller(problem)
    memory = compiled(controller.start, x, optimise=False)[0](x)
    step, visited = compiled(controller.step, memory, x, optimise=False)[0], []
    for _ in range(steps):
        memory, decision = step(memory, x)
        x = decision.plan.states[1]
        visited.append((x, memory.warm_start))
    return visited


def _one_by_one(solve: Callable, setup: float, calls: list[tuple]) -> tuple[Timing, float]:
    """The mean time of a call that is waited for, and the mean number of iterations."""
    calls = jax.device_put(calls)
    results, seconds = best_time(lambda: [jax.block_until_ready(solve(*call)) for call in calls])
    values, iterations, _ = map(np.array, zip(*jax.device_get(results), strict=True))
    return Timing(setup, seconds / len(calls), values, peak_memory()), iterations.mean()


def single_solves(case: Case, count: int, steps: int) -> tuple[np.ndarray, dict[str, tuple[Timing, float]]]:
    """The closed loop's states, and timings on the benchmark's states and on those."""
    problem, x0s = problem_of(case), case.states(count)

    def solve(x0: jax.Array, warm: lj.Solution | None = None) -> Any:
        solution = lj.solve(problem, x0, warm_start=warm)
        return jnp.where(solution.ok, solution.value, np.nan), solution.iterations, solution.weights

    cold = compiled(solve, x0s[0])
    visited = _closed_loop(problem, np.asarray(lj.problems.initial_state(case.name), float), steps)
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
