"""Newton's direction on the barrier problem. The instances are on the last axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...backend.fusion import kernel
from ...backend.lanes import grand_total, largest, peak, per_instance, total
from ...solvers.interior.complementarity import linearise
from ...solvers.interior.newton_step import (
    REGULARISATION_POWER,
    Iterate,
    System,
    newton_direction,
    pair_count,
    system_of,
)
from ...solvers.linalg import riccati
from ...solvers.linalg.free_start import start_gradient
from ...solvers.program import ZERO, QuadraticProgram, Variable, having
from ...solvers.scales import Scales
from ...solvers.termination.optimality import Residuals
from .barrier import Barrier, elasticities

# Equalities yield by this share of the relative gap, and at least by the second, as their rows may be
# dependent.
_EQUALITY_YIELD, _LEAST_YIELD = 1e-6, 1e-9
# The shift acts on the states at this share of its strength on the controls.
_STATE_SHIFT = 0.1
# A step stops short of the boundary by the relative gap, kept within these fractions of the way.
_NEAREST, _FURTHEST = 1e-6, 0.01
# Light weights do not shorten a step beyond this multiple of the weighted mean square of the relative falls.
# Among hundreds of vertices some light one always would.
_FALLS = 1.5


class SearchDirection(NamedTuple):
    change: Iterate
    #: The longest steps that keep the primal variables, and the rows' multipliers, inside their cones.
    primal_length: Array
    dual_length: Array
    #: The cost's derivative along it.
    slope: Array


def _restrained(program: QuadraticProgram, scales: Scales, restraint: Array) -> Array:
    """The curvature at which the cost alone would move a free duration by `1 / restraint` of its size."""
    n, durations = program.state_size, having(program.start_kinds, Variable.BOUNDED)[:, None]
    slopes = total(program.running.gradient[:, :n], 0) + program.terminal.gradient[0, :n]
    per_size = jnp.sqrt(scales.damping.start / scales.cost[None])
    return jnp.where(durations, restraint[None] * jnp.abs(start_gradient(program, slopes)) * per_size, 0)


@kernel
def shifted_system(
    program: QuadraticProgram, scales: Scales, barrier: Barrier, at: Iterate, restraint: Array, shift: Array
) -> System:
    n, size = program.transition.shape[1:3]
    proximity = float(jnp.finfo(shift.dtype).eps) ** REGULARISATION_POWER
    least = max(_LEAST_YIELD, program.precision**REGULARISATION_POWER)
    yielding = jnp.maximum(_EQUALITY_YIELD * barrier.gap / barrier.cost, least)[None, None]
    linear = []
    given = (at.slacks, at.point.multipliers, scales.penalties, elasticities(program, barrier))
    for block, s, z, penalty, delta in zip(program.blocks, *given, strict=True):
        slight = (yielding if block.cone == ZERO else proximity) / penalty
        linear.append(linearise(s, z, jnp.where(delta > 0, delta, slight), block.cone))
    sizes = jnp.where(scales.running[:n] > 0, scales.running[:n], jnp.inf)
    weight = (_STATE_SHIFT * shift * barrier.cost)[None, None] * program.share[:, None] / sizes[None] ** 2
    on_states = riccati.Penalty(None, jnp.pad(weight, ((0, 0), (0, size - n), (0, 0))), terminal=False)
    if Variable.BOUNDED in program.start_kinds:
        # The system multiplies every damping by the shift.
        start = scales.damping.start + _restrained(program, scales, restraint) / (proximity + shift)[None]
        scales = scales._replace(damping=scales.damping._replace(start=start))
    return system_of(program, scales, at, linear, proximity + shift, on_states)


def with_cost(scales: Scales, cost: Array) -> Scales:
    damping, penalties = jax.tree.map(
        lambda a: per_instance(cost / scales.cost, a) * a, (scales.damping, scales.penalties)
    )
    return scales._replace(cost=cost, damping=damping, penalties=penalties)


@kernel
def direction(
    program: QuadraticProgram,
    barrier: Barrier,
    at: Iterate,
    found: Residuals,
    misses: tuple[Array, ...],
    system: System,
) -> SearchDirection:
    """The step that removes `found.defect` and `misses`, to first order."""
    product, linear, weights = barrier.gap / pair_count(program), system.cones, at.point.weights
    forced = [
        cone.predictor(miss) + cone.corrector(product, jnp.zeros_like(miss))
        for cone, miss in zip(linear, misses, strict=True)
    ]
    change, step = newton_direction(
        program, at, found, system, misses, forced, product[None, None, None] / weights
    )

    falls = jnp.maximum(-change.point.weights / weights, 0)
    falls = jnp.minimum(largest(falls, -2), _FALLS * jnp.sqrt(total(weights * falls**2, -2)))
    steps = list(zip(linear, change.slacks, change.point.multipliers, strict=True))
    primal = peak(falls, *(c.inverse_step(s, jnp.zeros_like(z)) for c, s, z in steps))
    dual = peak(jnp.zeros_like(primal), *(c.inverse_step(jnp.zeros_like(s), z) for c, s, z in steps))
    # What the rows miss by in restoration is a primal variable.
    primal = jnp.where(barrier.restoring, jnp.maximum(primal, dual), primal)
    boundary = 1 - jnp.clip(barrier.gap / barrier.cost, max(_NEAREST, program.precision**0.4), _FURTHEST)
    slope = grand_total(
        program.running.gradient * step.running,
        program.terminal.gradient * step.terminal,
        program.weight_cost * step.weights,
    )
    return SearchDirection(
        change, boundary / jnp.maximum(primal, boundary), boundary / jnp.maximum(dual, boundary), slope
    )
