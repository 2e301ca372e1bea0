"""The relaxed problem in which the weighted vertices may slide over the control set, by extra variables."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..relaxation.qp import Point
from ..relaxation.region import Group, Region
from ..relaxation.transcription import Evaluation, Stage, Transcription
from ..sets.arrays import matrix_times
from .kinks import Kinks, Landscape, along_kinks, find_kinks


class _SlidingStage(NamedTuple):
    """A stage, with its part of each further field of `Sliding`."""

    stage: Stage
    sliders: Array
    tangents: Array
    nudges: Array
    kinks: Kinks | None
    costate: Array

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stage, name)


class Sliding(Transcription):
    """A transcription whose `vertices` are anchors: the true ones are their projections, after sliding."""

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
        return self.sliders.shape[1], self.sliders.shape[3], self.layout.controls.moving().shape[1]

    @property
    def slide_size(self) -> int:
        return math.prod(self._slides)

    def stages(self) -> Any:
        return _SlidingStage(
            super().stages(), self.sliders, self.tangents, self.nudges, self.kinks, self.costates
        )

    def running(self, stage: Any, vector: Array, probe: tuple[Array, Array] | None = None) -> Evaluation:
        n = len(self.x0)
        vertices = self._placed(stage, vector[:n], vector[n + len(stage.features) :])
        return super().running(stage.stage._replace(vertices=vertices), vector, probe)

    def true_vertices(self, point: Point) -> Float[Array, "K G M m"]:
        return jax.vmap(self._placed)(self.stages(), point.states[:-1], point.direct)

    def with_kinks(self, point: Point, units: Float[Array, "K G"]) -> "Sliding":
        """Finds the kinks that the sliding vertices rest on. `units` are the ranges of their prices."""
        region, origin = Region(self), jnp.zeros(self._slides[2], units.dtype)

        def on_step(data: _SlidingStage, x: Array, direct: Array, units: Array) -> Kinks:
            def find(group: Group, unit: Array, anchor: tuple[Array, Array]) -> Kinks:
                return find_kinks(self._landscape(region, data, x, direct, group, *anchor), origin, unit)

            return jax.vmap(jax.vmap(find, (None, None, 0)))(region.groups, units, _sliding_anchors(data))

        kinks = jax.vmap(on_step)(self.stages(), point.states[:-1], point.direct, units)
        return dataclasses.replace(self, kinks=kinks)

    def _landscape(
        self,
        region: Region,
        data: _SlidingStage,
        x: Array,
        direct: Array,
        group: Group,
        anchor: Array,
        nudge: Array,
    ) -> Landscape:
        """The Hamiltonian about an anchor, with the state held over the step."""
        stage, model = data.stage, self.model
        base = self.candidates(stage.vertices + data.nudges, direct)[0, 0]
        moments = stage.t + jnp.asarray(model.scheme.nodes, x.dtype) * stage.dt

        def landscape(step: Array) -> Array:
            u = jnp.where(group.own, region.slid(group, anchor, step) + nudge, base)
            rates = jax.vmap(lambda t: data.costate @ model.dynamics(t, x, u) + self.priced_cost(t, x, u))
            return stage.dt * rates(moments).mean()

        return landscape

    def _placed(self, data: _SlidingStage, x: Array, direct: Array) -> Array:
        region, slides = Region(self), direct[-self.slide_size :].reshape(self._slides)
        slides = matrix_times(data.tangents, slides)

        def follow(group: Group, anchor: tuple[Array, Array], kinks: Kinks, step: Array) -> Array:
            return along_kinks(self._landscape(region, data, x, direct, group, *anchor), kinks, step)

        if data.kinks is not None:
            each = jax.vmap(jax.vmap(follow, (None, 0, 0, 0)))
            slides = each(region.groups, _sliding_anchors(data), data.kinks, slides)
        steps = jnp.where(data.sliders[..., None], slides[:, None], 0).sum(2)
        place = jax.vmap(jax.vmap(region.slid, (None, 0, 0)))
        return place(region.groups, data.stage.vertices, steps) + data.nudges


def _sliding_anchors(data: _SlidingStage) -> tuple[Float[Array, "G Q m"], Float[Array, "G Q m"]]:
    """The anchors that slide, and their nudges."""
    chosen = data.sliders.argmax(1)[..., None]
    return jnp.take_along_axis(data.stage.vertices, chosen, 1), jnp.take_along_axis(data.nudges, chosen, 1)
