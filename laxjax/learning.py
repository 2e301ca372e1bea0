"""Losses for a forecast that feeds a plan. Each takes one instance, so use `jax.vmap` for a batch.

A loss is NaN where a plan that it needs is not feasible. Its gradient is then zero, so the rest of a batch
still trains, `jnp.nanmean` averages the others, and `jnp.isnan` counts them.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .analysis.binding import bind
from .backend.arrays import precise, require
from .derivatives.implicit import frozen_unless
from .problem import Problem
from .problem.tables import as_array
from .simulation.allowances import allowances_along
from .simulation.rollout import rollout
from .synthesis.entry import plan
from .synthesis.plan import Method, Plan
from .synthesis.smoothing import undifferentiated

__all__ = ["regret", "spo_plus"]


def _cost_of(found: Plan, problem: Problem, x0: Any, params: Any) -> tuple[Array, Array]:
    """What the plan's controls cost under other parameters, and whether they then meet the constraints."""
    model, x0 = bind(problem, x0, params)
    is_free = np.isin(np.arange(len(x0)), model.free_initial)
    start = jnp.where(is_free, found.states[0], x0)
    rows = jnp.arange(len(found.times)) // (len(found.controls) // (len(model.times) - 1))

    states, controls = lax.stop_gradient((found.states, found.controls))
    travel = jnp.abs(jnp.diff(states, axis=0)).sum(0)
    allowances = allowances_along(lax.stop_gradient(model), found.times, states, controls, travel)
    fixed = rollout(*lax.stop_gradient((model, start, controls, found.times)), allowances, rows)
    holds = found.feasible & (fixed.excess == 0) & (fixed.first_excess == 0) & jnp.isfinite(fixed.cost)
    moving = frozen_unless(holds, (model, start, found.controls, found.times))
    return rollout(*moving, allowances, rows).cost, holds


def _plan_for(problem: Problem, x0: Any, params: Any, method: Method | None) -> Plan:
    """With no derivative."""
    return plan(*undifferentiated((problem, x0, params, method)))


def _best(problem: Problem, x0: Any, true: Any, method: Method | None, best: Plan | None) -> Plan:
    if best is None:
        return _plan_for(problem, x0, true, method)
    if not isinstance(best, Plan):
        raise TypeError(f"`best` is a {type(best).__name__}. Pass the result of `plan` under `true`.")
    require(np.ndim(best.cost) == 0, "`best` is a batch. Map over it, as over `true`.")
    return lax.stop_gradient(best)


def _gain(dearer: tuple[Array, Array], cheaper: tuple[Array, Array]) -> Array:
    return jnp.where(dearer[1] & cheaper[1], dearer[0] - cheaper[0], jnp.nan)


@precise
def regret(
    problem: Problem,
    x0: Any,
    predicted: Any,
    true: Any,
    method: Method | None = None,
    *,
    smoothing: Any = 0.0,
    best: Plan | None = None,
) -> Float[Array, ""]:
    """How much more the plan for `predicted` costs under `true` than the plan for `true` does.

    It is also NaN if that plan breaks a constraint under `true`. It can be negative, as far as the method's
    plan for `true` is not optimal.

    Args:
        problem: The problem.
        x0: The first state.
        predicted: The `params` that the plan is made for.
        true: The `params` that it is judged by.
        method: As for `plan`.
        smoothing: As for `plan`. Without it, the gradient in `predicted` is zero for discrete controls.
        best: The plan for `true`, if it is known. That halves the work.
    """
    decided = plan(problem, x0, predicted, method, smoothing=smoothing)
    best = _best(problem, x0, true, method, best)
    return _gain(_cost_of(decided, problem, x0, true), _cost_of(best, problem, x0, true))


def _reflected(predicted: Any, true: Any) -> Any:
    """`2 predicted - true`. What is not a float in either is taken from `true`."""

    def leaf(forecast: Any, truth: Any) -> Any:
        forecast, truth = as_array(forecast), as_array(truth)
        if not any(isinstance(own, float) or eqx.is_inexact_array(own) for own in (forecast, truth)):
            return truth
        require(
            np.shape(forecast) == np.shape(truth),
            f"`predicted` has an array of shape {np.shape(forecast)} where `true` has {np.shape(truth)}.",
        )
        if forecast is truth:
            return truth
        # An infinity that both hold lifts a limit in both.
        return forecast + jnp.where(jnp.isinf(truth) & (forecast == truth), 0, forecast - truth)

    structures: Any = jax.tree.structure(predicted), jax.tree.structure(true)
    require(
        structures[0] == structures[1],
        "`predicted` and `true` are different pytrees. Give both the structure of `params`.",
    )
    return jax.tree.map(leaf, predicted, true)


@precise
def spo_plus(
    problem: Problem,
    x0: Any,
    predicted: Any,
    true: Any,
    method: Method | None = None,
    *,
    best: Plan | None = None,
) -> Float[Array, ""]:
    """The SPO+ loss of Elmachtoub and Grigas: a convex bound on the regret, with a useful gradient.

    It is the regret of the plan for `true`, under `2 * predicted - true`. It is a bound if what is predicted
    enters only the cost, and does so linearly, as prices do. The arguments are those of `regret`.
    """
    reflected = _reflected(predicted, true)
    best, rival = _best(problem, x0, true, method, best), _plan_for(problem, x0, reflected, method)
    gain = _gain(_cost_of(best, problem, x0, reflected), _cost_of(rival, problem, x0, reflected))
    # A search may have missed that the plan for `true` is the better one here too.
    return jnp.where(gain < 0, 0, gain)
