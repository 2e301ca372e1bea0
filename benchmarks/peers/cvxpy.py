"""The relaxed problem handed to a modelling tool: CVXPY, with the state as a parameter."""

import cvxpy as cp
import numpy as np

from .program import Program, Solve

VARIANTS = ("CLARABEL",)
TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-9)
STATES = 16


def build(program: Program, count: int, variant: str, tol: float) -> Solve:
    x0, z = cp.Parameter(program.n), cp.Variable(len(program.q))
    inequalities, limits = program.one_sided()
    cost = program.q @ z + (cp.quad_form(z, program.P, assume_PSD=True) / 2 if program.P.nnz else 0)
    dynamics = program.A @ z == program.b(np.eye(program.n)).T @ x0
    problem = cp.Problem(cp.Minimize(cost), [dynamics, inequalities @ z <= limits])

    def objective(state: np.ndarray) -> float:
        x0.value = state
        return problem.solve(variant, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)

    # The first solve canonicalises the problem, and counts as set-up.
    objective(np.zeros(program.n))
    return lambda x0s: np.array([objective(state) for state in x0s]) + program.offset(x0s)
