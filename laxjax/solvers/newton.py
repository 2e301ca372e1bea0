"""The Newton finish: predictor-corrector steps on the perturbed optimality conditions.

It starts from the state of ADMM, whose projections it replaces by smoothed ones, and drives the smoothing to
zero. Proximal terms on the steps keep the Riccati recursion accurate where the solution is degenerate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..relaxation.qp import Point, Program
from . import cones, riccati
from .certificate import proves_infeasible
from .fusion import kernel
from .lanes import anywhere, choose, largest, per_instance, total
from .optimality import Outcome, Residuals, as_point, errors, minus_forces, residuals, row_changes
from .scales import Scales
from .splitting import _E, Pair
from .status import RUNNING, Status

# Steps without a better gap or residual after which an instance is given up.
_PATIENCE = 25


class Iterate(NamedTuple):
    point: Point
    slacks: tuple[Array, ...]
    #: The multipliers of `w >= 0`.
    excess: Array


def pair_count(program: Program) -> int:
    rows = sum(b.offset.shape[0] * b.offset.shape[1] // max(b.cone, 1) for b in program.blocks)
    return rows + program.anchor[..., 0].size


@kernel
def centred(program: Program, point: Point, state: Pair, penalty: Pair, product: Array) -> Iterate:
    """Splits the state of ADMM into primal and dual parts whose products all equal `product`."""
    slacks, duals = [], []
    for block, a, rho in zip(program.blocks, state.rows, penalty.rows, strict=True):
        slacks.append(cones.spectral(cones.smooth_positive, a, product[None, None] / rho, block.cone))
        duals.append(rho * cones.spectral(cones.smooth_positive, -a, product[None, None] / rho, block.cone))
    weights = cones.smooth_positive(state.weights, product[None, None, None] / penalty.weights)
    weights = weights / total(weights, -2)[..., None, :]
    point = Point(point.states, point.direct, point.final, weights, point.costates, tuple(duals))
    return Iterate(point, tuple(slacks), product[None, None, None] / weights)


def _complementarity(program: Program, at: Iterate) -> Array:
    products = (total(s * z) for s, z in zip(at.slacks, at.point.multipliers, strict=True))
    return sum(products, total(at.point.weights * at.excess)) / pair_count(program)


def _moved(at: Iterate, direction: Iterate, length: Array) -> Iterate:
    return jax.tree.map(lambda a, d: a + per_instance(length, a) * d, at, direction)


def _convex_factors(
    program: Program,
    scales: Scales,
    terms: list[riccati.Penalty],
    curvature: Array,
    floor: Array,
    shift: Array,
) -> tuple[riccati.Factors, Array]:
    """Factorises; where the cost is not convex, with as much extra damping as makes the step a descent."""

    def attempt(shift: Array) -> riccati.Factors:
        damping = jax.tree.map(lambda a: per_instance(floor + shift, a) * a, scales.damping)
        return riccati.factorise(program, terms, damping._replace(weights=damping.weights + curvature))

    if program.convex is None:
        return attempt(shift), shift

    def retry(state: tuple[riccati.Factors, Array, Array]) -> tuple[riccati.Factors, Array, Array]:
        factors, shift, _ = attempt(state[1]), *state[1:]
        failed = ~factors.definite & ~program.convex & (shift < 1e6)
        return factors, jnp.where(failed, jnp.maximum(6 * shift, 1e-5), shift), anywhere(failed)

    empty = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(attempt, shift))
    shift = jnp.where(shift > 1e-8, shift / 4, 0)
    return lax.while_loop(lambda state: state[2], retry, (empty, shift, jnp.array(True)))[:2]


def _step(
    program: Program, scales: Scales, at: Iterate, found: Residuals, shift: Array
) -> tuple[Iterate, Array, Array]:
    point, blocks = at.point, program.blocks
    eps = float(jnp.finfo(shift.dtype).eps)
    floor = jnp.full_like(shift, _E("RHO", 1) * eps**0.625)
    # The rows' give shrinks as the multipliers grow, so that those of an infeasible program run off quickly.
    force = jnp.ones_like(shift)
    for dual, penalty, size in zip(point.multipliers, scales.penalties, scales.rows, strict=True):
        force = jnp.maximum(force, largest(dual / (penalty * size)))
    give = _E("DEL", 1) * eps**0.625 / force
    linear = [
        cones.linearise(s, z, give[None, None] / penalty, block.cone)
        for s, z, penalty, block in zip(at.slacks, point.multipliers, scales.penalties, blocks, strict=True)
    ]
    terms = [
        riccati.Penalty(matrix, weight, block.terminal)
        for block, cone in zip(blocks, linear, strict=True)
        for matrix, weight in cone.penalties(block.matrix)
    ]
    inverse = 1 / point.weights
    factors, shift = _convex_factors(program, scales, terms, at.excess * inverse, floor, shift)
    mismatch = [rows - s for rows, s in zip(found.rows, at.slacks, strict=True)]

    def direction(target: Array, keep: Array, predicted: Iterate | None) -> tuple[Iterate, Array]:
        second = (
            [None] * len(blocks)
            if predicted is None
            else zip(predicted.slacks, predicted.point.multipliers, strict=True)
        )
        wanted = [keep[None, None] * m for m in mismatch]
        forces = [
            c.shift(target, steps) - c.weigh(m) for c, steps, m in zip(linear, second, wanted, strict=True)
        ]
        aim = target[None, None, None] - (
            0 if predicted is None else predicted.point.weights * predicted.excess
        )
        gradients = minus_forces(program, found.gradients, forces)
        step = riccati.solve(program, factors, *gradients, found.prices - aim * inverse, found.defect)
        changes = row_changes(program, step.running, step.terminal)
        duals = tuple(f - c.weigh(change) for f, c, change in zip(forces, linear, changes, strict=True))
        slacks = tuple(
            change + m + c.give * z for change, m, c, z in zip(changes, wanted, linear, duals, strict=True)
        )
        excess = (aim - at.excess * step.weights) * inverse - at.excess
        pace = largest(-jnp.minimum(step.weights * inverse, excess / at.excess))
        for cone, slack, dual in zip(linear, slacks, duals, strict=True):
            pace = jnp.maximum(pace, cone.pace(slack, dual))
        return Iterate(as_point(program, step, duals), slacks, excess), pace

    mean = _complementarity(program, at)
    predicted, pace = direction(jnp.zeros_like(mean), jnp.ones_like(mean), None)
    centring = jnp.clip(
        _complementarity(program, _moved(at, predicted, 1 / jnp.maximum(pace, 1))) / mean, 0, 1
    ) ** _E("POW", 3)
    corrected, pace = direction(centring * mean, 1 - _E("KEEP", 1) * centring, predicted)
    boundary = 1 - jnp.clip(_E("BM", 1) * centring, _E("B0", 1e-3), _E("B1", 1e-2))
    length = boundary / jnp.maximum(pace, boundary)
    moved = _moved(at, corrected, length)
    return moved, shift, jnp.isfinite(_complementarity(program, moved))


class _Loop(NamedTuple):
    at: Iterate
    outcome: Outcome
    shift: Array
    best: tuple[Array, Array]
    idle: Array


def finish(
    program: Program, scales: Scales, at: Iterate, start: Outcome, tol: Array, max_steps: int
) -> Outcome:
    """Runs the instances of `start` that are still running, from `at`."""

    def body(loop: _Loop) -> _Loop:
        point, before = loop.at.point, loop.outcome
        found = residuals(program, point)
        now = errors(program, scales, point, found)
        gained = (now.gap < 0.7 * loop.best[0], now.primal < 0.7 * loop.best[1])
        best = jnp.where(gained[0], now.gap, loop.best[0]), jnp.where(gained[1], now.primal, loop.best[1])
        idle = jnp.where(gained[0] | gained[1], 0, loop.idle + 1)
        running = before.status == RUNNING

        status = jnp.where(idle > _PATIENCE, Status.STALLED, RUNNING)
        status = jnp.where(before.steps >= max_steps, Status.MAX_STEPS, status)
        if program.blocks and not program.elastic:
            suspect = anywhere(running & ~gained[0] & (now.primal > 0))
            proved = lax.cond(
                suspect, lambda: proves_infeasible(program, point.multipliers), lambda: ~running & running
            )
            status = jnp.where(proved & ~gained[0], Status.INFEASIBLE, status)
        solved = now.polished(tol) | (now.within(tol) & (~gained[0] | (status != RUNNING)))
        status = jnp.where(running, jnp.where(solved, Status.SOLVED, status), before.status).astype(jnp.int32)
        outcome = before._replace(errors=choose(running, now, before.errors), status=status)
        if _E("DBG", 0):
            jax.debug.print(
                "{} v {} p {} d {} gap {} mu {} sc {} sh {}",
                before.steps,
                now.value,
                now.primal,
                now.dual,
                now.gap,
                _complementarity(program, loop.at) * pair_count(program),
                now.scale,
                loop.shift,
            )
        running = status == RUNNING

        def advance() -> tuple[Iterate, Array, Array]:
            moved, shift, finite = _step(program, scales, loop.at, found, loop.shift)
            return choose(running & finite, moved, loop.at), shift, finite

        at, shift, finite = lax.cond(anywhere(running), advance, lambda: (loop.at, loop.shift, running))
        outcome = outcome._replace(steps=before.steps + running.astype(jnp.int32))
        return _Loop(at, outcome, shift, best, jnp.where(finite, idle, _PATIENCE))

    zero = jnp.zeros_like(scales.cost)
    loop = _Loop(at, start._replace(point=None), zero, (zero + jnp.inf, zero + jnp.inf), zero)
    loop = lax.while_loop(lambda loop: anywhere(loop.outcome.status == RUNNING), body, loop)
    return loop.outcome._replace(point=choose(start.status == RUNNING, loop.at.point, start.point))
