"""What a term declares, and what it is shown."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...analysis.model import Model
from ...analysis.structure import Structure
from ...backend.arrays import Numbers
from ...solvers.program import Variable
from ..rows import RowBuilder


class Node(NamedTuple):
    """What a term sees at the first node of a step, or at the last node."""

    #: The model at this node.
    model: Model
    t: Float[Array, ""]
    x: Float[Array, " n"]
    #: The term's own states.
    memory: Float[Array, " memory"]
    #: The node's weight in an integral over the nodes, and its weight in one that ends here.
    weight: Float[Array, ""]
    last_weight: Float[Array, ""]
    is_first: Array
    k: Array


class StepView(NamedTuple):
    """What a term sees of a step."""

    length: Float[Array, ""]
    #: The continuous inputs in their places, with every simplex at its first vertex.
    control: Float[Array, " m"]
    #: The means of the term's own signals, under the weights.
    means: Float[Array, " signals"]
    #: The given first state of the horizon.
    x0: Float[Array, " n"]
    #: The states at which the scheme evaluates the field.
    visited: Float[Array, "evaluations n"]


class Term:
    """A term with nothing in it. Its states follow the model's, and its variables those of earlier terms.

    Controls are those of `model.controls`; `model.real` gives what the user's functions take.
    """

    #: The number of its own states, and of the functions of the control whose means it reads.
    memory_size: int = 0
    signal_size: int = 0
    #: Its auxiliary variables on a step. A bounded one lies between zero and one.
    variables: tuple[Variable, ...] = ()
    #: The number of its epigraph variables at the last node.
    final_size: int = 0
    #: The kind of its first states, if the solver chooses them; or else the components of `x0` that they
    #: copy.
    chosen_start: Variable | None = None
    copies: tuple[int, ...] = ()
    #: Whether `x0` enters it other than as the first state.
    reads_x0: bool = False

    def __init__(self, model: Model, structure: Structure):
        self.model = model
        self.structure = structure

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

    def is_relaxation(self) -> Numbers:
        """Checks on the numbers what the structure took for granted."""
        return True
