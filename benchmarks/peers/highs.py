"""HiGHS on the linear programs. The simplex method starts from the previous state's basis."""

import highspy
import numpy as np
from scipy import sparse

from .program import Program, Solve

VARIANTS = ("simplex", "ipm")
TOLERANCES = (1e-7, 1e-9)
STATES = 64


def build(program: Program, count: int, variant: str, tol: float) -> Solve:
    solver, n = highspy.Highs(), program.n
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("solver", variant)
    solver.setOptionValue("primal_feasibility_tolerance", tol)
    solver.setOptionValue("dual_feasibility_tolerance", tol)
    solver.addVars(len(program.q), program.lower, program.upper)
    solver.changeColsCost(len(program.q), np.arange(len(program.q)), program.q)
    rows, zeros = sparse.vstack([program.A, program.G], format="csr"), np.zeros(program.A.shape[0])
    lower, upper = np.append(zeros, -np.inf * program.h), np.append(zeros, program.h)
    solver.addRows(len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)
    # The first basis counts as set-up.
    solver.run()

    def objective(b: np.ndarray) -> float:
        for row in range(n):
            solver.changeRowBounds(row, b[row], b[row])
        solver.run()
        return solver.getObjectiveValue()

    return lambda x0s: np.array([objective(b) for b in program.b(x0s)]) + program.offset(x0s)
