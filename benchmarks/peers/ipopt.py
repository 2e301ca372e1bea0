"""The relaxed fishing problem in CasADi, for IPOPT."""

import functools
import time
from collections.abc import Callable

import casadi as ca
import numpy as np
from harness.cases import Case
from harness.processes import peak_memory
from harness.timing import ACCURACY, Timing, timed


def fishing_by_ipopt(steps: int, tol: float = 1e-10) -> Callable[[np.ndarray], float]:
    """Multiple shooting with RK4, expanded to scalar operations, with exact Hessians, from equal weights."""
    z, w, dt = ca.SX.sym("z", 2), ca.SX.sym("w"), 12 / steps

    def field(s):
        x, y = s[0], s[1]
        return ca.vertcat(x - x * y - 0.4 * x * w, -y + x * y - 0.2 * y * w, (x - 1) ** 2 + (y - 1) ** 2)

    start = ca.vertcat(z, 0)
    k1 = field(start)
    k2 = field(start + dt / 2 * k1)
    k3 = field(start + dt / 2 * k2)
    end = start + dt / 6 * (k1 + 2 * k2 + 2 * k3 + field(start + dt * k3))
    step = ca.Function("step", [z, w], [end[:2], end[2]])

    x0, states, weights = ca.SX.sym("x0", 2), ca.SX.sym("x", 2, steps), ca.SX.sym("w", 1, steps)
    following, costs = step.map(steps)(ca.horzcat(x0, states[:, :-1]), weights)
    nlp = {"x": ca.veccat(states, weights), "p": x0, "f": ca.sum2(costs), "g": ca.vec(following - states)}
    options = {"print_level": 0, "sb": "yes", "tol": tol, "mu_strategy": "adaptive"}
    solver = ca.nlpsol("fishing", "ipopt", nlp, {"ipopt": options, "print_time": False})
    simulate, half = step.mapaccum(steps), np.full(steps, 0.5)
    lower, upper = np.r_[np.full(2 * steps, -np.inf), 0 * half], np.r_[np.full(2 * steps, np.inf), 2 * half]

    def value(state: np.ndarray) -> float:
        guess = ca.veccat(simulate(state, half)[0], half)
        result = solver(x0=guess, p=state, lbx=lower, ubx=upper, lbg=0, ubg=0)
        return float(result["f"]) if solver.stats()["success"] else np.nan

    return value


def time_fishing(case: Case, count: int) -> tuple[Timing, float, np.ndarray]:
    """IPOPT at the loosest tolerance that gives the common accuracy on the first states, for at most 30 s.

    Also returns that tolerance, and the tight values of those first states.
    """
    x0s = case.states(count)
    tight = np.array(list(map(fishing_by_ipopt(case.steps), x0s[:8])))
    for tol in (1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
        value, setup = timed(functools.partial(fishing_by_ipopt, case.steps, tol))
        if all(abs(value(x0) / exact - 1) <= ACCURACY for x0, exact in zip(x0s, tight, strict=False)):
            break
    values: list[float] = []
    start = time.perf_counter()
    while len(values) < count and time.perf_counter() - start < 30:
        values.append(value(x0s[len(values)]))
    each = (time.perf_counter() - start) / len(values)
    return Timing(setup, each, np.array(values), peak_memory()), tol, tight
