"""An eager call solves in steps that are compiled apart.

So an edited problem, and synthesis, reuse the convex solver. Only the loops are optimised, and a step that is
not reached is never compiled.
"""

import dataclasses
import functools
from collections.abc import Callable

from jaxtyping import Array

from ..backend.arrays import Numbers, is_concrete
from ..backend.executables import compiled, is_eager
from ..backend.staging import quickly_compiled
from ..columns.copies import suits_copies
from ..columns.shortlist import suits_shortlist
from ..nlp.interior.loop import solve_nonlinear
from ..nlp.optimise import as_trajectory
from ..relaxation.expansion import expand
from ..relaxation.stage import Stage
from ..solvers.program import QuadraticProgram
from ..solvers.records import Result, Start
from ..solvers.solver import solve_program
from .optimising import Solved, best_of_starts, seed_alone
from .request import Request, is_wanted
from .solution import Solution
from .starting import Guess, begin


@quickly_compiled
def posed(
    stage: Stage, valid: Numbers, guess: Guess | None, warm: Solution | None
) -> tuple[QuadraticProgram, Start]:
    """The start of a solve, and the stage's expansion there."""
    start = begin(stage, valid, guess, warm)
    return expand(stage, start.point), start


def unbatched(program: QuadraticProgram) -> QuadraticProgram:
    """Known numbers are no batch. So one compiled solver serves a linear cost and a quadratic one."""
    return dataclasses.replace(program, stays_apart=True) if is_concrete(program) else program


@quickly_compiled
def _as_solved(stage: Stage, start: Start, convex: Array | None, result: Result) -> Solved:
    return Solved(as_trajectory(stage, start.point, convex, result), None, start.status)


def as_one_program(request: Request, solve: Callable[[QuadraticProgram, Start], Result]) -> Solved:
    valid = is_wanted(request.wanted, request.params)
    program, start = posed(request.stage, valid, request.guess, request.warm_start)
    start = dataclasses.replace(start, verbose=request.verbose)
    return _as_solved(request.stage, start, program.convex, solve(unbatched(program), start))


_begun, _optimised = quickly_compiled(begin), compiled(best_of_starts)


def _by_newton_steps(request: Request) -> Solved:
    start = _begun(
        request.stage, is_wanted(request.wanted, request.params), request.guess, request.warm_start
    )
    result = solve_nonlinear(
        request.stage, request.solver, dataclasses.replace(start, verbose=request.verbose)
    )
    return Solved(result, None, start.status)


def solved_eagerly(request: Request) -> Solved | None:
    """None if the request is traced, or is better compiled whole."""
    stage = request.stage
    if request.rivals or stage.model.stop == "best" or not (is_eager() and is_concrete(request)):
        return None
    if not stage.structure.controls.replaceable:
        if stage.structure.quadratic:
            return as_one_program(request, functools.partial(solve_program, request.solver))
        is_plain = request.solver.is_second_order and not suits_shortlist(stage, request.solver)
        return _by_newton_steps(request) if is_plain else None
    if request.warm_start is not None or not request.solver.is_second_order or not suits_copies(stage):
        return None
    seed, solved, is_optimal = seed_alone(request)
    return solved if is_optimal else _optimised(request, seed)
