"""Solves a transcription over its present vertices, by the shortest path that its structure allows."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..relaxation.expansion import displaced, evaluate, expand
from ..relaxation.qp import Point
from ..relaxation.transcription import Transcription
from ..solvers.solver import Solver, Start, solve_program
from .result import Beginning, Result
from .sequential import solve_sequentially


def optimise(problem: Transcription, solver: Solver, beginning: Beginning) -> Result:
    if not problem.layout.quadratic:
        return solve_sequentially(problem, solver, beginning)
    return solve_expansion(problem, solver, beginning)


def _cost_at(problem: Transcription, reference: Point, deviation: Point) -> Array:
    """A quadratic cost at a program's solution, to the digits that single precision can hold.

    The program's own value is the cost at the reference plus a change, and both may dwarf a small optimum.
    The solution, in turn, loses part of its deviation to rounding, so the cost is expanded in that part.
    """
    rounded = displaced(reference, deviation)

    def moved(point: Point) -> tuple[Array, Array, Array]:
        return point.states, point.direct, point.final

    def cost(at: tuple[Array, Array, Array]) -> Array:
        return evaluate(problem, eqx.tree_at(moved, rounded, at)).cost

    lost = jax.tree.map(lambda d, r, s: d - (s - r), moved(deviation), moved(reference), moved(rounded))
    (value, slope), (_, bend) = jax.jvp(lambda at: jax.jvp(cost, (at,), (lost,)), (moved(rounded),), (lost,))
    return value + slope + bend / 2


def solve_expansion(problem: Transcription, solver: Solver, beginning: Beginning) -> Result:
    """Solves the second-order expansion at the beginning."""
    point, dtype = beginning.point, problem.x0.dtype
    program = expand(problem, point)
    if not beginning.strict:
        program = dataclasses.replace(program, initial=())
    start = Start(point.costates, point.multipliers, beginning.warm, beginning.status)
    outcome = solve_program(solver, program, start, jnp.array(solver.tolerance(dtype), dtype))
    convex = jnp.array(True) if program.convex is None else program.convex
    errors = outcome.errors
    if dtype != jnp.float64:
        value = _cost_at(problem, point, outcome.point)
        errors = errors._replace(value=jnp.where(jnp.isfinite(value), value, errors.value))
    return Result(displaced(point, outcome.point), errors, outcome.status, outcome.steps, convex)
