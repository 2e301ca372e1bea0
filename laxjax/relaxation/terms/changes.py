"""Costs and constraints on a change of control. The state remembers what they need of the last step."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...analysis.changes import Table
from ...analysis.model import Changes, Model
from ...analysis.structure import Structure
from ...analysis.switches import switches
from ...backend.arrays import Numbers, with_entries
from ...sets.modes import in_every_mode, mode_count, mode_number
from ..availability import meets
from ..qp import NONNEGATIVE, Row, Variable
from ..rows import RowBuilder, epigraph_size, softening_size
from .base import Node, StepView, Term


class _ChangeTerm(Term):
    def changes(self, model: Model | None = None) -> Changes:
        found = (model or self.model).changes
        assert found is not None
        return found

    def reference(self) -> Float[Array, " m"]:
        """Each term is one summand of the cost, so the components of the others are held at this control."""
        stated = self.model.stated
        return jax.lax.stop_gradient(stated.controls.project(jnp.asarray(stated.control_bounds()[0])))

    def counts(self, node: Node) -> Array:
        return ~node.is_first | self.changes().resumed

    def on_every_step(self, check: Callable[[Changes, Array], Array]) -> Array:
        times = jnp.asarray(self.model.times)[:-1]
        return jax.vmap(lambda k, t: check(self.changes(self.model.at(k)), t))(
            jnp.arange(len(times)), times
        ).all()


class ChangeTable(_ChangeTerm):
    """`Σ_ij π_ij cost(mode i, mode j)`, where the margins of `π >= 0` are the modes' weights on the steps.

    That is the cost of transporting the one mixture to the other, and a forbidden change has `π_ij = 0`. The
    first row and column of `π` follow from its margins, and the first weight from the others.
    """

    def __init__(self, model: Model, structure: Structure, table: Table):
        super().__init__(model, structure)
        self.table = table
        self.set = table.set_in(model.stated.controls)
        self.owned = structure.controls.indices(table.factors)
        self.modes = mode_count(self.set)
        self.memory_size = self.signal_size = self.modes - 1
        self.variables = (Variable.BOUNDED,) * (self.modes - 1) ** 2

    def _membership(self, u: Array) -> Array:
        return (jnp.arange(1, self.modes) == mode_number(self.set, u[self.owned])).astype(u.dtype)

    def first_memory(self, x0: Array) -> Array:
        """On the first step every row of the table is priced as `previous`, so any weights serve."""
        return jnp.full(self.modes - 1, 1 / self.modes, x0.dtype)

    def signals(self, model: Model, t: Array, x: Array, u: Array) -> Array:
        return self._membership(model.real(u))

    def _placed(self, points: Float[Array, "modes own"]) -> Float[Array, "modes m"]:
        columns = np.searchsorted(self.owned, self.table.components)
        return jax.vmap(lambda own: with_entries(self.reference(), self.table.components, own[columns]))(
            points
        )

    def _points(self, share: float) -> Float[Array, "modes m"]:
        """A control in each mode, this share of the way along its range."""
        first, last = (in_every_mode(self.set, side) for side in self.set.bounds())
        if not self.table.stepwise:
            return self._placed(first)
        return self._placed(jnp.where(first == last, first, (1 - share) * first + share * last))

    def _prices(self, node: Node) -> tuple[Array, Array]:
        """The cost of each change, and whether it is forbidden."""
        changes, reference, afters = self.changes(node.model), self.reference(), self._points(0.5)
        own = np.array(self.table.components)
        given = with_entries(reference, self.table.components, jnp.asarray(changes.previous)[own])
        befores = jnp.where(node.is_first, given[None], afters)
        costs = _on_pairs(lambda b, u: changes.cost(node.t, b, u), befores, afters)
        forbidden = jnp.isposinf(costs)
        for index, outputs in self.table.forbids:
            item = changes.constraints[index]
            values = _on_pairs(functools.partial(item.fn, node.t), befores, afters)
            met = meets(item.set_of(outputs)[0], values[:, :, np.array(outputs)].reshape(-1, len(outputs)))
            forbidden = forbidden | ~met.reshape(costs.shape)
        return jnp.where(forbidden, 0, costs - changes.cost(node.t, reference, reference)), forbidden

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        inner = rows.take(len(self.variables)).reshape(self.modes - 1, self.modes - 1)
        left, top = node.memory - inner.sum(1), step.means - inner.sum(0)
        corner = 1 - node.memory.sum() - top.sum()
        joint = jnp.block([[corner[None, None], top[None]], [left[:, None], inner]])
        rows.add(joint.reshape(-1), NONNEGATIVE, Row.DOMAIN)
        prices, forbidden = self._prices(node)
        on = self.counts(node)
        rows.add(
            -jnp.where(forbidden, joint, 0).sum()[None], NONNEGATIVE, Row.CONSTRAINT, on & forbidden.any()
        )
        return cost + jnp.where(on, (prices * joint).sum(), 0), step.means - node.memory

    def is_relaxation(self) -> Numbers:
        """A stepwise cost must not jump within a mode."""
        if not self.table.stepwise:
            return True
        points = jnp.concatenate([self._points(share) for share in (0.5, 0, 1)])

        def constant_in_modes(changes: Changes, t: Array) -> Array:
            costs, values = _on_pairs(lambda b, u: switches(changes.cost, (t, b, u))[:2], points, points)
            costs, values = (a.reshape(3, self.modes, 3, self.modes, -1) for a in (costs, values))
            crossed = (values.min((0, 2)) < 0) & (values.max((0, 2)) > 0)
            return (costs == costs[:1, :, :1]).all() & ~crossed.any()

        return self.on_every_step(constant_in_modes)


def _on_pairs(function: Callable[[Array, Array], Any], befores: Array, afters: Array) -> Any:
    return jax.vmap(jax.vmap(function, (None, 0)), (0, None))(befores, afters)


class ChangeMeans(_ChangeTerm):
    """The rest, at the mean controls of the two steps."""

    def __init__(self, model: Model, structure: Structure):
        super().__init__(model, structure)
        assert structure.changes is not None
        self.parts, changes = structure.changes, self.changes()
        self.components = np.array(self.parts.means, int)
        self.lifted = np.array(self.parts.lifted, bool)
        self.memory_size = self.signal_size = len(self.components)
        norms = sum(epigraph_size(norm.fn.shape[0], norm.ord) for norm in changes.norms)
        softened = softening_size([changes.constraints[index] for index, _ in self.parts.rows])
        self.variables = (Variable.EPIGRAPH,) * (int(self.lifted.sum()) + norms + softened)

    def first_memory(self, x0: Array) -> Array:
        return jnp.asarray(self.changes().previous)[self.components]

    def signals(self, model: Model, t: Array, x: Array, u: Array) -> Array:
        return model.real(u)[self.components]

    def _control(self, means: Array, components: Sequence[int]) -> Array:
        own = means[np.searchsorted(self.components, np.array(components, int))]
        return with_entries(self.reference(), components, own)

    def _lifted_cost(self, changes: Changes, args: Sequence[Array], magnitudes: Array) -> tuple[Array, Array]:
        """The cost with these magnitudes at its kinks, and the values that they are the magnitudes of."""
        everywhere = with_entries(
            jnp.zeros(len(self.lifted), magnitudes.dtype), np.flatnonzero(self.lifted), magnitudes
        )
        found = switches(changes.cost, args, magnitudes=everywhere, lifted=self.lifted)
        return found.output, found.values[self.lifted]

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        changes, on = self.changes(node.model), self.counts(node)
        costed = (node.t, *(self._control(means, self.parts.costed) for means in (node.memory, step.means)))
        if self.lifted.any():
            magnitudes = rows.take(int(self.lifted.sum()))
            paid, values = self._lifted_cost(changes, costed, magnitudes)
            rows.add(
                jnp.concatenate([magnitudes - values, magnitudes + values]), NONNEGATIVE, Row.EPIGRAPH, on
            )
        else:
            paid = changes.cost(*costed)

        args = (node.t, *(self._control(means, self.parts.means) for means in (node.memory, step.means)))
        for norm in changes.norms:
            paid = paid + norm.weight * rows.norm(norm.fn(*args), norm.ord, on)
        for index, outputs in self.parts.rows:
            item = changes.constraints[index]
            paid = paid + rows.constrain(item, item.fn(*args), on, outputs)
        return cost + jnp.where(on, paid, 0), step.means - node.memory

    def is_relaxation(self) -> Numbers:
        """An epigraph stands for a magnitude only if the cost rises with it."""
        if not self.lifted.any():
            return True
        reference = self.reference()

        def convex(changes: Changes, t: Array) -> Array:
            def cost(magnitudes: Array) -> Array:
                return self._lifted_cost(changes, (t, reference, reference), magnitudes)[0]

            return (jax.grad(cost)(jnp.zeros(int(self.lifted.sum()), t.dtype)) >= 0).all()

        return self.on_every_step(convex)
