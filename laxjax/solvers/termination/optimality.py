"""The optimality conditions of a program, and how far a point is from meeting them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...backend.fusion import kernel
from ...backend.lanes import apply, apply_transposed, grand_total, join, largest, peak, smallest, total
from .. import cones
from ..linalg.free_start import given_part
from ..linalg.moments import moment_changes, moment_prices
from ..linalg.riccati import Direction
from ..linalg.row_products import times, transpose_times
from ..linalg.transitions import Transitions
from ..program import Point, QuadraticProgram
from ..scales import Scales, row_sizes
from .stopping import Errors

# A variable's extent is at least this share of its scale, so that one that stays at zero has a size.
_LEAST_EXTENT = 1e-3


class Residuals(NamedTuple):
    vectors: tuple[Array, Array]  # the running and terminal stage vectors
    gradients: tuple[Array, Array]  # of the Lagrangian in those, with nothing left in the moments
    prices: Array  # of the Lagrangian in the weights
    defect: Array
    rows: tuple[Array, ...]
    costs: tuple[Array, Array]


def stage_vectors(program: QuadraticProgram, point: Point) -> tuple[Array, Array]:
    moments = moment_changes(program, point.weights)
    return join([point.states[:-1], moments, point.inputs]), join([point.states[-1:], point.final])


def row_changes(program: QuadraticProgram, running: Array, terminal: Array) -> tuple[Array, ...]:
    return tuple(times(block, terminal if block.terminal else running) for block in program.blocks)


def row_values(program: QuadraticProgram, running: Array, terminal: Array) -> tuple[Array, ...]:
    changes = row_changes(program, running, terminal)
    return tuple(change + block.offset for block, change in zip(program.blocks, changes, strict=True))


def minus_multipliers(
    program: QuadraticProgram, gradients: tuple[Array, Array], multipliers: Sequence[Array]
) -> tuple[Array, Array]:
    """Subtracts `C' z` from the running and terminal gradients."""
    parts = list(gradients)
    for block, z in zip(program.blocks, multipliers, strict=True):
        parts[block.terminal] = parts[block.terminal] - transpose_times(block, z)
    return parts[0], parts[1]


def cost_gradients(program: QuadraticProgram, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
    # The Hessian is symmetric, and the transposed product is the one that vectorises.
    return (
        apply_transposed(program.running.hessian, vectors[0]) + program.running.gradient,
        apply(program.terminal.hessian, vectors[1]) + program.terminal.gradient,
    )


def residuals(program: QuadraticProgram, point: Point) -> Residuals:
    n, rank = program.state_size, program.moment_size
    vectors = stage_vectors(program, point)
    slopes = cost_gradients(program, vectors)
    moved = point.weights - program.reference_weights
    bent = program.weight_curvature * moved
    running_costs = total(vectors[0] * (slopes[0] + program.running.gradient), 1) / 2
    running_costs = running_costs + total(moved * (program.weight_cost + bent / 2), (1, 2))
    terminal_cost = total(vectors[1] * (slopes[1] + program.terminal.gradient), 1) / 2

    # H s + g - C' z + J' λ_{k+1} - (λ_k, 0, 0), where λ_0 has no part along the free start.
    costates = point.costates
    if program.start_kinds:
        costates = join([given_part(program, costates[0])[None], costates[1:]], 0)
    running, terminal = minus_multipliers(program, slopes, point.multipliers)
    running = running + Transitions.of(program).pull_back(point.costates[1:])
    gradients = (
        join([running[:, :n] - costates[:-1], jnp.zeros_like(running[:, :rank]), running[:, n + rank :]]),
        join([terminal[:, :n] - point.costates[-1:], terminal[:, n:]]),
    )
    return Residuals(
        vectors,
        gradients,
        program.weight_cost + bent + moment_prices(program, running),
        Transitions.of(program).advance(vectors[0]) + program.defect - point.states[1:],
        row_values(program, *vectors),
        (running_costs, terminal_cost[0]),
    )


def excess_prices(prices: Array) -> Array:
    """What each vertex costs above the best one: the multipliers of `w >= 0`."""
    return prices - smallest(prices, -2)[..., None, :]


def _errors(program: QuadraticProgram, scales: Scales, point: Point, found: Residuals) -> Errors:
    """Measures against the trajectory's own extent, since the scales known beforehand can be too large."""
    n, tiny = program.state_size, jnp.finfo(point.states.dtype).tiny
    extent = largest(jnp.abs(found.vectors[0]), 0) + _LEAST_EXTENT * scales.running
    last = jnp.abs(found.vectors[1][0]) + _LEAST_EXTENT * scales.terminal
    # Drift that no input can undo is no room for error.
    states = jnp.maximum(extent[:n], last[:n]) + jnp.minimum(program.excursion, scales.running[:n])
    extent, last = join([states, extent[n:]]), join([states, last[n:]])

    misses = [jnp.abs(found.defect) / (states + tiny)[None]]
    products = [point.weights * excess_prices(found.prices)]
    sizes = row_sizes(program, extent, last)
    for block, rows, size, dual in zip(program.blocks, found.rows, sizes, point.multipliers, strict=True):
        misses.append(cones.violation(rows, block.cone) / (size + tiny))
        products.append(jnp.abs(cones.pairing(rows, dual, block.cone)))
    imbalance = grand_total(
        jnp.abs(found.gradients[0]) * extent[None], jnp.abs(found.gradients[1]) * last[None]
    )
    # gap = complementarity + |λ' defect| + what the stationarity residual can do over the extent
    gap = grand_total(*products) + jnp.abs(grand_total(point.costates[1:] * found.defect)) + imbalance
    value = grand_total(program.constant, *found.costs)
    exchanges = jnp.abs(point.costates[1:]) * states[None] * program.share[:, None]
    turnover = jnp.minimum(grand_total(exchanges, *map(jnp.abs, found.costs)), scales.cost + jnp.abs(value))
    turnover = turnover if program.folded is None else turnover + program.folded
    return Errors(
        value, peak(*misses), imbalance / (turnover + jnp.abs(value) + tiny), gap, turnover, scales.cost
    )


@kernel
def inspect(program: QuadraticProgram, scales: Scales, point: Point) -> tuple[Residuals, Errors]:
    found = residuals(program, point)
    return found, _errors(program, scales, point, found)


def as_point(program: QuadraticProgram, step: Direction, multipliers: tuple[Array, ...]) -> Point:
    n = program.state_size
    states = join([step.running[:, :n], step.terminal[:, :n]], 0)
    inputs = step.running[:, n + program.moment_size :]
    return Point(states, inputs, step.terminal[:, n:], step.weights, step.costates, multipliers)
