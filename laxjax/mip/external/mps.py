"""Writes a program in the free MPS format."""

import collections
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .sparse import Labelled, SparseProgram


def _names(labelled: Labelled) -> list[str]:
    """As `label[step]`, with no blank, and each different from the others."""
    names, seen = [], collections.Counter[str]()
    for label, step in zip(labelled.labels.tolist(), labelled.steps.tolist(), strict=True):
        name = f"{re.sub(r'[^A-Za-z0-9_./-]', '_', label)}[{step}]"
        names.append(f"{name}_{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return names


def _columns(program: SparseProgram, columns: list[str], rows: list[str]) -> Iterator[str]:
    matrix = sp.csc_array(program.matrix)
    for j, name in enumerate(columns):
        if program.is_binary[j]:
            yield " marker 'MARKER' 'INTORG'"
        yield f" {name} cost {float(program.cost[j])!r}"
        for entry in range(matrix.indptr[j], matrix.indptr[j + 1]):
            yield f" {name} {rows[matrix.indices[entry]]} {float(matrix.data[entry])!r}"
        if program.is_binary[j]:
            yield " marker 'MARKER' 'INTEND'"


def _bounds(name: str, lower: float, upper: float) -> Iterator[str]:
    if lower == upper:
        yield f" FX bound {name} {lower!r}"
    elif (lower, upper) == (-np.inf, np.inf):
        yield f" FR bound {name}"
    else:
        yield f" MI bound {name}" if lower == -np.inf else f" LO bound {name} {lower!r}"
        yield f" PL bound {name}" if upper == np.inf else f" UP bound {name} {upper!r}"


def mps_lines(program: SparseProgram) -> Iterator[str]:
    """The program has no cones, and each of its rows is an equality or has one side."""
    columns, rows = _names(program.columns), _names(program.rows)
    has_lower = np.isfinite(program.row_lower)
    senses = np.where(program.row_lower == program.row_upper, "E", np.where(has_lower, "G", "L"))
    yield from ("NAME laxjax", "ROWS", " N cost")
    yield from (f" {sense} {name}" for sense, name in zip(senses, rows, strict=True))
    yield "COLUMNS"
    yield from _columns(program, columns, rows)
    # The side of the cost's row is minus its constant.
    yield from ("RHS", f" side cost {-float(program.constant)!r}")
    sides = np.where(has_lower, program.row_lower, program.row_upper).tolist()
    yield from (f" side {name} {side!r}" for name, side in zip(rows, sides, strict=True) if side)
    yield "BOUNDS"
    for bounded in zip(columns, program.lower.tolist(), program.upper.tolist(), strict=True):
        yield from _bounds(*bounded)
    if (square := sp.coo_array(sp.triu(program.hessian))).nnz:
        yield "QUADOBJ"
        for i, j, value in zip(square.row, square.col, square.data.tolist(), strict=True):
            yield f" {columns[i]} {columns[j]} {value!r}"
    yield "ENDATA"
