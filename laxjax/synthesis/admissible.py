"""A relaxed optimum that can be applied as it is needs no rounding."""

import jax
import jax.numpy as jnp

from ..analysis.rollout import rollout
from .mixture import Mixture, negligible
from .plan import Allowances, Method, Schedule


def unless_admissible(mixture: Mixture, method: Method, schedule: Schedule) -> Schedule:
    """The schedule, or the relaxed optimum where that is admissible and the schedule falls short of it."""
    model, means = mixture.model, mixture.means
    rounded = jax.vmap(model.controls.project)(means)
    lower, upper = model.controls.bounds()
    # Controls are only as accurate as the root of the value.
    in_set = (jnp.abs(rounded - means) <= negligible(means) ** 0.6 * (upper - lower)[None]).all()

    allowances = Allowances.of(mixture)
    highest = mixture.value + negligible(means) / 10 * mixture.cost_scale

    def is_optimal(controls: jax.Array) -> jax.Array:
        path = rollout(model, mixture.x0, controls, model.times)
        met = (allowances.excesses(model, model.times, path.states)[1:] == 0).all()
        return met & ~jnp.isnan(path.violation) & (path.cost <= highest)

    relaxed, own = jax.vmap(is_optimal)(jnp.stack([rounded, schedule.controls]))
    replaced = in_set & relaxed & ~own & method.allows(mixture, rounded)
    return schedule._replace(controls=jnp.where(replaced, rounded, schedule.controls))
