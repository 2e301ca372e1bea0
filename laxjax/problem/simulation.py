"""The true dynamics under given controls."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..sets.arrays import as_floats, precise, require
from .binding import bind, cast
from .model import Model, node_weights
from .precision import check_grid
from .problem import Problem, as_grid


class Trajectory(eqx.Module):
    """`cost` includes soft constraints; `violation` is the largest distance to a hard constraint's set."""

    times: Float[Array, " K+1"]
    states: Float[Array, "K+1 n"]
    cost: Float[Array, ""]
    violation: Float[Array, ""]


@jax.jit
@precise
def rollout(
    model: Model, x0: Float[Array, " n"], controls: Float[Array, "K m"], times: Float[Array, " K+1"]
) -> Trajectory:
    def step(x: Array, interval: tuple[Array, Array, Array]) -> tuple[Any, Any]:
        t, dt, u = interval
        x, cost = model.advance(t, dt, x, u)
        return x, (x, cost)

    last, (states, costs) = jax.lax.scan(step, x0, (times[:-1], jnp.diff(times), controls))
    states = jnp.concatenate([x0[None], states])
    penalty = node_weights(times) @ jax.vmap(model.node_penalty)(times, states)
    cost = costs.sum() + penalty + model.final_cost(times[-1], last) + model.final_penalty(times[-1], last)
    violations = jnp.append(
        jax.vmap(model.node_violation)(times, states), model.final_violation(times[-1], last)
    )
    defined = jnp.isfinite(states).all() & ~jnp.isnan(violations).any() & ~jnp.isnan(cost)
    return Trajectory(times, states, cost, jnp.where(defined, violations.max(), jnp.nan))


@precise
def simulate(
    problem: Problem, x0: Any, controls: Any, params: Any = None, *, times: Any = None, refine: int = 1
) -> Trajectory:
    """Integrate the problem's dynamics and costs from `x0`, under its scheme.

    `controls` has one row for each interval of `times`, by default the problem's grid. They are applied
    as given, in the control set or not. `refine` splits each interval into that many equal steps.
    """
    model, x0 = bind(problem, x0, params)
    if not isinstance(refine, int) or refine < 1:
        raise ValueError(f"`refine` is {refine!r}. Pass a Python integer of at least 1.")
    times = problem.times if times is None else as_grid(times)
    check_grid(times, x0.dtype)
    times = cast(times, x0.dtype)
    require(times[1:] >= times[:-1], "`times` decreases. Sort it.")
    controls = cast(as_floats(controls, "controls"), x0.dtype)
    shape = (len(times) - 1, model.controls.dim)
    require(
        controls.shape == shape or (*controls.shape, 1) == shape,
        f"`controls` has shape {controls.shape}. Pass one row for each interval of `times`: shape {shape}.",
    )
    controls = controls.reshape(shape)
    if refine > 1:
        fractions = jnp.arange(refine, dtype=x0.dtype) / refine
        times = jnp.append(times[:-1, None] + jnp.diff(times)[:, None] * fractions[None], times[-1])
        controls = jnp.repeat(controls, refine, axis=0)
    trajectory = rollout(model, x0, controls, times)
    # Traced numbers escape the checks above, and must not yield a plausible answer.
    valid = model.valid() & (times[1:] >= times[:-1]).all()
    cost, violation = (
        jnp.where(valid, figure, jnp.nan) for figure in (trajectory.cost, trajectory.violation)
    )
    return Trajectory(trajectory.times, trajectory.states, cost, violation)
