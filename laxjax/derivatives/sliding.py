"""The relaxed problem in which the weighted vertices may slide over the control set, by extra variables."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.arrays import matrix_times
from ..columns.region import Group, Region
from ..relaxation.evaluation import Interval
from ..relaxation.hamiltonian import held_hamiltonian
from ..relaxation.stage import Stage
from ..solvers.program import Point, Variable
from .kinks import Kinks, Landscape, along_kinks, find_kinks


class _SlidingInterval(NamedTuple):
    """An interval, with its part of each further field of `Sliding`."""

    interval: Interval
    sliders: Array
    tangents: Array
    nudges: Array
    kinks: Kinks | None
    costate: Array

    def __getattr__(self, name: str) -> Any:
        return getattr(self.interval, name)


class Sliding(Stage):
    """A stage whose `vertices` are preimages: the true ones are their projections, after sliding."""

    #: Which of the Q sets of sliding variables moves each vertex, if any.
    sliders: Bool[Array, "K G M Q"]
    #: The directions in which each of those moves its vertex. The others must have no effect at any order,
    #: or the curvature of the set would tie them to the rest in a nearly singular system.
    tangents: Float[Array, "K G Q d d"]
    #: What keeps each vertex off a singularity; see `singularities.py`.
    nudges: Float[Array, "K G M m"]
    #: The kinks at each sliding vertex, if any, and the costates of the Hamiltonian that has them.
    kinks: Kinks | None
    costates: Float[Array, "K n"]

    @property
    def _slides(self) -> tuple[int, int, int]:
        return self.sliders.shape[1], self.sliders.shape[3], self.structure.controls.moving().shape[1]

    @property
    def slide_size(self) -> int:
        return math.prod(self._slides)

    @property
    def input_kinds(self) -> tuple[Variable, ...]:
        """The sliding variables come last. Their size is one width of the set."""
        return super().input_kinds + (Variable.BOUNDED,) * self.slide_size

    def input_bounds(self) -> tuple[Array, Array]:
        lower, upper = super().input_bounds()
        return lower.at[-self.slide_size :].set(-1), upper

    def links(self) -> np.ndarray:
        """Sliding vertices follow kinks, which may move with any variable."""
        return np.ones_like(super().links())

    def intervals(self) -> Any:
        return _SlidingInterval(
            super().intervals(), self.sliders, self.tangents, self.nudges, self.kinks, self.costates
        )

    def running(self, interval: Any, vector: Array) -> Any:
        state, _, inputs = self.split(vector)
        vertices = self._placed(interval, state, inputs)
        return super().running(interval.interval._replace(vertices=vertices), vector)

    def true_vertices(self, point: Point) -> Float[Array, "K G M m"]:
        return jax.vmap(self._placed)(self.intervals(), point.states[:-1], point.inputs)

    def with_kinks(self, point: Point, units: Float[Array, "K G"]) -> "Sliding":
        """Finds the kinks that the sliding vertices rest on. `units` are the ranges of their prices."""
        region, origin = Region(self), jnp.zeros(self._slides[2], units.dtype)

        def on_step(data: _SlidingInterval, x: Array, inputs: Array, units: Array) -> Kinks:
            def find(group: Group, unit: Array, preimage: tuple[Array, Array]) -> Kinks:
                return find_kinks(self._landscape(region, data, x, inputs, group, *preimage), origin, unit)

            return jax.vmap(jax.vmap(find, (None, None, 0)))(region.groups, units, _sliding_preimages(data))

        kinks = jax.vmap(on_step)(self.intervals(), point.states[:-1], point.inputs, units)
        return dataclasses.replace(self, kinks=kinks)

    def _landscape(
        self,
        region: Region,
        data: _SlidingInterval,
        x: Array,
        inputs: Array,
        group: Group,
        preimage: Array,
        nudge: Array,
    ) -> Landscape:
        """The Hamiltonian about a preimage, with the state held over the step."""
        base = self.candidates(data.interval.vertices + data.nudges, inputs)[0, 0]

        def landscape(step: Array) -> Array:
            u = jnp.where(group.own, region.slid(group, preimage, step) + nudge, base)
            return held_hamiltonian(self, data.interval, x, u, data.costate)

        return landscape

    def _placed(self, data: _SlidingInterval, x: Array, inputs: Array) -> Array:
        region, slides = Region(self), inputs[-self.slide_size :].reshape(self._slides)
        slides = matrix_times(data.tangents, slides)

        def follow(group: Group, preimage: tuple[Array, Array], kinks: Kinks, step: Array) -> Array:
            return along_kinks(self._landscape(region, data, x, inputs, group, *preimage), kinks, step)

        if data.kinks is not None:
            each = jax.vmap(jax.vmap(follow, (None, 0, 0, 0)))
            slides = each(region.groups, _sliding_preimages(data), data.kinks, slides)
        steps = jnp.where(data.sliders[..., None], slides[:, None], 0).sum(2)
        place = jax.vmap(jax.vmap(region.slid, (None, 0, 0)))
        return place(region.groups, data.interval.vertices, steps) + data.nudges


def _sliding_preimages(data: _SlidingInterval) -> tuple[Float[Array, "G Q m"], Float[Array, "G Q m"]]:
    """The preimages that slide, and their nudges."""
    chosen = data.sliders.argmax(1)[..., None]
    return jnp.take_along_axis(data.interval.vertices, chosen, 1), jnp.take_along_axis(data.nudges, chosen, 1)
