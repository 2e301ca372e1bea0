"""OSQP, with polishing, warm-started from the previous state, and stopped after 0.2 s a solve."""

import numpy as np
import osqp
from scipy import sparse

from .program import Program, Solve

VARIANTS = ("polished",)
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
STATES = 4


def build(program: Program, count: int, variant: str, tol: float) -> Solve:
    solver, (rows, lower, upper) = osqp.OSQP(), program.ranges()
    zeros = np.zeros(program.A.shape[0])
    solver.setup(
        sparse.triu(program.P, format="csc"),
        program.q,
        sparse.vstack([program.A, rows], format="csc"),
        np.append(zeros, lower),
        np.append(zeros, upper),
        eps_abs=tol,
        eps_rel=tol,
        polishing=True,
        max_iter=10**6,
        time_limit=0.2,
        verbose=False,
    )

    def minimiser(b: np.ndarray) -> np.ndarray:
        solver.update(l=np.append(b, lower), u=np.append(b, upper))
        return np.array(solver.solve(raise_error=False).x, float)

    return lambda x0s: program.values(x0s, np.array([minimiser(b) for b in program.b(x0s)]))
