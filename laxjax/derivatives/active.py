"""The active set of a solution, as read off the solver's point."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..backend.lanes import lane_count, largest, total, widen
from ..backend.tiles import run_in_lanes
from ..solvers.program import ZERO, Point, QuadraticProgram
from ..solvers.scales import Scales, measure_scales
from ..solvers.termination.optimality import excess_prices, residuals

# The unit of price is this share of a simplex's mean spread of prices, plus this many times what the solver
# left of its complementarity. It is at least this share of the program's own.
_OF_SPREAD, _OF_SLACKNESS, _LEAST_UNIT = 0.1, 1e5, 1e-4


class Active(NamedTuple):
    #: The weights that are free to move.
    support: Array
    #: The rows that hold as equations. On the side of a cone that is its first row, once flattened.
    rows: tuple[Array, ...]
    #: The cones that the solution is on the side of; None for other rows.
    sides: tuple[Array | None, ...]


def price_unit(scales: Scales, weights: Array, excess: Array) -> Array:
    """What the weights' excess prices are measured in.

    The program's own curvature can be thousands of times the prices at the solution. Against it, a vertex
    that is only a little dearer than the best would seem to be in use.
    """
    usual = _OF_SPREAD * largest(excess, 2) + _OF_SLACKNESS * total(weights * excess, 2)
    own = scales.damping.weights
    return jnp.clip(total(usual, 0)[None, :, None] / len(usual), _LEAST_UNIT * own, own)


def first_rows(side: Array, size: int) -> Array:
    """By cone and row: the one inequality that stands for each cone that the solution is on the side of."""
    return side[:, :, None] & (jnp.arange(size) == 0)[None, None, :, None]


def _classify(program: QuadraticProgram, point: Point) -> Active:
    """A constraint is active where its multiplier outweighs its slack, each in the program's own units."""
    width = lane_count(program, point)
    scales, point = widen((measure_scales(program), point), width)
    found = residuals(program, point)
    rows: list[Array] = []
    sides: list[Array | None] = []
    for block, slack, dual, rho in zip(
        program.blocks, found.rows, point.multipliers, scales.penalties, strict=True
    ):
        balance = slack - dual / rho
        if not block.cone.is_second_order:
            rows.append((balance < 0) | (block.cone == ZERO))
            sides.append(None)
            continue
        cones = balance.reshape(len(balance), -1, block.cone.size, width)
        head, length = cones[:, :, 0], jnp.sqrt(total(cones[:, :, 1:] ** 2, 2))
        side, apex = length > jnp.abs(head), length <= -head
        rows.append((apex[:, :, None] | first_rows(side, block.cone.size)).reshape(balance.shape))
        sides.append(side)
    excess = excess_prices(found.prices)
    balance = point.weights - excess / price_unit(scales, point.weights, excess)
    return Active((balance > 0) | (balance >= largest(balance, -2)[..., None, :]), tuple(rows), tuple(sides))


def as_change(point: Point) -> Point:
    """`point` in the program that is expanded about it."""
    states, inputs, final = map(jnp.zeros_like, (point.states, point.inputs, point.final))
    return dataclasses.replace(point, states=states, inputs=inputs, final=final)


def find_active(program: QuadraticProgram, point: Point) -> Active:
    """The active set at the reference of `program`, which is `point`."""
    return run_in_lanes(_classify, (program, as_change(point)))
