"""Where a component of the relaxed control does not matter, as the gear does not with no torque."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..analysis.binding import bind
from ..analysis.model import Model
from ..backend.arrays import precise
from ..backend.staging import quickly_compiled
from ..problem import Problem
from .solution import Solution, by_group

# A weight counts from here on, and so does an effect, as a share of the largest over the horizon.
_VISIBLE = 1e-3


@quickly_compiled
def _indifferent(
    model: Model, times: Array, states: Array, means: Array, weights: Array, vertices: Array
) -> Array:
    steps, m = means.shape
    # A simplex's vertices are zero outside its own components, so the simplices' ranges add.
    mixed = (weights > _VISIBLE)[..., None]
    ends = jnp.stack(
        [sign * jnp.where(mixed, sign * vertices, -jnp.inf).max(2).sum(1) for sign in (-1, 1)], 1
    )

    def effects(k: Array, u: Array) -> Array:
        present, arguments = model.at(k), (times[k], states[k], u)
        return jnp.concatenate(
            [
                jnp.append(*present.rates(*arguments)),
                *(item.fn(*arguments) for item in present.mixed_constraints),
            ]
        )

    def at_ends(k: Array) -> Array:
        controls = jnp.where(jnp.eye(m, dtype=bool)[None], ends[k][:, None], means[k][None, None])
        return jax.vmap(jax.vmap(lambda u: effects(k, u)))(controls)

    found = jax.vmap(at_ends)(jnp.arange(steps))
    same = jnp.abs(found[:, 1] - found[:, 0]) <= _VISIBLE * jnp.abs(found).max((0, 1, 2))[None, None]
    # A change of control may cost something though the control itself does nothing.
    return same.all(2) & (ends[:, 1] > ends[:, 0]) & (model.changes is None)


@precise
def indifferent(problem: Problem, solution: Solution) -> Bool[Array, "K m"]:
    """Whether the component is a mixture, whose least and greatest values have the same effect."""
    model = bind(problem, solution.carried.x0, solution.carried.params.thaw())[0]
    return _indifferent(model, solution.times, solution.states, solution.controls, *by_group(solution))
