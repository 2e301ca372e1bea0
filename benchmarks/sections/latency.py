"""One solve at a time: cold beside PIQP and HPIPM, and warm along a closed loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from harness.cases import GEAR, MASSES, Case
from harness.compiled import compiled
from harness.ours import problem_of
from harness.page import Run, duration, ratio, speed, table, worst
from harness.processes import measure, peak_memory
from harness.timing import Timing, best_time, errors, in_turns
from peers.models import model_of
from peers.reference import reference, solved
from peers.tuning import MOST_STATES

import laxjax as lj
from laxjax.closed_loop.memory import shifted, stored

from .throughput import best_of, label

PACKAGES = ("piqp", "casadi")
_PEERS = {GEAR: ("PIQP, presolved", "HPIPM, presolved"), MASSES: ("PIQP", "HPIPM")}
_LOOP_HEADER = (
    "Problem",
    "Start",
    "Compile",
    "Per call",
    "Speed-up",
    "In a scan",
    "Speed-up",
    "Iterations",
    "Error",
)


def _closed_loop(case: Case, solve: Callable, steps: int) -> list[tuple[np.ndarray, lj.Solution]]:
    """Each state reached, with the warm start that a `Controller` would make for it."""
    shift = jax.jit(lambda solution: shifted(stored(solution), solution.times))
    x, limits, visited = np.asarray(lj.problems.initial_state(case.name), float), model_of(case).limits, []
    for disturbance in np.random.default_rng(0).uniform(0.9, 1.1, (steps, len(x))):
        solution = solve(x)
        x = np.clip(x + disturbance * (np.asarray(solution.states)[1] - x), -limits, limits)
        visited.append((x, shift(solution)))
    return visited


class Loop(NamedTuple):
    """One kind of start over the states of a closed loop. The times are means, in seconds."""

    setup: float
    called: float
    scanned: float
    iterations: float
    values: np.ndarray


def _one_by_one(solve: Callable, calls: list[tuple]) -> Callable[[], None]:
    calls = jax.device_put(calls)

    def run() -> None:
        for call in calls:
            jax.block_until_ready(solve(*call))

    return run


def _values(solutions: list[lj.Solution]) -> np.ndarray:
    return np.array([solution.value if solution.ok else np.nan for solution in solutions])


def single_solves(case: Case, count: int, steps: int) -> tuple[Timing, np.ndarray, dict[str, Loop]]:
    """The timing on the benchmark's states, the states of a closed loop, and the timings on those."""
    problem, x0s = problem_of(case), case.states(count)

    def solve(x0: jax.Array, warm: lj.Solution | None = None) -> lj.Solution:
        return lj.solve(problem, x0, warm_start=warm)

    def scanned(calls: list[tuple]) -> Callable[[], object]:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *calls)
        return lambda: jax.block_until_ready(scan(stacked))

    scan, cold = jax.jit(lambda calls: jax.lax.map(lambda call: solve(*call), calls)), compiled(solve, x0s[0])
    seconds = best_time(_one_by_one(cold[0], [(x0,) for x0 in x0s]))[1]
    random = Timing(cold[1], seconds / count, _values(list(map(cold[0], x0s))), peak_memory())

    visited = _closed_loop(case, cold[0], steps)
    warm = compiled(solve, *visited[0])
    starts = {
        "cold": (*cold, [(x,) for x, _ in visited]),
        "warm": (*warm, visited),
        "already solved": (*warm, [(x, stored(cold[0](x))) for x, _ in visited]),
    }
    timers = [
        timer for run, _, calls in starts.values() for timer in (_one_by_one(run, calls), scanned(calls))
    ]
    loops = {}
    for (name, (run, setup, calls)), times in zip(
        starts.items(), in_turns(timers, 12).reshape(-1, 2), strict=True
    ):
        solutions = [run(*call) for call in calls]
        loops[name] = Loop(
            setup, *times / steps, np.mean([s.iterations for s in solutions]), _values(solutions)
        )
    return random, np.array([x for x, _ in visited]), loops


def report(run: Run) -> str:
    count, steps, single, looped = run.count(MOST_STATES), run.count(40), [], []
    for case in (GEAR, MASSES):
        own, states, loops = measure(single_solves, case, count, steps)
        for name, timing in (
            {"laxjax": own} | {peer: best_of(peer, case, run)[0] for peer in _PEERS[case]}
        ).items():
            error = errors(timing.values, reference(case, count).values)
            times = duration(timing.setup), *speed(timing.each, own.each, error)
            single.append((case, label(name), *times, worst(error)))
        exact, cold = solved(case, states).values, loops["cold"]
        for start, loop in loops.items():
            called = duration(loop.called), ratio(cold.called / loop.called)
            scanned = duration(loop.scanned), ratio(cold.scanned / loop.scanned)
            error = worst(errors(loop.values, exact))
            looped.append(
                (case, start, duration(loop.setup), *called, *scanned, f"{loop.iterations:.1f}", error)
            )
    return "\n\n".join(
        [
            f"The mean over {count} states, on one core:",
            table(("Problem", "Solver", "Compile or set-up", "Per solve", "÷ laxjax", "Error"), single),
            f"The mean over {steps} steps of a closed loop, on one core:",
            table(_LOOP_HEADER, looped),
        ]
    )
