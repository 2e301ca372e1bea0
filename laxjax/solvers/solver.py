"""What the solvers share: their settings, and the way in from one instance to a kernel over many."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.executables import compiled
from ..backend.fusion import kernel
from ..backend.lanes import apply, grand_total, lane_count, peak, widen
from ..backend.tiles import run_in_lanes
from . import cones, presolve
from .linalg.transitions import packed
from .program import QuadraticProgram
from .records import Result, Start
from .scales import Scales, measure_scales
from .status import RUNNING, Status
from .termination.optimality import Residuals, inspect
from .termination.resolution import rows_too_coarse
from .termination.stopping import Errors

# This many vertices fill the vector registers by themselves, so where they are the work, tiles only slow it.
_MANY_VERTICES = 24
# The first state may miss a constraint by this share of the tolerance, as the end of an earlier solve does.
_START_TOLERANCE = 2e-5


class Task(NamedTuple):
    """A program that is ready to be solved, with the instances on the last axis."""

    program: QuadraticProgram
    scales: Scales
    #: The reference, as a result. Its running instances are to be solved.
    begun: Result
    tol: Array
    #: Which instances resume an earlier solution, and the residuals there. None if none ever does.
    warm: tuple[Array, Residuals] | None
    verbose: bool
    #: Whether these are all the instances of a batch whose factors the solver means to share.
    is_shared: bool


class Solver(eqx.Module):
    tol: eqx.AbstractVar[float | None]
    max_steps: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and 0 < self.tol < 1):
            raise ValueError(
                f"`tol` must be a number between 0 and 1, or None for the default; got {self.tol}."
            )
        if not isinstance(self.max_steps, numbers.Integral) or self.max_steps < 1:
            raise ValueError(f"`max_steps` must be a positive integer; got {self.max_steps}.")

    @property
    def is_second_order(self) -> bool:
        """Whether it takes Newton steps, which on a nonlinear problem each get an expansion of their own."""
        return False

    def shares_factors(self, program: QuadraticProgram, count: int) -> bool:
        """Whether `run` wants all `count` instances at once, given that they have the same matrices."""
        return False

    @abc.abstractmethod
    def tolerance(self, dtype: Any) -> float:
        """`tol`, or the default for this precision."""

    @abc.abstractmethod
    def run(self, task: Task) -> Result: ...


@compiled
def solve_program(
    solver: Solver, program: QuadraticProgram, start: Start, tol: Array | None = None
) -> Result:
    """Solves one program. Under `vmap` the instances are solved together, in tiles.

    It sees only arrays, so eager calls share its compilation between all problems of one shape.
    """
    dtype = program.defect.dtype
    tol = jnp.array(solver.tolerance(dtype), dtype) if tol is None else tol
    like = jax.eval_shape(_reference, program, start.point.costates, start.point.multipliers, start.status)
    return run_in_lanes(
        _solve_in_lanes, (solver, program, start, tol), like, working_size(program), _solve_whole
    )


def working_size(program: QuadraticProgram) -> float:
    """Roughly the numbers that a step reads, without the presolved states. It decides the width of a tile.

    The program has no axis of instances.
    """
    n, size = (count - len(program.presolved) for count in program.links.shape)
    # Beside its matrix, each row or weight has a few arrays of the iterate and the step.
    rows = sum(block.offset.size for block in program.blocks) * (size + 4)
    weights = program.reference_weights.size * (program.moment_size + 6)
    rest = len(program.defect) * size * (size + n) + rows
    many = program.reference_weights.shape[-1] >= _MANY_VERTICES
    return math.inf if many and weights > 4 * rest else weights + rest


def _reference(
    program: QuadraticProgram, costates: Array, multipliers: tuple[Array, ...], status: Array
) -> Result:
    """The start as a result, with or without the axis of instances."""
    point = program.origin(costates, multipliers)
    return Result(point, Errors.unknown(program.constant), status, jnp.zeros_like(status))


def _starts_outside(program: QuadraticProgram, scales: Scales, tol: Array) -> Array:
    outside = jnp.zeros_like(scales.cost, bool)
    for block in program.initial:
        size = apply(jnp.abs(block.matrix), scales.terminal[None, : program.state_size])
        room = _START_TOLERANCE * tol[None, None] * cones.shared(size, block.cone)
        outside = outside | (peak(cones.violation(block.offset, block.cone) - room) > 0)
    return outside


@kernel
def survey(
    program: QuadraticProgram,
    costates: Array,
    multipliers: tuple[Array, ...],
    status: Array,
    tol: Array,
    measure: Callable[[QuadraticProgram], Scales] = measure_scales,
) -> tuple[Scales, Result]:
    """The program's scales, and the start with the status of whatever can be settled without a solve."""
    width = lane_count(program, costates, multipliers, status, tol)
    scales, begun = widen((measure(program), _reference(program, costates, multipliers, status)), width)
    found = jnp.where(_starts_outside(program, scales, tol), Status.INFEASIBLE, RUNNING)
    defined = jnp.isfinite(grand_total(scales.cost, program.constant, *(b.offset for b in program.initial)))
    found = jnp.where(defined, found, Status.INVALID_INPUT)
    return scales, begun._replace(status=jnp.where(begun.status == RUNNING, found, begun.status))


def unresolved(program: QuadraticProgram, scales: Scales, result: Result) -> Array:
    if not program.blocks or program.blocks[0].room is None:
        return jnp.zeros_like(result.status, bool)
    return rows_too_coarse(program, scales, result)


class Assessment(NamedTuple):
    errors: Errors
    scales: Scales
    status: Array
    #: Whether the rows' rounding would make a solution here useless.
    unresolved: Array


def assess(program: QuadraticProgram, start: Start, tol: Array) -> Assessment:
    """How far the reference itself is from optimal, with no solve."""
    return run_in_lanes(_assess, (program, start, tol))


def _assess(program: QuadraticProgram, start: Start, tol: Array) -> Assessment:
    scales, begun = survey(program, start.point.costates, start.point.multipliers, start.status, tol)
    _, errors = inspect(program, scales, begun.point)
    status = jnp.where((begun.status == RUNNING) & ~errors.finite, Status.INVALID_INPUT, begun.status)
    return Assessment(errors, scales, status, unresolved(program, scales, begun._replace(errors=errors)))


def _solve_whole(solver: Solver, program: QuadraticProgram, start: Start, tol: Array) -> Result | None:
    hessians = (program.running.hessian, program.terminal.hessian)
    matrices = (program.transition, program.moments, hessians, [block.matrix for block in program.blocks])
    if lane_count(matrices) > 1 or start.is_subproblem or start.is_rare or start.verbose:
        return None
    if not solver.shares_factors(program, lane_count(program, start.status)):
        return None
    return _solve_in_lanes(solver, program, start, tol, is_shared=True)


def _solve_in_lanes(
    solver: Solver, program: QuadraticProgram, start: Start, tol: Array, is_shared: bool = False
) -> Result:
    if program.presolved:
        smaller, costates = presolve.reduced(program)
        kept = dataclasses.replace(
            start.point, costates=presolve.without_presolved(program, start.point.costates)
        )
        result = _solve_in_lanes(solver, smaller, dataclasses.replace(start, point=kept), tol, is_shared)
        return presolve.restored(program, result, costates)
    program = packed(program)
    scales, begun = survey(program, start.point.costates, start.point.multipliers, start.status, tol)
    warm = None
    if start.warm is not None:
        found, errors = inspect(program, scales, begun.point)
        done = (begun.status == RUNNING) & start.warm & errors.within(tol, False) & (not start.is_subproblem)
        begun = begun._replace(errors=errors, status=jnp.where(done, Status.SOLVED, begun.status))
        warm = (start.warm, found)
    result = solver.run(Task(program, scales, begun, tol, warm, start.verbose, is_shared))
    if start.is_subproblem:
        return result
    useless = (result.status == Status.SOLVED) & unresolved(program, scales, result)
    return result._replace(status=jnp.where(useless, Status.INVALID_INPUT, result.status))
