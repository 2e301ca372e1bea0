"""Compares controls by simulating them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..analysis.allowances import ByConstraint
from ..analysis.rollout import rollout
from ..backend.arrays import either, safe_norm
from .mixture import Mixture
from .switching import SwitchLimits

#: The relative gap within which a plan is optimal, by default.
OPTIMAL = 1e-4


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

    @property
    def is_feasible(self) -> Bool[Array, ""]:
        return (self.faults[:2] == 0).all()

    @property
    def is_admissible(self) -> Bool[Array, ""]:
        return (self.faults[:3] == 0).all()

    def beats(self, other: "Trial") -> Bool[Array, ""]:
        return (self.faults < other.faults)[(self.faults != other.faults).argmax()]


def best_of(trials: Trial) -> Trial:
    leading = jnp.ones(len(trials.cost), bool)
    for fault in trials.faults.T:
        leading &= fault == jnp.where(leading, fault, jnp.inf).min()
    return jax.tree.map(lambda a: a[leading.argmax()], trials)


def stacked(trial: Trial, others: Trial) -> Trial:
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), trial, others)


class Findings(NamedTuple):
    best: Trial
    #: No sequence of modes costs less, if the relaxation is global.
    bound: Float[Array, ""]

    def with_trial(self, trial: Trial) -> "Findings":
        """A tie goes to the new one."""
        return self._replace(best=either(self.best.beats(trial), self.best, trial))

    def with_trials(self, trials: Trial) -> "Findings":
        return self.with_trial(best_of(trials))

    def with_bound(self, bound: Array) -> "Findings":
        return self._replace(bound=jnp.fmax(self.bound, bound))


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

    def cutoff(self, best: Trial, gap: Array | float) -> Array:
        """What a bound must reach for the trial to be within the relative `gap` of it."""
        room = gap * jnp.abs(best.cost) + self.mixture.resolution
        return jnp.where(best.is_admissible, best.cost - room, jnp.inf)

    def is_within(self, found: Findings, gap: Array | float) -> Bool[Array, ""]:
        return found.best.is_admissible & (found.bound >= self.cutoff(found.best, gap))

    def trial(self, controls: Array, sequence: Array | None = None, start: Array | None = None) -> Trial:
        mixture, model = self.mixture, self.mixture.model
        start = mixture.x0 if start is None else start
        sequence = jax.vmap(mixture.modes.of)(controls) if sequence is None else sequence
        switches, met = self.limits.review(mixture.modes, model.times, sequence)
        path = rollout(model, start, controls, model.times, self.allowances)
        # No control changes the first node, unless it is free.
        excess = jnp.maximum(path.excess, path.first_excess) if model.free_initial else path.excess
        strayed = jnp.maximum(safe_norm(path.states - mixture.states).max() - self.tolerance, 0)
        faults = jnp.stack([excess, strayed, path.cost + self.switch_price * switches])
        defined = jnp.isfinite(faults).all() & ~jnp.isnan(path.violation)
        faults = jnp.append(~met[-1], jnp.where(defined, faults, jnp.inf))
        return Trial(controls, sequence, path.states, path.cost, faults)
