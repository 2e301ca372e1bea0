"""The method of Lee and Tomlin, which Kim and Yang (arXiv 2204.02050) take as their baseline."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.arrays import negligible, require
from ..problem import Discrete
from ..relaxation.stage import Stage
from .mixture import Mixture
from .plan import Method, Schedule


class Split(Method):
    """Divides each step among the vertices, in proportion to their weights.

    The plan has one interval for each column of `solution.weights` on each step; unused ones have no length.
    """

    on_grid: ClassVar[bool] = False

    def prepared(self, stage: Stage) -> tuple[Method, None]:
        require(
            not isinstance(stage.model.scheme, Discrete),
            "Split() divides the steps, which Discrete() cannot. Pass Search(), SumUp() or Nearest().",
        )
        return self, None

    def schedule(self, mixture: Mixture, restriction: object) -> Schedule:
        def divide(start: Array, end: Array, weights: Array, vertices: Array) -> tuple[Array, Array]:
            totals = jnp.cumsum(jnp.where(weights > negligible(weights) / 10, weights, 0), axis=1)
            ends = jnp.where(totals < totals[:, -1:], totals / totals[:, -1:], 1)
            # Every simplex moves on to its next vertex at its own times, and these are merged.
            cuts = jnp.append(0, jnp.sort(ends.reshape(-1))[:-1])
            rows = jax.vmap(lambda own: jnp.searchsorted(own, cuts, side="right"), out_axes=1)(ends)
            rows = jnp.minimum(rows, ends.argmax(1)[None])
            times = jnp.where(cuts < 1, jnp.minimum(start + cuts * (end - start), end), end)
            return times, jax.vmap(mixture.modes.pick, (None, 0))(vertices, rows)

        grid = mixture.model.times
        times, controls = jax.vmap(divide)(grid[:-1], grid[1:], mixture.weights, mixture.vertices)
        return Schedule(jnp.append(times, grid[-1]), controls.reshape(-1, controls.shape[-1]))
