"""Accelerated projected gradient on the controls, with the rows in an augmented Lagrangian."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend.fusion import kernel
from ..backend.lanes import apply, choose, grand_total, join, per_instance, total
from ..backend.scans import affine_scan
from . import cones
from .first_order.epochs import Epoch, iterate
from .first_order.simplex import project_simplex
from .linalg.free_start import first_state, start_gradient
from .linalg.moments import moment_changes, moment_prices
from .linalg.riccati import Damping
from .program import Point, QuadraticProgram
from .records import Result
from .scales import Scales
from .solver import Solver, Task
from .termination.certificate import adjoint
from .termination.optimality import cost_gradients, minus_multipliers, row_values

_EPOCH = 50
_POWER_STEPS = 12
# The steps assume this share of the largest curvature, at least. Each step eases the share by the second
# factor, unless it met over half as much curvature as it assumed, which raises the share by the third.
_LEAST_SHARE, _EASING, _CAUTION = 1e-3, 0.99, 1.5
# The multipliers move once the inner problem's residual is this share of the step that they would take.
_SETTLED = 1e-3
# The penalties' gain: the first and the most. It doubles if a move of the multipliers keeps more than the
# first share of the last one's square, and halves if it keeps less than the second.
_FIRST_GAIN, _MOST_GAIN = 0.1, 1e4
_SLOW, _FAST = 0.5, 0.05

# The variables have one entry for each kind of damping: weights, inputs, final and start.
Variables = Damping


def _trajectory(program: QuadraticProgram, variables: Variables) -> tuple[Array, Array]:
    """The stage vectors that the variables lead to."""
    moved = moment_changes(program, variables.weights)

    def forward(state: Array, data: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        vector = join([state, data[2]])
        return apply(data[0], vector) + data[1], vector

    first = jnp.zeros((program.state_size, variables.weights.shape[-1]), moved.dtype)
    if program.start_kinds:
        first = first_state(program, variables.start)
    data = (program.transition, program.defect, join([moved, variables.inputs]))
    last, vectors = affine_scan(forward, first, data, lambda stage: stage[0][:, : len(first)])
    return vectors, join([last[None], variables.final])


def _slope(
    program: QuadraticProgram,
    variables: Variables,
    multipliers: tuple[Array, ...],
    penalties: tuple[Array, ...],
    taut: bool = False,
) -> tuple[Variables, Point]:
    """The gradient of the augmented Lagrangian; with `taut`, as if every row were active."""
    n, known = program.state_size, program.state_size + program.moment_size
    vectors = _trajectory(program, variables)
    # z⁺ = Π*(z - ρ (C s + b)), and the gradient is the Lagrangian's at z⁺.
    updated = [
        z - r * s for z, r, s in zip(multipliers, penalties, row_values(program, *vectors), strict=True)
    ]
    if not taut:
        updated = [
            cones.project_multipliers(z, block.cone) for z, block in zip(updated, program.blocks, strict=True)
        ]
    running, terminal = minus_multipliers(program, cost_gradients(program, vectors), updated)
    costates, running = adjoint(program, running, terminal)
    prices = program.weight_cost + program.weight_curvature * (variables.weights - program.reference_weights)
    start = start_gradient(program, costates[0]) if program.start_kinds else variables.start
    gradient = Variables(prices + moment_prices(program, running), running[:, known:], terminal[:, n:], start)
    states = join([vectors[0][:, :n], vectors[1][:, :n]], 0)
    return gradient, Point(
        states, variables.inputs, variables.final, variables.weights, costates, tuple(updated)
    )


def _product(metric: Damping, a: Variables, b: Variables) -> Array:
    return sum(
        (grand_total(m * p * q) for m, p, q in zip(metric, a, b, strict=True)),
        jnp.zeros_like(a.weights[0, 0, 0]),
    )


def _curvature(
    program: QuadraticProgram, scales: Scales, at: Variables, zeros: tuple[Array, ...], gain: float
) -> Array:
    """The largest curvature of the augmented Lagrangian at this gain, by the power method."""
    metric, penalties = scales.damping, tuple(gain * p for p in scales.penalties)
    base, _ = _slope(program, at, zeros, penalties, True)

    def power(_: int, state: tuple[Variables, Array]) -> tuple[Variables, Array]:
        weights = state[0].weights
        probe = state[0]._replace(weights=weights - total(weights, -2)[..., None, :] / weights.shape[-2])
        size = jnp.sqrt(_product(metric, probe, probe) / scales.cost)
        moved = jax.tree.map(lambda a, d: a + d / per_instance(jnp.maximum(size, 1e-15), d), at, probe)
        slope = _slope(program, moved, zeros, penalties, True)[0]
        return jax.tree.map(lambda g, g0, m: (g - g0) / m, slope, base, metric), size

    def ripple(m: Array) -> Array:
        # Smooth along the stages, as the stiffest directions are, with some noise for the rest.
        noise = np.random.default_rng(0).normal
        shape = (*m.shape[:-1], 1)
        return jnp.asarray(noise(size=(1, *shape[1:])) + 0.3 * noise(size=shape), m.dtype) / jnp.sqrt(m)

    return lax.fori_loop(0, _POWER_STEPS, power, (jax.tree.map(ripple, metric), scales.cost))[1]


class _Iterate(NamedTuple):
    variables: Variables
    ahead: Variables
    momentum: Array


class _Descent(NamedTuple):
    iterate: _Iterate
    #: The share of the largest curvature that the steps assume.
    share: Array
    #: Where the last step came from, and the gradient ahead there.
    last: tuple[_Iterate, Variables]

    @staticmethod
    def resting(variables: Variables, share: Array) -> "_Descent":
        iterate = _Iterate(variables, variables, jnp.ones_like(share))
        return _Descent(iterate, share, (iterate, variables))


def _stepped(metric: Damping, curvature: Array, at: _Iterate, gradient: Variables) -> _Iterate:
    """One step of FISTA, given the gradient ahead."""
    # v = Π(y - metric^-1 gradient / curvature);  y <- v + (θ - 1) / θ⁺ (v - the last v)
    new = jax.tree.map(lambda y, g, m: y - g / (m * per_instance(curvature, y)), at.ahead, gradient, metric)
    new = new._replace(weights=project_simplex(new.weights))
    change = jax.tree.map(jnp.subtract, new, at.variables)
    uphill = _product(metric, jax.tree.map(jnp.subtract, at.ahead, new), change) > 0
    momentum = jnp.where(uphill, 1, at.momentum)
    following = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
    ahead = jax.tree.map(lambda a, d: a + per_instance((momentum - 1) / following, d) * d, new, change)
    return _Iterate(new, ahead, following)


def _descended(metric: Damping, largest: Array, descent: _Descent, gradient: Variables) -> _Descent:
    """The next step, or the last one again if it was too long.

    Most weights rest on their bounds, and most rows are slack, so the curvature that the steps meet is far
    less than the largest. It jumps when a row binds, and a long step from there would undo all progress.
    """
    before, slope = descent.last
    moved, turned = jax.tree.map(jnp.subtract, (descent.iterate.ahead, gradient), (before.ahead, slope))
    length = largest * _product(metric, moved, moved)
    met = grand_total(*map(jnp.multiply, moved, turned)) / jnp.where(length > 0, length, 1)
    eased = jnp.where(2 * met > descent.share, _CAUTION, _EASING) * descent.share
    share = jnp.clip(jnp.maximum(eased, met), _LEAST_SHARE, 1)
    too_long = (met > descent.share) & (descent.share < 1)
    origin = choose(too_long, descent.last, (descent.iterate, gradient))
    return _Descent(_stepped(metric, share * largest, *origin), share, origin)


@kernel
def _steps(
    program: QuadraticProgram,
    metric: Damping,
    largest: Array,
    rows: tuple[tuple[Array, ...], tuple[Array, ...]],
    descent: _Descent,
    count: Array,
) -> _Descent:
    """`rows` holds their multipliers and their penalties."""

    def step(_: Array, descent: _Descent) -> _Descent:
        return _descended(metric, largest, descent, _slope(program, descent.iterate.ahead, *rows)[0])

    return lax.fori_loop(0, count, step, descent)


class _Memory(NamedTuple):
    descent: _Descent
    multipliers: tuple[Array, ...]
    gain: Array
    miss: Array


class ProjectedGradient(Solver):
    """FISTA with restarts and adaptive steps, and state constraints by the method of multipliers.

    It needs no factorisation, but many more steps than `ADMM`, and it suits stable systems best.

    Args:
        tol: The relative accuracy of the value. By default 1e-4 in float64 and 1e-3 in float32.
        max_steps: The most gradient steps, over the whole solve.
    """

    tol: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(self, tol: float | None = None, max_steps: int = 500_000):
        self.tol, self.max_steps = tol, max_steps

    def tolerance(self, dtype: Any) -> float:
        return self.tol or (1e-4 if dtype == jnp.float64 else 1e-3)

    def run(self, task: Task) -> Result:
        program, scales, point = task.program, task.scales, task.begun.point
        metric, ones = scales.damping, jnp.ones_like(scales.cost)
        first = Variables(point.weights, point.inputs, point.final, jnp.zeros_like(metric.start))
        zeros = tuple(map(jnp.zeros_like, point.multipliers))
        smooth, taut = lax.map(
            lambda g: _curvature(program, scales, first, zeros, g), jnp.arange(2, dtype=ones.dtype)
        )

        def epoch(memory: _Memory, _: Point, count: Array) -> Epoch[_Memory]:
            penalties = tuple(per_instance(memory.gain, p) * p for p in scales.penalties)
            largest = 1.2 * (smooth + memory.gain * taut) + 1e-3
            descent = _steps(program, metric, largest, (memory.multipliers, penalties), memory.descent, count)
            gradient, point = _slope(program, descent.iterate.variables, memory.multipliers, penalties)
            changes = zip(point.multipliers, memory.multipliers, penalties, strict=True)
            miss = sum((grand_total((new - old) ** 2 / rho) for new, old, rho in changes), 0 * ones)
            residual = jax.tree.map(lambda g, m: -g / m, gradient, metric)
            residual = residual._replace(
                weights=project_simplex(point.weights + residual.weights) - point.weights
            )
            settled = _product(metric, residual, residual) < _SETTLED * miss
            factor = jnp.where(miss > _SLOW * memory.miss, 2, jnp.where(miss < _FAST * memory.miss, 0.5, 1))
            gain = jnp.minimum(factor * memory.gain, _MOST_GAIN)
            resting = _Descent.resting(descent.iterate.variables, descent.share)
            restarted = _Memory(resting, point.multipliers, gain, miss * gain / memory.gain)
            return Epoch(choose(settled, restarted, memory._replace(descent=descent)), point)

        memory = _Memory(_Descent.resting(first, ones), point.multipliers, _FIRST_GAIN * ones, jnp.inf * ones)
        return iterate(task, "gradient", memory, epoch, lambda _: _EPOCH, self.max_steps)
