"""What a stage is evaluated on, and what that gives."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.arrays import matrix_times
from .rows import RowBuilder, RowValues

T = TypeVar("T")

# Past so many vertices besides the first, a CPU loops over them.
_MOST_UNROLLED = 7


class Interval(NamedTuple):
    """The data of one step, or of all of them along a leading axis. Times are those of the grid."""

    k: Array
    t: Array
    #: What the step weighs in the running cost: its duration, or one in discrete time.
    dt: Array
    #: The two parts of the first node's weight; see `Scheme.node_weights`.
    node_weights: tuple[Array, Array]
    vertices: Float[Array, "G M m"]
    moments: Float[Array, "r G M"]
    mixing: Float[Array, "effects r"] | None
    weight_cost: Float[Array, "G M"]


class Evaluation(NamedTuple):
    #: The next state minus the state, free of the rounding of a large state.
    increment: Array
    cost: Array
    rows: tuple[Array, ...]

    def lagrangian(self, costate: Array, multipliers: Sequence[Array], cost_weight: Any = 1.0) -> Array:
        """The stage's Hamiltonian `cost + λ' increment - z' rows`, summed over any leading axis."""
        constraints = sum((z * rows).sum() for z, rows in zip(multipliers, self.rows, strict=True))
        return cost_weight * self.cost.sum() + (costate * self.increment).sum() - constraints


#: A stage, as a function of its vector.
Function = Callable[[Array], Evaluation]


class Visits(NamedTuple):
    """Where a step evaluates the field, along a leading axis."""

    nodes: Array
    states: Float[Array, "evaluations n"]


class Probe(NamedTuple):
    """Amounts to add to the field at each visit, and to the signals' means."""

    visits: Visits
    velocities: Float[Array, "evaluations n"]
    rates: Float[Array, " evaluations"]
    signals: Array

    def at(self, node: Any, state: Array) -> tuple[Array, Array]:
        """A scheme does not number its evaluations, so each is known by its node and its state."""
        distances = jnp.abs(self.visits.states - jax.lax.stop_gradient(state)[None]).sum(1)
        visit = jnp.argmin(jnp.where(self.visits.nodes == node, distances, jnp.inf))
        own = jnp.arange(len(distances)) == visit
        return jnp.where(own[:, None], self.velocities, 0).sum(0), jnp.where(own, self.rates, 0).sum()


def dot(left: Array, right: Array) -> Array:
    return matrix_times(left[None], right)[0]


def weighted(values: Array, weights: Array) -> Array:
    return matrix_times(values.reshape(len(weights), values[0].size).T, weights).reshape(values.shape[1:])


def under_weights(function: Callable[[Array], T], first: Array, others: Array, weights: Array) -> T:
    """`f(a_0) + Σ_i w_i (f(a_i) - f(a_0))`. A CPU loops over many vertices, so its code does not grow."""
    found = function(first)
    if len(others) <= _MOST_UNROLLED or jax.default_backend() != "cpu":
        return jax.tree.map(
            lambda own, rest: own + weighted(rest - own[None], weights), found, jax.vmap(function)(others)
        )

    def added(mean: T, vertex: tuple[Array, Array]) -> tuple[T, None]:
        u, weight = vertex
        return jax.tree.map(
            lambda so_far, own, base: so_far + weight * (own - base), mean, function(u), found
        ), None

    return jax.lax.scan(jax.checkpoint(added, prevent_cse=False), found, (others, weights))[0]


def evaluation_of(
    increment: Array, cost: Array, rows: RowBuilder
) -> tuple[Evaluation, tuple[RowValues, ...]]:
    blocks = rows.blocks()
    return Evaluation(increment, cost, tuple(block.values for block in blocks)), blocks
