"""One step of the interior-point method: Mehrotra's predictor and corrector on one factorisation.

Proximal terms on the steps keep the Riccati recursion accurate where the solution is degenerate.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...backend.fusion import kernel
from ...backend.lanes import anywhere, choose, grand_total, peak, per_instance
from ...backend.staging import long_loop
from .. import cones
from ..first_order.splitting import Pair
from ..linalg import riccati
from ..program import ZERO, Point, QuadraticProgram
from ..scales import Scales
from ..termination.optimality import Residuals, as_point, minus_multipliers, row_changes
from .complementarity import Linearised, linearise

# The proximal terms are this power of the rounding unit: large enough that a pivot keeps a third of its
# digits.
REGULARISATION_POWER = 0.625
# Equalities yield by this much of the relative gap. On the sweep's problems none loses certificates, and a
# hundred times as much costs a quarter more steps.
_EQUALITY_YIELD = 1e-2
# On a degenerate program, tight equalities can take a step's last digits. Where the steps are stuck, they
# yield by at least this power of the rounding unit.
_STUCK_POWER = 0.5
# A shift of the Hessian, in units of the program's own curvatures: the least that is tried, the most, the
# factor by which a failure raises it, and that by which each step lowers it. Below the first it is dropped.
NEGLIGIBLE_SHIFT = 1e-6
_FIRST_SHIFT = 1e-5
_LAST_SHIFT = 1e12
_SHIFT_GROWTH = 6
_SHIFT_DECAY = 4
# A step stops short of the boundary by the centring parameter, kept within these fractions of the way.
_NEAREST, _FURTHEST = 1e-4, 0.05


class Iterate(NamedTuple):
    point: Point
    slacks: tuple[Array, ...]
    #: The multipliers of `w >= 0`.
    excess: Array


class System(NamedTuple):
    factors: riccati.Factors
    cones: list[Linearised]


def pair_count(program: QuadraticProgram) -> int:
    """The number of complementary pairs, over which the duality gap is shared."""
    blocks = [block for block in program.blocks if block.cone != ZERO]
    rows = sum(b.offset.shape[0] * b.offset.shape[1] // b.cone.size for b in blocks)
    return rows + program.reference_weights.size // program.reference_weights.shape[-1]


def total_complementarity(at: Iterate) -> Array:
    products = (s * z for s, z in zip(at.slacks, at.point.multipliers, strict=True))
    return grand_total(at.point.weights * at.excess, *products)


@kernel
def _factorise(
    program: QuadraticProgram, scales: Scales, at: Iterate, is_stuck: Array, shift: Array
) -> System:
    """The Newton system, with `shift` times the program's own curvatures added to its Hessian."""
    eps = float(jnp.finfo(shift.dtype).eps)
    proximity = eps**REGULARISATION_POWER
    # The rows yield less as the multipliers grow, so that those of an infeasible program run off quickly.
    relative = zip(at.point.multipliers, scales.penalties, scales.rows, strict=True)
    growth = peak(jnp.ones_like(shift), *(jnp.abs(z) / (penalty * size) for z, penalty, size in relative))
    # Equalities tighten as the gap closes, or the first steps would all end at the nearest bound. Those that
    # repeat each other may disagree by the rounding of the data, and must always yield to that.
    yielding = _EQUALITY_YIELD * total_complementarity(at) / (scales.cost * growth)
    yielding = jnp.clip(yielding, program.precision**REGULARISATION_POWER, 1)
    yielding = jnp.maximum(yielding, jnp.where(is_stuck, eps**_STUCK_POWER, 0))
    linear = []
    for s, z, penalty, block in zip(
        at.slacks, at.point.multipliers, scales.penalties, program.blocks, strict=True
    ):
        own = yielding if block.cone == ZERO else proximity
        linear.append(linearise(s, z, (own / growth)[None, None] / penalty, block.cone))
    return system_of(program, scales, at, linear, proximity + shift)


def system_of(
    program: QuadraticProgram,
    scales: Scales,
    at: Iterate,
    linear: list[Linearised],
    shift: Array,
    *more: riccati.Penalty,
) -> System:
    terms = [
        riccati.Penalty.on(block, weight, matrix)
        for block, cone in zip(program.blocks, linear, strict=True)
        for matrix, weight in cone.penalties(block.matrix)
    ]
    damping = jax.tree.map(lambda a: per_instance(shift, a) * a, scales.damping)
    damping = damping._replace(weights=damping.weights + at.excess / at.point.weights)
    return System(riccati.factorise(program, [*terms, *more], damping), linear)


def eased(shift: Array) -> Array:
    """The shift for the next step to try first."""
    return jnp.where(shift > NEGLIGIBLE_SHIFT, shift / _SHIFT_DECAY, 0)


def convexified(
    program: QuadraticProgram, build: Callable[[Array], System], shift: Array, running: Array
) -> tuple[System, Array]:
    """The system and its shift, which is raised until the step is a descent where the cost is not convex."""
    if (convex := program.convex) is None:
        return build(shift), shift

    def retry(state: tuple[System, Array, Array]) -> tuple[System, Array, Array]:
        shift = state[1]
        system = build(shift)
        assert system.factors.definite is not None
        failed = running & ~system.factors.definite & ~convex & (shift < _LAST_SHIFT)
        return (
            system,
            jnp.where(failed, jnp.maximum(_SHIFT_GROWTH * shift, _FIRST_SHIFT), shift),
            anywhere(failed),
        )

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(build, shift))
    return long_loop(lambda state: state[2], retry, (empty, shift, jnp.array(True)))[:2]


def factorise(
    program: QuadraticProgram, scales: Scales, at: Iterate, shift: Array, running: Array, is_stuck: Array
) -> tuple[System, Array]:
    build = functools.partial(_factorise, program, scales, at, is_stuck)
    return convexified(program, build, shift if program.convex is None else eased(shift), running)


def newton_direction(
    program: QuadraticProgram,
    at: Iterate,
    found: Residuals,
    system: System,
    mismatch: Sequence[Array],
    forced: Sequence[Array],
    barrier: Array | None,
) -> tuple[Iterate, riccati.Direction]:
    """One solve. `forced` is the multipliers' step if the rows stood still, and `barrier` is `μ / w`."""
    gradients = minus_multipliers(program, found.gradients, forced)
    prices = found.prices if barrier is None else found.prices - barrier
    step = riccati.solve(program, system.factors, *gradients, prices, found.defect)
    changes, linear = row_changes(program, step.running, step.terminal), system.cones
    duals = tuple(f - c.weigh(change) for f, c, change in zip(forced, linear, changes, strict=True))
    slacks = tuple(
        jnp.zeros_like(z) if block.cone == ZERO else change + m + c.regularisation * z
        for block, change, m, c, z in zip(program.blocks, changes, mismatch, linear, duals, strict=True)
    )
    # excess dw + w d(excess) = w barrier - w excess
    growth = step.weights * (1 / at.point.weights)
    decay = 1 + growth if barrier is None else 1 + growth - barrier / at.excess
    return Iterate(as_point(program, step, duals), slacks, -at.excess * decay), step


def inverse_step(at: Iterate, linear: Sequence[Linearised], change: Iterate) -> Array:
    """The reciprocal of the longest step along `change` that stays in every cone."""
    rows = zip(linear, change.slacks, change.point.multipliers, strict=True)
    falls = -jnp.minimum(change.point.weights * (1 / at.point.weights), change.excess / at.excess)
    return peak(falls, *(c.inverse_step(s, z) for c, s, z in rows))


def products_of(linear: Sequence[Linearised], change: Iterate) -> Pair:
    """The terms of second order that a whole step adds to the complementarity."""
    rows = zip(linear, change.slacks, change.point.multipliers, strict=True)
    return Pair(change.point.weights * change.excess, tuple(c.product(s, z) for c, s, z in rows))


@kernel
def direction(
    program: QuadraticProgram, at: Iterate, found: Residuals, system: System, least: Array
) -> tuple[Iterate, Array, Array]:
    """The direction, its length, and whether they are finite.

    `least` is the complementarity that the step must keep; where it is positive the step is not corrected.
    """
    linear, inverse, gap = system.cones, 1 / at.point.weights, total_complementarity(at)
    mismatch = [rows - s for rows, s in zip(found.rows, at.slacks, strict=True)]
    predictors = [cone.predictor(m) for cone, m in zip(linear, mismatch, strict=True)]

    def solve(barrier: Array | None, forced: list[Array], boundary: Array | float) -> tuple[Iterate, Array]:
        """The direction, and the length that goes the fraction `boundary` of the way to the nearest cone."""
        change, _ = newton_direction(program, at, found, system, mismatch, forced, barrier)
        return change, boundary / jnp.maximum(inverse_step(at, linear, change), boundary)

    # The predictor aims at a gap of zero.
    first, length = solve(None, predictors, 1.0)
    products = products_of(linear, first)
    heads = (cones.heads(p, block.cone) for p, block in zip(products.rows, program.blocks, strict=True))

    # σ = (the share of the gap that the predictor leaves)³; its linear terms take `length` of it away.
    centring = jnp.clip(1 - length + length**2 * grand_total(products.weights, *heads) / gap, 0, 1) ** 3
    kept = centring * gap
    if program.convex is not None:
        products = choose(least > 0, jax.tree.map(jnp.zeros_like, products), products)
        kept = jnp.maximum(kept, jnp.clip(least, 0.1 * gap * (least > 0), gap))

    # The corrector aims at σ times the gap, less the products that the predictor left out.
    target = kept / pair_count(program)
    nearest = max(_NEAREST, float(jnp.finfo(gap.dtype).eps) ** 0.4)
    change, length = solve(
        (target[None, None, None] - products.weights) * inverse,
        [f + c.corrector(target, p) for f, c, p in zip(predictors, linear, products.rows, strict=True)],
        1 - jnp.clip(centring, nearest, _FURTHEST),
    )
    return change, length, jnp.isfinite(length * total_complementarity(change))
