"""Solves a stage over its present vertices, by the shortest path that its structure allows."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..relaxation.expansion import displaced, expand
from ..relaxation.lagrangian import evaluate
from ..relaxation.stage import Stage
from ..solvers.program import Point
from ..solvers.records import Result, Start
from ..solvers.solver import Solver, solve_program
from .interior.loop import solve_nonlinear
from .sqp.sequential import solve_sequentially


def optimise(stage: Stage, solver: Solver, start: Start) -> Result:
    if stage.structure.quadratic:
        return solve_expansion(stage, solver, start)
    return (solve_nonlinear if solver.is_second_order else solve_sequentially)(stage, solver, start)


def _cost_at(stage: Stage, reference: Point, deviation: Point) -> Array:
    """A quadratic cost at a program's solution, to the digits that single precision can hold.

    The program's own value is the cost at the reference plus a change, and both may dwarf a small optimum.
    The solution, in turn, loses part of its deviation to rounding, so the cost is expanded in that part.
    """
    rounded = displaced(reference, deviation)

    def moved(point: Point) -> tuple[Array, Array, Array]:
        return point.states, point.inputs, point.final

    def cost(at: tuple[Array, Array, Array]) -> Array:
        return evaluate(stage, eqx.tree_at(moved, rounded, at)).cost

    lost = jax.tree.map(lambda d, r, s: d - (s - r), moved(deviation), moved(reference), moved(rounded))
    (value, slope), (_, bend) = jax.jvp(lambda at: jax.jvp(cost, (at,), (lost,)), (moved(rounded),), (lost,))
    return value + slope + bend / 2


def solve_expansion(stage: Stage, solver: Solver, start: Start) -> Result:
    """Solves the second-order expansion at the start."""
    program = expand(stage, start.point)
    return as_trajectory(stage, start.point, program.convex, solve_program(solver, program, start))


def as_trajectory(stage: Stage, point: Point, convex: Array | None, result: Result) -> Result:
    """The result of the expansion at `point`, as one of the stage."""
    convex = jnp.array(True) if convex is None else convex
    errors = result.errors
    if stage.x0.dtype != jnp.float64:
        value = _cost_at(stage, point, result.point)
        errors = errors._replace(value=jnp.where(jnp.isfinite(value), value, errors.value))
    return Result(displaced(point, result.point), errors, result.status, result.steps, convex)
