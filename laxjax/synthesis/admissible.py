"""A relaxed optimum that can be applied as it is needs no rounding."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.arrays import negligible
from ..simulation.rollout import rollout
from .mixture import Mixture
from .plan import Method, Schedule


def are_relaxed_optimum(mixture: Mixture, controls: Array, cost: Array) -> Array:
    """Whether these controls are the relaxed means, and cost no more."""
    lower, upper = mixture.model.control_bounds()
    # Controls are only as accurate as the root of the value.
    is_near = jnp.abs(controls - mixture.means) <= negligible(cost) ** 0.6 * (upper - lower)[None]
    same = is_near[:, : len(lower) - mixture.modes.choices].all()
    return same & mixture.solved & _is_as_cheap(mixture, cost)


def _is_as_cheap(mixture: Mixture, cost: Array) -> Array:
    return cost <= mixture.value + negligible(cost) / 10 * mixture.cost_scale


def unless_admissible(mixture: Mixture, method: Method, schedule: Schedule) -> Schedule:
    """The schedule, or the relaxed optimum where that is admissible and the schedule falls short of it."""
    model = mixture.model

    def feasible_cost(controls: Array) -> Array:
        path = rollout(model, mixture.x0, controls, model.times, mixture.allowances)
        return jnp.where((path.excess == 0) & ~jnp.isnan(path.violation), path.cost, jnp.inf)

    rounded = jax.vmap(model.controls.project)(mixture.means)
    relaxed, own = jax.vmap(feasible_cost)(jnp.stack([rounded, schedule.controls]))
    replaced = are_relaxed_optimum(mixture, rounded, relaxed) & ~_is_as_cheap(mixture, own)
    replaced &= method.allows(mixture, rounded)
    return schedule._replace(controls=jnp.where(replaced, rounded, schedule.controls))
