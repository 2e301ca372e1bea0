"""What one step of one mode does, for a problem whose single simplex is discrete."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...analysis.allowances import outside
from ...analysis.rollout import step_terms
from ..history import History, Tracker
from ..judging import Judge
from ..least_cost import node_figures


class Figures(NamedTuple):
    """As functions of the state before the step, the first is affine and the others are convex."""

    following: Float[Array, " n"]
    #: Of the step and the node after it, but for the change of control.
    cost: Float[Array, ""]
    #: Positive if a hard constraint is broken.
    miss: Float[Array, ""]


class Steps:
    def __init__(self, judge: Judge):
        mixture = judge.mixture
        self.judge, self.model = judge, mixture.model
        self.count, self.modes = len(mixture.weights), jnp.arange(mixture.modes.counts[0], dtype=jnp.int32)
        self.controls = jax.vmap(mixture.modes.project, (None, 0))(
            mixture.vertices[0, 0], self.modes[:, None]
        )
        moves = jnp.nan_to_num(jnp.abs(mixture.rates(mixture.vertices)[..., :-1]), posinf=0).max((0, 1, 2))
        extent = jnp.ptp(mixture.states, 0) + self.model.scheme.length(mixture.lengths).max() * moves
        #: How far each state moves along the relaxed trajectory, and in a step.
        self.extent = jnp.where(extent > 0, extent, 1)
        self.tracker = Tracker(judge.limits, mixture.modes, self.model.times)

    def figures(self, k: Array, x: Array, u: Array) -> Figures:
        model, t, dt = self.model.at(k), self.model.times[k], self.judge.mixture.lengths[k]
        (following, cost), last = model.advance(t, dt, x, u), k == self.count - 1
        terms = step_terms(model, self.judge.allowances, t, dt, x, u, u, jnp.array(False))
        soft, miss = node_figures(self.judge, k + 1, following, last)
        ending = jnp.where(last, self.model.at(k + 1).final_cost(self.model.times[k + 1], following), 0)
        miss = jnp.maximum(miss, terms.mixed.worst)
        return Figures(following, cost + terms.cost + soft + ending, miss)

    def change_costs(self, k: Array) -> Float[Array, "before after"]:
        """Infinite where a change is forbidden. On the first step, every row is `previous_control`'s."""
        changes, t = self.model.at(k).changes, self.model.times[k]
        if changes is None:
            return jnp.zeros((len(self.modes),) * 2, t.dtype)

        def cost(before: Array, u: Array) -> Array:
            before = jnp.where(k == 0, changes.previous, before)
            broken = outside(changes.constraints, self.judge.allowances.change, t, before, u).worst > 0
            return jnp.where(
                (k > 0) | changes.resumed, jnp.where(broken, jnp.inf, changes.total(t, before, u)), 0
            )

        return jax.vmap(jax.vmap(cost, (None, 0)), (0, None))(self.controls, self.controls)

    def lock(self, history: History, k: Array) -> Int[Array, ""]:
        """For how many steps after step `k` the mode must stay as it is."""
        outlook, clocks = self.tracker.outlook(history, k), self.tracker.clocks
        # A `Dwell` that covers several modes lets the control move among them.
        ends = 0 if clocks is None else jnp.where(clocks.covered.sum(1) == 1, outlook.run_ends[0], 0).max()
        return jnp.clip(ends, outlook.release, self.count) - (k + 1)

    def lock_on_entry(self, k: Array, mode: Array) -> Int[Array, ""]:
        """The least `lock` after a switch to `mode` on step `k`, whatever came before."""
        first = self.tracker.first
        runs = first.runs and first.runs._replace(on=jnp.zeros_like(first.runs.on))
        entered = self.tracker.extended(first._replace(mode=mode[None] + 1, runs=runs), k, 0, mode)[0]
        return self.lock(entered, k)
