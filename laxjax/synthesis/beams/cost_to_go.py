"""A quadratic model of the cost to go about the relaxed trajectory."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...backend import lapack
from ...mip.heuristics.table import ModeTable
from ...sets import Set
from ..mixture import Mixture


class CostToGo(NamedTuple):
    transitions: Float[Array, "K n n"]
    #: The costates without the multipliers of the node's own constraints.
    slopes: Float[Array, "K+1 n"]
    curvatures: Float[Array, "K+1 n n"]
    #: Curvature across the constraints and kinks that rounding may hit: one unit for one step's error.
    barriers: Float[Array, "K+1 n n"]
    #: The likeliest control, and how each mode moves the next state and the cost from their relaxed values.
    likeliest: Float[Array, "K m"]
    effects: Float[Array, "K G C n+1"]
    #: The covariance of the next state under the relaxed weights: where errors can be mended.
    freedom: Float[Array, "K n n"]
    #: The size of one step's rounding error in each state.
    noise: Float[Array, " n"]


class Strategy(NamedTuple):
    #: How much of an error each later step is expected to mend.
    recovery: Array
    #: The weight of `CostToGo.barriers`.
    caution: Array
    #: Whether constraints are only priced, since continuous controls will restore them.
    lenient: Array


def _finite(a: Array) -> Array:
    return jnp.where(jnp.isfinite(a), a, 0)


def advanced(mixture: Mixture, k: Array, x: Array, u: Array) -> Float[Array, " n+1"]:
    return jnp.append(*mixture.model.at(k).advance(mixture.model.times[k], mixture.lengths[k], x, u))


def _expansion(mixture: Mixture, k: Array) -> tuple[Array, Array, Array]:
    """The relaxed step's Jacobian, and the gradient and Hessian of its Hamiltonian."""
    model = mixture.model

    def rates(t: Array, x: Array) -> tuple[Array, Array]:
        rate = mixture.mean_rate(k, t, x)
        return rate[:-1], rate[-1]

    def hamiltonian(x: Array) -> tuple[Array, Array]:
        return model.hamiltonian(model.times[k], mixture.lengths[k], x, rates, mixture.costates[k + 1])

    def first_order(x: Array) -> tuple[tuple[Array, Array], Array]:
        slope, following = jax.grad(hamiltonian, has_aux=True)(x)
        return (slope, following), slope

    (curvature, transition), slope = jax.jacfwd(first_order, has_aux=True)(mixture.states[k])
    return transition, slope, curvature


def _carried_back(transitions: Array, slopes: Array) -> Array:
    """The costate equation with no constraints, for a solve that left no costates: `λ = slope + A' λ⁺`."""

    def step(later: Array, data: tuple[Array, Array]) -> tuple[Array, Array]:
        return (_finite(data[1] + later @ data[0]),) * 2

    return jnp.concatenate(
        [lax.scan(step, slopes[-1], (transitions, slopes[:-1]), reverse=True)[1], slopes[-1:]]
    )


def _barrier(fn: Callable, target: Set | None, t: Array, x: Array, scatter: Array) -> Array:
    """`target` is a constraint's set, or None for the kink of a norm at zero."""
    y, rows = fn(t, x), _finite(jax.jacfwd(fn, 1)(t, x))
    spread = jnp.sqrt(jnp.maximum(((rows @ scatter) * rows).sum(1), 0))
    if target is None:
        near = jnp.abs(y) < spread
    else:
        near = sum(jnp.abs(z - target.project(z)) for z in (y - spread, y + spread)) > 0.1 * spread
    rows = rows * jnp.where(near & (spread > 0), 1 / spread, 0)[:, None]
    return rows.T @ rows


def cost_to_go(mixture: Mixture, table: ModeTable) -> CostToGo:
    model, states, steps = mixture.model, mixture.states, jnp.arange(len(mixture.weights))
    transitions, slopes, curvatures = map(_finite, jax.vmap(lambda k: _expansion(mixture, k))(steps))
    end, ending = (model.times[-1], states[-1]), model.at(len(steps))
    slopes = jnp.concatenate([slopes, _finite(jax.grad(ending.final_cost, 1)(*end))[None]])
    curvatures = jnp.concatenate([curvatures, _finite(jax.hessian(ending.terminal_cost, 1)(*end))[None]])

    slopes = jnp.where(mixture.solved, slopes, _carried_back(transitions, slopes))

    likeliest = jax.vmap(mixture.modes.pick)(table.controls, table.shares.argmax(2))
    effects = jax.vmap(
        lambda k: mixture.varied(
            lambda u: advanced(mixture, k, states[k], u), likeliest[k], table.controls[k]
        )
    )(steps)
    effects = _finite(effects - (table.shares[..., None] * _finite(effects)).sum(2, keepdims=True))
    moves, even = effects[..., :-1], table.offered / jnp.maximum(table.offered.sum(2, keepdims=True), 1)
    freedom = jnp.einsum("kgc,kgci,kgcj->kij", table.shares, moves, moves)
    scatter = jnp.einsum("kgc,kgci,kgcj->ij", even.astype(moves.dtype), moves, moves) / len(steps)
    # Two more steps carry the error into the states that the controls reach only through others.
    carry = transitions.mean(0)
    scatter = scatter + carry @ (scatter + carry @ scatter @ carry.T) @ carry.T
    noise = jnp.sqrt(jnp.diag(scatter) / 3)
    noise = jnp.where(noise > 0, noise, 1)

    barriers = jnp.zeros_like(curvatures)
    along = (jnp.arange(len(states)), model.times, states)
    for item in model.constraints:
        barriers += jax.vmap(lambda k, t, x, c=item: _barrier(c.fn.at(k), c.set, t, x, scatter / 3))(*along)
    ends = [(c.fn, c.set) for c in ending.terminal_constraints] + [
        (v.fn, None) for v in ending.terminal_norms
    ]
    for fn, target in ends:
        barriers = barriers.at[-1].add(len(steps) * _barrier(fn, target, *end, scatter / 3))

    units = jnp.outer(noise, noise)[None]
    spectrum, basis = jax.vmap(lapack.eigh)(curvatures * units)
    curvatures = (basis * jnp.maximum(spectrum, 0)[:, None]) @ basis.mT / units
    return CostToGo(transitions, slopes, curvatures, barriers, likeliest, effects, freedom, noise)


def hessians_to_go(future: CostToGo, strategy: Strategy, unit: Array) -> Float[Array, "K+1 n n"]:
    """A Riccati recursion in which later weights may shift, at a price in step with their own rounding."""
    curvatures = future.curvatures + strategy.caution * unit * future.barriers

    def step(later: Array, data: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        transition, curvature, freedom = data
        coupling = later @ freedom
        size = jnp.maximum(jnp.trace(coupling), 1e-6 * unit)
        eased = lapack.solve(
            jnp.eye(len(later), dtype=later.dtype) + strategy.recovery / size * coupling, later
        )
        hessian = _finite(curvature + transition.T @ (eased + eased.T) @ transition / 2)
        return hessian, hessian

    data = (future.transitions, curvatures[:-1], future.freedom)
    return jnp.concatenate([lax.scan(step, curvatures[-1], data, reverse=True)[1], curvatures[-1:]])
