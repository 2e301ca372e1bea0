"""The relaxed solution by HiGHS, for a plan that compiles no solver of ours."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..mip.external import solvers
from ..mip.external.formulation import formulate_relaxation, status_before_solve
from ..solvers.program import QuadraticProgram
from ..solvers.records import Result, Start
from ..solvers.scales import variable_sizes
from ..solvers.status import RUNNING, Status
from ..solvers.termination.stopping import Errors
from ..solving.eager import as_one_program
from ..solving.pipeline import solution_of
from ..solving.request import Request
from ..solving.solution import Solution

# The simplex method ends at a vertex, whose value is good to about this share of the terms in it.
_ACCURACY = 1e-9


def _status(answer: solvers.Answer) -> Status:
    if answer.is_unbounded:
        return Status.UNBOUNDED
    if answer.bound == np.inf:
        return Status.INFEASIBLE
    return Status.SOLVED if np.isfinite(answer.bound) else Status.STALLED


def _solved(program: QuadraticProgram, start: Start) -> Result:
    """It has no multipliers."""
    program = jax.tree.map(np.asarray, program)
    status = status_before_solve(program, start)
    point, value, terms = start.point, np.nan, 0.0
    if status == RUNNING:
        formulation = formulate_relaxation(program, jax.device_get(variable_sizes(program)))
        answer = solvers.solve(solvers.by_highs, formulation.program, solvers.Settings())
        status = _status(answer)
        if answer.z is not None:
            point, value = formulation.point_at(answer.z, program), answer.bound
            terms = np.abs(formulation.program.cost) @ np.abs(answer.z) + abs(formulation.program.constant)
    accuracy = max(_ACCURACY, 10 * program.precision)
    errors: Any = (value, accuracy, accuracy, accuracy * terms, terms, terms)
    point, errors = jax.tree.map(lambda own: np.asarray(own, program.defect.dtype), (point, Errors(*errors)))
    return Result(point, errors, np.int32(status), np.int32(0))  # type: ignore[arg-type]


def relaxed_by_highs(request: Request) -> Solution:
    request = dataclasses.replace(request, has_costates=False)
    return solution_of(request, lambda plain: as_one_program(plain, _solved))
