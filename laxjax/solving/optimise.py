"""Solves a transcription over its present vertices, by the shortest path that its structure allows."""

import dataclasses

import jax.numpy as jnp

from ..relaxation.expansion import displaced, evaluate, expand
from ..relaxation.transcription import Transcription
from ..solvers.solver import Solver, Start, solve_program
from .result import Beginning, Result
from .sequential import solve_sequentially


def optimise(problem: Transcription, solver: Solver, beginning: Beginning) -> Result:
    if not problem.layout.quadratic:
        return solve_sequentially(problem, solver, beginning)
    return solve_expansion(problem, solver, beginning)


def solve_expansion(problem: Transcription, solver: Solver, beginning: Beginning) -> Result:
    """Solves the second-order expansion at the beginning."""
    point, dtype = beginning.point, problem.x0.dtype
    program = expand(problem, point)
    if not beginning.strict:
        program = dataclasses.replace(program, initial=())
    start = Start(point.costates, point.multipliers, beginning.warm, beginning.status)
    outcome = solve_program(solver, program, start, jnp.array(solver.tolerance(dtype), dtype))
    convex = jnp.array(True) if program.convex is None else program.convex
    solved, errors = displaced(point, outcome.point), outcome.errors
    if dtype != jnp.float64:
        # The expansion's value is a difference of terms as large as the cost at the beginning, whose rounding
        # can swamp a small optimum.
        errors = errors._replace(value=evaluate(problem, solved).cost)
    return Result(solved, errors, outcome.status, outcome.steps, convex)
