"""The convex hull of a constraint that holds in each mode (Balas, *Disjunctive Programming*).

Mode `μ` has the weight `W_μ`, and a share `y_μ` of the state, with `Σ y_μ = x`. Each share meets the
constraint and the state's own bounds, scaled by its weight:

    A_μ y_μ + Σ_{i in μ} w_i c(t, 0, a_i) ∈ W_μ S

With all the weight on one mode this is the constraint itself, and it is linear in the weights and the shares.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ...analysis.mixed import Hull, simplex_set
from ...analysis.model import Model
from ...analysis.structure import Structure
from ...backend.arrays import joined, with_entries
from ...sets.modes import discrete_components, in_every_mode, mode_count, mode_number
from ..qp import Variable
from ..rows import RowBuilder
from .base import Node, StepView, Term


class ModeHull(Term):
    def __init__(self, model: Model, structure: Structure, hull: Hull):
        super().__init__(model, structure)
        self.hull = hull
        self.set = simplex_set(model.controls, structure.controls, hull.group)
        self.components = structure.controls.indices(structure.controls.groups[hull.group])
        self.modes = mode_count(self.set)
        self.signal_size = self.modes - 1 + self.modes * sum(len(part.outputs) for part in hull.parts)
        self.variables = (Variable.FREE,) * ((self.modes - 1) * len(hull.states))
        # On the first step each mode's share of a given state is known.
        self.reads_x0 = bool(hull.states) and not set(hull.states) & set(model.free_initial)

    def _representatives(self) -> Array:
        return in_every_mode(self.set, self.set.bounds()[0])

    def _mode(self, u: Array) -> Int[Array, ""]:
        """Modes that touch may share a vertex, so then those with equal discrete components are one."""
        mode = mode_number(self.set, u[self.components])
        if not self.set.freedom:
            return mode
        corners = jax.vmap(lambda point: in_every_mode(self.set, point))(
            jnp.asarray(self.set.extreme_points())
        )
        found = jax.vmap(jax.vmap(lambda point: mode_number(self.set, point)))(corners)
        apart = (found == jnp.arange(self.modes)[None]).all()
        discrete = self._representatives()[:, discrete_components(self.set)]
        return jnp.where(apart, mode, (discrete == discrete[mode][None]).all(1).argmax())

    def _values(self, model: Model, t: Array, x: Array, u: Array) -> list[Array]:
        items, u = model.mixed_constraints, model.real(u)
        return [items[part.constraint].fn(t, x, u)[np.array(part.outputs)] for part in self.hull.parts]

    def signals(self, model: Model, t: Array, x: Array, u: Array) -> Array:
        member = (jnp.arange(self.modes) == self._mode(u)).astype(u.dtype)
        offsets = joined(self._values(model, t, jnp.zeros_like(x), u))
        return joined([member[1:], (member[:, None] * offsets[None]).reshape(-1)])

    def _shares(self, node: Node, step: StepView, rows: RowBuilder, weights: Array) -> Array:
        """Each mode's share of the state, which is zero outside the components that the constraints read."""
        states = np.array(self.hull.states, int)
        others = rows.take(len(self.variables)).reshape(self.modes - 1, len(states))
        if self.reads_x0:
            others = jnp.where(node.is_first, weights[1:, None] * step.x0[None, states], others)
        shares = jnp.concatenate([(node.x[states] - others.sum(0))[None], others])
        return jax.vmap(lambda share: with_entries(jnp.zeros_like(node.x), self.hull.states, share))(shares)

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        model, t, origin = node.model, node.t, jnp.zeros_like(node.x)
        weights = jnp.append(1 - step.means[: self.modes - 1].sum(), step.means[: self.modes - 1])
        values = step.means[self.modes - 1 :].reshape(self.modes, -1)
        shares = self._shares(node, step, rows, weights)

        def linear_part(share: Array, own: Array) -> Array:
            u = with_entries(step.control, self.components.tolist(), own)
            return jax.jvp(lambda x: joined(self._values(model, t, x, u)), (origin,), (share,))[1]

        if self.hull.states:
            values = values + jax.vmap(linear_part)(shares, self._representatives())
        for part in self.hull.parts:
            own, values = jnp.split(values, [len(part.outputs)], 1)
            rows.scaled_members(own, weights, *model.mixed_constraints[part.constraint].set_of(part.outputs))

        for index, outputs in self.hull.bounds:
            item = model.constraints[index]
            offset, slope = jax.linearize(lambda x, item=item: item.fn(t, x), origin)
            scaled = (jax.vmap(slope)(shares) + weights[:, None] * offset[None])[:, np.array(outputs)]
            on = ~node.is_first if self.reads_x0 else True
            rows.scaled_members(scaled, weights, *item.set_of(outputs), on)
        return cost, node.memory
