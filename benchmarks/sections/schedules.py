"""Schedules of real size, each from a cold process: `Search` and `Highs` beside CVXPY with HiGHS."""

import sys
import time
from typing import NamedTuple

import numpy as np
from harness.page import Run, duration, table
from harness.processes import measure
from mixed import large

PACKAGES = ("highspy", "cvxpy")
#: The seconds that HiGHS may search.
TIME_LIMIT = 60
CASES = {
    "A home, 96 steps": large.home(),
    "10 plants, 24 steps": large.plants(10),
    "20 plants, 24 steps": large.plants(20),
    "A square, 20 steps": large.square(),
    "1 house, 8,760 steps": large.houses(1, 8760),
    "30 houses, 672 steps": large.houses(30, 672),
}


class Found(NamedTuple):
    #: `inf` with no feasible plan.
    cost: float
    proved: bool
    #: The processor's seconds since the process began, imports and compiling included.
    seconds: float


def by_laxjax(name: str, method: str) -> Found:
    from mixed.large_for_laxjax import case_of

    import laxjax as lj

    problem, x0, params, limits = case_of(CASES[name])
    own = lj.Search(**limits) if method == "Search" else lj.Highs(time_limit=TIME_LIMIT, **limits)
    plan = lj.plan(problem, x0, params, own)
    return Found(float(plan.cost) if plan.feasible else np.inf, bool(plan.optimal), time.process_time())


def by_cvxpy(name: str) -> Found:
    from peers import schedules

    return Found(*schedules.solve(CASES[name], TIME_LIMIT), time.process_time())


def _cells(found: Found, best: float) -> tuple[str, str]:
    if not np.isfinite(found.cost):
        return duration(found.seconds), "no plan"
    return duration(found.seconds), "proved" if found.proved else f"+{max(found.cost / best - 1, 0):.2%}"


def report(run: Run) -> str:
    rows = []
    for name in ["A square, 20 steps"] if run.quick else CASES:
        found = [
            measure(by_laxjax, name, "Search"),
            measure(by_laxjax, name, "Highs"),
            measure(by_cvxpy, name),
        ]
        print(name, found, file=sys.stderr, flush=True)
        best = min(own.cost for own in found)
        rows.append((name, f"{best:,.7g}", *(cell for own in found for cell in _cells(own, best))))
    return table(("Problem", "Best cost", "`Search`", "Plan", "`Highs`", "Plan", "CVXPY", "Plan"), rows)
