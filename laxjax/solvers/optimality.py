"""The optimality conditions of a program, and the stopping rule that every solver shares."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..relaxation.qp import Point, Program
from . import cones
from .fusion import kernel
from .lanes import apply, apply_transposed, grand_total, join, largest, peak, smallest, total
from .riccati import Step
from .scales import Scales, row_sizes
from .transitions import Transitions

# A gap below this fraction of the cost scale counts as zero.
_NOTHING = 1e-20


class Residuals(NamedTuple):
    vectors: tuple[Array, Array]  # the running and terminal stage vectors
    gradients: tuple[Array, Array]  # of the Lagrangian in those, with nothing left in the features
    prices: Array  # of the Lagrangian in the weights
    defect: Array
    rows: tuple[Array, ...]
    costs: tuple[Array, Array]


class Errors(NamedTuple):
    """How far a point is from optimal. `primal` and `dual` are relative, `gap` is in units of cost."""

    value: Array
    primal: Array
    dual: Array
    gap: Array
    #: The size of the terms that cancel in the value, and the program's scale of cost.
    turnover: Array
    scale: Array

    @staticmethod
    def unknown(like: Array) -> "Errors":
        return Errors(*[jnp.full_like(like, jnp.nan)] * len(Errors._fields))

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value + self.gap + self.scale)

    def within(self, tol: Array, settled: Array | bool) -> Array:
        """Whether the value is good to `tol`, relative, or as near to zero as the precision can tell.

        The scale can be far too large, so it sets a floor only once the solver has `settled`.
        """
        eps = float(jnp.finfo(self.value.dtype).eps)
        floor = jnp.where(settled, max(eps**1.3, 1e-12), _NOTHING) * self.scale
        return self._meets(tol / 2, max(8 * eps, 1e-11) * self.turnover + floor)

    def settled_since(self, before: "Errors") -> Array:
        """Whether an iteration has stopped improving the gap, and hardly moves the value."""
        return (self.gap > 0.5 * before.gap) & (jnp.abs(self.value - before.value) <= 1e-3 * self.gap)

    def polished(self, tol: Array) -> Array:
        """The tighter aim of a Newton method, for which two more digits cost about one step."""
        eps = float(jnp.finfo(self.value.dtype).eps)
        return self._meets(tol / 100, max(4 * eps, 1e-12) * self.turnover + _NOTHING * self.scale)

    def _meets(self, tol: Array, floor: Array) -> Array:
        feasible = self.primal <= jnp.maximum(tol / 50, 20 * jnp.finfo(self.value.dtype).eps)
        return feasible & (self.gap <= tol * jnp.abs(self.value) + floor) & self.finite


class Outcome(NamedTuple):
    point: Point
    errors: Errors
    status: Array
    steps: Array


def feature_changes(program: Program, weights: Array) -> Array:
    """How far these weights move the features from the reference."""
    return total(program.features * (weights - program.anchor)[:, None], (2, 3))


def stage_vectors(program: Program, point: Point) -> tuple[Array, Array]:
    features = feature_changes(program, point.weights)
    return join([point.states[:-1], features, point.direct]), join([point.states[-1:], point.final])


def row_changes(program: Program, running: Array, terminal: Array) -> tuple[Array, ...]:
    return tuple(apply(block.matrix, terminal if block.terminal else running) for block in program.blocks)


def row_values(program: Program, running: Array, terminal: Array) -> tuple[Array, ...]:
    changes = row_changes(program, running, terminal)
    return tuple(change + block.offset for block, change in zip(program.blocks, changes, strict=True))


def minus_forces(
    program: Program, gradients: tuple[Array, Array], forces: Sequence[Array]
) -> tuple[Array, Array]:
    """Subtracts `C' force` from the running and terminal gradients."""
    parts = list(gradients)
    for block, force in zip(program.blocks, forces, strict=True):
        parts[block.terminal] = parts[block.terminal] - apply_transposed(block.matrix, force)
    return parts[0], parts[1]


def cost_gradients(program: Program, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
    return (
        apply(program.running.hessian, vectors[0]) + program.running.gradient,
        apply(program.terminal.hessian, vectors[1]) + program.terminal.gradient,
    )


def feature_prices(program: Program, gradient: Array) -> Array:
    """Carries the features' part of a running gradient back to the weights."""
    n = program.state_size
    return total(program.features * gradient[:, n : n + program.feature_size, None, None], 1)


def residuals(program: Program, point: Point) -> Residuals:
    n, rank = program.state_size, program.feature_size
    vectors = stage_vectors(program, point)
    slopes = cost_gradients(program, vectors)
    moved = point.weights - program.anchor
    bent = program.weight_curvature * moved
    running_costs = total(vectors[0] * (slopes[0] + program.running.gradient), 1) / 2
    running_costs = running_costs + total(moved * (program.weight_cost + bent / 2), (1, 2))
    terminal_cost = total(vectors[1] * (slopes[1] + program.terminal.gradient), 1) / 2

    running, terminal = minus_forces(program, slopes, point.multipliers)
    running = running + Transitions.of(program).pull_back(point.costates[1:])
    gradients = (
        join(
            [running[:, :n] - point.costates[:-1], jnp.zeros_like(running[:, :rank]), running[:, n + rank :]]
        ),
        join([terminal[:, :n] - point.costates[-1:], terminal[:, n:]]),
    )
    return Residuals(
        vectors,
        gradients,
        program.weight_cost + bent + feature_prices(program, running),
        Transitions.of(program).advance(vectors[0]) + program.defect - point.states[1:],
        row_values(program, *vectors),
        (running_costs, terminal_cost[0]),
    )


def excess_prices(prices: Array) -> Array:
    """What each vertex costs above the best one: the multipliers of `w >= 0`."""
    return prices - smallest(prices, -2)[..., None, :]


def _errors(program: Program, scales: Scales, point: Point, found: Residuals) -> Errors:
    """Measures against the trajectory's own extent, since the scales known beforehand can be too large."""
    n, tiny = program.state_size, jnp.finfo(point.states.dtype).tiny
    extent = largest(jnp.abs(found.vectors[0]), 0) + 1e-3 * scales.running
    last = jnp.abs(found.vectors[1][0]) + 1e-3 * scales.terminal
    # Drift that no input can undo is no room for error.
    states = jnp.maximum(extent[:n], last[:n]) + jnp.minimum(program.excursion, scales.running[:n])
    extent, last = join([states, extent[n:]]), join([states, last[n:]])

    misses = [jnp.abs(found.defect) / (states + tiny)[None]]
    products = [point.weights * excess_prices(found.prices)]
    sizes = row_sizes(program, extent, last)
    for block, rows, size, dual in zip(program.blocks, found.rows, sizes, point.multipliers, strict=True):
        misses.append(jnp.abs(cones.project(-rows, block.cone)) / (size + tiny))
        products.append(jnp.abs(cones.pairing(rows, dual, block.cone)))
    imbalance = grand_total(
        jnp.abs(found.gradients[0]) * extent[None], jnp.abs(found.gradients[1]) * last[None]
    )
    gap = grand_total(*products) + jnp.abs(grand_total(point.costates[1:] * found.defect)) + imbalance
    value = grand_total(program.constant, *found.costs)
    forces = jnp.abs(point.costates[1:]) * states[None] * program.share[:, None]
    turnover = jnp.minimum(grand_total(forces, *map(jnp.abs, found.costs)), scales.cost + jnp.abs(value))
    turnover = turnover if program.folded is None else turnover + program.folded
    return Errors(
        value, peak(*misses), imbalance / (turnover + jnp.abs(value) + tiny), gap, turnover, scales.cost
    )


@kernel
def inspect(program: Program, scales: Scales, point: Point) -> tuple[Residuals, Errors]:
    found = residuals(program, point)
    return found, _errors(program, scales, point, found)


def as_point(program: Program, step: Step, multipliers: tuple[Array, ...]) -> Point:
    n = program.state_size
    states = join([step.running[:, :n], step.terminal[:, :n]], 0)
    direct = step.running[:, n + program.feature_size :]
    return Point(states, direct, step.terminal[:, n:], step.weights, step.costates, multipliers)
