"""What a stage holds besides the flow of its dynamics. Each term declares its variables and adds its rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..analysis.model import Model
from ..analysis.roles import Role
from ..analysis.structure import Structure
from ..backend.arrays import Numbers
from ..sets import factors
from .qp import NONNEGATIVE, Row, Variable
from .rows import RowBuilder, epigraph_size, softening_size

# The shortest horizon, as a fraction of the first guess: at zero the controls would have no effect.
_SHORTEST = 1e-9


class Node(NamedTuple):
    """What a term sees at the first node of a step, or at the last node."""

    model: Model
    t: Float[Array, ""]
    x: Float[Array, " n"]
    #: The term's own states.
    memory: Float[Array, " memory"]
    #: The node's weight in an integral over the nodes.
    weight: Float[Array, ""]
    is_first: Numbers


class StepView(NamedTuple):
    """What a term sees of a step."""

    length: Float[Array, ""]
    #: The continuous inputs in their places, with every simplex at its first vertex.
    control: Float[Array, " m"]
    #: The means of the term's own signals, under the weights.
    means: Float[Array, " signals"]


class Term:
    """A term with nothing in it. Its states follow the model's, and its variables those of earlier terms."""

    def __init__(self, model: Model, structure: Structure):
        self.model = model
        self.structure = structure

    #: The number of its own states, and of the functions of the control whose means it reads.
    memory_size: int = 0
    signal_size: int = 0
    #: Its auxiliary variables on a step. A bounded one lies between zero and one.
    variables: tuple[Variable, ...] = ()
    #: The number of its epigraph variables at the last node.
    final_size: int = 0
    #: The kind of its first states, if the solver chooses them.
    chosen_start: Variable | None = None

    def first_memory(self, x0: Array) -> Float[Array, " memory"]:
        return x0[:0]

    def signals(self, model: Model, t: Array, x: Array, u: Array) -> Float[Array, " signals"]:
        """They must be sums of one function for each simplex, as the dynamics are."""
        return u[:0]

    def signal_changes(self, model: Model, t: Array, x: Array, u: Array, base: Array) -> Array:
        return self.signals(model, t, x, u) - self.signals(model, t, x, base)

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        """Adds its rows. Returns the step's cost so far, and the change in its states."""
        return cost, jnp.zeros_like(node.memory)

    def at_end(self, node: Node, rows: RowBuilder, cost: Array) -> Array:
        return cost


class InputBounds(Term):
    """The continuous inputs lie in their sets."""

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        controls, parts = self.structure.controls, factors(self.model.controls)
        for index in controls.having(Role.INPUT):
            rows.member(step.control[controls.indices([index])], parts[index], Row.DOMAIN)
        return cost, node.memory


class Duration(Term):
    """A free final time: a constant state, the ratio of real time to the grid's, which the solver chooses."""

    memory_size = 1
    chosen_start = Variable.BOUNDED

    def first_memory(self, x0: Array) -> Array:
        return jnp.ones(1, x0.dtype)

    def at_end(self, node: Node, rows: RowBuilder, cost: Array) -> Array:
        times, allowed = self.model.times, self.model.final_time
        assert allowed is not None
        shortest, longest = ((bound - times[0]) / (times[-1] - times[0]) for bound in allowed.bounds())
        rows.add(node.memory - jnp.maximum(shortest, _SHORTEST), NONNEGATIVE, Row.EARLIEST_END)
        limited = jnp.isfinite(longest)
        rows.add(jnp.where(limited, longest, 0) - node.memory, NONNEGATIVE, Row.DOMAIN, limited)
        return cost


class Ending(Term):
    """The terminal cost and the terminal constraints."""

    def __init__(self, model: Model, structure: Structure):
        super().__init__(model, structure)
        epigraphs = sum(epigraph_size(norm.fn.shape[0], norm.ord) for norm in model.terminal_norms)
        self.final_size = epigraphs + softening_size(model.terminal_constraints)

    def at_end(self, node: Node, rows: RowBuilder, cost: Array) -> Array:
        model, t, x = node.model, node.t, node.x
        cost = cost + model.terminal_cost(t, x)
        for item in model.terminal_constraints:
            cost = cost + rows.constrain(item, item.fn(t, x))
        for norm in model.terminal_norms:
            cost = cost + norm.weight * rows.norm(norm.fn(t, x), norm.ord)
        return cost


class StateConstraints(Term):
    """Constraints at every node. At the first the hard ones are only checked, as nothing can move it."""

    def __init__(self, model: Model, structure: Structure):
        super().__init__(model, structure)
        self.final_size = softening_size(model.constraints)
        self.variables = (Variable.EPIGRAPH,) * self.final_size

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        return self.at_end(node, rows, cost), node.memory

    def at_end(self, node: Node, rows: RowBuilder, cost: Array) -> Array:
        for item in node.model.constraints:
            on = True if item.penalty is not None or node.is_first is False else ~node.is_first
            cost = cost + node.weight * rows.constrain(item, item.fn(node.t, node.x), on)
        return cost
