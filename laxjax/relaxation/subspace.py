"""The few directions of the weights that a stage feels, where many vertices interact with the state.

A scheme reads the weights only through the mean velocity at each evaluation. So the stage's Jacobians and
Hessian in the weights have a rank that does not grow with the vertices. Expanded along a basis of their range
alone, the stage gives the same program, whose moments are the coordinates in that basis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..backend.arrays import joined, matrix_times
from .evaluation import Evaluation, Function
from .lagrangian import block_shapes
from .running_cost import RunningCost
from .stage import Stage

# Finding the basis pays once the weights are this many times as numerous as its directions.
_LEAST_SAVING = 1.5


class Subspace(NamedTuple):
    stage: Stage
    #: How many rows may read the weights, and a bound on the rank of the Hessian among the weights.
    rows: int
    curvatures: int

    @staticmethod
    def of(stage: Stage, is_exact: bool = True) -> "Subspace | None":
        """None where the stage's own moments serve as well.

        The evaluations of one step have nearly the same directions. So unless it `is_exact`, the Hessian
        among the weights is projected on those of the other derivatives, which is enough to guide a step.
        """
        moments, model = stage.moments, stage.model
        if moments.separable:
            return None
        # Each evaluation at a moved state pairs that move with the slope of the field there.
        curvatures = 2 * len(stage.x0) * model.scheme.moved_evaluations * is_exact + moments.signals
        found = Subspace(stage, 0, curvatures)
        lifted = RunningCost(model, stage.structure).epigraph_size
        if found._pays and (moments.signals or lifted or model.stop == "worst"):
            found = found._replace(rows=sum(b.shape[1] for b in block_shapes(stage) if not b.terminal))
        return found if found._pays else None

    @property
    def rank(self) -> int:
        """Of the increment's, cost's and rows' Jacobians; and of the Hessian with all the variables."""
        n = self.stage.state_size
        return (n + 1 + self.rows) + (n + len(self.stage.input_kinds) + self.curvatures)

    @property
    def _pays(self) -> bool:
        return _LEAST_SAVING * self.rank <= self.stage.moments.size

    def prices(self, function: Function, probe: Array, vector: Array, duals: tuple) -> tuple[Array, None]:
        """Those of the weights, with all they depend on moved by `probe`. Their slopes span the basis."""
        state, weights, inputs = self.stage.split(vector)
        costate, multipliers, cost_weight = duals
        others, unravel = ravel_pytree(
            (costate, cost_weight, multipliers if self.rows else (), state, inputs)
        )
        costate, cost_weight, own, state, inputs = unravel(others + probe[: len(others)])
        if self.curvatures:
            # As many random changes of the weights as the rank find the whole range of their Hessian.
            sketch = np.random.default_rng(0).standard_normal((len(weights), self.curvatures))
            weights = weights + matrix_times(jnp.asarray(sketch, vector.dtype), probe[len(others) :])

        def lagrangian(weights: Array) -> Array:
            found = function(joined([state, weights, inputs]))
            return found.lagrangian(costate, own or multipliers, cost_weight)

        return jax.grad(lagrangian)(weights), None

    def coordinates(self, vector: Array, basis: Float[Array, "weights rank"]) -> Array:
        """The stage vector, with coordinates for weights."""
        state, weights, inputs = self.stage.split(vector)
        return joined([state, matrix_times(basis.T, weights), inputs])

    def restricted(self, function: Function, vector: Array, basis: Array, origin: Array) -> Function:
        """The function of such a stage vector, where `origin` stands for `vector`."""
        n, weights = self.stage.state_size, self.stage.split(vector)[1]

        def within(short: Array) -> Evaluation:
            state, coordinates, inputs = jnp.split(short, [n, n + self.rank])
            moved = matrix_times(basis, coordinates - origin[n : n + self.rank])
            return function(joined([state, weights + moved, inputs]))

        return within

    def table(self, bases: Float[Array, "K weights rank"]) -> Float[Array, "K rank G M"]:
        """The moments of each vertex. The first of each simplex has none."""
        moments = self.stage.moments
        own = jnp.swapaxes(bases, 1, 2).reshape(len(bases), self.rank, moments.groups, moments.vertices - 1)
        return jnp.pad(own, ((0, 0), (0, 0), (0, 0), (1, 0)))

    def links(self) -> np.ndarray:
        n = self.stage.state_size
        state, weights, inputs = np.hsplit(self.stage.links(), [n, n + self.stage.moments.size])
        return np.hstack([state, np.repeat(weights.any(1, keepdims=True), self.rank, 1), inputs])
