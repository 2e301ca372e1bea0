"""The measurements of laxjax that several sections use."""

import dataclasses
import os

import jax
import numpy as np

import laxjax as lj

from .cases import Case
from .compiled import time_batch
from .processes import all_cores, peak_memory
from .timing import Timing, best_time, timed


def problem_of(case: Case) -> lj.Problem:
    problem = getattr(lj.problems, case.name)(steps=case.steps)
    if case.gears == 2:
        return problem
    controls = lj.Product(lj.Finite(np.linspace(1, 2, case.gears)), lj.Box(0, 1))
    return dataclasses.replace(problem, controls=controls)


def vmapped(case: Case, count: int) -> Timing:
    return time_batch(lambda x0: lj.value(problem_of(case), x0), case.states(count))


def sharded(case: Case, count: int) -> Timing:
    """`solve_batch`, with a CPU device for each core. Its first call, on one state, is the set-up."""
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
    jax.devices()
    problem, x0s = problem_of(case), case.states(count)

    def run(x0s: np.ndarray) -> np.ndarray:
        return np.asarray(lj.solve_batch(problem, x0s, keep=["value"]).value)

    with all_cores():
        setup = timed(lambda: run(x0s[:1]))[1]
    values, seconds = best_time(lambda: run(x0s))
    return Timing(setup, seconds / count, values, peak_memory())
