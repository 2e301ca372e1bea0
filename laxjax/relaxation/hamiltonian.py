"""A stage's Hamiltonian, as a function of a control that need not be among its vertices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.arrays import joined
from .evaluation import Interval, Probe, dot
from .running_cost import RunningCost
from .stage import Stage


def pricing(
    stage: Stage, interval: Interval, vector: Array, duals: tuple[Array, Sequence[Array], Any]
) -> Callable[[Array], Float[Array, ""]]:
    """The derivative of the step's Hamiltonian in the weight of a control, up to a constant.

    `duals` are the arguments of `Evaluation.lagrangian`. One pass back through the step finds what each
    evaluation of the field is worth, so a price costs only those evaluations.
    """
    model, state = stage.model.at(interval.k), stage.split(vector)[0]
    t, x = stage.real_time(interval.t, state), state[: len(stage.x0)]
    visits = stage.probed(interval, vector, None)[1]
    instants = t + jnp.asarray(model.scheme.nodes, x.dtype)[visits.nodes] * stage.stretch(state) * interval.dt

    def hamiltonian(amounts: tuple[Array, Array, Array]) -> Array:
        return stage.probed(interval, vector, Probe(visits, *amounts))[0][0].lagrangian(*duals)

    nothing = (
        jnp.zeros_like(visits.states),
        jnp.zeros_like(instants),
        jnp.zeros(stage.moments.signals, x.dtype),
    )
    *of_field, of_signals = jax.grad(hamiltonian)(nothing)

    def price(u: Array) -> Array:
        def at_visit(now: Array, y: Array, of_velocity: Array, of_rate: Array) -> Array:
            velocity, rate = RunningCost(model, stage.structure).rates(now, y, model.real(u))
            return dot(of_velocity, velocity) + of_rate * rate

        flow = jax.vmap(at_visit)(instants, visits.states, *of_field)
        signals = joined([term.signals(model, t, x, u) for term in stage.terms])
        return dot(flow, jnp.ones_like(flow)) + dot(of_signals, signals)

    return price


def held_hamiltonian(
    stage: Stage, interval: Interval, state: Array, u: Array, costate: Array
) -> Float[Array, ""]:
    """The flow's part of the Hamiltonian under `u` alone, with the state held over the step."""
    model, n = stage.model.at(interval.k), len(stage.x0)
    dt = stage.stretch(state) * interval.dt
    instants = stage.real_time(interval.t, state) + jnp.asarray(model.scheme.nodes, dt.dtype) * dt

    def rate(t: Array) -> Array:
        velocity, cost = RunningCost(model, stage.structure).rates(t, state[:n], model.real(u))
        # Under the worst stop the cost draws on the budget, whose costate is its weight.
        return (-costate[-1] if model.stop == "worst" else 1) * cost + costate[:n] @ velocity

    return dt * jax.vmap(rate)(instants).mean()
