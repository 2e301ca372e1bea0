"""Products with the transition matrices, in time proportional to their fullest row where they are sparse."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ...backend.fusion import is_large_and_alone, stored_transpose
from ...backend.lanes import apply, apply_transposed, inner, pick, total
from ...backend.patterns import FEWEST_STATES, MOST_FILL, Pattern
from ..program import QuadraticProgram
from .row_products import with_bounds


def _nonzeros(mask: np.ndarray) -> np.ndarray:
    """Each row's nonzero columns, then as many of its other ones as make the rows equally long."""
    return np.argsort(~mask, axis=1, kind="stable")[:, : max(mask.sum(1).max(), 1)]


def packed(program: QuadraticProgram) -> QuadraticProgram:
    """Gathers the nonzeros of the transitions by row and by column, if that pays, and those of the bounds."""
    program = dataclasses.replace(program, blocks=tuple(map(with_bounds, program.blocks)))
    mask, dense = program.links.mask, program.transition
    (n, size), by_row, by_column = mask.shape, _nonzeros(mask), _nonzeros(mask.T)
    if n < FEWEST_STATES or by_row.size + by_column.size > 2 * MOST_FILL * mask.size:
        return program
    flat = dense.reshape(len(dense), mask.size, dense.shape[-1])
    rows = pick(flat, size * np.arange(n)[:, None] + by_row, 1)
    columns = pick(flat, size * by_column + np.arange(size)[:, None], 1)
    return dataclasses.replace(program, nonzeros=(rows, columns))


class Transitions(eqx.Module):
    """The matrices `J` of all stages, or in a scan of one."""

    dense: Array
    nonzeros: tuple[Array, Array] | None
    links: Pattern = eqx.field(static=True)

    @staticmethod
    def of(program: QuadraticProgram) -> "Transitions":
        return Transitions(program.transition, program.nonzeros, program.links)

    def advance(self, vectors: Array) -> Array:
        """`J s`."""
        if self.nonzeros is None:
            return apply(self.dense, vectors)
        return total(self.nonzeros[0] * pick(vectors, _nonzeros(self.links.mask), -2), -2)

    def pull_back(self, costates: Array) -> Array:
        """`J' λ`."""
        if self.nonzeros is None:
            return apply_transposed(self.dense, costates)
        return total(self.nonzeros[1] * pick(costates, _nonzeros(self.links.mask.T), -2), -2)

    def curvature(self, value: Array) -> tuple[Array, Array]:
        """`J' V J` for one stage: its block in the state, and its rows in the inputs."""
        n = len(value)
        if self.nonzeros is None:
            half = inner(value, self.dense)
            return inner(self.dense[:, :n], half[:, :n]), inner(self.dense[:, n:], half)
        columns, indices = self.nonzeros[1], _nonzeros(self.links.mask.T)
        half = total(columns[:, :, None] * pick(value, indices, 0), 1)
        if is_large_and_alone(value):
            # J' (J' V)' gathers only whole rows.
            turned = stored_transpose(half)
            whole = total(columns[:, :, None] * pick(turned, indices, 0), 1)
            return whole[:n, :n], whole[n:]
        own = total(columns[None, :n] * pick(half[:n], indices[:n], 1), 2)
        return own, total(columns[None] * pick(half[n:], indices, 1), 2)
