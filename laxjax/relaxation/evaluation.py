"""What a stage is evaluated on, and what that gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float

from ..backend.arrays import matrix_times
from .rows import RowBuilder, RowValues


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


#: A weight of zero and a whole control, which joins a step's mixture with that weight.
Probe = tuple[Array, Array]


@jax.custom_jvp
def probed(own: Array, weight: Array, extra: Array) -> Array:
    """`own + weight * extra` at a weight of zero. So written, the controls that are priced share a step."""
    return own


probed.defjvps(lambda change, *_: change, lambda change, _, own, weight, extra: change * extra, None)


def weighted(values: Array, weights: Array) -> Array:
    return matrix_times(values.reshape(len(weights), values[0].size).T, weights).reshape(values.shape[1:])


def evaluation_of(
    increment: Array, cost: Array, rows: RowBuilder
) -> tuple[Evaluation, tuple[RowValues, ...]]:
    blocks = rows.blocks()
    return Evaluation(increment, cost, tuple(block.values for block in blocks)), blocks
