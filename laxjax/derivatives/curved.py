"""Derivatives where the vertices were refined: those of the curved problem, not of the polygon in it.

Vertices that bracket one control are merged, and each weighted vertex may then slide over the set. The rules
of `implicit.py` apply to that larger problem as they stand.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend.arrays import either, precise
from ..backend.lasting import LastingJVP
from ..columns.descent import Price, priced, spectrum, spread
from ..columns.pricing import over_simplices
from ..columns.region import Group, Region
from ..relaxation.stage import Stage
from ..solvers.program import Point
from ..solvers.termination.stopping import Errors
from .implicit import along, newton_step, optimal_point, optimal_value
from .kinks import HIGHEST_ORDER
from .singularities import off_singularity
from .sliding import Sliding

_NEWTON_STEPS = 2
# About the most vertices that slide on one step, over all simplices.
_SLIDERS = 16
# A bound holds a vertex that is nearer to it, in widths, than this share of the relative pressure.
_FIRM = 0.01
# Vertices this close, in widths, have a mean that still touches a curved boundary, which bulges by far less.
_TWINS = 0.004
# A price is flat if its curvature is below this share of its range. A vertex counts from this weight.
_FLAT, _WEIGHTY = 1e-2, 1e-3
# A weight below the first is noise if it is within the second, in widths, of one that counts.
_SLIGHT, _BESIDE = 2e-5, 0.15


class Refined(NamedTuple):
    point: Point
    vertices: Float[Array, "K G M m"]
    errors: Errors


def _brackets(
    region: Region, group: Group, price: Price, vertices: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """Which pairs of vertices are close, with no ridge between; the range of price at them and between."""
    # A chord leaves a curved boundary, so the way along it is tried too, between points that are pushed
    # outside.
    pushed = jax.vmap(lambda u: region.preimage_of(group, u, jax.grad(price)(u), _TWINS, 0.0))(vertices)
    ends = jnp.stack([vertices, pushed])
    middles = ((ends[:, :, None] + ends[:, None]) / 2).reshape(-1, vertices.shape[1])
    prices = priced(lambda u: price(region.project(group, u)), middles).reshape(2, len(vertices), -1)
    distances = region.distances(vertices, vertices)
    prices = jnp.where(distances <= _TWINS, prices.min(0), prices[0])
    own, eps = jnp.diagonal(prices), jnp.finfo(prices.dtype).eps
    level = prices <= jnp.maximum(own[:, None], own[None]) + noise + 100 * eps * spread(own)
    close = distances <= (0.05 if prices.dtype == jnp.float64 else 0.15)
    return (close & level) | jnp.eye(len(vertices), dtype=bool), spread(own), spread(prices)


def _merged(together: Array, vertices: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Joins vertices, heaviest first. Returns their means, their weights, and who joined whom."""

    def join(leaders: Array, index: Array) -> tuple[Array, None]:
        return jnp.where((leaders < 0) & together[index] & (leaders[index] < 0), index, leaders), None

    order = jnp.argsort(-weights).astype(jnp.int32)
    leaders = lax.scan(join, jnp.full(len(weights), -1, jnp.int32), order)[0]
    shares = jnp.where(leaders[None] == jnp.arange(len(weights))[:, None], weights[None], 0)
    totals = shares.sum(1)
    offsets = (shares[:, :, None] * (vertices[None] - vertices[:, None])).sum(1)
    return vertices + offsets / jnp.where(totals > 0, totals, 1)[:, None], totals, leaders


def _without_noise(region: Region, vertices: Array, weights: Array, excess: Array) -> Array:
    """Drops the weights that only an interior point leaves: below their relative `excess` price, or slight
    and beside a weighty vertex. Where prices are nearly level they would pass for active ones.
    """
    beside = ((region.distances(vertices, vertices) <= _BESIDE) & (weights > _WEIGHTY)[None]).any(1)
    noise = ((weights < excess) | (beside & (weights < _SLIGHT))) & (weights < _WEIGHTY)
    kept = jnp.where(noise, 0, weights)
    return kept / kept.sum()


def _bending(
    region: Region, group: Group, price: Price, preimage: Array, tangents: Array, flat: Array
) -> Array:
    """`tangents`, less the directions in which the price's curvature is within `flat` of zero."""
    origin = jnp.zeros(len(tangents), preimage.dtype)
    hessian = jax.hessian(lambda step: price(region.slid(group, preimage, tangents @ step)))(origin)
    defined = jnp.isfinite(hessian).all()
    curvatures, axes = spectrum(jnp.where(defined, hessian, 0))
    axes = jnp.where(defined & (jnp.abs(curvatures) <= flat)[None], axes, 0)
    return tangents - tangents @ axes @ axes.T


def _polished(sliding: Sliding, point: Point) -> Point:
    """A value within the tolerance leaves controls and costates at its square root. Newton mends that."""

    def step(_: int, point: Point) -> Point:
        new = newton_step(sliding, point)
        slid = jnp.abs(new.inputs - point.inputs)[:, -sliding.slide_size :].max()
        checks = [slid < 0.1, jnp.abs(new.weights - point.weights).max() < 0.2, new.weights.min() > -1e-3]
        sound = jnp.stack(checks + [jnp.isfinite(a).all() for a in jax.tree.leaves(new)]).all()
        return either(sound, new, point)

    return lax.fori_loop(0, _NEWTON_STEPS, step, point)


@jax.jit
def _collapse(stage: Stage, refined: Refined) -> tuple[Sliding, Point, Array]:
    """The sliding problem, its solution, and the vertex that each of the refined ones joined."""
    point, errors = refined.point, refined.errors
    stage = dataclasses.replace(stage, vertices=refined.vertices)
    region, eps = Region(stage), float(jnp.finfo(point.states.dtype).eps)
    # Differences of price below this are the solver's noise.
    noise = (errors.gap + eps ** (2 / 3) * errors.scale) / stage.steps

    # A mixture needs at most one more control than there are states.
    sliding_count = max(
        region.controls.followed, min(stage.state_size + 1, _SLIDERS // point.weights.shape[1])
    )

    def collapse(group: Group, price: Price, vertices: Array, weights: Array, _: None) -> tuple:
        together, unit, relief = _brackets(region, group, price, vertices, noise)
        centres, weights, leaders = _merged(together, vertices, weights)

        def preimage(centre: Array) -> tuple[Array, Array]:
            u = region.project(group, centre)
            nudge, slope = off_singularity(price, u, group.own, region.width)
            # At a singularity the slope depends on the side, and presses the vertex nowhere.
            slope = jnp.where(nudge.any(), 0, slope)
            # An interior point stays off a bound that bears no force by about as much as it presses on it.
            pressure = jnp.nan_to_num(jnp.abs(slope * region.width).max() / (unit + noise))
            reach = jnp.minimum(eps**0.3, _FIRM * pressure)
            return region.preimage_of(group, u, slope, reach, eps**0.3 * unit + 10 * noise), nudge

        preimages, nudges = jax.vmap(preimage)(centres)
        excess = priced(lambda u: price(region.project(group, u)), centres)
        weights = _without_noise(region, centres, weights, (excess - excess.min()) / (relief + noise))
        heavy = lax.top_k(weights, min(sliding_count, len(weights)))[1]
        sliders = (jnp.arange(len(weights))[:, None] == heavy[None]) & (weights > eps**0.3)[:, None]
        tangents = jax.vmap(region.tangent_space, (None, 0))(group, preimages[heavy])
        # Along a flat valley that holds another weighted vertex, the weights can do all that sliding would.
        # With both, the system is nearly singular.
        others = jnp.isfinite(region.distances(centres[heavy], centres)) & (weights > _WEIGHTY)[None]
        flat = jnp.where(others.sum(1) > 1, _FLAT * relief + 100 * noise, -1)
        tangents = jax.vmap(functools.partial(_bending, region, group, price))(
            preimages[heavy], tangents, flat
        )
        return preimages, weights, (sliders, tangents, nudges), leaders, unit + noise

    preimages, weights, (sliders, tangents, nudges), leaders, units = over_simplices(
        stage, region, point, collapse
    )
    structure = dataclasses.replace(stage.structure, separable=False, affine=False, quadratic=False)
    fields = (stage.model, stage.x0, preimages, stage.smoothing, structure, stage.checks_start, None)
    sliding = Sliding(*fields, sliders, tangents, nudges, None, point.costates[1:])
    inputs = jnp.pad(point.inputs, ((0, 0), (0, sliding.slide_size)))
    point = dataclasses.replace(point, weights=weights, inputs=inputs)
    sliding = sliding.with_kinks(point, units) if structure.kinked else sliding
    return sliding, _polished(sliding, point), leaders


def _slide(stage: Stage, refined: Refined) -> tuple[Sliding, Point, Array]:
    """As `_collapse`, with a sliding problem that moves with `stage`."""
    sliding, point, leaders = _collapse(*lax.stop_gradient((stage, refined)))
    return dataclasses.replace(sliding, model=stage.model, x0=stage.x0), point, leaders


def _check_order(stage: Stage, order: int) -> None:
    structure, remedy = (
        stage.structure,
        "Smooth the function, or fix the vertices with `points=` on the control set.",
    )
    if structure.kinked_constraints:
        raise NotImplementedError(
            f"Derivatives are not available where a constraint has a kink in a refined control. {remedy}"
        )
    if structure.kinked and order > HIGHEST_ORDER:
        raise NotImplementedError(
            f"Derivatives above order {HIGHEST_ORDER} are not available where a function has a kink in a "
            f"refined control. {remedy}"
        )
    if structure.roaming_kinks and stage.model.scheme.nodes != (0.0,):
        raise NotImplementedError(
            "Derivatives are not available under RK4 or Radau where a kink in a refined control may move "
            f"with the state. Use Euler(). Otherwise: {remedy}"
        )


@functools.partial(LastingJVP, nondiff_argnums=(2,))
def curved_point(stage: Stage, refined: Refined, order: int = 0) -> tuple[Point, Array]:
    """The refined point and vertices, differentiable as the solution over the true control set."""
    return refined.point, refined.vertices


@precise
def _point_rule(order: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    stage, refined = primals
    _check_order(stage, order + 1)

    def tracked(stage: Stage) -> tuple[Point, Array]:
        sliding, point, leaders = _slide(stage, refined)
        point = optimal_point(sliding, point)
        vertices = jnp.take_along_axis(sliding.true_vertices(point), leaders[..., None], 2)
        return dataclasses.replace(point, inputs=point.inputs[:, : len(stage.input_kinds)]), vertices

    return curved_point(stage, refined, order + 1), along(tracked, stage, tangents[0])


curved_point.defjvp(_point_rule, symbolic_zeros=True)


@functools.partial(LastingJVP, nondiff_argnums=(3,))
def curved_value(stage: Stage, refined: Refined, value: Array, order: int = 0) -> Array:
    """`value`, differentiable as the optimum over the true control set."""
    return value


@precise
def _value_rule(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    stage, refined, value = primals
    _check_order(stage, order + 1)
    slope = along(lambda moved: optimal_value(*_slide(moved, refined)[:2], value), stage, tangents[0])
    return curved_value(stage, refined, value, order + 1), slope


curved_value.defjvp(_value_rule, symbolic_zeros=True)
