"""What every solver and every outer loop takes and returns."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..backend.arrays import Numbers
from .program import Point
from .termination.stopping import Errors

_NO_STEPS = np.int32(0)


class Start(eqx.Module):
    #: A program is expanded about this point, so its solver reads only the multipliers.
    point: Point
    #: RUNNING, or the status of an instance that is not to be solved.
    status: Array
    #: Whether `point` is an earlier solution, multipliers and all. None if that is never so.
    warm: Array | None = None
    #: Whether the program only gives a step of an outer loop, which judges the result.
    is_subproblem: bool = eqx.field(static=True, default=False)
    #: Whether to print the iterations.
    verbose: bool = eqx.field(static=True, default=False)
    #: Other points along a leading axis, which a local method tries in turn if it fails.
    fallbacks: Point | None = None
    #: The steps that an outer loop has already taken, which count against a nonlinear solve's `max_steps`.
    spent: Numbers = _NO_STEPS
    #: Whether the solve is seldom reached, so that it should compile quickly rather than run quickly.
    is_rare: bool = eqx.field(static=True, default=False)


class Rounding(NamedTuple):
    """The width of each rounded corner is `share` times the size of its argument."""

    sizes: Array
    share: Array


class Result(NamedTuple):
    point: Point
    errors: Errors
    status: Array
    steps: Array
    #: Whether the relaxation is known to be convex. The solvers of one program leave it to their callers.
    convex: Array | None = None
    #: Of the stage that the point is the optimum of. Derivatives read the slope on a corner from that.
    rounding: Rounding | None = None
