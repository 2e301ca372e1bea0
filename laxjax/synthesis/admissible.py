"""A relaxed optimum that can be applied as it is needs no rounding."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..analysis.rollout import rollout
from .mixture import Mixture, negligible
from .plan import Method, Schedule


def nearest_to_means(mixture: Mixture) -> tuple[Array, Array, Array]:
    """The controls nearest to the relaxed means, whether they are those, and the highest optimal cost."""
    model, means = mixture.model, mixture.means
    rounded = jax.vmap(model.controls.project)(means)
    lower, upper = model.control_bounds()
    # Controls are only as accurate as the root of the value.
    in_set = (jnp.abs(rounded - means) <= negligible(means) ** 0.6 * (upper - lower)[None]).all()
    return rounded, in_set & mixture.solved, mixture.value + negligible(means) / 10 * mixture.cost_scale


def unless_admissible(mixture: Mixture, method: Method, schedule: Schedule) -> Schedule:
    """The schedule, or the relaxed optimum where that is admissible and the schedule falls short of it."""
    (rounded, in_set, highest), allowances = nearest_to_means(mixture), mixture.allowances()

    def is_optimal(controls: Array) -> Array:
        path = rollout(mixture.model, mixture.x0, controls, mixture.model.times, allowances)
        return (path.excess == 0) & ~jnp.isnan(path.violation) & (path.cost <= highest)

    relaxed, own = jax.vmap(is_optimal)(jnp.stack([rounded, schedule.controls]))
    replaced = in_set & relaxed & ~own & method.allows(mixture, rounded)
    return schedule._replace(controls=jnp.where(replaced, rounded, schedule.controls))
