"""A mixed-integer program in the form that solvers read, and a builder of one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

# A sum that is below this share of its terms is their rounding error.
_CANCELLED = 1e-13
# Bounds that leave a variable less than this share of its size only fix it, and say nothing of its unit.
_NARROWEST = 1e-9
# In a file, a variable keeps its own unit if its size is within this power of ten from one.
_MOST_UNSCALED_POWER = 2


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
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        first, second = self.widened(width).matrix, other.widened(width).matrix
        terms = Affine(abs(first) + abs(second), np.abs(self.offset) + np.abs(other.offset))
        return Affine(first - second, self.offset - other.offset)._cancelled(terms)

    def mapped(self, left: Any, offset: Any = 0.0) -> "Affine":
        """`left @ self + offset`"""
        left = sp.csr_array(left).astype(float)
        terms = Affine(abs(left) @ abs(self.matrix), abs(left) @ np.abs(self.offset) + np.abs(offset))
        return Affine(left @ self.matrix, left @ self.offset + offset)._cancelled(terms)

    def _cancelled(self, terms: "Affine") -> "Affine":
        """What is only the rounding of its `terms` becomes exactly zero. Scaling would make it look real."""
        matrix = sp.csr_array(self.matrix.multiply(abs(self.matrix) > _CANCELLED * terms.matrix))
        matrix.eliminate_zeros()
        return Affine(matrix, np.where(np.abs(self.offset) < _CANCELLED * terms.offset, 0, self.offset))


class Labelled(NamedTuple):
    """The label and the step of each of some variables or rows."""

    labels: np.ndarray
    steps: np.ndarray


def _joined(parts: Sequence[Labelled]) -> Labelled:
    return Labelled(*map(np.concatenate, zip(*parts, strict=True)))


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
    #: About how far each variable moves.
    sizes: np.ndarray
    #: Variables of which the first is at least the norm of the others, a row for each cone.
    cones: tuple[np.ndarray, ...]
    columns: Labelled
    rows: Labelled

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
            sizes=self.sizes / units,
        )

    def with_unit_rows(self) -> "SparseProgram":
        """The largest entry of each row is near one."""
        largest = abs(self.matrix).max(axis=1).toarray().ravel()
        rows = _power_of_two(np.where(largest > 0, largest, 1))
        matrix = sp.csr_array(sp.diags_array(1 / rows) @ self.matrix)
        return self._replace(matrix=matrix, row_lower=self.row_lower / rows, row_upper=self.row_upper / rows)

    def with_binaries_of(self, z: np.ndarray) -> "SparseProgram":
        lower, upper = (np.where(self.is_binary, z.round(), own) for own in (self.lower, self.upper))
        return self._replace(lower=lower, upper=upper, is_binary=np.zeros_like(self.is_binary))

    def with_clearances(self, most: float, reward: float) -> "SparseProgram":
        """Each inequality gets one more variable: the room that it leaves, which earns a reward."""
        count = len(self.cost)
        rows = sp.vstack([self.matrix, sp.eye_array(count)], format="csr")
        lower, upper = np.append(self.row_lower, self.lower), np.append(self.row_upper, self.upper)
        above, below = (np.isfinite(side) & (lower < upper) for side in (lower, upper))
        sides = np.concatenate([lower[above], -upper[below]])
        inward = sp.vstack([rows[above], -rows[below]])
        return self._replace(
            hessian=sp.block_diag([self.hessian, sp.csr_array((len(sides),) * 2)], format="csr"),
            cost=np.append(self.cost, np.full(len(sides), -reward)),
            matrix=sp.block_array([[self.matrix, None], [inward, -sp.eye_array(len(sides))]], format="csr"),
            row_lower=np.append(self.row_lower, sides),
            row_upper=np.append(self.row_upper, np.full(len(sides), np.inf)),
            lower=np.pad(self.lower, (0, len(sides))),
            upper=np.pad(self.upper, (0, len(sides)), constant_values=most),
            is_binary=np.pad(self.is_binary, (0, len(sides))),
        )

    def scaled(self) -> tuple["SparseProgram", np.ndarray, float]:
        """With entries near one, as solvers' tolerances are absolute; and the units of `z` and the cost."""
        units = _power_of_two(self.sizes)
        program = self.in_variables(np.zeros_like(units), units).with_unit_rows()
        sizes = np.abs(np.concatenate([program.cost, program.hessian.data]))
        money = float(_power_of_two(np.median(sizes[sizes > 0]))) if sizes.any() else 1.0
        program = program._replace(
            hessian=program.hessian / money, cost=program.cost / money, constant=program.constant / money
        )
        return program, units, money

    def scaled_for_reading(self, origin: np.ndarray) -> "SparseProgram":
        """In `z + origin`. Variables far from one in size are divided by a power of ten, which they name."""
        labels, steps = self.columns
        kinds, kind = np.unique(labels, return_inverse=True)
        powers = np.round(np.bincount(kind, np.log10(self.sizes)) / np.bincount(kind)).astype(int)
        powers = np.where(np.abs(powers) > _MOST_UNSCALED_POWER, powers, 0)
        named = np.array(
            [f"{own}/1e{power}" if power else own for own, power in zip(kinds, powers, strict=True)]
        )
        program = self.in_variables(-origin, 10.0 ** powers[kind]).with_unit_rows()
        return program._replace(columns=Labelled(named[kind], steps))


def _power_of_two(sizes: Any) -> np.ndarray:
    return np.exp2(np.round(np.log2(sizes)))


class Builder:
    def __init__(self) -> None:
        self._columns: list[tuple[np.ndarray, np.ndarray, np.ndarray, Labelled]] = []
        self._rows: list[tuple[Affine, np.ndarray, np.ndarray, Labelled]] = []
        self._cones: list[np.ndarray] = []
        self.count = 0

    def variables(
        self, labels: Any, steps: Any, lower: Any = -np.inf, upper: Any = np.inf, is_binary: bool = False
    ) -> np.ndarray:
        """Their columns, in the shape to which the arguments broadcast."""
        labels, steps, lower, upper = np.broadcast_arrays(labels, steps, lower, upper)
        labelled = Labelled(labels.ravel(), steps.ravel())
        self._columns.append((lower.ravel(), upper.ravel(), np.full(steps.size, is_binary), labelled))
        self.count += steps.size
        return np.arange(self.count - steps.size, self.count).reshape(steps.shape)

    def require(
        self, label: Any, steps: Any, values: Affine, lower: Any = -np.inf, upper: Any = np.inf
    ) -> None:
        """`label` and `steps` broadcast to the rows."""
        labels, steps = (own.ravel() for own in np.broadcast_arrays(label, steps))
        self._rows.append((values, lower - values.offset, upper - values.offset, Labelled(labels, steps)))

    def require_cones(self, label: Any, steps: Any, values: Affine, size: int) -> np.ndarray:
        """Each `size` values in a row lie in a second-order cone. Returns the columns that hold them."""
        labels, steps = np.broadcast_arrays(label, steps)
        is_head = np.arange(steps.size).reshape(steps.shape) % size == 0
        columns = self.variables(labels, steps, np.where(is_head, 0, -np.inf))
        self.require(labels, steps, Affine.of(columns).minus(values), 0, 0)
        self._cones.append(columns.reshape(-1, size))
        return self._cones[-1]

    def program(self, cost: Affine, hessian: Any, sizes: np.ndarray) -> SparseProgram:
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

        ranges = tighter_upper - tighter_lower
        sizes = np.where(
            is_binary, 1, np.where(ranges > _NARROWEST * sizes, np.minimum(sizes, ranges), sizes)
        )
        labels, steps = _joined([own[3] for own in self._rows])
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
            sizes=sizes,
            cones=tuple(self._cones),
            columns=_joined([own[3] for own in self._columns]),
            rows=Labelled(labels[kept], steps[kept]),
        )
