"""Judges the value, its gradient and the plan of each modelling feature against a textbook formulation."""

from collections.abc import Iterator

import cvxpy as cp
import jax
import numpy as np

import laxjax as lj

from . import report, runs
from .feature_families import FAMILIES
from .feature_family import Family
from .report import Outcome

COUNT = 16
SOLVERS = {"ADMM": lj.ADMM(), "splitting": lj.ADMM(newton=False), "gradient": lj.ProjectedGradient()}
SUBJECTS = (*SOLVERS, "derivative", "plan")
VERDICTS = ["right", "suboptimal", "infeasible", "unsolved", "kink", "no reference", "wrong"]
STEP = 1e-4
# How far a plan's controls and states may be moved to meet the textbook's constraints exactly.
ROOM = 1e-6


def solve(family: Family, d: dict, solver=SOLVERS["ADMM"]) -> lj.Solution:
    return lj.solve(family.problem(d), d["x0"], family.params(d), solver=solver)


def minimum(family: Family, d: dict, integer: bool) -> float:
    return float(np.min([f.minimum() for f in family.formulations(d, integer)]))


def value_verdict(solution, least: float, most: float, tol: float) -> tuple[str, str]:
    """The value must lie between the two references, and claim to be global."""
    if np.isnan(least) or np.isnan(most):
        return "no reference", ""
    if not solution.is_global and solution.status not in (lj.Status.INFEASIBLE, lj.Status.UNBOUNDED):
        return "unsolved", ""
    room = tol * max(abs(solution.value), 0.01) if solution.ok else 0
    if not least - room <= solution.value <= most + room:
        return "wrong", f"{solution.value} is not in [{least}, {most}]"
    return "right", ""


def _direction(d: dict, seed: int) -> dict:
    rng = np.random.default_rng([seed, 1])
    return {name: rng.normal(size=np.shape(a)) * np.isfinite(a) for name, a in d.items()}


def _slope_verdict(slope: float, behind: float, here: float, ahead: float) -> tuple[str, str]:
    if not np.isfinite([behind, here, ahead]).all():
        return "no reference", ""
    left, right = (here - behind) / STEP, (ahead - here) / STEP
    size = max(abs(left), abs(right), 1)
    if abs(slope - (left + right) / 2) <= 1e-3 * size:
        return "right", ""
    between = min(left, right) - 1e-3 * size <= slope <= max(left, right) + 1e-3 * size
    return ("kink", "") if between else ("wrong", f"{slope} is not between {left} and {right}")


def _derivatives(family: Family, problems: list[dict], seeds: range) -> Iterator[tuple[str, str]]:
    """Against differences of the textbook's value, or of laxjax's own where that is a tighter relaxation."""
    directions = [_direction(d, seed) for d, seed in zip(problems, seeds, strict=True)]
    shifted = [
        {name: a + side * STEP * direction[name] for name, a in d.items()}
        for d, direction in zip(problems, directions, strict=True)
        for side in (-1, 0, 1)
    ]
    found = runs.batched(jax.value_and_grad(lambda d: solve(family, d).value), shifted)
    for index, direction in enumerate(directions):
        own = slice(3 * index, 3 * index + 3)
        values = [value for value, _ in found[own]]
        if family.is_textbook and np.isfinite(values[1]):
            values = [minimum(family, d, False) for d in shifted[own]]
        gradient = found[3 * index + 1][1]
        yield _slope_verdict(sum(np.vdot(gradient[name], a) for name, a in direction.items()), *values)


def plan_verdict(family: Family, d: dict, plan, optimum: float) -> tuple[str, str]:
    if not np.isfinite(optimum):
        return ("wrong", "feasible, and no plan is") if plan.feasible and optimum > 0 else ("right", "")
    if not plan.feasible:
        return "infeasible", ""
    # After the best stop a plan means nothing.
    last = int(np.argmin(np.abs(plan.times - plan.stop_time))) if family.problem(d).stop == "best" else -1
    f = family.formulations(d, True)[last]
    nodes = len(plan.times) if last < 0 else last + 1
    held = [cp.abs(f.x[:nodes] - plan.states[:nodes]) <= ROOM]
    held += [cp.abs(f.u[: nodes - 1] - plan.controls[: nodes - 1]) <= ROOM] if nodes > 1 else []
    cost, room = f.minimum(*held), 1e-4 * max(abs(optimum), 1)
    if np.isnan(cost):
        return "no reference", ""
    if abs(cost - plan.cost) > room:
        return "wrong", f"it costs {cost}, not {plan.cost}"
    return "right" if plan.cost <= optimum + room else "suboptimal", ""


def judge(name: str, seeds: range, subjects=SUBJECTS) -> Iterator[Outcome]:
    family = FAMILIES[name]
    problems = [family.draw(np.random.default_rng(seed)) for seed in seeds]
    relaxed = [minimum(family, d, False) for d in problems]
    needs_optima = "plan" in subjects or not family.is_textbook
    optima = [minimum(family, d, True) for d in problems] if needs_optima else relaxed

    def verdicts(subject: str) -> Iterator[tuple[str, str]]:
        if subject == "derivative":
            yield from _derivatives(family, problems, seeds)
        elif subject == "plan":
            plans = runs.singly(lambda d: lj.synthesize(family.problem(d), solve(family, d)), problems)
            yield from (plan_verdict(family, *row) for row in zip(problems, plans, optima, strict=True))
        else:
            solver = SOLVERS[subject]
            solutions = runs.batched(lambda d: solve(family, d, solver), problems)
            for row in zip(solutions, relaxed, relaxed if family.is_textbook else optima, strict=True):
                yield value_verdict(*row, solver.tolerance(np.float64))

    for subject in subjects:
        for seed, verdict in zip(seeds, verdicts(subject), strict=True):
            yield Outcome(name, seed, subject, *verdict)


def run(names: list[str], seeds: range) -> int:
    outcomes = report.collect(names, lambda name: judge(name, seeds), {"right"})
    report.print_table(outcomes, "subject", VERDICTS, "Subject")
    return report.count_wrong(outcomes)
