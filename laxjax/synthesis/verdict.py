"""The one check of a method's final controls. Nothing that the method believes of them is taken on trust."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..simulation.rollout import Path
from .mixture import Mixture


class Verdict(NamedTuple):
    feasible: Bool[Array, ""]
    lower_bound: Float[Array, ""]


def verdict_on(path: Path, mixture: Mixture, is_allowed: Array, on_grid: bool, claimed: Array) -> Verdict:
    """`path` simulates the controls, which the method's limits may allow. A search has `claimed` a bound.

    No plan costs less than a global relaxation. One that does has broken a constraint unnoticed, or else the
    relaxation is wrong, so neither the plan nor the bound stands.
    """
    cost = lax.stop_gradient(path.cost)
    relaxed = mixture.lower_bound if on_grid else jnp.full_like(cost, -jnp.inf)
    meets_constraints = (path.excess == 0) & (path.first_excess == 0) & ~jnp.isnan(path.violation)
    is_sound = is_allowed & meets_constraints & jnp.isfinite(cost)

    highest = cost + lax.stop_gradient(mixture.most_undercut)
    is_impossible = is_sound & (relaxed > highest)
    bound = jnp.where(is_sound & (claimed > highest), relaxed, claimed)
    bound = jnp.where(is_sound, jnp.minimum(bound, cost), bound)
    return Verdict(is_sound & ~is_impossible, jnp.where(is_impossible, -jnp.inf, bound))
