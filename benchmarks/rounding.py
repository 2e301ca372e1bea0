"""How often plans for `masses` meet the bounds, and their cost and time beside SCIP's exact optimum.

python benchmarks/rounding.py [--quick]
"""

import argparse
import dataclasses
import platform
import time

import jax
import numpy as np
import pyscipopt

import laxjax as lj

METHODS = {"Nearest": lj.Nearest(), "SumUp": lj.SumUp(), "default": lj.Search()}
STEP, BOUND = 0.1, 0.3


def exact(x0: np.ndarray, steps: int, optimise: bool = True) -> tuple[float, float]:
    """SCIP's optimal cost (`inf` if no admissible control exists) and the time of its search."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParam("limits/time", 120)
    springs = np.eye(4, k=-1) - 2 * np.eye(4) + np.eye(4, k=1)
    drift = np.block([[np.zeros((4, 4)), np.eye(4)], [springs, -0.2 * np.eye(4)]])
    x, cost = list(x0), STEP * x0 @ x0
    for k in range(1, steps + 1):
        rates = [pyscipopt.quicksum(a * entry for a, entry in zip(row, x, strict=True) if a) for row in drift]
        for i in (4, 7):
            push, pull = model.addVar(vtype="B"), model.addVar(vtype="B")
            model.addCons(push + pull <= 1)
            rates[i] += push - pull
            cost += STEP * 0.05 * (push + pull)
        limits = [BOUND if i in (4, 7) else model.infinity() for i in range(8)]
        following = [model.addVar(lb=-limit, ub=limit) for limit in limits]
        for new, old, rate in zip(following, x, rates, strict=True):
            model.addCons(new == old + STEP * rate)
            if optimise:
                # Scaled up, so that SCIP's absolute tolerance on this row does not show in the cost.
                square = model.addVar()
                model.addCons(100 * new * new <= square)
                cost += (5 if k == steps else STEP) / 100 * square
        x = following
    if optimise:
        model.setObjective(cost)
    start = time.perf_counter()
    model.optimize()
    elapsed, status = time.perf_counter() - start, model.getStatus()
    if status not in ("optimal", "infeasible"):
        raise RuntimeError(f"SCIP ended with status {status}.")
    return model.getObjVal() if status == "optimal" else np.inf, elapsed


def plans(problem: lj.Problem, x0s: np.ndarray, method) -> tuple[lj.Plan, float]:
    """The plans, and the median time of one solve and its synthesis, compiled beforehand."""
    run = jax.jit(lambda x0: lj.synthesize(problem, lj.solve(problem, x0), method))
    jax.block_until_ready(run(x0s[0]))
    found, times = [], []
    for x0 in x0s:
        start = time.perf_counter()
        found.append(jax.block_until_ready(run(x0)))
        times.append(time.perf_counter() - start)
    return jax.tree.map(lambda *arrays: np.stack(arrays), *found), float(np.median(times))


def feasibility(x0s: np.ndarray) -> None:
    problem = lj.problems.masses()
    solutions = jax.jit(jax.vmap(lambda x0: lj.solve(problem, x0)))(x0s)
    found = {name: lj.synthesize(problem, solutions, method) for name, method in METHODS.items()}
    met = {name: np.asarray(plan.violation <= 1e-6) for name, plan in found.items()}
    # A plan that meets the bounds proves that one exists. SCIP decides the other states.
    exists = np.any(list(met.values()), axis=0)
    for i in np.flatnonzero(~exists):
        exists[i] = np.isfinite(exact(x0s[i], 40, optimise=False)[0])
    print(f"\nK = 40: an admissible control exists from {exists.sum()} of {len(x0s)} states.\n")
    print("| Method | Meets the bounds | Median gap, of those | Median switches |\n|---|---|---|---|")
    for name, plan in found.items():
        gap = np.median(np.asarray(plan.gap / solutions.value)[met[name]])
        print(f"| {name} | {met[name][exists].mean():.1%} | {gap:.2%} | {np.median(plan.switches):.0f} |")


def beside_scip(x0s: np.ndarray, steps: int) -> None:
    problem = dataclasses.replace(lj.problems.masses(), times=STEP * np.arange(steps + 1))
    optima, times = np.transpose([exact(x0, steps) for x0 in x0s])
    exists = np.isfinite(optima)
    plan, seconds = plans(problem, x0s[exists], METHODS["default"])
    excess = np.where(plan.feasible, plan.cost / optima[exists] - 1, np.inf)
    print(f"\nK = {steps}, {exists.sum()} states:\n")
    print("| Solver | Mean cost | Largest excess | Optimal to 1e-5 | Median time |\n|---|---|---|---|---|")
    print(f"| SCIP | {optima[exists].mean():.6f} | | | {1e3 * np.median(times[exists]):.1f} ms |")
    figures = f"{plan.cost.mean():.6f} | {excess.max():.1e} | {(excess < 1e-5).mean():.0%}"
    print(f"| solve and default | {figures} | {1e3 * seconds:.1f} ms |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use fewer states")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    print(f"{platform.machine()}, JAX {jax.__version__}, SCIP {pyscipopt.Model().version()}, float64")
    x0s = np.random.default_rng(0).uniform(-1, 1, (16 if quick else 256, 8)) * np.repeat([0.4, 0.25], 4)
    feasibility(x0s)
    beside_scip(x0s[: 2 if quick else 8], 6)


if __name__ == "__main__":
    main()
