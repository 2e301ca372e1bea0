"""Derivatives where the vertices were refined: those of the curved problem, not of the polygon in it.

Vertices that bracket one control are merged, and each weighted vertex may slide over the set, by extra direct
variables. The rules of `implicit.py` then apply to that larger problem as they stand.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..relaxation.pricing import over_simplices
from ..relaxation.qp import Point
from ..relaxation.region import Group, Region
from ..relaxation.search import Price, priced, spread
from ..relaxation.transcription import Evaluation, Stage, Transcription
from ..solvers.optimality import Errors
from .implicit import along, newton_step, optimal_point, optimal_value


class Refined(NamedTuple):
    point: Point
    vertices: Float[Array, "K G M m"]
    errors: Errors


class _Kinks(NamedTuple):
    """What keeps a vertex on a kink of the Hamiltonian. See `Sliding.placed`."""

    #: The directions across kinks, as a projector, and the pseudo-inverse of the jump in slope along them.
    across: Array
    inverse: Array
    imbalance: Array
    costate: Array


class _SlidingStage(NamedTuple):
    stage: Stage
    #: Which set of sliding variables moves each vertex.
    sliders: Bool[Array, "G M Q"]
    kinks: _Kinks | None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stage, name)


def _kink_width(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps) ** (1 / 3)


class Sliding(Transcription):
    """A transcription whose `vertices` are anchors: the true ones are their projections, after sliding."""

    sliders: Bool[Array, "K G M Q"]
    kinks: _Kinks | None

    @property
    def slides(self) -> tuple[int, int, int]:
        return self.sliders.shape[1], self.sliders.shape[3], self.layout.controls.moving().shape[1]

    @property
    def slide_size(self) -> int:
        return math.prod(self.slides)

    def stages(self) -> Any:
        return _SlidingStage(super().stages(), self.sliders, self.kinks)

    def imbalance(
        self, group: Group, stage: Stage, x: Array, base: Array, costate: Array, at: Array
    ) -> Array:
        """Central differences of the Hamiltonian about an anchor, which measure how far it is from a kink."""
        region, model = Region(self), self.model
        steps = _kink_width(at.dtype) * jnp.eye(len(group.moving), dtype=at.dtype)

        def hamiltonian(step: Array, node: Array) -> Array:
            u = jnp.where(group.own, region.project(group, at + region.shift(group, step)), base)
            now = stage.t + node * stage.dt
            return costate @ model.dynamics(now, x, u) + self.priced_cost(now, x, u)

        nodes = jnp.asarray(model.scheme.nodes, at.dtype)
        sides = jax.vmap(jax.vmap(hamiltonian, (None, 0)), (0, None))(jnp.concatenate([steps, -steps]), nodes)
        return stage.dt * (sides[: len(steps)] - sides[len(steps) :]).mean(1)

    def placed(self, data: _SlidingStage, x: Array, direct: Array) -> Array:
        """The vertices of one step."""
        region, slides = Region(self), direct[-self.slide_size :].reshape(self.slides)
        base = self.candidates(data.stage.vertices, direct)[0, 0]

        def place(group: Group, slides: Array, anchor: Array, slider: Array, kinks: _Kinks | None) -> Array:
            step = jnp.where(slider[:, None], slides, 0).sum(0)
            at = anchor + region.shift(group, step if kinks is None else step - kinks.across @ step)
            # Each chord step back onto the kink makes one more order of derivative exact.
            for _ in range(0 if kinks is None else 2):
                assert kinks is not None
                miss = self.imbalance(group, data.stage, x, base, kinks.costate, at) - kinks.imbalance
                at = at - region.shift(group, kinks.inverse @ miss)
            return jnp.where(region.unbound(group, anchor), at, region.project(group, at, listed=True))

        each = jax.vmap(jax.vmap(place, (None, None, 0, 0, 0)))
        return each(region.groups, slides, data.stage.vertices, data.sliders, data.kinks)

    def running(self, stage: Any, vector: Array, probe: tuple[Array, Array] | None = None) -> Evaluation:
        n = len(self.x0)
        vertices = self.placed(stage, vector[:n], vector[n + len(stage.features) :])
        return super().running(stage.stage._replace(vertices=vertices), vector, probe)


def _merged(region: Region, vertices: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Joins vertices that are close, heaviest first. Returns them, their weights, and who joined whom."""
    close = region.distances(vertices, vertices) <= (0.03 if weights.dtype == jnp.float64 else 0.12)
    close = close | jnp.eye(len(close), dtype=bool)

    def join(leaders: Array, index: Array) -> tuple[Array, None]:
        return jnp.where((leaders < 0) & close[index] & (leaders[index] < 0), index, leaders), None

    order = jnp.argsort(-weights).astype(jnp.int32)
    leaders = lax.scan(join, jnp.full(len(weights), -1, jnp.int32), order)[0]
    shares = jnp.where(leaders[None] == jnp.arange(len(weights))[:, None], weights[None], 0)
    totals = shares.sum(1)
    offsets = (shares[:, :, None] * (vertices[None] - vertices[:, None])).sum(1)
    return vertices + offsets / jnp.where(totals > 0, totals, 1)[:, None], totals, leaders


def _find_kinks(sliding: Sliding, point: Point, units: Array) -> _Kinks:
    region = Region(sliding)

    def at_vertex(
        stage: Stage, x: Array, direct: Array, costate: Array, group: Group, unit: Array, anchor: Array
    ) -> _Kinks:
        base = sliding.candidates(stage.vertices, direct)[0, 0]

        def imbalance(step: Array) -> tuple[Array, Array]:
            found = sliding.imbalance(group, stage, x, base, costate, anchor + region.shift(group, step))
            return found, found

        jump, level = jax.jacfwd(imbalance, has_aux=True)(jnp.zeros(len(group.moving), anchor.dtype))
        left, sizes, right = jnp.linalg.svd(jnp.nan_to_num(jump))
        # A smooth function's slope changes by about the width of the differences times its range.
        sharp = sizes > min(300 * _kink_width(anchor.dtype), 0.2) * unit
        right = jnp.where(sharp[:, None], right, 0)
        return _Kinks(
            right.T @ right, right.T @ (left.T / jnp.where(sharp, sizes, 1)[:, None]), level, costate
        )

    each = jax.vmap(jax.vmap(at_vertex, (None,) * 6 + (0,)), (None,) * 4 + (0, 0, 0))
    each = jax.vmap(each, (0, 0, 0, 0, None, 0, 0))
    stages = sliding.stages().stage
    return each(
        stages, point.states[:-1], point.direct, point.costates[1:], region.groups, units, stages.vertices
    )


@jax.jit
def _collapse(problem: Transcription, refined: Refined) -> tuple[Sliding, Point, Array]:
    """The sliding problem, its solution, and the vertex that each of the refined ones joined."""
    point, errors = refined.point, refined.errors
    problem = dataclasses.replace(problem, vertices=refined.vertices)
    region, eps = Region(problem), float(jnp.finfo(point.states.dtype).eps)
    # Prices below this are the solver's noise.
    noise = (errors.gap + eps**0.5 * errors.scale) / problem.steps

    def collapse(group: Group, price: Price, vertices: Array, weights: Array, *_: None) -> tuple:
        unit = spread(priced(price, vertices)) + noise
        centres, weights, leaders = _merged(region, vertices, weights)

        def anchor(centre: Array) -> Array:
            u = region.project(group, centre)
            return region.pulled(group, u, jax.grad(price)(u), eps**0.25, eps**0.25 * unit + 10 * noise)

        heavy = lax.top_k(weights, region.controls.followed)[1]
        sliders = (jnp.arange(len(weights))[:, None] == heavy[None]) & (weights > eps**0.25)[:, None]
        return jax.vmap(anchor)(centres), weights, sliders, leaders, unit

    anchors, weights, sliders, leaders, units = over_simplices(problem, region, point, collapse)
    layout = dataclasses.replace(problem.layout, separable=False, affine=False, quadratic=False)
    sliding = Sliding(problem.model, problem.x0, anchors, problem.smoothing, layout, sliders, None)
    if layout.kinked:
        sliding = dataclasses.replace(sliding, kinks=_find_kinks(sliding, point, units))
    direct = jnp.pad(point.direct, ((0, 0), (0, sliding.direct_size - problem.direct_size)))
    point = dataclasses.replace(point, weights=weights, direct=direct)

    def polish(_: int, point: Point) -> Point:
        """A value within the tolerance leaves the controls and costates at its square root. Newton mends that."""
        new = newton_step(sliding, point)
        slid = jnp.abs(new.direct - point.direct)[:, problem.direct_size :].max()
        sound = (
            (slid < 0.1) & (jnp.abs(new.weights - point.weights).max() < 0.2) & (new.weights.min() > -1e-3)
        )
        sound = sound & jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves(new)]).all()
        return jax.tree.map(lambda a, b: jnp.where(sound, a, b), new, point)

    return sliding, lax.fori_loop(0, 2, polish, point), leaders


def _slide(problem: Transcription, refined: Refined) -> tuple[Sliding, Point, Array]:
    """As `_collapse`, with a sliding problem that moves with `problem`."""
    sliding, point, leaders = _collapse(*lax.stop_gradient((problem, refined)))
    return dataclasses.replace(sliding, model=problem.model, x0=problem.x0), point, leaders


@jax.custom_jvp
def curved_point(problem: Transcription, refined: Refined) -> tuple[Point, Array]:
    """The refined point and vertices, differentiable as the solution of `problem` over its true control set."""
    return refined.point, refined.vertices


def _point_rule(primals: tuple, tangents: tuple) -> tuple[tuple[Point, Array], tuple[Point, Array]]:
    problem, refined = primals

    def tracked(problem: Transcription) -> tuple[Point, Array]:
        sliding, point, leaders = _slide(problem, refined)
        point = optimal_point(sliding, point)
        vertices = jax.vmap(sliding.placed)(sliding.stages(), point.states[:-1], point.direct)
        point = dataclasses.replace(point, direct=point.direct[:, : problem.direct_size])
        return point, jnp.take_along_axis(vertices, leaders[..., None], 2)

    return curved_point(problem, refined), along(tracked, problem, tangents[0])


curved_point.defjvp(_point_rule, symbolic_zeros=True)


@jax.custom_jvp
def curved_value(problem: Transcription, refined: Refined, value: Array) -> Array:
    """`value`, differentiable as the optimum of `problem` over its true control set."""
    return value


def _value_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, refined, value = primals
    slope = along(lambda moved: optimal_value(*_slide(moved, refined)[:2], value), problem, tangents[0])
    return curved_value(*primals), slope


curved_value.defjvp(_value_rule, symbolic_zeros=True)
