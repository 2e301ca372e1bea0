"""What the outer loops take and return."""

from typing import NamedTuple

from jaxtyping import Array

from ..relaxation.qp import Point
from ..solvers.optimality import Errors


class Beginning(NamedTuple):
    point: Point
    #: Whether `point` is an earlier solution, multipliers and all. None if that is never so.
    warm: Array | None
    #: RUNNING, or the outcome of an instance that is not to be solved.
    status: Array
    #: Whether a first state outside the constraints makes the problem infeasible.
    strict: bool


class Result(NamedTuple):
    point: Point
    errors: Errors
    status: Array
    steps: Array
    #: Whether the relaxation is known to be convex.
    convex: Array
