"""The Newton finish: predictor-corrector steps on the perturbed optimality conditions.

It starts from the state of ADMM, whose projections it replaces by smoothed ones, and drives the smoothing to
zero, as an interior-point method does. Proximal terms on the steps keep the Riccati recursion accurate where
the solution is degenerate.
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
from .lanes import anywhere, choose, grand_total, largest, peak, per_instance, total
from .optimality import Errors, Outcome, Residuals, as_point, inspect, minus_forces, row_changes
from .scales import Scales
from .splitting import Pair
from .status import RUNNING, Status

# Steps without a better gap or residual after which an instance is given up.
_PATIENCE = 25
_NEGLIGIBLE_SHIFT = 1e-6

Linearised = list[cones.Orthant | cones.Lorentz]


class Handover(NamedTuple):
    """A point, the state of the splitting there, and the duality gap to start from."""

    point: Point
    state: Pair
    gap: Array


class Iterate(NamedTuple):
    point: Point
    slacks: tuple[Array, ...]
    #: The multipliers of `w >= 0`.
    excess: Array


def _pair_count(program: Program) -> int:
    rows = sum(b.offset.shape[0] * b.offset.shape[1] // max(b.cone, 1) for b in program.blocks)
    return rows + program.anchor.size // program.anchor.shape[-1]


@kernel
def centred(program: Program, handover: Handover, penalty: Pair) -> Iterate:
    """Splits the state of ADMM into primal and dual parts whose products are all equal."""
    point, state, product = handover.point, handover.state, handover.gap / _pair_count(program)
    slacks, duals = [], []
    for block, a, rho in zip(program.blocks, state.rows, penalty.rows, strict=True):
        slacks.append(cones.spectral(cones.smooth_positive, a, product[None, None] / rho, block.cone))
        duals.append(rho * cones.spectral(cones.smooth_positive, -a, product[None, None] / rho, block.cone))
    # The state of the weights is fixed only up to a constant: match its largest entry to the largest weight.
    level = (largest(point.weights, -2) - largest(state.weights, -2))[..., None, :]
    weights = cones.smooth_positive(state.weights + level, product[None, None, None] / penalty.weights)
    weights = weights / total(weights, -2)[..., None, :]
    point = Point(point.states, point.direct, point.final, weights, point.costates, tuple(duals))
    return Iterate(point, tuple(slacks), product[None, None, None] / weights)


def _complementarity(at: Iterate) -> Array:
    products = (s * z for s, z in zip(at.slacks, at.point.multipliers, strict=True))
    return grand_total(at.point.weights * at.excess, *products)


def _moved(at: Iterate, direction: Iterate, length: Array) -> Iterate:
    return jax.tree.map(lambda a, d: a + per_instance(length, a) * d, at, direction)


def _regularisation(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.625


@kernel
def _factorise(
    program: Program, scales: Scales, at: Iterate, shift: Array
) -> tuple[riccati.Factors, Linearised]:
    """The Newton system, with `shift` times the program's own curvatures added to its Hessian."""
    # The rows' give shrinks as the multipliers grow, so that those of an infeasible program run off quickly.
    forces = zip(at.point.multipliers, scales.penalties, scales.rows, strict=True)
    force = peak(jnp.ones_like(shift), *(dual / (penalty * size) for dual, penalty, size in forces))
    give = (_regularisation(shift) / force)[None, None]
    linear = [
        cones.linearise(s, z, give / penalty, block.cone)
        for s, z, penalty, block in zip(
            at.slacks, at.point.multipliers, scales.penalties, program.blocks, strict=True
        )
    ]
    terms = [
        riccati.Penalty(matrix, weight, block.terminal, block.axial)
        for block, cone in zip(program.blocks, linear, strict=True)
        for matrix, weight in cone.penalties(block.matrix)
    ]
    damping = jax.tree.map(lambda a: per_instance(_regularisation(shift) + shift, a) * a, scales.damping)
    damping = damping._replace(weights=damping.weights + at.excess / at.point.weights)
    return riccati.factorise(program, terms, damping), linear


def _convexified(
    program: Program, scales: Scales, at: Iterate, shift: Array, running: Array
) -> tuple[tuple[riccati.Factors, Linearised], Array]:
    """Where the cost is not convex, raises the shift until the step is a descent."""
    if (convex := program.convex) is None:
        return _factorise(program, scales, at, shift), shift

    def retry(state: tuple) -> tuple:
        shift = state[1]
        system = _factorise(program, scales, at, shift)
        assert system[0].definite is not None
        failed = running & ~system[0].definite & ~convex & (shift < 1e6)
        return system, jnp.where(failed, jnp.maximum(6 * shift, 1e-5), shift), anywhere(failed)

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(_factorise, program, scales, at, shift))
    shift = jnp.where(shift > _NEGLIGIBLE_SHIFT, shift / 4, 0)
    return lax.while_loop(lambda state: state[2], retry, (empty, shift, jnp.array(True)))[:2]


@kernel
def _step(
    program: Program,
    at: Iterate,
    found: Residuals,
    factors: riccati.Factors,
    linear: Linearised,
    least: Array,
) -> tuple[Iterate, Array, Array]:
    """Mehrotra's predictor and corrector: the direction, its length, and whether they are finite.

    `least` is the complementarity that the step must keep; where it is positive the step is not corrected.
    """
    inverse, gap = 1 / at.point.weights, _complementarity(at)
    mismatch = [rows - s for rows, s in zip(found.rows, at.slacks, strict=True)]
    affine = [cone.affine_force(m) for cone, m in zip(linear, mismatch, strict=True)]

    def solve(pull: Array | None, forces: list[Array], boundary: Array | float) -> tuple[Iterate, Array]:
        """The direction, and the length that goes the fraction `boundary` of the way to the nearest cone."""
        gradients = minus_forces(program, found.gradients, forces)
        prices = found.prices if pull is None else found.prices - pull
        step = riccati.solve(program, factors, *gradients, prices, found.defect)
        changes = row_changes(program, step.running, step.terminal)
        duals = tuple(f - c.weigh(change) for f, c, change in zip(forces, linear, changes, strict=True))
        slacks = tuple(
            a + m + c.give * z for a, m, c, z in zip(changes, mismatch, linear, duals, strict=True)
        )
        growth = step.weights * inverse
        paces = (cone.pace(slack, dual) for cone, slack, dual in zip(linear, slacks, duals, strict=True))
        decay = 1 + growth if pull is None else 1 + growth - pull / at.excess
        pace = peak(jnp.maximum(-growth, decay), *paces)
        direction = Iterate(as_point(program, step, duals), slacks, -at.excess * decay)
        return direction, boundary / jnp.maximum(pace, boundary)

    first, length = solve(None, affine, 1.0)
    rows = zip(linear, first.slacks, first.point.multipliers, strict=True)
    products = Pair(first.point.weights * first.excess, tuple(c.product(s, z) for c, s, z in rows))
    heads = (cones.heads(p, block.cone) for p, block in zip(products.rows, program.blocks, strict=True))
    # The share of the gap that the predictor leaves: its linear terms take `length` of it away.
    centring = jnp.clip(1 - length + length**2 * grand_total(products.weights, *heads) / gap, 0, 1) ** 3
    kept = centring * gap
    if program.convex is not None:
        products = choose(least > 0, jax.tree.map(jnp.zeros_like, products), products)
        kept = jnp.maximum(kept, jnp.clip(least, 0.1 * gap * (least > 0), gap))

    target, nearest = kept / _pair_count(program), max(1e-4, float(jnp.finfo(gap.dtype).eps) ** 0.4)
    direction, length = solve(
        (target[None, None, None] - products.weights) * inverse,
        [f + cone.shift(target, p) for f, cone, p in zip(affine, linear, products.rows, strict=True)],
        1 - jnp.clip(centring, nearest, 0.05),
    )
    return direction, length, jnp.isfinite(length * _complementarity(direction))


class _Progress(NamedTuple):
    gap: Array
    primal: Array
    value: Array
    idle: Array


@kernel
def _judge(
    program: Program,
    scales: Scales,
    point: Point,
    before: Outcome,
    best: _Progress,
    now: Errors,
    tol: Array,
    limit: int,
) -> tuple[Outcome, _Progress]:
    closer, better = now.gap < 0.7 * best.gap, now.primal < 0.7 * best.primal
    lower = now.value < best.value - 0.01 * now.gap
    idle = jnp.where(closer | better | lower, 0, best.idle + 1)
    running, broken = before.status == RUNNING, jnp.isinf(best.gap) & ~now.finite
    status = jnp.where(idle > _PATIENCE, Status.STALLED, RUNNING)
    status = jnp.where(before.steps >= limit, Status.MAX_STEPS, status)
    if program.blocks and not program.elastic:
        # The gap of an infeasible program grows, so the proof is tried only then.
        suspect = running & ~closer & (now.primal > 0)
        proved = lax.cond(
            anywhere(suspect), lambda: proves_infeasible(program, scales, point.multipliers), lambda: suspect
        )
        status = jnp.where(proved & suspect, Status.INFEASIBLE, status)
    # Single-precision data that is held in double gets the digits that the active set needs.
    widened = (program.precision > 1e-10) and tol.dtype == jnp.float64
    aim = jnp.where(tol < 2e-3, tol / 1e3, tol) if widened else tol
    settled = ~closer & (now.gap > 0.9 * best.gap) & (best.idle > 0)
    solved = now.polished(aim) | (now.within(tol, settled) & (settled if widened else ~closer))
    solved = solved | (now.within(tol, settled) & (status != RUNNING))
    status = jnp.where(broken, Status.INVALID_INPUT, jnp.where(solved, Status.SOLVED, status))
    status = jnp.where(running, status, before.status).astype(jnp.int32)
    steps = before.steps + (status == RUNNING).astype(jnp.int32)
    progress = _Progress(
        jnp.where(closer, now.gap, best.gap),
        jnp.where(better, now.primal, best.primal),
        jnp.where(lower | closer | better, now.value, best.value),
        idle,
    )
    return before._replace(errors=choose(running, now, before.errors), status=status, steps=steps), progress


def finish(
    program: Program, scales: Scales, at: Iterate, start: Outcome, tol: Array, max_steps: int
) -> Outcome:
    """Runs the instances of `start` that are still running, from `at`."""

    def body(loop: tuple[Iterate, Outcome, _Progress, Array]) -> tuple[Iterate, Outcome, _Progress, Array]:
        at, outcome, best, shift = loop
        found, now = inspect(program, scales, at.point)
        outcome, best = _judge(program, scales, at.point, outcome, best, now, tol, max_steps)
        running = outcome.status == RUNNING

        def advance() -> tuple[Iterate, Array, Array]:
            system, used = _convexified(program, scales, at, shift, running)
            # Shifted steps leave a dual residual. The smoothing waits for it, or the iterate would jam.
            least = jnp.where(used > _NEGLIGIBLE_SHIFT, 0.1 * now.gap, 0)
            direction, length, finite = _step(program, at, found, *system, least)
            # Outside the kernel, where the iterate can be overwritten.
            return choose(running & finite, _moved(at, direction, length), at), finite, used

        at, finite, shift = lax.cond(anywhere(running), advance, lambda: (at, running, shift))
        return at, outcome, best._replace(idle=jnp.where(finite, best.idle, _PATIENCE)), shift

    zero = jnp.zeros_like(scales.cost)
    loop = (
        at,
        start._replace(point=jax.tree.map(lambda _: None, start.point)),
        _Progress(zero + jnp.inf, zero + jnp.inf, zero + jnp.inf, zero),
        zero,
    )
    at, outcome, _, _ = lax.while_loop(lambda loop: anywhere(loop[1].status == RUNNING), body, loop)
    return outcome._replace(point=at.point)
