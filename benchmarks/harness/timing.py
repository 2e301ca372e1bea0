"""Timings and errors."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

ACCURACY = 1e-6


class Timing(NamedTuple):
    #: Seconds to compile or set up, and seconds for each solve.
    setup: float
    each: float
    #: One result for each state that was timed, which are the first of those offered.
    values: np.ndarray
    #: Bytes: the process's peak, and the buffers of a compiled program.
    peak: int
    buffers: int = 0


def timed(call: Callable[[], T], clock: Callable[[], float] = time.perf_counter) -> tuple[T, float]:
    start = clock()
    return call(), clock() - start


def best_time(call: Callable[[], T], repeats: int = 5, budget: float = 1.5) -> tuple[T, float]:
    """The result and the least time. No repeat starts once `budget` seconds are spent."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        result, seconds = timed(call)
        times.append(seconds)
    return result, min(times)


def in_turns(
    calls: Sequence[Callable[[], object]], rounds: int, clock: Callable[[], float] = time.perf_counter
) -> np.ndarray:
    """The least time of each call. They take turns, so that the machine's drift reaches them all."""
    return np.min([[timed(call, clock)[1] for call in calls] for _ in range(rounds)], axis=0)


def errors(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Each state's error, relative to the reference or to 1 if that is larger; `inf` for a failure."""
    count = min(len(values), len(reference))
    values, reference = (np.reshape(a[:count], (count, -1)) for a in (values, reference))
    relative = np.abs(values - reference).max(1) / np.maximum(np.abs(reference).max(1), 1)
    return np.where(np.isnan(relative), np.inf, relative)
