"""What the solvers share: their settings, and the way in from one instance to a kernel over many."""

import abc
import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..relaxation.qp import Point, Program
from . import cones
from .fusion import kernel
from .lanes import apply, lane_count, largest, total, widen
from .optimality import Errors, Outcome, errors, residuals
from .scales import Scales, measure_scales
from .status import RUNNING, Status
from .tiles import run_in_lanes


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
    def run(
        self, program: Program, scales: Scales, start: Outcome, warm: Array | None, tol: Array
    ) -> Outcome:
        """Solves the running instances of `start`; the instances are on the last axis."""


def solve_program(solver: Solver, program: Program, start: Start, tol: Array) -> Outcome:
    """Solves one program. Under `vmap` the instances are solved together, in tiles."""
    like = jax.eval_shape(_reference, program, start)
    return run_in_lanes(_kernel, (solver, program, start, tol), like)


def _reference(program: Program, start: Start) -> Outcome:
    """The start as an outcome, with or without the axis of instances."""
    n, known = program.state_size, program.state_size + program.feature_size
    direct, final = program.running.gradient[:, known:], program.terminal.gradient[:, n:]
    zeros = map(jnp.zeros_like, (start.costates, direct, final))
    point = Point(*zeros, program.anchor, start.costates, start.multipliers)
    unknown = Errors(*[jnp.full_like(program.constant, jnp.nan)] * len(Errors._fields))
    return Outcome(point, unknown, start.status, jnp.zeros_like(start.status))


@kernel
def _screened(program: Program, scales: Scales, start: Outcome, tol: Array) -> Array:
    """Ends the instances whose data is not finite, or whose first state breaks a constraint."""
    status = start.status
    for block in program.initial:
        size = apply(jnp.abs(block.matrix), scales.terminal[None, : program.state_size])
        miss = jnp.abs(cones.project(-block.offset, block.cone)) - 1e-3 * tol[None, None] / 50 * cones.shared(
            size, block.cone
        )
        status = jnp.where(largest(miss) > 0, Status.INFEASIBLE, status)
    numbers = [a for a in jax.tree.leaves((program, start.point)) if jnp.issubdtype(a.dtype, jnp.floating)]
    finite = jnp.isfinite(sum((total(jnp.abs(a)) for a in numbers), scales.cost))
    status = jnp.where(finite, status, Status.INVALID_INPUT)
    return jnp.where(start.status == RUNNING, status, start.status).astype(jnp.int32)


class Assessment(NamedTuple):
    errors: Errors
    scales: Scales
    status: Array


def assess(program: Program, start: Start, tol: Array) -> Assessment:
    """How far the reference itself is from optimal, with no solve."""
    return run_in_lanes(_assess, (program, start, tol))


def _assess(program: Program, start: Start, tol: Array) -> Assessment:
    width = lane_count(program, start, tol)
    scales = widen(measure_scales(program), width)
    outcome = widen(_reference(program, start), width)
    found = errors(program, scales, outcome.point, residuals(program, outcome.point))
    return Assessment(found, scales, _screened(program, scales, outcome, tol))


def _kernel(solver: Solver, program: Program, start: Start, tol: Array) -> Outcome:
    found, scales, status = _assess(program, start, tol)
    outcome = widen(_reference(program, start), len(status))._replace(status=status)
    if start.warm is not None:
        done = (status == RUNNING) & start.warm & start.checked & found.within(tol)
        outcome = outcome._replace(errors=found, status=jnp.where(done, Status.SOLVED, status))
    return solver.run(program, scales, outcome, start.warm, tol)
