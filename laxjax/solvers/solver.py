"""What the solvers share: their settings, and the way in from one instance to a kernel over many."""

import abc
import math
import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..relaxation.qp import Point, Program
from . import cones, presolve
from .fusion import kernel
from .lanes import apply, grand_total, lane_count, peak, widen
from .optimality import Errors, Outcome, Residuals, inspect
from .scales import Scales, measure_scales
from .status import RUNNING, Status
from .tiles import run_in_lanes
from .transitions import packed

# This many vertices fill the vector registers by themselves, so where they are the work, tiles only slow it.
_MANY_VERTICES = 24


class Start(NamedTuple):
    """Where a solve begins: at the program's reference, with these multipliers."""

    costates: Array
    multipliers: tuple[Array, ...]
    #: Whether they come from an earlier solution. None if that is never so.
    warm: Array | None
    #: RUNNING, or the outcome of an instance that is not to be solved.
    status: Array
    #: Whether a warm start that already meets the tolerance ends the solve.
    checked: Array | bool = True


class Warm(NamedTuple):
    """Which instances resume an earlier solution, and the residuals at the start."""

    lanes: Array
    residuals: Residuals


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
    def overshoots(self) -> bool:
        """Whether it aims well past the tolerance, so that a loose one still gives a useful step."""
        return False

    @abc.abstractmethod
    def tolerance(self, dtype: Any) -> float:
        """`tol`, or the default for this precision."""

    @abc.abstractmethod
    def run(self, program: Program, scales: Scales, start: Outcome, warm: Warm | None, tol: Array) -> Outcome:
        """Solves the running instances of `start`; the instances are on the last axis."""


def solve_program(solver: Solver, program: Program, start: Start, tol: Array) -> Outcome:
    """Solves one program. Under `vmap` the instances are solved together, in tiles."""
    like = jax.eval_shape(_reference, program, start)
    return run_in_lanes(_kernel, (solver, program, start, tol), like, _working_size(program))


def _working_size(program: Program) -> float:
    """Roughly the numbers that a step reads, without the passive states. It decides the width of a tile."""
    n, size = (count - len(program.passive) for count in program.links.shape)
    # Beside its matrix, each row or weight has a few arrays of the iterate and the step.
    rows = sum(block.offset.size for block in program.blocks) * (size + 4)
    weights = program.anchor.size * (program.feature_size + 6)
    rest = len(program.defect) * size * (size + n) + rows
    return math.inf if program.anchor.shape[-1] >= _MANY_VERTICES and weights > 4 * rest else weights + rest


def _reference(program: Program, start: Start) -> Outcome:
    """The start as an outcome, with or without the axis of instances."""
    n, known = program.state_size, program.state_size + program.feature_size
    direct, final = program.running.gradient[:, known:], program.terminal.gradient[:, n:]
    states, direct, final = map(jnp.zeros_like, (start.costates, direct, final))
    point = Point(states, direct, final, program.anchor, start.costates, start.multipliers)
    unknown = Errors.unknown(program.constant)
    return Outcome(point, unknown, start.status, jnp.zeros_like(start.status))


def _starts_outside(program: Program, scales: Scales, tol: Array) -> Array:
    outside = jnp.zeros_like(scales.cost, bool)
    for block in program.initial:
        size = apply(jnp.abs(block.matrix), scales.terminal[None, : program.state_size])
        room = 2e-5 * tol[None, None] * cones.shared(size, block.cone)
        outside = outside | (peak(jnp.abs(cones.project(-block.offset, block.cone)) - room) > 0)
    return outside


class Assessment(NamedTuple):
    errors: Errors
    scales: Scales
    status: Array


def assess(program: Program, start: Start, tol: Array) -> Assessment:
    """How far the reference itself is from optimal, with no solve."""
    return run_in_lanes(_assess, (program, start, tol))


@kernel
def _survey(program: Program, start: Start, tol: Array) -> tuple[Scales, Outcome]:
    width = lane_count(program, start, tol)
    scales, outcome = widen((measure_scales(program), _reference(program, start)), width)
    status = jnp.where(_starts_outside(program, scales, tol), Status.INFEASIBLE, RUNNING)
    defined = jnp.isfinite(grand_total(scales.cost, program.constant, *(b.offset for b in program.initial)))
    status = jnp.where(defined, status, Status.INVALID_INPUT)
    return scales, outcome._replace(status=jnp.where(outcome.status == RUNNING, status, outcome.status))


def _assess(program: Program, start: Start, tol: Array) -> Assessment:
    scales, outcome = _survey(program, start, tol)
    _, found = inspect(program, scales, outcome.point)
    invalid = (outcome.status == RUNNING) & ~found.finite
    return Assessment(found, scales, jnp.where(invalid, Status.INVALID_INPUT, outcome.status))


def _kernel(solver: Solver, program: Program, start: Start, tol: Array) -> Outcome:
    if program.passive:
        smaller, costates = presolve.reduced(program)
        start = start._replace(costates=presolve.without_passive(program, start.costates))
        return presolve.restored(program, _kernel(solver, smaller, start, tol), costates)
    program = packed(program)
    scales, outcome = _survey(program, start, tol)
    warm = None
    if start.warm is not None:
        found, errors = inspect(program, scales, outcome.point)
        done = (outcome.status == RUNNING) & start.warm & start.checked & errors.within(tol, False)
        outcome = outcome._replace(errors=errors, status=jnp.where(done, Status.SOLVED, outcome.status))
        warm = Warm(start.warm, found)
    return solver.run(program, scales, outcome, warm, tol)
