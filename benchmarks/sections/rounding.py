"""How often plans for `masses` meet the bounds, and their cost and time beside SCIP's exact optimum."""

import dataclasses

import jax
import numpy as np
from harness.cases import MASSES
from harness.page import Run, duration, table
from harness.processes import measure, two_cores
from harness.timing import best_time
from peers.scip import STEP, exact

import laxjax as lj

PACKAGES = ("pyscipopt",)
_METHODS = {"`Nearest()`": lj.Nearest(), "`SumUp()`": lj.SumUp(), "default": lj.Search()}


def feasibility(count: int) -> str:
    problem, x0s = lj.problems.masses(), MASSES.states(count)

    def plans(x0: jax.Array) -> tuple[jax.Array, dict[str, lj.Plan]]:
        solution = lj.solve(problem, x0)
        return solution.value, {name: lj.synthesize(problem, solution, way) for name, way in _METHODS.items()}

    values, found = jax.device_get(jax.jit(jax.vmap(plans))(x0s))
    met = {name: found[name].violation <= 1e-6 for name in _METHODS}
    # A plan that meets the bounds proves that one exists. SCIP decides the other states.
    exists = np.any(list(met.values()), axis=0)
    for i in np.flatnonzero(~exists):
        exists[i] = np.isfinite(exact(x0s[i], MASSES.steps, optimise=False)[0])
    rows = []
    for name, meets in met.items():
        gap = f"{np.median((found[name].gap / values)[meets]):.2%}" if meets.any() else ""
        rows.append((name, f"{meets[exists].mean():.1%}", gap, f"{np.median(found[name].switches):.0f}"))
    header = "Method", "Meets the bounds", "Median gap, of those", "Median switches"
    title = f"{MASSES}: an admissible control exists from {exists.sum()} of {count} states."
    return f"{title}\n\n{table(header, rows)}"


def beside_scip(count: int, steps: int) -> str:
    problem = dataclasses.replace(lj.problems.masses(), times=STEP * np.arange(steps + 1))
    x0s = MASSES.states(count)
    optima, searches = np.transpose([exact(x0, steps) for x0 in x0s])
    x0s, optima, searches = (a[np.isfinite(optima)] for a in (x0s, optima, searches))
    run = jax.jit(lambda x0: lj.synthesize(problem, lj.solve(problem, x0)))
    jax.block_until_ready(run(x0s[0]))
    plans, times = zip(*(best_time(lambda x0=x0: jax.device_get(run(x0)), 3) for x0 in x0s), strict=True)
    costs = np.array([plan.cost if plan.feasible else np.inf for plan in plans])
    excess = costs / optima - 1
    quality = f"{costs.mean():.6f}", f"{excess.max():.1e}", f"{(excess < 1e-5).mean():.0%}"
    rows = [
        ("SCIP", f"{optima.mean():.6f}", "", "", duration(np.median(searches))),
        ("`solve` and the default plan", *quality, duration(np.median(times))),
    ]
    header = "Solver", "Mean cost", "Largest excess", "Optimal to 1e-5", "Median time"
    return f"K = {steps}, {len(x0s)} states, one core:\n\n{table(header, rows)}"


def report(run: Run) -> str:
    bounds = measure(feasibility, run.count(256), cores=two_cores())
    return f"{bounds}\n\n{measure(beside_scip, 2 if run.quick else 8, 6)}"
