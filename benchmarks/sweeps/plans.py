"""Judges each method's plans against enumeration and an independent simulation."""

import functools
import zlib
from collections.abc import Iterator

import numpy as np

import laxjax as lj

from . import report, runs
from .enumeration import simulate
from .plan_families import FAMILIES, METHODS, Data, Family
from .report import Outcome

COUNT = 60
EAGER_COUNT = 3
VERDICTS = ["optimal", "unranked", "suboptimal", "infeasible", "unsolved", "wrong"]

#: Two float64 evaluations of the same few steps differ by rounding alone.
ROUNDING = 1e-9
#: The solver's documented accuracy in the value, relative to it or to 1e-3 if that is larger.
VALUE_TOLERANCE = 1e-6
#: Controls are good to about the square root of that.
CONTROL_TOLERANCE = 1e-3
#: The documented miss that still counts as feasible, relative to the relaxed trajectory's size.
ALLOWANCE = 1e-7


def _room(cost: float) -> float:
    return VALUE_TOLERANCE * max(abs(cost), 1e-3)


def _agree(found, expected) -> bool:
    return np.allclose(found, expected, rtol=ROUNDING, atol=ROUNDING, equal_nan=True)


def admissible_optimum(family: Family, d: Data, solution: lj.Solution) -> np.ndarray | None:
    """The relaxed controls, if they lie in the set, are feasible and cost no more than their mixture."""
    controls = family.nearest(d, solution.controls)
    path = simulate(family, d, family.times(d), controls)
    in_set = np.abs(controls - solution.controls).max() <= CONTROL_TOLERANCE
    as_good = path.violation <= ROUNDING and path.cost <= solution.value + _room(solution.value)
    return controls if in_set and as_good else None


def is_pure(solution: lj.Solution) -> bool:
    """Whether no step mixes distinct controls.

    Under a cost that is affine on a range, a mixture ties with its own mean. The relaxed optimum is then not
    unique, and the methods that round the mixture are not bound to return the mean.
    """
    steps, groups = len(solution.weights), solution.groups
    vertices = np.broadcast_to(solution.vertices, (steps, *solution.vertices.shape[-2:]))
    vertices = vertices.reshape(steps, groups, -1, vertices.shape[-1])
    weights = solution.weights.reshape(steps, groups, -1, 1)
    means = (weights * vertices).sum(2, keepdims=True)
    return bool((weights * np.abs(vertices - means)).sum(2).max() <= CONTROL_TOLERANCE)


def misreports(family: Family, d: Data, solution: lj.Solution, plan: lj.Plan) -> Iterator[str]:
    """Where a plan leaves the control set, or its figures are not those of its controls."""
    if not np.isfinite(plan.controls).all() or not _agree(plan.controls, family.nearest(d, plan.controls)):
        yield "a control is outside the set"
    path = simulate(family, d, plan.times, plan.controls)
    for name, expected in (path._asdict() | {"gap": path.cost - solution.value}).items():
        if not _agree(getattr(plan, name), expected):
            yield f"`{name}` is not the simulation's"
    if plan.feasible and not path.violation <= ALLOWANCE * np.abs(solution.states).max() + ROUNDING:
        yield f"called feasible at a violation of {path.violation:.1e}"
    if not plan.feasible and path.violation == 0:
        yield "called infeasible with no violation"


def grid_faults(family: Family, d: Data, plan: lj.Plan, optimum: float) -> Iterator[str]:
    if not _agree(plan.times, family.times(d)):
        yield "the plan left the grid"
    if plan.feasible and plan.cost + _room(plan.cost) < optimum:
        yield f"cost {plan.cost:.9g} is below the optimum {optimum:.9g}"


def misses_admissible(family: Family, d: Data, solution: lj.Solution, plan: lj.Plan) -> bool:
    admissible = admissible_optimum(family, d, solution)
    # Both the relaxed controls and the plan's are off by up to the tolerance.
    return admissible is not None and np.abs(plan.controls - admissible).max() > 2 * CONTROL_TOLERANCE


def split_faults(family: Family, d: Data, solution: lj.Solution, plan: lj.Plan) -> Iterator[str]:
    """Its finer grid has another optimum, so it is held to its definition: each step keeps its mean."""
    lengths = np.diff(plan.times).reshape(len(solution.controls), -1)
    if (lengths < 0).any() or not _agree(plan.times[:: lengths.shape[1]], family.times(d)):
        yield "the intervals do not divide the steps"
    served = (lengths[..., None] * plan.controls.reshape(*lengths.shape, -1)).sum(1)
    if np.abs(served / lengths.sum(1, keepdims=True) - solution.controls).max() > CONTROL_TOLERANCE:
        yield "a step's mean control is not the relaxed one"


def beats(candidate: lj.Plan, plan: lj.Plan) -> bool:
    """Infeasible plans are ranked by scaled violations, so among them only finite against NaN counts."""
    if np.isfinite(candidate.states).all() and not np.isfinite(plan.states).all():
        return True
    return bool(candidate.feasible and (not plan.feasible or candidate.cost + _room(plan.cost) < plan.cost))


def verdict(family: Family, d: Data, solution: lj.Solution, plans: dict, method: str, optimum: float):
    plan = plans[method]
    if not solution.ok:
        if solution.status == lj.Status.INFEASIBLE and np.isfinite(optimum):
            return "wrong", "INFEASIBLE, though a feasible plan exists"
        return ("wrong", "feasible, though the solve failed") if plan.feasible else ("unsolved", "")
    faults = list(misreports(family, d, solution, plan))
    if solution.is_global and solution.value > optimum + _room(solution.value):
        faults.append(f"the global value {solution.value:.9g} is above the optimum {optimum:.9g}")
    if method == "Split":
        faults += split_faults(family, d, solution, plan)
    else:
        faults += grid_faults(family, d, plan, optimum)
        if (method == "Search" or is_pure(solution)) and misses_admissible(family, d, solution, plan):
            faults.append(
                f"cost {plan.cost:.9g}, but the relaxed optimum is admissible at {solution.value:.9g}"
            )
    if method == "Search":
        rivals = [name for name in ("SumUp", "Nearest") if name in plans and beats(plans[name], plan)]
        faults += [f"worse than {name}" for name in rivals]
    if faults:
        return "wrong", "; ".join(faults)
    if not plan.feasible:
        return "infeasible", ""
    if method == "Split" or np.isnan(optimum):
        return "unranked", ""
    return "optimal" if plan.cost <= optimum + _room(optimum) else "suboptimal", ""


def twin_verdict(family: Family, d: Data, solution: lj.Solution, plan: lj.Plan, twin: lj.Plan):
    """Compares two runs of one method on one solution."""
    if solution.ok and (faults := list(misreports(family, d, solution, twin))):
        return "wrong", "; ".join(faults)
    if plan.feasible == twin.feasible:
        if _agree(twin.controls, plan.controls) and _agree(twin.times, plan.times):
            return "same", ""
        if abs(twin.cost - plan.cost) <= _room(plan.cost):
            return "tied", ""
    return "wrong", f"{twin}, but single and compiled, {plan}"


def twin_solve_verdict(solution: lj.Solution, twin: lj.Solution) -> tuple[str, str]:
    if solution.status != twin.status or (
        solution.ok and not abs(twin.value - solution.value) <= _room(solution.value)
    ):
        return "wrong", f"{twin}, but single and compiled, {solution}"
    same = np.allclose(twin.controls, solution.controls, 0, CONTROL_TOLERANCE, equal_nan=True)
    return "same" if same else "tied", ""


def judge(name: str, seeds: range, twins: bool) -> Iterator[Outcome]:
    family = FAMILIES[name]
    problems = [family.draw(np.random.default_rng([seed, zlib.crc32(name.encode())])) for seed in seeds]

    def solve(d):
        return lj.solve(family.problem(d), d["x0"])

    def synthesis(method):
        return lambda d, solution: lj.synthesize(family.problem(d), solution, METHODS[method])

    solutions = runs.singly(solve, problems)
    plans = {method: runs.singly(synthesis(method), problems, solutions) for method in family.methods}
    admissible = 0
    for index, (seed, d, solution) in enumerate(zip(seeds, problems, solutions, strict=True)):
        own, optimum = {method: found[index] for method, found in plans.items()}, family.optimum(d)
        admissible += bool(solution.ok) and admissible_optimum(family, d, solution) is not None
        for method in own:
            yield Outcome(name, seed, method, *verdict(family, d, solution, own, method, optimum))
    print(f"{name}: the relaxed optimum is admissible in {admissible} of {len(seeds)} problems")

    if not twins:
        return
    repeats = [
        ("batched", runs.batched, family.batched, None),
        ("unjitted", runs.eagerly, family.eager, EAGER_COUNT),
    ]
    for twin, repeat, methods, count in repeats:
        if "solve" in methods:
            for seed, *pair in zip(seeds, solutions, repeat(solve, problems[:count]), strict=False):
                yield Outcome(name, seed, "solve", *twin_solve_verdict(*pair), twin)
        for method in (method for method in methods if method != "solve"):
            repeated = repeat(synthesis(method), problems[:count], solutions[:count])
            for seed, *case in zip(seeds, problems, solutions, plans[method], repeated, strict=False):
                yield Outcome(name, seed, method, *twin_verdict(family, *case), twin)


def run(names: list[str], seeds: range, twins: bool = True) -> int:
    judge_family = functools.partial(judge, seeds=seeds, twins=twins)
    outcomes = report.collect(names, judge_family, good={"optimal", "unranked", "same"})
    plans = [outcome for outcome in outcomes if not outcome.twin]
    report.print_table(plans, "family", VERDICTS, "Plans")
    report.print_table(plans, "subject", VERDICTS, "Method")
    report.print_table([o for o in outcomes if o.twin], "twin", ["same", "tied", "wrong"], "Plans run again")
    return report.count_wrong(outcomes)
