"""Costs and constraints on a change of control. The state remembers what they need of the last step."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...analysis.changes import Table
from ...analysis.kinks.switches import switches
from ...analysis.model import Changes, Model
from ...analysis.structure import Structure
from ...backend.arrays import Numbers, placed, stacked, with_entries
from ...sets import Product, Set, factors
from ...sets.modes import in_every_mode, mode_count, mode_number
from ...solvers.program import NONNEGATIVE, Row, Variable
from ..availability import meets
from ..rows import RowBuilder, epigraph_size, softening_size
from .base import Node, StepView, Term


class _ChangeTerm(Term):
    def changes(self, model: Model | None = None) -> Changes:
        found = (model or self.model).changes
        assert found is not None
        return found

    def reference(self) -> Float[Array, " m"]:
        """Each term is one summand of the cost, so the components of the others are held at this control."""
        return jax.lax.stop_gradient(jnp.asarray(self.changes().reference))

    def counts(self, node: Node) -> Array:
        return ~node.is_first | self.changes().resumed

    def on_every_step(self, check: Callable[[Changes, Array], Array]) -> Array:
        times = jnp.asarray(self.model.times)[:-1]
        return jax.vmap(lambda k, t: check(self.changes(self.model.at(k)), t))(
            jnp.arange(len(times)), times
        ).all()


class _Device(NamedTuple):
    """The numbers of one table. Its `set` has the components `owned` of the control."""

    set: Set
    owned: Numbers
    #: For each component of the control, its place among those, or -1 if the table does not price it.
    places: Numbers
    #: For each constraint that forbids some of its changes: the outputs that do, and their set.
    forbids: tuple[tuple[Numbers, Set], ...]


def alike_tables(model: Model, structure: Structure) -> list[tuple[Table, ...]]:
    """Runs of tables that differ only in their numbers."""
    assert structure.changes is not None
    parts = factors(model.stated.controls)

    def form(table: Table) -> tuple:
        leaves, tree = jax.tree.flatten([parts[j] for j in table.factors])
        forbids = [(index, len(outputs)) for index, outputs in table.forbids]
        return tree, list(map(np.shape, leaves)), table.stepwise, forbids

    return [tuple(run) for _, run in itertools.groupby(structure.changes.tables, form)]


class ChangeTables(_ChangeTerm):
    """`Σ_ij π_ij cost(mode i, mode j)`, where the margins of `π >= 0` are the modes' weights on the steps.

    That is the cost of transporting the one mixture to the other, and a forbidden change has `π_ij = 0`. The
    first row and column of `π` follow from its margins, and the first weight from the others. Each of the
    `tables` has its own `π`. They are alike, so they are traced once, however many there are.
    """

    def __init__(self, model: Model, structure: Structure, tables: tuple[Table, ...]):
        super().__init__(model, structure)
        self.tables = tables
        self.modes = mode_count(tables[0].set_in(model.stated.controls))
        self.memory_size = self.signal_size = len(tables) * (self.modes - 1)
        self.variables = (Variable.BOUNDED,) * (len(tables) * (self.modes - 1) ** 2)

    @functools.cached_property
    def _devices(self) -> _Device:
        """Stacked."""
        controls, constraints = self.model.stated.controls, self.changes().constraints
        parts = factors(controls)

        def device(table: Table) -> _Device:
            owned, places = self.structure.controls.indices(table.factors), np.full(controls.dim, -1)
            places[list(table.components)] = np.searchsorted(owned, table.components)
            return _Device(Product(*(parts[j] for j in table.factors)), owned, places, ())

        forbids = tuple(
            constraints[alike[0][0]].sets_of(np.array([outputs for _, outputs in alike]))
            for alike in zip(*(table.forbids for table in self.tables), strict=True)
        )
        return stacked(list(map(device, self.tables)))._replace(forbids=forbids)

    def first_memory(self, x0: Array) -> Array:
        """On the first step every row of a table is priced as `previous`, so any weights serve."""
        return jnp.full(self.memory_size, 1 / self.modes, x0.dtype)

    def signals(self, model: Model, t: Array, x: Array, u: Array) -> Array:
        real = model.real(u)
        modes = jax.vmap(lambda device: mode_number(device.set, real[device.owned]))(self._devices)
        return (jnp.arange(1, self.modes)[None] == modes[:, None]).astype(u.dtype).reshape(-1)

    def _points(self, device: _Device, share: float) -> Float[Array, "modes m"]:
        """A control in each mode, this share of the way along its range."""
        lower, upper = device.set.bounds()
        points = in_every_mode(device.set, lower)
        if self.tables[0].stepwise:
            last = in_every_mode(device.set, upper)
            points = jnp.where(points == last, points, (1 - share) * points + share * last)
        return jax.vmap(placed, (0, None, None))(points, device.places, self.reference())

    def _prices(self, node: Node, device: _Device) -> tuple[Array, Array]:
        """The cost of each change, and whether it is forbidden."""
        changes, reference, afters = self.changes(node.model), self.reference(), self._points(device, 0.5)
        given = jnp.where(device.places >= 0, changes.previous, reference)
        befores = jnp.where(node.is_first, given[None], afters)
        costs = _on_pairs(lambda b, u: changes.cost(node.t, b, u), befores, afters)
        forbidden = jnp.isposinf(costs)
        for (index, _), (outputs, allowed) in zip(self.tables[0].forbids, device.forbids, strict=True):
            values = _on_pairs(functools.partial(changes.constraints[index].fn, node.t), befores, afters)
            met = meets(allowed, values[:, :, outputs].reshape(-1, len(outputs)))
            forbidden = forbidden | ~met.reshape(costs.shape)
        return jnp.where(forbidden, 0, costs - changes.cost(node.t, reference, reference)), forbidden

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        shape = (len(self.tables), self.modes - 1)
        inner = rows.take(len(self.variables)).reshape(*shape, self.modes - 1)
        joint = jax.vmap(_with_margins)(inner, node.memory.reshape(shape), step.means.reshape(shape))
        rows.add(joint.reshape(-1), NONNEGATIVE, Row.DOMAIN)
        prices, forbidden = jax.vmap(functools.partial(self._prices, node))(self._devices)
        on, misplaced = self.counts(node), jnp.where(forbidden, joint, 0).sum((1, 2))
        rows.add(-misplaced, NONNEGATIVE, Row.CONSTRAINT, on & forbidden.any((1, 2)))
        return cost + jnp.where(on, (prices * joint).sum(), 0), step.means - node.memory

    def is_relaxation(self) -> Numbers:
        """A stepwise cost must not jump within a mode."""
        if not self.tables[0].stepwise:
            return True

        def constant_in_modes(device: _Device, changes: Changes, t: Array) -> Array:
            points = jnp.concatenate([self._points(device, share) for share in (0.5, 0, 1)])
            costs, values = _on_pairs(lambda b, u: switches(changes.cost, (t, b, u))[:2], points, points)
            costs, values = (a.reshape(3, self.modes, 3, self.modes, -1) for a in (costs, values))
            crossed = (values.min((0, 2)) < 0) & (values.max((0, 2)) > 0)
            return (costs == costs[:1, :, :1]).all() & ~crossed.any()

        def holds(device: _Device) -> Array:
            return self.on_every_step(functools.partial(constant_in_modes, device))

        return jax.vmap(holds)(self._devices).all()


def _with_margins(inner: Array, before: Array, after: Array) -> Float[Array, "modes modes"]:
    """The whole of `π`, from all but its first row and column, and the weights of all but the first mode."""
    left, top = before - inner.sum(1), after - inner.sum(0)
    corner = 1 - before.sum() - top.sum()
    return jnp.block([[corner[None, None], top[None]], [left[:, None], inner]])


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
