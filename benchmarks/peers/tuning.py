"""Finds a peer's best settings, and times it on one core or on several.

A peer is a module with `build(program, count, variant, tol)`, its `VARIANTS`, its `TOLERANCES` from loose to
tight, and the number of `STATES` that it is timed on.
"""

import functools
import importlib
import os
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from types import ModuleType
from typing import NamedTuple

import numpy as np
from harness.cases import Case
from harness.processes import peak_memory, pin
from harness.timing import ACCURACY, Timing, best_time, errors, timed

from .program import Program, Solve

#: The most states that any peer is tuned on.
MOST_STATES = 64


class Settings(NamedTuple):
    variant: str
    tol: float

    def __str__(self) -> str:
        return f"{self.variant}, {self.tol:.0e}"


def _module(peer: str) -> ModuleType:
    return importlib.import_module(f"peers.{peer.lower()}")


def linear_algebra(peer: str) -> str:
    return _module(peer).linear_algebra()


def tuned(
    peer: str,
    case: Case,
    reference: np.ndarray,
    accuracy: float = ACCURACY,
    looser: float = 1,
    only: str = "",
) -> tuple[Timing, Settings]:
    """The fastest settings that reach the accuracy or, if none does, the most accurate.

    Its tolerances are tried at `looser` times their size, and `only` names the one variant to try.
    """
    module, program = _module(peer), Program(case)
    count = min(len(reference), max(module.STATES * 100 // max(case.steps, 100), 2))
    x0s, trials = case.states(count), []
    for variant in [only] if only else module.VARIANTS:
        for tol in (looser * tol for tol in module.TOLERANCES):
            solve, setup = timed(functools.partial(module.build, program, count, variant, tol))
            values, seconds = timed(functools.partial(solve, x0s), time.process_time)
            error = max(errors(values, reference).max(), accuracy)
            if error == accuracy and seconds < 0.2:
                # One disturbed run should not rule out the best variant.
                seconds = min(seconds, best_time(functools.partial(solve, x0s), 3, 0.2)[1])
            trials.append((error, seconds, setup, values, solve, Settings(variant, tol)))
            trials = [min(trials, key=lambda trial: trial[:2])]
            if error == accuracy:
                break
    _, seconds, setup, values, solve, settings = trials[0]
    if seconds < 1.5:
        seconds = min(seconds, best_time(lambda: solve(x0s))[1])
    return Timing(setup, seconds / count, values, peak_memory()), settings


def built(peer: str, case: Case, count: int, settings: Settings) -> Solve:
    return _solver(peer, case, count, settings)[0]


def tightened(peer: str, case: Case, reference: np.ndarray, settings: Settings) -> Settings:
    """The same variant, at the first tolerance from there on that reaches the accuracy on these states."""
    module, program, count = _module(peer), Program(case), len(reference)
    for tol in module.TOLERANCES[module.TOLERANCES.index(settings.tol) :]:
        values = module.build(program, count, settings.variant, tol)(case.states(count))
        if errors(values, reference).max() <= ACCURACY:
            return settings._replace(tol=tol)
    return settings


def trajectory_vjp(peer: str, case: Case, count: int, settings: Settings) -> Timing:
    vjp, setup = timed(lambda: _module(peer).build_vjp(Program(case), count, *settings))
    gradients, seconds = best_time(lambda: vjp(case.states(count)))
    return Timing(setup, seconds / count, gradients, peak_memory())


@functools.cache
def _solver(peer: str, case: Case, count: int, settings: Settings) -> tuple[Solve, float]:
    module, program = _module(peer), Program(case)
    return timed(lambda: module.build(program, count, *settings))


def _share(peer: str, case: Case, settings: Settings, x0s: np.ndarray) -> tuple[np.ndarray, float, int]:
    solve, setup = _solver(peer, case, len(x0s), settings)
    return solve(x0s), setup, peak_memory()


def in_processes(peer: str, case: Case, count: int, settings: Settings) -> Timing:
    """One process on each core, with an equal share of the states. The memory is their sum."""
    pools = [ProcessPoolExecutor(1, get_context("fork"), pin, ([core],)) for core in os.sched_getaffinity(0)]
    shares = list(zip(pools, np.array_split(case.states(count), len(pools)), strict=True))

    def run() -> list[tuple[np.ndarray, float, int]]:
        futures = [pool.submit(_share, peer, case, settings, x0s) for pool, x0s in shares]
        return [future.result() for future in futures]

    run()
    results, seconds = best_time(run)
    for pool in pools:
        pool.shutdown()
    values, setups, peaks = zip(*results, strict=True)
    return Timing(max(setups), seconds / count, np.concatenate(values), sum(peaks))
