"""The mixed-integer `masses` problem, solved exactly by SCIP."""

import time

import numpy as np
import pyscipopt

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
