"""Textbook formulations in CVXPY, solved by Clarabel, or by HiGHS where they have integers."""

import warnings

import cvxpy as cp
import numpy as np

# Butcher's tableaus, as (A, b).
EULER = np.zeros((1, 1)), np.ones(1)
RK4 = np.diag([0.5, 0.5, 1], -1), np.array([1, 2, 2, 1]) / 6
RADAU = np.array([[5, -1], [9, 3]]) / 12, np.array([3, 1]) / 4


class Formulation:
    def __init__(self, steps: int, states: int, controls: int, integer: bool):
        self.steps, self.integer = steps, integer
        self.x, self.u = cp.Variable((steps + 1, states)), cp.Variable((steps, controls))
        self.rows, self.cost = [], 0

    def binary(self, *shape: int) -> cp.Variable:
        variable = cp.Variable(shape, boolean=self.integer)
        self.rows += [variable >= 0, variable <= 1]
        return variable

    def one_of(self, count: int) -> cp.Variable:
        weights = self.binary(self.steps, count)
        self.rows.append(cp.sum(weights, axis=1) == 1)
        return weights

    def between(self, values: cp.Expression, lower, upper) -> None:
        for sign, bound in ((1, lower), (-1, upper)):
            bound = np.broadcast_to(bound, values.shape)
            if (finite := np.isfinite(bound)).any():
                self.rows.append(sign * values[finite] >= sign * bound[finite])

    def flow(self, matrix: np.ndarray, push: cp.Expression, dt: float, tableau=EULER) -> list[tuple]:
        """`x' = matrix x + push`. Returns each stage's weight in the running cost, and its states."""
        stages = [cp.Variable(push.shape) for _ in tableau[1]]
        slopes = [stage @ matrix.T + push for stage in stages]
        for end, shares in zip([*stages, self.x[1:]], [*tableau[0], tableau[1]], strict=True):
            self.rows.append(
                end == self.x[:-1] + dt * sum(a * k for a, k in zip(shares, slopes, strict=True))
            )
        return list(zip(dt * tableau[1], stages, strict=True))

    def minimum(self, *more: cp.Constraint) -> float:
        """`inf` if infeasible, `-inf` if unbounded, and NaN if the solver cannot tell."""
        program = cp.Problem(cp.Minimize(self.cost), [*self.rows, *more])
        attempts = [
            {"solver": cp.CLARABEL, "tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}
            for tol in (1e-11, 1e-9)
        ]
        if program.is_mixed_integer():
            attempts = [{"solver": cp.HIGHS, "mip_rel_gap": 1e-9, "mip_feasibility_tolerance": 1e-9}]
        for options in attempts:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    program.solve(canon_backend=cp.SCIPY_CANON_BACKEND, **options)
                except cp.SolverError:
                    continue
            if program.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
                return float(program.value)
        return np.nan
