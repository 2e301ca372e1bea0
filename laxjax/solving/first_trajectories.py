"""The states that a solve starts from, where no guess gives them. Each function takes a point at rest."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..analysis.model import hard
from ..backend import lapack
from ..backend.staging import when_needed
from ..relaxation.evaluation import Interval
from ..relaxation.lagrangian import evaluate
from ..relaxation.stage import Stage
from ..solvers.program import Point

# How many times larger the cost of a held state must be, before a quadratic problem starts from a simulation.
_DWARFS = 1e3
# Double precision bears this many times more, and the fractions of the horizon at which that is checked
# first.
_DOUBLE_MARGIN = 1e3
_PROBES = np.array([0, 0.29, 0.62, 1])
# The Gauss-Newton steps towards a state that meets the terminal constraints.
_TARGET_STEPS = 3
# A state that is moved onto a bound goes on by this share of the way to the first state.
_INWARDS = 0.01


def simulated(stage: Stage, point: Point) -> Array:
    """The states under the point's controls, held still wherever they would run away or leave the domain."""
    intervals, start = stage.intervals(), point.states[0]
    others = stage.vectors(intervals, point)[0][:, stage.state_size :]

    def step(x: Array, data: tuple[Interval, Array]) -> tuple[Array, Array]:
        x = x + stage.running(data[0], jnp.concatenate([x, data[1]]))[0].increment
        return x, x

    states = jnp.concatenate([start[None], lax.scan(step, start, (intervals, others))[1]])
    travel = jnp.abs(states - start[None])
    # Growth of many orders over the second half of the horizon marks an unstable system.
    early = jnp.abs(start) + travel[: (len(travel) + 2) // 2].max(0)
    tame = jnp.isfinite(states).all() & (travel.max(0) <= 100 * early).all()
    return jnp.where(tame, states, point.states)


_least_squares = lapack.one_at_a_time(lambda matrix, b: jnp.linalg.lstsq(matrix, b)[0])


def towards_target(stage: Stage, point: Point) -> Array:
    """The states on a line to the nearest one that meets the terminal constraints."""
    model, n = stage.model.at(stage.steps), len(stage.x0)
    if not (targets := hard(model.terminal_constraints)):
        return point.states

    def nearer(_: int, x: Array) -> Array:
        def values(x: Array) -> Array:
            return jnp.concatenate([item.fn(model.times[-1], x) for item in targets])

        wanted = jnp.concatenate([item.set.project(item.fn(model.times[-1], x)) for item in targets])
        moved = x + _least_squares(jax.jacfwd(values)(x), wanted - values(x))
        return jnp.where(jnp.isfinite(moved).all(), moved, x)

    end = lax.fori_loop(0, _TARGET_STEPS, nearer, jnp.asarray(stage.x0))
    shares = jnp.linspace(0, 1, stage.steps + 1, dtype=end.dtype)[:, None]
    return point.states.at[:, :n].add(shares * (end - stage.x0)[None])


def within_bounds(stage: Stage, states: Array) -> Array:
    """Moved just inside the hard bounds on single states, outside which the model may mean nothing."""
    model, n = stage.model, len(stage.x0)

    def moved(k: Array, t: Array, x: Array) -> Array:
        y = x
        for item in hard(model.at(k).constraints):
            values, slopes = item.fn(t, y), jax.jacfwd(item.fn, 1)(t, y)
            is_bound = ((slopes != 0).sum(1, keepdims=True) == 1) & (slopes != 0)
            moves = (item.set.project(values) - values)[:, None] / jnp.where(is_bound, slopes, 1)
            y = y + jnp.where(is_bound & jnp.isfinite(moves), moves, 0).sum(0)
        return jnp.where(y != x, y + _INWARDS * (stage.x0 - y), x)

    found = jax.vmap(moved)(jnp.arange(1, len(states)), jnp.asarray(model.times)[1:], states[1:, :n])
    return states.at[1:, :n].set(found)


def strays(stage: Stage, states: Array) -> Array:
    """Whether most of the states lie outside the constraints, where the model may mean nothing."""
    model, n = stage.model, len(stage.x0)
    misses = jax.vmap(lambda k, t, x: model.at(k).node_violation(t, x[:n]))(
        jnp.arange(len(states)), model.times, states
    )
    return 2 * (misses > 0).sum() > len(states)


def _may_be_dwarfed(stage: Stage, held: Point) -> Array:
    """Whether holding still costs far more than the first step does, which a simulation shares."""
    steps = np.round(_PROBES * (stage.steps - 1)).astype(int)
    intervals = jax.tree.map(lambda a: a[steps], stage.intervals())
    few = jax.tree.map(lambda a: a[steps], (held.weights, held.inputs))
    states = jnp.broadcast_to(stage.start, (len(steps) + 1, stage.state_size))
    running, last = stage.vectors(
        intervals, dataclasses.replace(held, states=states, weights=few[0], inputs=few[1])
    )
    costs = jnp.abs(jax.vmap(stage.running)(intervals, running)[0].cost)
    at_rest = stage.steps * costs.max() + jnp.abs(stage.terminal(last)[0].cost)
    return at_rest > _DWARFS * _DOUBLE_MARGIN * costs[0]


def held_or_simulated(stage: Stage, held: Point) -> Array:
    """Under linear dynamics any start will do, unless the state drifts far from where the cost is small.

    Then a quadratic's optimum is lost in the rounding of the cost at the start, and any other curved cost
    is so steep there that Newton's method descends it slowly.
    """
    if stage.structure.linear:
        return held.states

    def cost(states: Array) -> Array:
        return evaluate(stage, dataclasses.replace(held, states=states)).cost

    def better() -> Array:
        moving = simulated(stage, held)
        at_rest, in_motion = jax.vmap(cost)(jnp.stack([held.states, moving]))
        if stage.structure.quadratic:
            moves = jnp.abs(at_rest) > _DWARFS * jnp.abs(in_motion)
        else:
            moves = jnp.isfinite(in_motion) & ~(at_rest <= in_motion)
        return jnp.where(moves, moving, held.states)

    if not stage.structure.quadratic or held.states.dtype != jnp.float64:
        return better()
    return when_needed(_may_be_dwarfed(stage, held), better, held.states)
