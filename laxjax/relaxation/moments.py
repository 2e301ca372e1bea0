"""How the weights reach the rest of a stage: through the means of a few functions of the control.

Where the vertices do not interact with the state, each adds a fixed amount to the velocity, the cost and the
terms' signals. The moments are then the means of those amounts, or the weights themselves if these are fewer.
Where they do interact, the moments are the weights, and every vertex is evaluated at the stage's state.
If those are many, an expansion keeps only the combinations that matter; see `subspace.py`.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.arrays import joined, matrix_times


class Effects(NamedTuple):
    """What a vertex, or a mixture of them, adds to what the first vertex does."""

    velocity: Float[Array, "nodes n"]
    #: The mean over the step of the running cost.
    rate: Float[Array, ""]
    signals: Float[Array, " signals"]


@dataclasses.dataclass(frozen=True)
class Moments:
    groups: int
    vertices: int
    separable: bool
    #: The number of states, those whose velocity the vertices move, and at how many times in a step it
    #: differs.
    states: int
    moved: tuple[int, ...]
    instants: int
    #: Whether the vertices' cost is among the effects. Otherwise it is a cost on the weights themselves.
    has_rate: bool
    signals: int

    @property
    def effect_size(self) -> int:
        return self.instants * len(self.moved) + self.has_rate + self.signals

    @property
    def free_weights(self) -> int:
        return self.groups * (self.vertices - 1)

    @property
    def are_weights(self) -> bool:
        return not self.separable or self.effect_size > self.free_weights

    @property
    def size(self) -> int:
        """A program needs a moment, so there is one even with a single vertex."""
        return max(self.free_weights if self.are_weights else self.effect_size, 1)

    def packed(self, effects: Effects) -> Float[Array, " effects"]:
        velocity = effects.velocity[:, np.array(self.moved)].reshape(-1)
        return joined([velocity, effects.rate[None][: self.has_rate], effects.signals])

    def tables(
        self, effects: Float[Array, "G M effects"] | None, dtype: np.dtype
    ) -> tuple[Array, Array | None]:
        """The moments of each vertex `(r, G, M)`, and the matrix from moments to effects if one is needed."""
        if not self.free_weights:
            return jnp.zeros((1, self.groups, 1), dtype), jnp.zeros((self.effect_size, 1), dtype)
        if effects is not None and not self.are_weights:
            return jnp.moveaxis(effects, -1, 0), None
        own = jnp.eye(self.free_weights, dtype=dtype).reshape(-1, self.groups, self.vertices - 1)
        mixing = None if effects is None else effects[:, 1:].reshape(self.free_weights, -1).T
        return jnp.pad(own, ((0, 0), (0, 0), (1, 0))), mixing

    def under(self, tables: Float[Array, "K r G M"], weights: Float[Array, "K G M"]) -> Float[Array, "K r"]:
        if self.are_weights and self.free_weights:
            return weights[:, :, 1:].reshape(len(weights), -1)
        return (tables * weights[:, None]).sum((2, 3))

    def effects(self, mixing: Array | None, moments: Float[Array, " r"]) -> Effects:
        packed = moments if mixing is None else matrix_times(mixing, moments)
        count = self.instants * len(self.moved)
        source = np.full(self.states, len(self.moved))
        source[np.array(self.moved)] = np.arange(len(self.moved))
        velocity = jnp.pad(packed[:count].reshape(self.instants, -1), ((0, 0), (0, 1)))[:, source]
        rate = packed[count] if self.has_rate else jnp.zeros((), packed.dtype)
        return Effects(velocity, rate, packed[count + self.has_rate :])

    def pushes(self, by_simplex: np.ndarray) -> np.ndarray:
        """Which moments each velocity may depend on, `(n, r)`, given the simplices that it depends on."""
        if not self.free_weights:
            return np.zeros((self.states, 1), bool)
        if self.are_weights:
            return np.repeat(by_simplex, self.vertices - 1, axis=1)
        own = np.tile(np.eye(self.states, dtype=bool)[:, self.moved], self.instants)
        return np.pad(own, ((0, 0), (0, self.has_rate + self.signals)))

    def movers(self, by_simplex: np.ndarray) -> np.ndarray:
        """Which simplices may move each moment, `(r, G)`, given those that each velocity depends on."""
        if not self.free_weights:
            return np.ones((1, self.groups), bool)
        if self.are_weights:
            return np.repeat(np.eye(self.groups, dtype=bool), self.vertices - 1, axis=0)
        velocities = np.tile(by_simplex[np.array(self.moved)], (self.instants, 1))
        return np.pad(velocities, ((0, self.has_rate + self.signals), (0, 0)), constant_values=True)
