"""Corrects an active set that the solver's own error has blurred, by a primal-dual active-set method.

A point within `tol` in value is only within about its square root in the variables. A constraint whose slack
and multiplier are both below that can be read either way, and the wrong reading gives the wrong slope.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..backend.fusion import kernel
from ..backend.lanes import anywhere, choose, grand_total, lane_count, peak, total, widen
from ..backend.staging import long_loop
from ..backend.tiles import run_in_lanes
from ..solvers.linalg.transitions import packed
from ..solvers.program import ZERO, Point, QuadraticProgram
from ..solvers.scales import Scales, measure_scales
from ..solvers.termination.optimality import Residuals, excess_prices, residuals
from .active import Active, as_change, first_rows, price_unit
from .equations import Held, hold, proximal_step, support_price

_MOST_ROUNDS, _STEPS = 8, 2
# As powers of the rounding unit: the weight of the proximal term, and the least miss that changes the set.
_PROXIMITY_POWER, _MISS_POWER = 0.5, 0.55
# A solution further off than this share of the variables' sizes is another optimum, and not this one refined.
_FURTHEST = 0.1


class _Rounds(NamedTuple):
    number: Array
    #: Which instances go on, and the active set that they try next.
    is_open: Array
    trial: Active
    accepted: Active


def _on_set(point: Point, active: Active) -> Point:
    """The nearest point that uses no vertex and no multiplier outside the set."""
    weights = jnp.where(active.support, point.weights, 0)
    lacking = (1 - total(weights, -2)) / total(active.support.astype(weights.dtype), -2)
    weights = jnp.where(active.support, weights + lacking[..., None, :], 0)
    duals = tuple(jnp.where(on, dual, 0) for on, dual in zip(active.rows, point.multipliers, strict=True))
    return dataclasses.replace(point, weights=weights, multipliers=duals)


def _corrected(
    program: QuadraticProgram, scales: Scales, held: Held, point: Point, found: Residuals, unit: Array
) -> Active:
    """Frees each held constraint whose multiplier is negative, and holds each free one that is broken."""
    active, least = held.active, -(float(jnp.finfo(unit.dtype).eps) ** _MISS_POWER)
    excess = found.prices - support_price(held, found.prices)
    support = active.support ^ (jnp.where(active.support, point.weights, excess / unit) < least)
    rows = []
    for index, block in enumerate(program.blocks):
        on, side = active.rows[index], active.sides[index]
        margin = jnp.where(on, point.multipliers[index] / scales.penalties[index], found.rows[index])
        flips = (margin < least * scales.rows[index]) & (block.cone != ZERO)
        if side is not None:
            # Only on its side is a cone a single inequality.
            flips = flips & first_rows(side, block.cone.size).reshape(on.shape)
        rows.append(on ^ flips)
    return active._replace(support=support, rows=tuple(rows))


@kernel
def _tried(
    program: QuadraticProgram, scales: Scales, held: Held, given: Point, unit: Array
) -> tuple[Active, Array]:
    """The set to try after this one, and how far the solution on this one is from the given point."""

    def step(_: int, state: tuple[Point, Residuals]) -> tuple[Point, Residuals]:
        point = jax.tree.map(jnp.add, state[0], proximal_step(program, held, state[1]))
        return point, residuals(program, point)

    first = _on_set(given, held.active)
    point, found = lax.fori_loop(0, _STEPS, step, (first, residuals(program, first)))
    sizes = jnp.where(scales.running > 0, scales.running, jnp.inf)[None]
    distance = peak(jnp.abs(point.weights - given.weights), jnp.abs(found.vectors[0]) / sizes)
    is_finite = jnp.isfinite(grand_total(point.weights, point.states, point.costates))
    return _corrected(program, scales, held, point, found, unit), jnp.where(is_finite, distance, jnp.inf)


def _settle(program: QuadraticProgram, point: Point, active: Active) -> Active:
    program = packed(program)
    width = lane_count(program, point, active)
    scales, point, active = widen((measure_scales(program), point, active), width)
    unit = price_unit(scales, point.weights, excess_prices(residuals(program, point).prices))
    proximity = float(jnp.finfo(unit.dtype).eps) ** _PROXIMITY_POWER

    def one_round(rounds: _Rounds) -> _Rounds:
        held = hold(program, scales, rounds.trial, proximity)
        trial, distance = _tried(program, scales, held, point, unit)
        flips = jax.tree.map(lambda a, b: (a != b).astype(unit.dtype), trial[:2], rounds.trial[:2])
        has_changed = grand_total(*jax.tree.leaves(flips)) > 0
        is_proved = rounds.is_open & ~has_changed & (distance <= _FURTHEST)
        accepted = choose(is_proved, trial, rounds.accepted)
        return _Rounds(rounds.number + 1, rounds.is_open & has_changed, trial, accepted)

    def goes_on(rounds: _Rounds) -> Array:
        return (rounds.number < _MOST_ROUNDS) & anywhere(rounds.is_open)

    first = _Rounds(jnp.int32(0), jnp.ones(width, bool), active, active)
    return long_loop(goes_on, one_round, first).accepted


def settled(program: QuadraticProgram, point: Point, active: Active) -> Active:
    """The active set of the exact solution beside `point`, or `active` if a few rounds do not find one."""
    return run_in_lanes(_settle, (program, as_change(point), active), active)
