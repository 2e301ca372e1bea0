"""Moreau, a batched and differentiable conic interior-point method, on the device that it chooses."""

from collections.abc import Callable

import moreau
import numpy as np
from scipy import sparse

from .program import Program, Solve

VARIANTS = ("qdldl", "auto")
TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-9)
STATES = 32


def _prepared(
    program: Program, count: int, variant: str, tol: float, gradients: bool
) -> tuple[moreau.CompiledSolver, Callable]:
    inequalities, limits = program.one_sided()
    hessian, rows = program.P.tocsr(), sparse.vstack([program.A, inequalities], format="csr")
    rows.sort_indices()
    cones = moreau.Cones(num_zero_cones=program.A.shape[0], num_nonneg_cones=len(limits))
    method = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol, direct_solve_method=variant)
    settings = moreau.Settings(solver="ipm", batch_size=count, enable_grad=gradients, ipm_settings=method)
    pattern = hessian.indptr, hessian.indices, rows.indptr, rows.indices
    solver = moreau.CompiledSolver(len(program.q), rows.shape[0], *pattern, cones, settings)
    solver.setup(hessian.data, rows.data)
    qs, limits = np.tile(program.q, (count, 1)), np.tile(limits, (count, 1))
    return solver, lambda x0s: solver.solve(qs, np.hstack([program.b(x0s), limits])).x


def build(program: Program, count: int, variant: str, tol: float) -> Solve:
    minimisers = _prepared(program, count, variant, tol, False)[1]
    return lambda x0s: program.values(x0s, minimisers(x0s))


def build_vjp(program: Program, count: int, variant: str, tol: float) -> Solve:
    solver, minimisers = _prepared(program, count, variant, tol, True)
    cotangents = np.zeros((count, len(program.q)))
    cotangents[:, program.is_state] = program.cotangent().ravel()

    def vjp(x0s: np.ndarray) -> np.ndarray:
        minimisers(x0s)
        return solver.backward(cotangents)["db"][:, : program.n] @ program.model.transition

    return vjp
