"""The optimality conditions with the active constraints held as equations, and their solution."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..backend.fusion import kernel
from ..backend.lanes import anywhere, choose, grand_total, join, lane_count, largest, smallest, total, widen
from ..backend.staging import long_loop
from ..backend.tiles import run_in_lanes
from ..solvers.linalg import riccati
from ..solvers.linalg.transitions import packed
from ..solvers.program import Point, Quadratic, QuadraticProgram
from ..solvers.scales import Scales, measure_scales
from ..solvers.termination.optimality import Residuals, as_point, minus_multipliers, residuals, row_changes
from .active import Active

_REFINEMENTS = 4
# The weight of the proximal term, as powers of the rounding unit, in the order tried. The later ones serve
# where flat directions have picked up a slight curvature, of either sign, from the solution's own error.
_PROXIMITY_POWERS = (0.6, 0.4, 0.25)


class Held(NamedTuple):
    """An active set, with the penalties that hold its rows and the factors of its proximal step."""

    active: Active
    stiffness: list[Array]
    factors: riccati.Factors


def hold(program: QuadraticProgram, scales: Scales, active: Active, proximity: Array | float) -> Held:
    eps = float(jnp.finfo(program.defect.dtype).eps)
    stiffness = [
        jnp.where(on, rho / eps**0.5, 0) for on, rho in zip(active.rows, scales.penalties, strict=True)
    ]
    terms = [riccati.Penalty.on(b, s) for b, s in zip(program.blocks, stiffness, strict=True)]
    damping = jax.tree.map(lambda a: proximity * a, scales.damping)
    unused = scales.damping.weights / eps**1.5
    damping = damping._replace(weights=jnp.where(active.support, damping.weights, unused))
    return Held(active, stiffness, riccati.factorise(program, terms, damping))


def support_price(held: Held, prices: Array) -> Array:
    """The mean price of the vertices in use, in each simplex."""
    return total(held.factors.weights.portion * prices, -2)[..., None, :]


def proximal_step(program: QuadraticProgram, held: Held, found: Residuals) -> Point:
    """One step of the proximal method of multipliers, from the point that has these residuals."""
    support = held.active.support
    pushes = [-s * rows for s, rows in zip(held.stiffness, found.rows, strict=True)]
    prices = jnp.where(support, found.prices, support_price(held, found.prices))
    gradients = minus_multipliers(program, found.gradients, pushes)
    step = riccati.solve(program, held.factors, *gradients, prices, found.defect)
    changes = row_changes(program, step.running, step.terminal)
    duals = tuple(f - s * change for f, s, change in zip(pushes, held.stiffness, changes, strict=True))
    return as_point(program, step._replace(weights=jnp.where(support, step.weights, 0)), duals)


def _with_right_side(program: QuadraticProgram, right: Point) -> QuadraticProgram:
    """The program whose optimality conditions are the linear system."""
    gap = jnp.zeros((len(right.inputs), program.moment_size, 1), right.inputs.dtype)
    return dataclasses.replace(
        program,
        defect=-right.costates[1:],
        running=Quadratic(program.running.hessian, -join([right.states[:-1], gap, right.inputs])),
        terminal=Quadratic(program.terminal.hessian, -join([right.states[-1:], right.final])),
        blocks=tuple(
            dataclasses.replace(b, offset=r) for b, r in zip(program.blocks, right.multipliers, strict=True)
        ),
        reference_weights=jnp.zeros_like(program.reference_weights),
        weight_cost=-right.weights,
    )


def _solve(program: QuadraticProgram, active: Active, right: Point) -> Point:
    program = packed(program)
    width, dtype = lane_count(program, active, right), program.defect.dtype
    eps = float(jnp.finfo(dtype).eps)
    scales, right = widen((measure_scales(program), right), width)
    linear = _with_right_side(program, right)
    proximities = jnp.array([eps**power for power in _PROXIMITY_POWERS], dtype)

    def attempt(state: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        index, solution, missing = state
        held = hold(program, scales, active, proximities[index])
        found, unsettled, unmet = _refined(linear, scales, held, right)
        # Heavy damping hides slight curvature, so it may drop no part of the right side as out of reach.
        good = jnp.where(index == 0, unsettled, jnp.maximum(unsettled, unmet)) <= _most_residual(dtype)
        return index + 1, choose(missing & good, found, solution), missing & ~good

    def unfinished(state: tuple[Array, Point, Array]) -> Array:
        return (state[0] < len(proximities)) & anywhere(state[2])

    # A right side of zero needs no solve, whatever the matrix; that of a masked instance is one.
    missing = grand_total(*map(jnp.abs, jax.tree.leaves(right))) != 0
    zero = jax.tree.map(jnp.zeros_like, right)
    _, solution, missing = long_loop(unfinished, attempt, (jnp.int32(0), zero, missing))
    return choose(missing, jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), solution), solution)


def _most_residual(dtype: Any) -> float:
    """The share of the right side that a solve may leave."""
    return 1e-4 if dtype == jnp.float64 else 0.1


def _size(linear: QuadraticProgram, scales: Scales, active: Active, found: Residuals) -> Array:
    """The residual of the conditions on the active set, in units of cost."""
    sizes = scales.running[None, : linear.state_size]
    highest = largest(jnp.where(active.support, found.prices, -jnp.inf), -2)
    lowest = smallest(jnp.where(active.support, found.prices, jnp.inf), -2)
    pushes = grand_total(
        jnp.abs(found.gradients[0]) * scales.running[None],
        jnp.abs(found.gradients[1]) * scales.terminal[None],
        highest - lowest,
    )
    misses = [jnp.abs(found.defect) / jnp.where(sizes > 0, sizes, jnp.inf)]
    for on, rows, size in zip(active.rows, found.rows, scales.rows, strict=True):
        misses.append(jnp.where(on, jnp.abs(rows) / size, 0) / len(rows))
    return pushes + scales.cost * grand_total(*misses)


class _Refinement(NamedTuple):
    point: Point
    change: Point
    #: The residuals at `point`, and before `change`.
    after: Residuals
    before: Residuals


@kernel
def _refined(
    linear: QuadraticProgram, scales: Scales, held: Held, right: Point
) -> tuple[Point, Array, Array]:
    """The solution, and as shares of the right side, the residual that is still changing and all of it."""
    active = held.active

    def refine(_: int, state: _Refinement) -> _Refinement:
        change = proximal_step(linear, held, state.after)
        point = jax.tree.map(jnp.add, state.point, change)
        return _Refinement(point, change, residuals(linear, point), state.after)

    zero = jax.tree.map(jnp.zeros_like, right)
    first = dataclasses.replace(zero, states=join([-right.costates[:1], zero.states[1:]], 0))
    given = residuals(linear, first)
    last = lax.fori_loop(0, _REFINEMENTS, refine, _Refinement(first, zero, given, given))
    # Where the system is singular the iterates drift steadily, and the part of the right side that is out of
    # reach stays as it is. Taking the drift out leaves a pseudo-inverse.
    solved = jax.tree.map(lambda a, drift: a - _REFINEMENTS * drift, last.point, last.change)
    changing = _REFINEMENTS * _size(
        linear, scales, active, jax.tree.map(jnp.subtract, last.after, last.before)
    )
    # A right side that lies off the active set has the solution zero, which rounding must not seem to spoil.
    whole = _size(linear, scales, jax.tree.map(jnp.ones_like, active), given) + grand_total(
        jnp.abs(given.prices)
    )
    whole = whole + jnp.finfo(changing.dtype).tiny
    return solved, changing / whole, _size(linear, scales, active, last.after) / whole


def solve_active(program: QuadraticProgram, active: Active, right: Point) -> Point:
    """Inverts the Hessian of the Lagrangian on the active set, by the proximal method of multipliers.

    The result is NaN where that leaves a large residual.
    """
    return run_in_lanes(_solve, (program, active, right), right)
