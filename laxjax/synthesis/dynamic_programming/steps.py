"""What one step of one mode does, for a problem whose controls are discrete."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...mip.limits import Outlook
from ...simulation.step import arrival, change_terms, step_terms
from ..evaluator import Evaluator
from ..modes import Modes


class Figures(NamedTuple):
    """As functions of the state before the step, the first is affine and the others are convex."""

    following: Float[Array, " n"]
    #: Of the step and the node after it, but for the change of control.
    cost: Float[Array, ""]
    #: Positive if a hard constraint is broken.
    miss: Float[Array, ""]


def stated_counts(modes: Modes) -> list[int]:
    """The modes of each simplex, with one for a choice of a kink."""
    return [*modes.counts[: modes.groups - modes.choices].tolist(), *[1] * modes.choices]


class Steps:
    def __init__(self, evaluator: Evaluator):
        self.mixture = mixture = evaluator.mixture
        self.model = mixture.model
        self.limits = evaluator.limits
        self.count = len(mixture.weights)
        #: Every mode of the whole control. The choices of kinks play no part in a simulation.
        self.modes = jnp.array(list(np.ndindex(*stated_counts(mixture.modes))), jnp.int32)
        self.controls = jax.vmap(mixture.modes.project, (None, 0))(mixture.vertices[0, 0], self.modes)
        longest = self.model.scheme.length(mixture.lengths).max()
        extent = jnp.ptp(mixture.states, 0) + longest * mixture.largest_rates.max(0)
        #: How far each state moves along the relaxed trajectory, and in a step.
        self.extent = jnp.where(extent > 0, extent, 1)

    def arrival(self, node: Array, x: Array) -> tuple[Array, Array]:
        return arrival(self.model.at(node), self.mixture.allowances, node, self.mixture.x0, x)

    def figures(self, k: Array, x: Array, u: Array) -> Figures:
        model, interval = self.model.at(k), (self.model.times[k], self.mixture.lengths[k])
        following, cost = model.advance(*interval, x, u)
        terms = step_terms(model, self.mixture.allowances, interval, x, u, u, jnp.array(False))
        soft, miss = self.arrival(k + 1, following)
        final = self.model.at(k + 1).final_cost(self.model.times[k + 1], following)
        cost = cost + terms.cost + soft + jnp.where(k == self.count - 1, final, 0)
        return Figures(following, cost, jnp.maximum(miss, terms.mixed.worst))

    def change_costs(self, k: Array) -> Float[Array, "before after"]:
        """Infinite where a change is forbidden. On the first step, every row is `previous_control`'s."""
        model, t = self.model.at(k), self.model.times[k]
        if (changes := model.changes) is None:
            return jnp.zeros((len(self.modes),) * 2, t.dtype)

        def cost(before: Array, u: Array) -> Array:
            before, follows = jnp.where(k == 0, changes.previous, before), (k > 0) | changes.resumed
            paid, missed = change_terms(model, self.mixture.allowances, t, before, u, follows)
            return jnp.where(missed.worst > 0, jnp.inf, paid)

        return jax.vmap(jax.vmap(cost, (None, 0)), (0, None))(self.controls, self.controls)

    def lock(self, outlook: Outlook, k: Array) -> Int[Array, ""]:
        """For how many steps after step `k` the mode must stay as it is."""
        dwells = self.limits.dwells
        # A `Dwell` that covers several modes lets the control move among them.
        ends = 0 if dwells is None else jnp.where(dwells.covered.sum(1) == 1, outlook.run_ends[0], 0).max()
        return jnp.clip(ends, outlook.release, self.count) - (k + 1)

    def lock_on_entry(self, k: Array, mode: Array) -> Int[Array, ""]:
        """The least `lock` after a switch to `mode` on step `k`, whatever came before."""
        first = self.limits.first
        runs = first.runs and first.runs._replace(on=jnp.zeros_like(first.runs.on))
        before = first._replace(mode=(mode[None] + 1) % len(self.modes), runs=runs)
        return self.lock(self.limits.outlook(self.limits.decide(before, k, 0, mode)[0], k), k)
