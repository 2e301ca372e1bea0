"""Tight solutions of the convex problems, from Clarabel, that errors are measured against."""

import functools
from typing import NamedTuple

import clarabel
import numpy as np
from harness.cases import Case
from scipy import sparse

from .program import Program


class Reference(NamedTuple):
    values: np.ndarray
    #: The gradient of the value in `x0`, from the multipliers.
    gradients: np.ndarray
    #: The trajectory's product with `Program.cotangent`.
    losses: np.ndarray


def solved(case: Case, x0s: np.ndarray) -> Reference:
    program, settings = Program(case), clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    # What "almost solved" means, where rounding keeps a state from the tolerance above.
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-9
    model, (inequalities, limits) = program.model, program.one_sided()
    hessian, rows = sparse.triu(program.P, format="csc"), sparse.vstack([program.A, inequalities], "csc")
    cones = [clarabel.ZeroConeT(program.A.shape[0]), clarabel.NonnegativeConeT(len(limits))]
    zs, multipliers = [], []
    for x0, b in zip(x0s, program.b(x0s), strict=True):
        result = clarabel.DefaultSolver(
            hessian, program.q, rows, np.append(b, limits), cones, settings
        ).solve()
        if str(result.status) not in ("Solved", "AlmostSolved"):
            raise RuntimeError(f"The reference for {case} from {x0} ended with {result.status}.")
        zs.append(np.array(result.x))
        multipliers.append(result.z[: program.n])
    first = 2 * model.dt * (x0s @ model.factor.T - model.target) @ model.factor
    return Reference(
        program.values(x0s, np.array(zs)),
        first - np.array(multipliers) @ model.transition,
        np.array(zs)[:, program.is_state] @ program.cotangent().ravel(),
    )


@functools.cache
def reference(case: Case, count: int) -> Reference:
    return solved(case, case.states(count))
