"""A relaxed optimum that can be applied as it is needs no rounding."""

import jax
import jax.numpy as jnp

from ..analysis.rollout import rollout
from .mixture import Mixture, negligible
from .plan import Method, Schedule


def unless_admissible(mixture: Mixture, method: Method, schedule: Schedule) -> Schedule:
    """The schedule, or the relaxed optimum where that is admissible and the schedule falls short of it."""
    model, means = mixture.model, mixture.means
    rounded = jax.vmap(model.controls.project)(means)
    lower, upper = model.control_bounds()
    # Controls are only as accurate as the root of the value.
    in_set = (jnp.abs(rounded - means) <= negligible(means) ** 0.6 * (upper - lower)[None]).all()

    allowances = mixture.allowances()
    highest = mixture.value + negligible(means) / 10 * mixture.cost_scale

    def is_optimal(start: jax.Array, controls: jax.Array) -> jax.Array:
        path = rollout(model, start, controls, model.times, allowances)
        return (path.excess == 0) & ~jnp.isnan(path.violation) & (path.cost <= highest)

    start = mixture.x0 if schedule.start is None else schedule.start
    relaxed, own = jax.vmap(is_optimal)(
        jnp.stack([mixture.x0, start]), jnp.stack([rounded, schedule.controls])
    )
    replaced = in_set & relaxed & ~own & method.allows(mixture, rounded)
    if schedule.start is not None:
        schedule = schedule._replace(start=jnp.where(replaced, mixture.x0, start))
    return schedule._replace(controls=jnp.where(replaced, rounded, schedule.controls))
