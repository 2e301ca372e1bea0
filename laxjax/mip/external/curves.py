"""Finds the cells of a control that need no binaries, because they make up a convex cost curve.

If only the cost bends along the cells of one stated mode, and bends upward, then no mixture of their ends
does better than its own mean. The cells are then handed over as one mode, whose vertices are the breakpoints.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...solvers.program import QuadraticProgram

# Effects that differ by this many rounding units of their range are the same.
_ULPS = 1000


class Curve(NamedTuple):
    group: int
    cells: np.ndarray
    #: The steps on which it is convex; and on those, the vertices of each cell, `(steps, M, cells)`.
    steps: np.ndarray
    members: np.ndarray
    #: How far along the curve each vertex lies, from zero to one; its cost; and whether it is a breakpoint.
    positions: np.ndarray
    costs: np.ndarray
    is_kept: np.ndarray

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last vertex of each cell."""
        along = self.positions[..., None]
        return np.where(self.members, along, np.inf).argmin(1), np.where(self.members, along, -np.inf).argmax(
            1
        )


def _effects(relaxation: QuadraticProgram, group: int) -> tuple[np.ndarray, np.ndarray]:
    """What each vertex does to the rows that it moves, `(K, M, rows)`, and what it costs."""
    own = slice(relaxation.state_size, relaxation.state_size + relaxation.moment_size)
    matrices = [relaxation.transition, relaxation.running.hessian]
    matrices += [block.matrix for block in relaxation.blocks if not block.terminal]
    moments = np.asarray(relaxation.moments[:, :, group], float)
    moved = np.flatnonzero((moments != moments[:, :, :1]).any((0, 2)))
    rows = np.concatenate([np.asarray(matrix)[:, :, own][:, :, moved] for matrix in matrices], 1)
    moments = moments[:, moved]
    prices = np.asarray(relaxation.running.gradient)[:, None, own][:, :, moved]
    return (rows[:, rows.any((0, 2))] @ moments).mT, relaxation.weight_cost[:, group] + (prices @ moments)[
        :, 0
    ]


def _positions(effects: np.ndarray, inside: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """Along the line on which the vertices that are `inside` lie, and whether they do lie on one."""
    steps, effects = np.arange(len(effects)), np.pad(effects, ((0, 0), (0, 0), (0, 1)))
    sizes = np.abs(effects).max(1, keepdims=True)
    offsets = (effects - effects[steps, inside.argmax(1)][:, None]) / np.where(sizes > 0, sizes, 1)
    offsets = np.where(inside[..., None] & (np.abs(offsets) > rounding), offsets, 0)
    direction = offsets[steps, np.abs(offsets).max(2).argmax(1)]
    square = (direction**2).sum(1, keepdims=True)
    along = (offsets * direction[:, None]).sum(2) / np.where(square > 0, square, 1)
    is_straight = (np.abs(offsets - along[..., None] * direction[:, None]) <= rounding).all((1, 2))
    along = along - along.min(1, keepdims=True)
    return along / np.maximum(along.max(1, keepdims=True), np.finfo(float).tiny), is_straight


def _curve(group: int, cells: np.ndarray, members: np.ndarray, effects: tuple, rounding: float) -> Curve:
    inside, costs = np.asarray(members.any(2)), effects[1]
    positions, is_straight = _positions(effects[0], inside, rounding)
    order = np.where(inside, positions, np.inf).argsort(1, kind="stable")
    along, paid, is_inside = (np.take_along_axis(own, order, 1) for own in (positions, costs, inside))
    lengths, rises = np.diff(along), np.diff(paid)
    is_gap = is_inside[:, 1:] & (lengths > rounding)
    noise = rounding * np.abs(costs).max(1, keepdims=True)
    is_continuous = (is_gap | ~is_inside[:, 1:] | (np.abs(rises) <= noise)).all(1)
    # No slope falls short of an earlier one, by more than the rounding of the costs.
    slopes = np.where(is_gap, rises / np.where(is_gap, lengths, 1), -np.inf)
    steepest = np.maximum.accumulate(slopes, 1)
    is_convex = (~is_gap | (np.where(is_gap, steepest, 0) * lengths <= rises + noise)).all(1)

    is_kept = np.zeros_like(inside)
    np.put_along_axis(is_kept, order, np.concatenate([is_inside[:, :1], is_gap], 1), 1)
    whole = Curve(group, cells, np.arange(len(costs)), members, positions, costs, is_kept)
    first, last = (np.take_along_axis(positions, own, 1)[:, None] for own in whole.ends())
    spans = (np.abs(first - along[:, :-1, None]) <= rounding) & (
        np.abs(last - along[:, 1:, None]) <= rounding
    )
    is_covered = ((spans & members.any(1, keepdims=True)).any(2) | ~is_gap).all(1)
    holds = is_straight & is_continuous & is_convex & is_covered
    return Curve(group, cells, *(own[holds] for own in whole[2:]))


def convex_curves(relaxation: QuadraticProgram, members: np.ndarray, stated: np.ndarray) -> list[Curve]:
    """`members` is `(K, G, M, C)`. `stated` numbers the stated mode of each cell of each simplex."""
    curves = []
    for group, numbers in enumerate(stated):
        is_offered = members[:, group].any((0, 1))
        runs = [np.flatnonzero((numbers == own) & is_offered) for own in np.unique(numbers)]
        if runs := [cells for cells in runs if len(cells) > 1]:
            effects, rounding = _effects(relaxation, group), _ULPS * relaxation.precision
            curves += [_curve(group, own, members[:, group][:, :, own], effects, rounding) for own in runs]
    return [curve for curve in curves if len(curve.steps)]


def merged_members(members: np.ndarray, curves: Sequence[Curve]) -> np.ndarray:
    """Each curve takes the place of its first cell."""
    members = members.copy()
    for curve in curves:
        for cell in curve.cells:
            members[curve.steps, curve.group, :, cell] = curve.is_kept & (cell == curve.cells[0])
    return members


def into_cells(curves: Sequence[Curve], weights: np.ndarray, sequence: np.ndarray) -> None:
    """Rewrites each mixture on a curve as its mean, within the cheapest cell that holds that."""
    for curve in curves:
        rows = np.arange(len(curve.steps))
        mean = (weights[curve.steps, curve.group] * curve.positions).sum(1, keepdims=True)
        ends = curve.ends()
        (first, last), (paid, last_paid) = (
            [np.take_along_axis(values, own, 1) for own in ends] for values in (curve.positions, curve.costs)
        )
        shares = np.clip((mean - first) / np.where(last > first, last - first, 1), 0, 1)
        distances = np.where(curve.members.any(1), np.abs(mean - np.clip(mean, first, last)), np.inf)
        is_nearest = distances == distances.min(1, keepdims=True)
        cell = np.where(is_nearest, paid + shares * (last_paid - paid), np.inf).argmin(1)
        mixture = np.zeros(curve.positions.shape)
        mixture[rows, ends[0][rows, cell]] += 1 - shares[rows, cell]
        mixture[rows, ends[1][rows, cell]] += shares[rows, cell]
        is_on = sequence[curve.steps, curve.group] == curve.cells[0]
        weights[curve.steps[is_on], curve.group] = mixture[is_on]
        sequence[curve.steps[is_on], curve.group] = curve.cells[cell[is_on]]
