"""The active set of a solution, and the linear system of the optimality conditions on it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..relaxation.qp import Cost, Point, Program
from ..solvers import riccati
from ..solvers.fusion import kernel
from ..solvers.lanes import join, lane_count, largest, total, widen
from ..solvers.optimality import as_point, excess_prices, minus_forces, residuals, row_changes
from ..solvers.scales import measure_scales
from ..solvers.tiles import run_in_lanes
from ..solvers.transitions import packed

_REFINEMENTS = 4


class Active(NamedTuple):
    #: The weights that are free to move.
    support: Array
    #: The rows that hold as equations. On the side of a cone that is its first row, once flattened.
    rows: tuple[Array, ...]
    #: The cones that the solution is on the side of; None for an orthant.
    sides: tuple[Array | None, ...]


def _classify(program: Program, point: Point) -> Active:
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
        if not block.cone:
            rows.append(balance < 0)
            sides.append(None)
            continue
        cones = balance.reshape(len(balance), -1, block.cone, width)
        head, length = cones[:, :, 0], jnp.sqrt(total(cones[:, :, 1:] ** 2, 2))
        side, apex = length > jnp.abs(head), length <= -head
        first = (jnp.arange(block.cone) == 0)[None, None, :, None]
        rows.append((apex[:, :, None] | (side[:, :, None] & first)).reshape(balance.shape))
        sides.append(side)
    balance = point.weights - excess_prices(found.prices) / scales.damping.weights
    return Active((balance > 0) | (balance >= largest(balance, -2)[..., None, :]), tuple(rows), tuple(sides))


def find_active(program: Program, point: Point) -> Active:
    """The active set at the reference of `program`, which is `point`."""
    states, direct, final = map(jnp.zeros_like, (point.states, point.direct, point.final))
    return run_in_lanes(
        _classify, (program, dataclasses.replace(point, states=states, direct=direct, final=final))
    )


def _solve(program: Program, active: Active, right: Point) -> Point:
    program = packed(program)
    width, dtype = lane_count(program, active, right), program.defect.dtype
    eps, rank = float(jnp.finfo(dtype).eps), program.feature_size
    scales, right = widen((measure_scales(program), right), width)
    stiffness = [
        jnp.where(on, rho / eps**0.5, 0) for on, rho in zip(active.rows, scales.penalties, strict=True)
    ]
    damping = jax.tree.map(lambda a: eps**0.6 * a, scales.damping)
    damping = damping._replace(
        weights=jnp.where(active.support, damping.weights, scales.damping.weights / eps**1.5)
    )
    terms = [
        riccati.Penalty(b.matrix, s, b.terminal, b.axial)
        for b, s in zip(program.blocks, stiffness, strict=True)
    ]
    factors = riccati.factorise(program, terms, damping)

    gap = jnp.zeros((len(right.direct), rank, 1), dtype)
    linear = dataclasses.replace(
        program,
        defect=-right.costates[1:],
        running=Cost(program.running.hessian, -join([right.states[:-1], gap, right.direct])),
        terminal=Cost(program.terminal.hessian, -join([right.states[-1:], right.final])),
        blocks=tuple(
            dataclasses.replace(b, offset=r) for b, r in zip(program.blocks, right.multipliers, strict=True)
        ),
        anchor=jnp.zeros_like(program.anchor),
        weight_cost=-right.weights,
    )

    return _refined(linear, factors, stiffness, active.support, right)


@kernel
def _refined(
    linear: Program, factors: riccati.Factors, stiffness: list[Array], support: Array, right: Point
) -> Point:
    def refine(_: int, state: tuple[Point, Point]) -> tuple[Point, Point]:
        found = residuals(linear, state[0])
        forces = [-s * rows for s, rows in zip(stiffness, found.rows, strict=True)]
        prices = jnp.where(
            support, found.prices, total(factors.weights.portion * found.prices, -2)[..., None, :]
        )
        step = riccati.solve(
            linear, factors, *minus_forces(linear, found.gradients, forces), prices, found.defect
        )
        changes = row_changes(linear, step.running, step.terminal)
        duals = tuple(f - s * change for f, s, change in zip(forces, stiffness, changes, strict=True))
        change = as_point(linear, step._replace(weights=jnp.where(support, step.weights, 0)), duals)
        return jax.tree.map(jnp.add, state[0], change), change

    zero = jax.tree.map(jnp.zeros_like, right)
    first = dataclasses.replace(zero, states=join([-right.costates[:1], zero.states[1:]], 0))
    solved, last = lax.fori_loop(0, _REFINEMENTS, refine, (first, zero))
    # Where the system is singular the iterates drift steadily. Taking that out leaves a pseudo-inverse.
    return jax.tree.map(lambda a, drift: a - _REFINEMENTS * drift, solved, last)


def solve_active(program: Program, active: Active, right: Point) -> Point:
    """Inverts the Hessian of the Lagrangian on the active set, by the proximal method of multipliers."""
    return run_in_lanes(_solve, (program, active, right), right)
