"""Constraints along the path: on the inputs, on the state, and on the state and the control together."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...analysis.graphs.differences import difference
from ...analysis.mixed import Form
from ...analysis.model import Model, penalty
from ...analysis.roles import Role
from ...analysis.structure import Structure
from ...backend.arrays import joined, with_entries
from ...sets import factors
from ...solvers.program import Row, Variable
from ..rows import RowBuilder, softening_size
from .base import Node, StepView, Term


class InputBounds(Term):
    """The continuous inputs lie in their sets."""

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        controls, parts = self.structure.controls, factors(self.model.controls)
        for index in controls.having(Role.INPUT):
            rows.member(step.control[controls.indices([index])], parts[index], Row.DOMAIN)
        return cost, node.memory


class StateConstraints(Term):
    """Constraints at every node. At the first, a hard one that no variable can move is only checked."""

    def __init__(self, model: Model, structure: Structure):
        super().__init__(model, structure)
        self.final_size = softening_size(model.constraints)
        self.variables = (Variable.EPIGRAPH,) * self.final_size

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        for item, reads_free in zip(node.model.constraints, self.structure.reads_free, strict=True):
            on = True if item.penalty is not None or reads_free else ~node.is_first
            cost = cost + node.weight * rows.constrain(item, item.fn(node.t, node.x), on)
        return cost, node.memory

    def at_end(self, node: Node, rows: RowBuilder, cost: Array) -> Array:
        for item in node.model.constraints:
            cost = cost + node.weight * rows.constrain(item, item.fn(node.t, node.x))
        return cost


class MixedConstraints(Term):
    """`Σ_i w_i c(t, x, a_i)` lies in the set, as it does if it holds for every control in the mixture."""

    def __init__(self, model: Model, structure: Structure):
        super().__init__(model, structure)
        self.means = structure.mixed.having(Form.MEAN)
        self.priced = [part.constraint for part in structure.mixed.having(Form.PRICED)]
        self.signal_size = sum(len(part.moved) for part in self.means) + bool(self.priced)
        softened = softening_size([model.mixed_constraints[part.constraint] for part in self.means])
        self.variables = (Variable.EPIGRAPH,) * softened

    def _penalties(self, model: Model, t: Array, x: Array, u: Array) -> Array:
        items = [model.mixed_constraints[index] for index in self.priced]
        return penalty(items, t, x, u)[None] if items else u[:0]

    def signals(self, model: Model, t: Array, x: Array, u: Array) -> Array:
        u, items = model.real(u), model.mixed_constraints
        values = [items[part.constraint].fn(t, x, u)[np.array(part.moved, int)] for part in self.means]
        return joined([*values, self._penalties(model, t, x, u)])

    def signal_changes(self, model: Model, t: Array, x: Array, u: Array, base: Array) -> Array:
        u, base, items = model.real(u), model.real(base), model.mixed_constraints
        changes = [
            difference(items[part.constraint].fn, (t, x), u, base)[np.array(part.moved, int)]
            for part in self.means
        ]
        return joined([*changes, self._penalties(model, t, x, u) - self._penalties(model, t, x, base)])

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        means = step.means
        for part in self.means:
            item = node.model.mixed_constraints[part.constraint]
            own, means = jnp.split(means, [len(part.moved)])
            values = with_entries(item.fn(node.t, node.x, node.model.real(step.control)), part.moved, own)
            cost = cost + step.length * rows.constrain(item, values, outputs=part.outputs)
        return cost + step.length * means.sum(), node.memory
