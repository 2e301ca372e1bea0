"""The step of ADMM, its two blocks, and the anchored steps that open an interior-point solve.

One block is the dynamics with the quadratic cost, solved by the Riccati recursion. The other projects the
weights onto their simplices, which keeps the velocity in its hull, and the rows onto their cones.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...backend.fusion import kernel
from ...backend.lanes import grand_total, widen
from .. import cones
from ..linalg import riccati
from ..program import Point, QuadraticProgram
from ..scales import Scales
from ..termination.optimality import Residuals, as_point, excess_prices, minus_multipliers, row_values
from .simplex import project_simplex

V = TypeVar("V")
S = TypeVar("S")

RELAXATION = 1.7
# Penalties as multiples of the program's own curvatures.
_WEIGHT_PENALTY = 0.3
_ROW_PENALTY = 2.0


class Pair(NamedTuple):
    """Something for the weights and something for each block of rows."""

    weights: Array
    rows: tuple[Array, ...]


def penalties(scales: Scales, on_weights: Array, on_rows: Array) -> Pair:
    return Pair(
        _WEIGHT_PENALTY * on_weights[None, None, None] * scales.damping.weights,
        tuple(_ROW_PENALTY * on_rows[None, None] * penalty for penalty in scales.penalties),
    )


def folded(point: Point, found: Residuals, penalty: Pair) -> Pair:
    """The iteration's state: each primal quantity minus its multiplier over the penalty."""
    rows = zip(found.rows, point.multipliers, penalty.rows, strict=True)
    return Pair(
        point.weights - excess_prices(found.prices) / penalty.weights, tuple(s - z / r for s, z, r in rows)
    )


def in_cones(program: QuadraticProgram, rows: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(cones.project(a, block.cone) for a, block in zip(rows, program.blocks, strict=True))


def projected(program: QuadraticProgram, state: Pair) -> Pair:
    return Pair(project_simplex(state.weights), in_cones(program, state.rows))


def factorised(program: QuadraticProgram, scales: Scales, penalty: Pair) -> riccati.Factors:
    # It keeps the factorisation regular, and pulls the inputs to the reference, so it must be far below
    # `tol`.
    slight = float(jnp.finfo(scales.cost.dtype).eps) ** 0.8
    damping = jax.tree.map(lambda a: slight * a, scales.damping)._replace(weights=penalty.weights)
    terms = [riccati.Penalty.on(b, r) for b, r in zip(program.blocks, penalty.rows, strict=True)]
    return riccati.factorise(program, terms, damping)


def minimised(
    program: QuadraticProgram, factors: riccati.Factors, penalty: Pair, target: Pair
) -> tuple[riccati.Direction, Pair]:
    """Minimises `cost + ρ |x - target|² / 2` under the dynamics and the weights' sums. Also returns `x`."""
    targets = [r * (t - b.offset) for r, t, b in zip(penalty.rows, target.rows, program.blocks, strict=True)]
    gradients = minus_multipliers(program, (program.running.gradient, program.terminal.gradient), targets)
    prices = program.weight_cost + penalty.weights * (program.reference_weights - target.weights)
    solved = riccati.solve(program, factors, *widen(gradients, prices.shape[-1]), prices, program.defect)
    rows = row_values(program, solved.running, solved.terminal)
    return solved, Pair(program.reference_weights + solved.weights, rows)


class Step(NamedTuple, Generic[V, S]):
    state: V
    near: V
    target: V
    #: All that the minimisation found, and its variables.
    solved: S
    reached: V


def step(
    state: V, project: Callable[[V], V], minimise: Callable[[V], tuple[S, V]], relaxation: float
) -> Step[V, S]:
    """`y = Π(a);  x = argmin cost + ρ |x - (2y - a)|² / 2;  a <- a + relaxation (x - y)`."""
    near = project(state)
    target = jax.tree.map(lambda y, a: 2 * y - a, near, state)
    solved, reached = minimise(target)
    moved = jax.tree.map(lambda a, x, y: a + relaxation * (x - y), state, reached, near)
    return Step(moved, near, target, solved, reached)


class Run(NamedTuple):
    state: Pair
    point: Point
    #: The fixed-point residual, squared, in units of cost.
    residual: Pair
    definite: Array | None


@kernel
def _steps(program: QuadraticProgram, factors: riccati.Factors, penalty: Pair, run: Run, count: int) -> Run:
    anchor = run.state

    project, minimise = (
        functools.partial(projected, program),
        functools.partial(minimised, program, factors, penalty),
    )

    def anchored(index: Array, run: Run) -> Run:
        reflected, near, _, solved, reached = step(run.state, project, minimise, 2)
        multipliers = tuple(
            r * (p - a) for r, p, a in zip(penalty.rows, near.rows, run.state.rows, strict=True)
        )
        # Halpern's step: a <- a + (anchor - a) / (steps so far + 2)
        blend = 1 / (index + 2).astype(anchor.weights.dtype)
        return run._replace(
            state=jax.tree.map(lambda a, start: a + blend * (start - a), reflected, anchor),
            point=as_point(program, solved._replace(weights=near.weights), multipliers),
            residual=jax.tree.map(jnp.subtract, reached, near),
        )

    run = lax.fori_loop(0, count, anchored, run)
    return run._replace(residual=jax.tree.map(lambda r, m: grand_total(r * m * m), penalty, run.residual))


def advance(
    program: QuadraticProgram, scales: Scales, penalty: Pair, point: Point, state: Pair, count: int
) -> Run:
    """Takes `count` steps of the Peaceman-Rachford form, anchored at `state`."""
    factors = factorised(program, scales, penalty)
    return _steps(program, factors, penalty, Run(state, point, state, factors.definite), count)
