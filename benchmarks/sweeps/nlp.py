"""A small smooth program with parameters, solved by IPOPT nearly to the precision."""

from collections.abc import Callable

import casadi as ca
import numpy as np

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-12,
    "mu_min": 1e-14,
    "compl_inf_tol": 1e-13,
    "acceptable_tol": 1e-10,
    "acceptable_compl_inf_tol": 1e-12,
    "max_iter": 300,
    # By default IPOPT widens every bound by 1e-8, which differences would see.
    "bound_relax_factor": 0,
}


class Program:
    def __init__(self):
        self.variables, self.starts, self.lowers = [], [], []
        self.rows, self.row_uppers = [], []

    def variable(self, size: int, start: float = 0.0, lower: float = -np.inf):
        self.variables.append(ca.SX.sym("z", size))
        self.starts += [start] * size
        self.lowers += [lower] * size
        return self.variables[-1]

    def require_zero(self, rows) -> None:
        self.rows.append(rows)
        self.row_uppers += [0] * rows.numel()

    def require_nonnegative(self, rows) -> None:
        self.rows.append(rows)
        self.row_uppers += [np.inf] * rows.numel()

    def minimiser(self, cost, outputs, symbols: dict) -> Callable[[dict], np.ndarray]:
        """Maps numbers for the symbols to the outputs at the optimum, or to NaN if IPOPT fails."""
        z, p = ca.vertcat(*self.variables), ca.vertcat(*map(ca.vec, symbols.values()))
        program = {"x": z, "p": p, "f": cost, "g": ca.vertcat(*self.rows)}
        solver = ca.nlpsol("reference", "ipopt", program, {"ipopt": OPTIONS, "print_time": False})
        evaluate = ca.Function("outputs", [z, p], [outputs])

        def minimise(d: dict) -> np.ndarray:
            numbers = np.concatenate([np.ravel(d[name], order="F") for name in symbols])
            result = solver(x0=self.starts, p=numbers, lbx=self.lowers, lbg=0, ubg=self.row_uppers)
            found = evaluate(result["x"], numbers).full().ravel()
            return found if solver.stats()["success"] else np.full_like(found, np.nan)

        return minimise
