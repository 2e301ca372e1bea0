"""The ends of the horizon: its duration, its last node, its first and last together, and the stop."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...analysis.model import Model
from ...analysis.structure import Structure
from ...backend.arrays import with_entries
from ...solvers.program import NONNEGATIVE, Row, Variable
from ..rows import RowBuilder, epigraph_size, softening_size
from .base import Node, StepView, Term

# The shortest horizon, as a fraction of the first guess: at zero the controls would have no effect.
_SHORTEST = 1e-9


class Duration(Term):
    """A free final time: a constant state, the ratio of real time to the grid's, which the solver chooses."""

    memory_size = 1
    chosen_start = Variable.BOUNDED

    def first_memory(self, x0: Array) -> Array:
        return jnp.ones(1, x0.dtype)

    def at_end(self, node: Node, rows: RowBuilder, cost: Array) -> Array:
        times, allowed = self.model.times, self.model.final_time
        assert allowed is not None
        earliest, latest = allowed.bounds()
        span, limited = times[-1] - times[0], jnp.isfinite(latest)
        shortest = jnp.maximum((earliest - times[0]) / span, _SHORTEST)
        longest = (jnp.where(limited, latest, 0) - times[0]) / span
        rows.add(node.memory - shortest, NONNEGATIVE, Row.EARLIEST_END)
        rows.add(longest - node.memory, NONNEGATIVE, Row.DOMAIN, limited)
        return cost


def _final_cost(node: Node, rows: RowBuilder) -> Array:
    norms = (norm.weight * rows.norm(norm.fn(node.t, node.x), norm.ord) for norm in node.model.terminal_norms)
    return sum(norms, node.model.terminal_cost(node.t, node.x))


def _final_cost_size(model: Model) -> int:
    return sum(epigraph_size(norm.fn.shape[0], norm.ord) for norm in model.terminal_norms)


class Ending(Term):
    """The terminal cost and the terminal constraints."""

    def __init__(self, model: Model, structure: Structure):
        super().__init__(model, structure)
        self.final_size = _final_cost_size(model) + softening_size(model.terminal_constraints)

    def at_end(self, node: Node, rows: RowBuilder, cost: Array) -> Array:
        for item in node.model.terminal_constraints:
            cost = cost + rows.constrain(item, item.fn(node.t, node.x))
        return cost + _final_cost(node, rows)


class Boundary(Term):
    """Constraints on the first and the last state together. Constant states carry the first to the end."""

    def __init__(self, model: Model, structure: Structure):
        super().__init__(model, structure)
        self.copies = structure.remembered
        self.memory_size = len(self.copies)
        self.final_size = softening_size(model.boundary_constraints)
        self.reads_x0 = True

    def first_memory(self, x0: Array) -> Array:
        return x0[np.array(self.copies, int)]

    def at_end(self, node: Node, rows: RowBuilder, cost: Array) -> Array:
        first = with_entries(jnp.zeros_like(node.x), self.copies, node.memory)
        for item in node.model.boundary_constraints:
            cost = cost + rows.constrain(item, item.fn(node.t, first, node.x))
        return cost


class WorstStop(Term):
    """`max_k J_k`, as the least budget that covers a stop at every node (Lee and Tomlin, arXiv 2109.00140).

    Its state `r` is what is left of the budget:

        minimise r_0,   r_{k+1} = r_k - cost_k,   r_k >= the cost of stopping at node k
    """

    memory_size = 1
    chosen_start = Variable.FREE

    def __init__(self, model: Model, structure: Structure):
        super().__init__(model, structure)
        self.variables = (Variable.EPIGRAPH,) * (_final_cost_size(model) + softening_size(model.constraints))

    def first_memory(self, x0: Array) -> Array:
        return jnp.zeros(1, x0.dtype)

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        stopping = _final_cost(node, rows)
        for item in node.model.constraints:
            if item.penalty is not None:
                stopping = stopping + node.last_weight * rows.constrain(item, item.fn(node.t, node.x))
        rows.add(node.memory - stopping, NONNEGATIVE, Row.EPIGRAPH)
        return jnp.where(node.is_first, node.memory[0], 0), -cost[None]

    def at_end(self, node: Node, rows: RowBuilder, cost: Array) -> Array:
        rows.add(node.memory - cost, NONNEGATIVE, Row.EPIGRAPH)
        return jnp.zeros_like(cost)
