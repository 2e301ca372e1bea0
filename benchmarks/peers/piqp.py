"""PIQP, a sparse proximal interior-point method."""

import numpy as np
import piqp
from scipy import sparse

from .program import Program, Solve

VARIANTS = ("sparse_ldlt", "sparse_ldlt_ineq_cond", "sparse_ldlt_cond", "sparse_multistage")
TOLERANCES = (1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 1e-9)
STATES = 64


def build(program: Program, count: int, variant: str, tol: float) -> Solve:
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.kkt_solver = getattr(piqp.KKTSolver, variant)
    # The default regularisation doubles the iterations on `gear`, and stalls on its long horizon.
    settings.delta_init, settings.max_iter = 1e-8, 60
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tol
    rows = {"G": program.G, "h_u": program.h} if len(program.h) else {}
    hessian, b = sparse.triu(program.P, format="csc"), np.zeros(program.A.shape[0])
    solver.setup(hessian, program.q, program.A, b, x_l=program.lower, x_u=program.upper, **rows)

    def objective(b: np.ndarray) -> float:
        solver.update(b=b)
        solver.solve()
        return solver.result.info.primal_obj

    return lambda x0s: np.array([objective(b) for b in program.b(x0s)]) + program.offset(x0s)
