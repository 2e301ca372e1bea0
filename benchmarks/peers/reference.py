"""Tight solutions of the convex problems, from Clarabel, that errors are measured against."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import clarabel
import numpy as np
from harness.cases import Case
from scipy import linalg, sparse

from .program import Program

# The multipliers of these problems are about this share of their slacks.
_PRICE_OF_SLACK = 1e-2


class Reference(NamedTuple):
    values: np.ndarray
    #: The gradient of the value in `x0`, from the multipliers.
    gradients: np.ndarray
    #: The trajectory's product with `Program.cotangent`.
    losses: np.ndarray


def _by_clarabel(program: Program, x0s: np.ndarray) -> Iterator[clarabel.DefaultSolution]:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    # What "almost solved" means, where rounding keeps a state from the tolerance above.
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-9
    inequalities, limits = program.one_sided()
    hessian, rows = sparse.triu(program.P, format="csc"), sparse.vstack([program.A, inequalities], "csc")
    cones = [clarabel.ZeroConeT(program.A.shape[0]), clarabel.NonnegativeConeT(len(limits))]
    for x0, b in zip(x0s, program.b(x0s), strict=True):
        sides = np.append(b, limits)
        result = clarabel.DefaultSolver(hessian, program.q, rows, sides, cones, settings).solve()
        if str(result.status) not in ("Solved", "AlmostSolved"):
            raise RuntimeError(f"The reference from {x0} ended with {result.status}.")
        yield result


def solved(case: Case, x0s: np.ndarray) -> Reference:
    program = Program(case)
    model, results = program.model, list(_by_clarabel(program, x0s))
    zs, multipliers = [result.x for result in results], [result.z[: program.n] for result in results]
    first = 2 * model.dt * (x0s @ model.factor.T - model.target) @ model.factor
    return Reference(
        program.values(x0s, np.array(zs)),
        first - np.array(multipliers) @ model.transition,
        np.array(zs)[:, program.is_state] @ program.cotangent().ravel(),
    )


def trajectory_slopes(case: Case, x0s: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The derivatives of the states after the first, along a direction in `x0`, by dense algebra.

    They hold Clarabel's binding constraints as equations. Differences would not do, since an interior
    point's error beside a kink is larger than a step that stays clear of the kink.
    """
    program = Program(case)
    dynamics, inequalities, is_state = program.A.toarray(), program.one_sided()[0], program.is_state
    # z = by_inputs @ w + by_start, for the changes of all the variables.
    by_inputs, by_start = np.eye(len(is_state))[:, ~is_state], np.zeros(len(is_state))
    by_inputs[is_state] = -np.linalg.solve(dynamics[:, is_state], dynamics[:, ~is_state])
    by_start[is_state] = np.linalg.solve(dynamics[:, is_state], program.b(direction[None])[0])
    rows, offsets = inequalities @ by_inputs, inequalities @ by_start
    slopes = []
    for result in _by_clarabel(program, x0s):
        binds = (np.array(result.z) > _PRICE_OF_SLACK * np.array(result.s))[len(dynamics) :]
        free = by_inputs @ linalg.null_space(rows[binds])
        change = by_start - by_inputs @ np.linalg.lstsq(rows[binds], offsets[binds])[0]
        change -= free @ np.linalg.solve(free.T @ (program.P @ free), free.T @ (program.P @ change))
        slopes.append(change[is_state].reshape(case.steps, -1))
    return np.array(slopes)


@functools.cache
def reference(case: Case, count: int) -> Reference:
    return solved(case, case.states(count))
