"""A model as one sparse quadratic program, in which only the first right-hand sides follow the state."""

from collections.abc import Callable

import numpy as np
from harness.cases import Case
from scipy import sparse

from .models import model_of

#: From a batch of states to a result for each.
Solve = Callable[[np.ndarray], np.ndarray]


class Program:
    """Minimise `z·P z / 2 + q·z + offset(x0)` with `A z = b(x0)`, `G z <= 1` and `lower <= z <= upper`.

    The variables go stage by stage: `z = (w_0, x_1, w_1, ..., x_K)`.
    """

    def __init__(self, case: Case):
        self.steps, self.model = steps, model = case.steps, model_of(case)
        n, m = model.push.shape
        self.n = n
        inputs, states, each = np.eye(m + n)[:m], np.eye(m + n)[m:], sparse.eye(steps)
        self._weights = weights = np.append(np.full(steps - 1, model.dt), model.final_weight)

        def repeated(pattern: sparse.spmatrix, block: np.ndarray) -> sparse.csc_matrix:
            return sparse.kron(pattern, sparse.csc_matrix(block), format="csc").astype(float)

        self.P = repeated(sparse.diags(2 * weights), states.T @ model.factor.T @ model.factor @ states)
        self.P.eliminate_zeros()
        self.q = np.kron(weights, -2 * model.target @ model.factor @ states)
        self.q += np.broadcast_to(model.dt * model.price @ inputs, (steps, m + n)).ravel()
        self.q[-n:] += model.final_price
        self.A = repeated(each, states - model.dt * model.push @ inputs)
        self.A -= repeated(sparse.eye(steps, k=-1), model.transition @ states)
        self.G = repeated(each, model.shares @ inputs)
        self.h = np.ones(self.G.shape[0])
        self.lower = np.tile(np.append(np.zeros(m), -model.limits), steps)
        self.upper = np.tile(np.append(model.input_limits, model.limits), steps)
        self.is_state = np.tile(states.any(0), steps)

    def b(self, x0s: np.ndarray) -> np.ndarray:
        return np.pad(
            x0s[:, self.model.kept] @ self.model.transition.T, [(0, 0), (0, self.A.shape[0] - self.n)]
        )

    def offset(self, x0s: np.ndarray) -> np.ndarray:
        model = self.model
        first = model.dt * ((x0s[:, model.kept] @ model.factor.T - model.target) ** 2).sum(1)
        first += (x0s * model.first_price).sum(1)
        return first + self._weights.sum() * model.target @ model.target

    def values(self, x0s: np.ndarray, zs: np.ndarray) -> np.ndarray:
        return (zs * ((self.P @ zs.T).T / 2 + self.q)).sum(1) + self.offset(x0s)

    def ranges(self) -> tuple[sparse.csc_matrix, np.ndarray, np.ndarray]:
        """The inequalities and the finite bounds together, as `lower <= C z <= upper`."""
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        rows = sparse.vstack([self.G, sparse.eye(len(self.q), format="csr")[bounded]], format="csc")
        return rows, np.append(-np.inf * self.h, self.lower[bounded]), np.append(self.h, self.upper[bounded])

    def one_sided(self) -> tuple[sparse.csr_matrix, np.ndarray]:
        """The same, as `C z <= d`."""
        rows, lower, upper = self.ranges()
        limits = np.append(upper, -lower)
        return sparse.vstack([rows, -rows], format="csr")[np.isfinite(limits)], limits[np.isfinite(limits)]

    def condensed(self) -> tuple[np.ndarray, np.ndarray]:
        """Dense `T` and `S` with `z = T w + S x0`. Without the states, a dense solver has far less to do."""
        dynamics, free = self.A.toarray(), ~self.is_state
        sources = np.hstack([-dynamics[:, free], self.b(np.eye(self.n)).T])
        both = np.zeros((len(free), sources.shape[1]))
        both[self.is_state] = np.linalg.solve(dynamics[:, self.is_state], sources)
        both[free, : free.sum()] = np.eye(free.sum())
        return both[:, : free.sum()], both[:, free.sum() :]

    def cotangent(self) -> np.ndarray:
        """Fixed weights on the states `x_1..x_K`, which make the loss of the trajectory VJPs."""
        return np.random.default_rng(1).normal(size=(self.steps, self.n))
