"""Changes how a problem is written, not what it is. The value, the plan's cost and the flags must stand."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np

import laxjax as lj

from . import report
from .report import Outcome
from .restatements import FAMILIES, draw_plant, draw_restatement, least_cost, problem, replayed

COUNT = 40
METHODS = {"Search": lj.Search(), "Exact": lj.Exact(progress=False)}
VERDICTS = ["right", "suboptimal", "unproved", "infeasible", "unsolved", "wrong"]
# In the plant's own units, where the stores hold 1 and a step costs about 1.
ROOM = 2e-5


def value_verdict(solution, value: float, relaxed: float) -> tuple[str, str]:
    if solution.status == lj.Status.INFEASIBLE:
        return ("right", "") if np.isinf(relaxed) else ("wrong", f"infeasible, and the value is {relaxed}")
    if not (solution.is_global and solution.exact_hull):
        return "unsolved", ""
    return ("right", "") if abs(value - relaxed) <= ROOM else ("wrong", f"{value}, not {relaxed}")


def plan_verdict(plan, unit: float, replay: tuple[float, float], optimum: float, proves: bool):
    """`replay` is the cost and the miss of the plan's controls, simulated apart."""
    cost, bound, (true_cost, miss) = plan.cost / unit, plan.lower_bound / unit, replay
    if bound > optimum + ROOM:
        return "wrong", f"its bound is {bound}, above the optimum {optimum}"
    if not plan.feasible:
        if plan.optimal:
            return "wrong", "optimal, and not feasible"
        return (
            "infeasible" if np.isfinite(optimum) else "unproved" if proves and bound < np.inf else "right"
        ), ""
    if miss > ROOM:
        return "wrong", f"feasible, and it misses by {miss}"
    if abs(cost - true_cost) > ROOM:
        return "wrong", f"it costs {true_cost}, not {cost}"
    if cost > optimum + 1e-4 * abs(optimum) + ROOM:
        return ("wrong", f"optimal at {cost}, above {optimum}") if plan.optimal else ("suboptimal", "")
    return "unproved" if proves and not plan.optimal else "right", ""


def _results(stated, x0, params):
    solution = lj.solve(stated, x0, params)
    return solution, {name: lj.synthesize(stated, solution, method) for name, method in METHODS.items()}


def judge(name: str, seeds: range, twins: bool) -> Iterator[Outcome]:
    family = FAMILIES[name]

    @jax.jit
    def compiled(stated, x0, params):
        return lj.synthesize(stated, lj.solve(stated, x0, params), METHODS["Search"])

    for seed in seeds:
        rng = np.random.default_rng(seed)
        plant, form = draw_plant(rng), draw_restatement(rng)
        relaxed, optimum = (least_cost(family, plant, integer) for integer in (False, True))
        stated = problem(family, plant, form)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            solution, plans = jax.device_get(_results(*stated))
        yield Outcome(name, seed, "value", *value_verdict(solution, solution.value / form.cost, relaxed))
        # Each problem has its own functions, so only the first is compiled whole.
        if twins and seed == seeds[0]:
            plans["Search, compiled"] = jax.device_get(compiled(*stated))
        for subject, plan in plans.items():
            replay = replayed(family, plant, form, plan.controls)
            yield Outcome(
                name, seed, subject, *plan_verdict(plan, form.cost, replay, optimum, subject == "Exact")
            )


def run(names: list[str], seeds: range, twins: bool) -> int:
    outcomes = report.collect(names, lambda name: judge(name, seeds, twins), {"right"})
    report.print_table(outcomes, "family", VERDICTS, "Family")
    report.print_table(outcomes, "subject", VERDICTS, "Subject")
    return report.count_wrong(outcomes)
