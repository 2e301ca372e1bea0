"""The interior-point method that finishes ADMM, as `init`, `terminate` and `step`.

It starts from the state of ADMM, whose projections it replaces by smoothed ones, and drives the smoothing to
zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...backend.fusion import kernel
from ...backend.lanes import anywhere, choose, largest, per_instance, total
from ...backend.staging import long_loop
from .. import cones
from ..first_order.splitting import Pair
from ..program import ZERO, Point, QuadraticProgram
from ..progress import print_iteration
from ..records import Result
from ..scales import Scales
from ..status import RUNNING, Status
from ..termination.certificate import proves_infeasible, proves_unbounded
from ..termination.optimality import Residuals, inspect
from ..termination.stopping import Errors
from . import newton_step
from .complementarity import smooth_positive
from .newton_step import NEGLIGIBLE_SHIFT, Iterate, pair_count

# A step is progress if it cuts the gap or the residual to this share of the best so far, or else lowers the
# value by this share of the gap. An instance is given up after this many steps without any.
_PROGRESS = 0.7
_DESCENT = 0.01
_PATIENCE = 25
_STUCK = 2
# The gap has settled once it stays above this share of the best for a second step.
_SETTLED = 0.9
# Single-precision data that is held in double is solved this many times more tightly, for the digits that the
# active set needs, unless the tolerance asked for is looser than the default's.
_EXTRA_ACCURACY = 1e3
_LOOSE = 2e-3
# Once the value is this many times the scale of the cost below zero, a proof that it is unbounded is tried.
_RUNAWAY = 1e3
# Shifted steps leave a dual residual. The smoothing keeps this share of it, or the iterate would jam.
_KEPT_UNDER_SHIFT = 0.1


class _Progress(NamedTuple):
    """The best figures so far, and the steps since one of them improved."""

    gap: Array
    primal: Array
    value: Array
    idle: Array
    #: Whether a feasible iterate has ever been idle for `_STUCK` steps.
    is_stuck: Array


class State(NamedTuple):
    iterate: Iterate
    errors: Errors
    status: Array
    steps: Array
    best: _Progress
    #: What the last step added to the Hessian to make it positive definite.
    shift: Array

    @property
    def result(self) -> Result:
        return Result(self.iterate.point, self.errors, self.status, self.steps)


@kernel
def _centred(program: QuadraticProgram, point: Point, state: Pair, penalty: Pair, gap: Array) -> Iterate:
    """Splits the state of ADMM, `s - z / penalty`, into primal and dual parts with equal products."""
    product = gap / pair_count(program)
    slacks, duals = [], []
    for block, a, rho in zip(program.blocks, state.rows, penalty.rows, strict=True):
        if block.cone == ZERO:
            slacks.append(jnp.zeros_like(a))
            duals.append(-rho * a)
        else:
            slacks.append(cones.spectral(smooth_positive, a, product[None, None] / rho, block.cone))
            duals.append(rho * cones.spectral(smooth_positive, -a, product[None, None] / rho, block.cone))
    # The state of the weights is fixed only up to a constant: match its largest entry to the largest weight.
    level = (largest(point.weights, -2) - largest(state.weights, -2))[..., None, :]
    weights = smooth_positive(state.weights + level, product[None, None, None] / penalty.weights)
    weights = weights / total(weights, -2)[..., None, :]
    point = Point(point.states, point.inputs, point.final, weights, point.costates, tuple(duals))
    return Iterate(point, tuple(slacks), product[None, None, None] / weights)


def init(program: QuadraticProgram, begun: Result, state: Pair, penalty: Pair, gap: Array) -> State:
    """Starts from `begun.point` and the splitting's `state` there, centred at the duality `gap`."""
    zero = jnp.zeros_like(gap)
    best = _Progress(zero + jnp.inf, zero + jnp.inf, zero + jnp.inf, zero, jnp.zeros_like(gap, bool))
    iterate = _centred(program, begun.point, state, penalty, gap)
    return State(iterate, begun.errors, begun.status, begun.steps, best, zero)


def working_tolerance(program: QuadraticProgram, tol: Array) -> Array:
    if program.precision > jnp.finfo(tol.dtype).eps:
        return jnp.where(tol < _LOOSE, tol / _EXTRA_ACCURACY, tol)
    return tol


def _is_solved(program: QuadraticProgram, best: _Progress, now: Errors, tol: Array, ending: Array) -> Array:
    """It goes on past the tolerance for as long as each step still cuts the gap."""
    closer = now.gap < _PROGRESS * best.gap
    settled = ~closer & (now.gap > _SETTLED * best.gap) & (best.idle > 0)
    stopped = settled if program.precision > jnp.finfo(tol.dtype).eps else ~closer
    return now.polished(working_tolerance(program, tol)) | (now.within(tol, settled) & (stopped | ending))


@kernel
def _judge(
    program: QuadraticProgram,
    scales: Scales,
    point: Point,
    before: tuple[Errors, Array, Array, _Progress],
    now: Errors,
    tol: Array,
    max_steps: int,
) -> tuple[Errors, Array, Array, _Progress]:
    errors, old_status, steps, best = before
    running = old_status == RUNNING
    closer = now.gap < _PROGRESS * best.gap
    more_feasible = now.primal < _PROGRESS * best.primal
    progressed = closer | more_feasible | (now.value < best.value - _DESCENT * now.gap)
    idle = jnp.where(progressed, 0, best.idle + 1)

    status = jnp.where(idle > _PATIENCE, Status.STALLED, RUNNING)
    status = jnp.where(steps >= max_steps, Status.MAX_STEPS, status)
    if program.has_free_variables:
        runaway = running & (now.value < -_RUNAWAY * now.scale) & (now.primal <= tol)
        proved = lax.cond(
            anywhere(runaway), lambda: proves_unbounded(program, scales, point), lambda: runaway
        )
        status = jnp.where(proved & runaway, Status.UNBOUNDED, status)
    if program.can_be_infeasible:
        # The gap of an infeasible program grows, so the proof is tried only then.
        suspect = running & ~closer & (now.primal > 0)
        proved = lax.cond(
            anywhere(suspect), lambda: proves_infeasible(program, scales, point.multipliers), lambda: suspect
        )
        status = jnp.where(proved & suspect, Status.INFEASIBLE, status)
    status = jnp.where(_is_solved(program, best, now, tol, status != RUNNING), Status.SOLVED, status)
    status = jnp.where(jnp.isinf(best.gap) & ~now.finite, Status.INVALID_INPUT, status)
    status = jnp.where(running, status, old_status).astype(jnp.int32)

    best = _Progress(
        jnp.where(closer, now.gap, best.gap),
        jnp.where(more_feasible, now.primal, best.primal),
        jnp.where(progressed, now.value, best.value),
        idle,
        best.is_stuck | ((idle >= _STUCK) & (now.primal <= tol)),
    )
    return choose(running, now, errors), status, steps + (status == RUNNING).astype(jnp.int32), best


def terminate(
    program: QuadraticProgram, scales: Scales, state: State, tol: Array, max_steps: int
) -> tuple[State, Residuals]:
    """Measures the iterate, and gives a status to each instance that is done. `step` needs the residuals."""
    point = state.iterate.point
    found, now = inspect(program, scales, point)
    before = (state.errors, state.status, state.steps, state.best)
    return State(
        state.iterate, *_judge(program, scales, point, before, now, tol, max_steps), state.shift
    ), found


def step(program: QuadraticProgram, scales: Scales, state: State, found: Residuals) -> State:
    """Moves the instances that are still running."""
    at, running = state.iterate, state.status == RUNNING

    def advance() -> tuple[Iterate, Array, Array]:
        system, shift = newton_step.factorise(program, scales, at, state.shift, running, state.best.is_stuck)
        least = jnp.where(shift > NEGLIGIBLE_SHIFT, _KEPT_UNDER_SHIFT * state.errors.gap, 0)
        change, length, finite = newton_step.direction(program, at, found, system, least)
        # Outside the kernel, where the iterate can be overwritten.
        moved = jax.tree.map(lambda a, d: a + per_instance(length, a) * d, at, change)
        return choose(running & finite, moved, at), finite, shift

    iterate, finite, shift = lax.cond(anywhere(running), advance, lambda: (at, running, state.shift))
    best = state.best._replace(idle=jnp.where(finite, state.best.idle, _PATIENCE))
    return state._replace(iterate=iterate, best=best, shift=shift)


def run(
    program: QuadraticProgram, scales: Scales, state: State, tol: Array, max_steps: int, verbose: bool
) -> Result:
    def iteration(before: State) -> State:
        state, found = terminate(program, scales, before, tol, max_steps)
        if verbose:
            first = (before.steps == start.steps).all()
            print_iteration(
                "interior point", first, before.status == RUNNING, state.result._replace(steps=before.steps)
            )
        return step(program, scales, state, found)

    start = state
    return long_loop(lambda state: anywhere(state.status == RUNNING), iteration, start).result
