"""A mixed-integer program in the form that solvers read, and a builder of one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

# A sum that is below this share of its terms is their rounding error.
_CANCELLED = 1e-13
# How hard the scaling pulls a unit to one, or to a variable's range, beside the pull of one entry.
_FIRM, _GENTLE, _FAINT = 1e3, 1e-2, 1e-8


class Affine(NamedTuple):
    """`matrix @ z + offset`. The matrix may lack the columns that were added after it."""

    matrix: Any
    offset: np.ndarray

    @staticmethod
    def of(columns: np.ndarray) -> "Affine":
        count, width = columns.size, columns.max(initial=-1) + 1
        matrix = sp.csr_array((np.ones(count), (np.arange(count), columns.ravel())), (count, width))
        return Affine(matrix, np.zeros(count))

    @staticmethod
    def constant(values: Any) -> "Affine":
        values = np.ravel(values).astype(float)
        return Affine(sp.csr_array((len(values), 0)), values)

    @staticmethod
    def joined(parts: Sequence["Affine"]) -> "Affine":
        width = max(part.matrix.shape[1] for part in parts)
        matrix = sp.vstack([part.widened(width).matrix for part in parts], format="csr")
        return Affine(matrix, np.concatenate([part.offset for part in parts]))

    def widened(self, width: int) -> "Affine":
        own = sp.csr_array(self.matrix)
        return Affine(sp.csr_array((own.data, own.indices, own.indptr), (own.shape[0], width)), self.offset)

    def at(self, z: np.ndarray) -> np.ndarray:
        return self.widened(len(z)).matrix @ z + self.offset

    def rows(self, chosen: Any) -> "Affine":
        return Affine(self.matrix[chosen], self.offset[chosen])

    def minus(self, other: "Affine") -> "Affine":
        count = len(self.offset)
        return Affine.joined([self, other]).mapped(sp.hstack([sp.eye_array(count), -sp.eye_array(count)]))

    def mapped(self, left: Any, offset: Any = 0.0) -> "Affine":
        """`left @ self + offset`, where what cancels is exactly zero. Scaling would make it look real."""
        left = sp.csr_array(left).astype(float)
        matrix, terms = left @ self.matrix, abs(left) @ abs(self.matrix)
        matrix = sp.csr_array(matrix.multiply(abs(matrix) > _CANCELLED * terms))
        matrix.eliminate_zeros()
        values, terms = left @ self.offset + offset, abs(left) @ np.abs(self.offset) + np.abs(offset)
        return Affine(matrix, np.where(np.abs(values) < _CANCELLED * terms, 0, values))


class Family(NamedTuple):
    """Variables or rows that are named alike: by a label for each, and its step."""

    labels: np.ndarray
    steps: np.ndarray


class SparseProgram(NamedTuple):
    """Minimises `z' hessian z / 2 + cost' z + constant`, with `matrix @ z` and `z` within their bounds."""

    hessian: Any
    cost: np.ndarray
    constant: float
    matrix: Any
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_binary: np.ndarray
    #: Variables of which the first is at least the norm of the others, a row for each cone.
    cones: tuple[np.ndarray, ...]
    column_families: tuple[Family, ...]
    row_families: tuple[Family, ...]

    def in_variables(self, origin: np.ndarray, units: np.ndarray) -> "SparseProgram":
        """The same program in `y`, where `z = origin + units * y`."""
        scaling, moved, bent = sp.diags_array(units), self.matrix @ origin, self.hessian @ origin
        return self._replace(
            hessian=scaling @ self.hessian @ scaling,
            cost=units * (self.cost + bent),
            constant=self.constant + (self.cost + bent / 2) @ origin,
            matrix=sp.csr_array(self.matrix @ scaling),
            row_lower=self.row_lower - moved,
            row_upper=self.row_upper - moved,
            lower=(self.lower - origin) / units,
            upper=(self.upper - origin) / units,
        )

    def scaled(self) -> tuple["SparseProgram", np.ndarray, float]:
        """With entries near one, since solvers' tolerances are absolute. Also returns the units of `z`, and
        that of the cost.
        """
        units = _balancing_units(self)
        program = self.in_variables(np.zeros_like(units), units)
        largest = abs(program.matrix).max(axis=1).toarray().ravel()
        rows = _power_of_two(np.where(largest > 0, largest, 1))
        sizes = np.abs(np.concatenate([program.cost, program.hessian.data]))
        money = float(_power_of_two(np.median(sizes[sizes > 0]))) if sizes.any() else 1.0
        program = program._replace(
            hessian=program.hessian / money,
            cost=program.cost / money,
            constant=program.constant / money,
            matrix=sp.csr_array(sp.diags_array(1 / rows) @ program.matrix),
            row_lower=program.row_lower / rows,
            row_upper=program.row_upper / rows,
        )
        return program, units, money


def _power_of_two(sizes: Any) -> np.ndarray:
    return np.exp2(np.round(np.log2(sizes)))


def _balancing_units(program: SparseProgram) -> np.ndarray:
    """The units at which the entries of each row are most alike, by least squares in their logarithms.

    That is Curtis and Reid's scaling. A variable from zero to one keeps its unit, and the ranges of the
    others count a little, for the sake of those that no row ties to such a variable.
    """
    entries, (height, width) = sp.coo_array(abs(program.matrix)), program.matrix.shape
    is_share = program.is_binary | ((program.lower == 0) & (program.upper == 1))
    ranges = program.upper - program.lower
    has_range = np.isfinite(ranges) & (ranges > 0)
    pulls = np.where(is_share, _FIRM, np.where(has_range, _GENTLE, _FAINT))
    # log |a_ij| + log unit_j - log size_i is to be zero.
    misfit = sp.hstack(
        [Affine.of(entries.col).widened(width).matrix, -Affine.of(entries.row).widened(height).matrix]
    )
    normal = misfit.T @ misfit + sp.diags_array(np.append(pulls, np.full(height, _FAINT)))
    targets = np.append(pulls * np.log(np.where(has_range, ranges, 1)), np.zeros(height))
    units = np.exp(spsolve(sp.csc_array(normal), targets - misfit.T @ np.log(entries.data))[:width])
    for cones in program.cones:
        units[cones] = units[cones].max(1, keepdims=True)
    return np.where(is_share, 1, _power_of_two(units))


class Builder:
    def __init__(self) -> None:
        self._columns: list[tuple[np.ndarray, np.ndarray, np.ndarray, Family]] = []
        self._rows: list[tuple[Affine, np.ndarray, np.ndarray, Family]] = []
        self._cones: list[np.ndarray] = []
        self.count = 0

    def variables(
        self, labels: Any, steps: Any, lower: Any = -np.inf, upper: Any = np.inf, is_binary: bool = False
    ) -> np.ndarray:
        """Their columns, in the shape to which the arguments broadcast."""
        labels, steps, lower, upper = np.broadcast_arrays(labels, steps, lower, upper)
        family = Family(labels.ravel(), steps.ravel())
        self._columns.append((lower.ravel(), upper.ravel(), np.full(steps.size, is_binary), family))
        self.count += steps.size
        return np.arange(self.count - steps.size, self.count).reshape(steps.shape)

    def require(
        self, label: Any, steps: Any, values: Affine, lower: Any = -np.inf, upper: Any = np.inf
    ) -> None:
        """`label` and `steps` broadcast to the rows."""
        labels, steps = (own.ravel() for own in np.broadcast_arrays(label, steps))
        self._rows.append((values, lower - values.offset, upper - values.offset, Family(labels, steps)))

    def require_cones(self, label: Any, steps: Any, values: Affine, size: int) -> None:
        """Each `size` values in a row lie in a second-order cone."""
        labels, steps = np.broadcast_arrays(label, steps)
        is_head = np.arange(steps.size).reshape(steps.shape) % size == 0
        columns = self.variables(labels, steps, np.where(is_head, 0, -np.inf))
        self.require(labels, steps, Affine.of(columns).minus(values), 0, 0)
        self._cones.append(columns.reshape(-1, size))

    def program(self, cost: Affine, hessian: Any) -> SparseProgram:
        """A row that holds one continuous variable becomes its bounds, and one that holds anyway goes."""
        lower, upper, is_binary = (np.concatenate([own[i] for own in self._columns]) for i in range(3))
        lower, upper = lower.astype(float), upper.astype(float)
        matrix = Affine.joined([own[0] for own in self._rows]).widened(self.count).matrix
        row_lower, row_upper = (np.concatenate([own[i] for own in self._rows]) for i in (1, 2))
        counts = np.diff(matrix.indptr)

        single = np.flatnonzero(counts == 1)
        columns, slopes = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        least, most = np.sort(np.stack([row_lower[single], row_upper[single]]) / slopes, axis=0)
        tighter_lower, tighter_upper = lower.copy(), upper.copy()
        np.maximum.at(tighter_lower, columns, least)
        np.minimum.at(tighter_upper, columns, most)
        # Bounds that cross are left as rows, which a solver meets within its tolerance or finds infeasible.
        takes_bounds = ~is_binary & (tighter_lower <= tighter_upper)
        kept = (counts > 0) | (row_lower > 0) | (row_upper < 0)
        kept[single] = ~takes_bounds[columns] & ((least > lower[columns]) | (most < upper[columns]))

        labels, steps = (np.concatenate([own[3][i] for own in self._rows]) for i in range(2))
        hessian = sp.coo_array(hessian)
        return SparseProgram(
            hessian=sp.csr_array((hessian.data, (hessian.row, hessian.col)), (self.count, self.count)),
            cost=cost.widened(self.count).matrix.toarray()[0],
            constant=float(cost.offset[0]),
            matrix=matrix[kept],
            row_lower=row_lower[kept],
            row_upper=row_upper[kept],
            lower=np.where(takes_bounds, tighter_lower, lower),
            upper=np.where(takes_bounds, tighter_upper, upper),
            is_binary=is_binary,
            cones=tuple(self._cones),
            column_families=tuple(own[3] for own in self._columns),
            row_families=(Family(labels[kept], steps[kept]),),
        )
