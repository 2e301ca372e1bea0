"""Accelerated projected gradient on the controls, with the rows in an augmented Lagrangian."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend.lanes import apply, choose, grand_total, join, per_instance, total
from ..backend.scans import affine_scan
from ..relaxation.qp import Point, QuadraticProgram
from . import cones
from .certificate import adjoint
from .first_order import Epoch, iterate
from .free_start import first_state, start_gradient
from .optimality import cost_gradients, minus_multipliers, moment_changes, moment_prices, row_values
from .records import Result
from .riccati import Damping
from .scales import Scales
from .solver import Solver, Task
from .weights import project_simplex

_EPOCH = 50
_POWER_STEPS = 12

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


class _Memory(NamedTuple):
    variables: Variables
    ahead: Variables
    momentum: Array
    multipliers: tuple[Array, ...]
    gain: Array
    miss: Array


class ProjectedGradient(Solver):
    """FISTA with restarts, and state constraints by the method of multipliers.

    It needs no factorisation, but many more steps than `ADMM`, and it suits stable systems best.

    Args:
        tol: The relative accuracy of the value. By default 1e-4 in float64 and 1e-3 in float32.
        max_steps: The most gradient steps, over the whole solve.
    """

    tol: float | None = eqx.field(default=None, static=True)
    max_steps: int = eqx.field(default=500_000, static=True)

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
        count = min(_EPOCH, self.max_steps)

        def epoch(memory: _Memory, result: Result) -> Epoch[_Memory]:
            penalties = tuple(per_instance(memory.gain, p) * p for p in scales.penalties)
            length = 1 / (1.2 * (smooth + memory.gain * taut) + 1e-3)

            def step(_: int, memory: _Memory) -> _Memory:
                gradient = _slope(program, memory.ahead, memory.multipliers, penalties)[0]
                # v = Π(y - length metric^-1 gradient);  y <- v + (θ - 1) / θ⁺ (v - the last v)
                new = jax.tree.map(
                    lambda y, g, m: y - per_instance(length, y) * g / m, memory.ahead, gradient, metric
                )
                new = new._replace(weights=project_simplex(new.weights))
                change = jax.tree.map(jnp.subtract, new, memory.variables)
                uphill = _product(metric, jax.tree.map(jnp.subtract, memory.ahead, new), change) > 0
                momentum = jnp.where(uphill, 1, memory.momentum)
                following = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
                ahead = jax.tree.map(
                    lambda a, d: a + per_instance((momentum - 1) / following, d) * d, new, change
                )
                return memory._replace(variables=new, ahead=ahead, momentum=following)

            memory = lax.fori_loop(0, count, step, memory)
            gradient, point = _slope(program, memory.variables, memory.multipliers, penalties)
            changes = zip(point.multipliers, memory.multipliers, penalties, strict=True)
            miss = sum((grand_total((new - old) ** 2 / rho) for new, old, rho in changes), 0 * ones)
            descent = jax.tree.map(lambda g, m: -g / m, gradient, metric)
            descent = descent._replace(
                weights=project_simplex(point.weights + descent.weights) - point.weights
            )
            # The multipliers move once the inner problem is solved well beside the step that they would take.
            settled = _product(metric, descent, descent) < 0.1 * miss
            gain = jnp.where(miss > 0.5 * memory.miss, jnp.minimum(2 * memory.gain, 1e4), memory.gain)
            restarted = _Memory(
                memory.variables, memory.variables, ones, point.multipliers, gain, miss * gain / memory.gain
            )
            return Epoch(choose(settled, restarted, memory), point)

        memory = _Memory(first, first, ones, point.multipliers, ones, jnp.inf * ones)
        return iterate(task, "gradient", memory, epoch, count, self.max_steps)
