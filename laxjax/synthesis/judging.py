"""Compares controls by simulating them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..analysis.allowances import ByConstraint
from ..analysis.rollout import rollout
from ..backend.arrays import safe_norm
from .mixture import Mixture
from .switching import SwitchLimits


class Trial(NamedTuple):
    controls: Float[Array, "K m"]
    sequence: Int[Array, "K G"]
    states: Float[Array, "K+1 n"]
    cost: Float[Array, ""]
    #: In order of importance: a broken limit, the constraints' excess, the deviation's, and the priced cost.
    faults: Float[Array, " 4"]

    @property
    def excess(self) -> Array:
        return self.faults[..., 1]

    def beats(self, other: "Trial") -> Bool[Array, ""]:
        return (self.faults < other.faults)[(self.faults != other.faults).argmax()]


def best_of(trials: Trial) -> Trial:
    leading = jnp.ones(len(trials.cost), bool)
    for fault in trials.faults.T:
        leading &= fault == jnp.where(leading, fault, jnp.inf).min()
    return jax.tree.map(lambda a: a[leading.argmax()], trials)


class Judge(NamedTuple):
    mixture: Mixture
    limits: SwitchLimits
    allowances: ByConstraint
    tolerance: Array
    scale: Array

    @staticmethod
    def of(mixture: Mixture, limits: SwitchLimits, tolerance: Any) -> "Judge":
        scale = mixture.cost_scale
        return Judge(mixture, limits, mixture.allowances(), jnp.asarray(tolerance, scale.dtype), scale)

    @property
    def switch_price(self) -> Array:
        """Just above the noise in the cost, so that a switch must buy something."""
        return max(1e-8, 4 * float(jnp.finfo(self.scale.dtype).eps)) * self.scale

    def trial(self, controls: Array, sequence: Array | None = None, start: Array | None = None) -> Trial:
        mixture, model = self.mixture, self.mixture.model
        sequence = jax.vmap(mixture.modes.of)(controls) if sequence is None else sequence
        switches, met = self.limits.review(mixture.modes, model.times, sequence)
        path = rollout(model, mixture.x0 if start is None else start, controls, model.times, self.allowances)
        # No control changes the first node, unless it is free.
        excess = jnp.maximum(path.excess, path.first_excess) if model.free_initial else path.excess
        strayed = jnp.maximum(safe_norm(path.states - mixture.states).max() - self.tolerance, 0)
        faults = jnp.stack([excess, strayed, path.cost + self.switch_price * switches])
        defined = jnp.isfinite(faults).all() & ~jnp.isnan(path.violation)
        faults = jnp.append(~met, jnp.where(defined, faults, jnp.inf))
        return Trial(controls, sequence, path.states, path.cost, faults)
