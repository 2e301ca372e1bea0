"""Batches of perturbed initial states, beside IPOPT and beside Fatrop with its model compiled."""

import numpy as np
from harness.page import Run, duration, megabytes, speed, table, worst
from harness.processes import measure, peak_memory
from harness.timing import Timing, errors, timed
from published import PROBLEMS

PACKAGES = ("casadi",)
_STATES = {"fishing": 256, "quadrotor": 64}
_PEER_STATES = 32


def _states(name: str, count: int) -> np.ndarray:
    x0 = np.array(PROBLEMS[name].x0, float)
    return x0 + np.random.default_rng(0).uniform(-0.1, 0.1, (count, len(x0)))


def by_laxjax(name: str, count: int) -> Timing:
    from harness.compiled import time_batch
    from published.for_laxjax import guess_of, problem_of

    import laxjax as lj

    problem, guess = problem_of(PROBLEMS[name]), guess_of(PROBLEMS[name])
    return time_batch(lambda x0: lj.value(problem, x0, guess=guess), _states(name, count))


def by_peer(solver: str, name: str, count: int, tol: float) -> Timing:
    from peers.shooting import Shooting

    peer, setup = timed(lambda: Shooting(PROBLEMS[name], solver, tol, compiled=solver == "fatrop"))
    start = peer.start(guessed=True)
    values, seconds = timed(lambda: np.array([peer.solve(start, x0).value for x0 in _states(name, count)]))
    return Timing(setup, seconds / count, values, peak_memory())


def report(run: Run) -> str:
    rows, few = [], run.count(_PEER_STATES)
    for name, count in _STATES.items():
        own, reference = (
            measure(by_laxjax, name, run.count(count)),
            measure(by_peer, "ipopt", name, few, 1e-10),
        )
        peers = {"Fatrop, compiled": "fatrop", "IPOPT": "ipopt"}
        timings = {"laxjax": own} | {
            label: measure(by_peer, s, name, few, 1e-8) for label, s in peers.items()
        }
        for label, timing in timings.items():
            error = errors(timing.values, reference.values)
            times = duration(timing.setup), *speed(timing.each, own.each, error)
            rows.append((name, label, len(timing.values), *times, worst(error), megabytes(timing.peak)))
    header = "Problem", "Solver, one core", "States", "Compile or set-up", "Per solve", "÷ laxjax", "Error"
    return table((*header, "Peak memory"), rows)
