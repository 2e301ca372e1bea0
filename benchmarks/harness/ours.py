"""The measurements of laxjax that several sections use."""

import dataclasses
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
from peers.models import model_of

import laxjax as lj

from .cases import Case
from .compiled import time_batch
from .processes import all_cores, peak_memory
from .timing import Timing, best_time, timed

# The section `shared` has the route that shares its factors.
_SOLVER = lj.InteriorPoint()


def _chain(case: Case) -> lj.Problem:
    model = model_of(case)
    count, driven = model.push.shape[1] // 2, np.flatnonzero(np.isfinite(model.limits))
    return lj.Problem(
        dynamics=lambda t, x, u, p: model.drift @ x + model.push[:, :count] @ u,
        controls=lj.Product(*[lj.Finite([-1, 0, 1])] * count),
        running_cost=lambda t, x, u, p: x @ x + 0.05 * jnp.abs(u).sum(),
        terminal_cost=lambda t, x, p: 5 * x @ x,
        constraints=lj.Constraint(lambda t, x, p: x[driven], lj.Box(-0.3, 0.3)),
        times=np.linspace(0, 4, case.steps + 1),
    )


def masses_by_lookup(case: Case) -> lj.Problem:
    """`masses` spelt otherwise: one set of nine modes, tables that they index, and `jnp` matrices."""
    model, levels = model_of(case), np.array(list(itertools.product([-1, 0, 1], repeat=2)))
    drift, pushes, prices = map(
        jnp.array, (model.drift, levels @ model.push[:, :2].T, 0.05 * np.abs(levels).sum(1))
    )
    return dataclasses.replace(
        problem_of(case),
        dynamics=lambda t, x, u, p: drift @ x + pushes[u[0].astype(int)],
        controls=lj.Finite(np.arange(9)),
        running_cost=lambda t, x, u, p: x @ x + prices[u[0].astype(int)],
    )


def problem_of(case: Case) -> lj.Problem:
    if case.masses:
        return _chain(case)
    problem = getattr(lj.problems, case.name)(steps=case.steps)
    if case.gears == 2:
        return problem
    controls = lj.Product(lj.Finite(np.linspace(1, 2, case.gears)), lj.Box(0, 1))
    return dataclasses.replace(problem, controls=controls)


def vmapped(case: Case, count: int) -> Timing:
    return time_batch(lambda x0: lj.value(problem_of(case), x0, solver=_SOLVER), case.states(count))


def sharded(case: Case, count: int) -> Timing:
    """`solve_batch`, with a CPU device for each core. Its first call, on one state, is the set-up."""
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
    jax.devices()
    problem, x0s = problem_of(case), case.states(count)

    def run(x0s: np.ndarray) -> np.ndarray:
        return np.asarray(lj.solve_batch(problem, x0s, keep=["value"], solver=_SOLVER).value)

    with all_cores():
        setup = timed(lambda: run(x0s[:1]))[1]
    values, seconds = best_time(lambda: run(x0s))
    return Timing(setup, seconds / count, values, peak_memory())
