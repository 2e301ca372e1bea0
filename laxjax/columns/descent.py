"""Minimises a price over the true control set: a dense sample, then descent from its best local minima."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..backend import lapack
from ..relaxation.stage import Stage
from ..relaxation.vertices import sampled_vertices
from .region import Group, Region

Price = Callable[[Array], Array]

# Points in the dense sample of one curved factor, and of a whole simplex.
_DENSE, _DENSE_JOINT = 129, 400
_STARTS = 6
_MAX_DESCENTS = 50


class Sample(NamedTuple):
    points: Float[Array, "P m"]
    #: The nearest points in the same discrete mode; a point with too few lists itself.
    neighbours: Int[Array, "P N"]


def _least(values: Array, count: int) -> Array:
    """The indices of the least few values, in order. `top_k` would sort them all."""

    def take(left: Array, _: None) -> tuple[Array, Array]:
        index = jnp.argmin(left).astype(jnp.int32)
        return jnp.where(jnp.arange(len(left)) == index, jnp.inf, left), index

    return lax.scan(take, jnp.fmin(values, jnp.finfo(values.dtype).max), length=count)[1]


def dense_sample(stage: Stage, region: Region) -> Sample:
    """One sample for each simplex."""
    tables = jnp.asarray(sampled_vertices(stage.model, stage.structure.controls, _DENSE, _DENSE_JOINT))
    count = min(2 * region.groups.moving.shape[1] + 2, 10, tables.shape[1])

    def neighbours(points: Array) -> Array:
        def of(index: Array, distances: Array) -> Array:
            nearest = _least(distances, count)
            return jnp.where(jnp.isfinite(distances[nearest]), nearest, index)

        return jax.vmap(of)(jnp.arange(len(points), dtype=jnp.int32), region.distances(points, points))

    return Sample(tables, jax.vmap(neighbours)(tables))


def priced(price: Price, points: Array) -> Array:
    """The price of each point; infinite outside the domain of the problem's functions."""
    prices = jax.vmap(price)(points)
    return jnp.where(jnp.isfinite(prices), prices, jnp.inf)


def spread(prices: Array) -> Array:
    return jnp.where(jnp.isfinite(prices), prices - prices.min(), 0).max()


def spectrum(matrix: Float[Array, "d d"]) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a symmetric matrix, with no library call for a scalar."""
    return (matrix[0], jnp.ones_like(matrix)) if len(matrix) == 1 else lapack.eigh(matrix)


def _directions(region: Region, group: Group, price: Price, preimage: Array) -> tuple[Array, Array]:
    """The Newton step and the gradient on the face that `preimage` projects to, in widths."""

    def slope(step: Array) -> tuple[Array, Array]:
        gradient = jax.grad(lambda s: price(region.project(group, preimage + region.shift(group, s))))(step)
        return gradient, gradient

    found = jax.jacfwd(slope, has_aux=True)(jnp.zeros(len(group.moving), preimage.dtype))
    hessian, gradient = (jnp.where(jnp.isfinite(a), a, 0) for a in found)
    curvatures, axes = spectrum(hessian)
    slopes, precision = gradient @ axes, jnp.finfo(preimage.dtype)
    # Negative curvature is turned upward, and no axis goes further than a width.
    floor = jnp.maximum(jnp.abs(slopes), 100 * precision.eps * jnp.abs(curvatures).max() + precision.tiny)
    return -axes @ (slopes / jnp.maximum(jnp.abs(curvatures), floor)), gradient


def _descend(
    region: Region, group: Group, price: Price, kinked: bool, unit: Array, start: Array, level: Array
) -> tuple[Array, Array]:
    """Projected Newton steps, each tried at many lengths beside the gradient and, at kinks, the axes."""
    dtype, size = start.dtype, len(group.moving)
    eps = float(jnp.finfo(dtype).eps)
    lengths = (np.geomspace(1, eps**0.7, 24) if kinked else np.geomspace(1, 1e-4, 8)).astype(dtype)

    def step(state: tuple) -> tuple:
        u, level, before, _, count = state
        preimage = region.preimage_of(group, u, jax.grad(price)(u), eps**0.4, 0.0)
        newton, gradient = _directions(region, group, price, preimage)
        downhill = -gradient[None]
        if kinked:
            # Between the gradients on the two sides of a ridge lies the direction along it.
            jump = before - gradient
            share = jnp.clip(jnp.nan_to_num(-(gradient @ jump) / (jump @ jump)), 0, 1)
            axes = jnp.eye(size, dtype=dtype)
            downhill = jnp.concatenate([downhill, -(gradient + share * jump)[None], axes, -axes])
        downhill = jnp.nan_to_num(downhill / jnp.linalg.norm(downhill, axis=1, keepdims=True))
        shifts = jax.vmap(lambda s: region.shift(group, s))(jnp.concatenate([newton[None], downhill]))
        origins = jnp.concatenate([preimage[None], jnp.tile(u[None], (len(downhill), 1))])
        trials = (origins[:, None] + lengths[None, :, None] * shifts[:, None]).reshape(-1, len(u))
        trials = jax.vmap(lambda v: region.project(group, v))(trials)
        prices = priced(price, trials)
        best = jnp.argmin(prices)
        gain = level - prices[best]
        going = gain > 4 * eps * unit
        return (
            jnp.where(gain > 0, trials[best], u),
            jnp.minimum(prices[best], level),
            gradient,
            going,
            count + 1,
        )

    first = (start, level, jnp.zeros(size, dtype), jnp.isfinite(level), 0)
    return lax.while_loop(lambda state: state[3] & (state[4] < _MAX_DESCENTS), step, first)[:2]


class Minima(NamedTuple):
    """Where descent ends: from each of the chosen vertices in turn, then from the sample."""

    points: Float[Array, "S m"]
    prices: Float[Array, " S"]
    #: The price of every vertex, and the range of prices over the set.
    current: Float[Array, " M"]
    spread: Float[Array, ""]


def local_minima(
    region: Region, group: Group, price: Price, kinked: bool, sample: Sample, vertices: Array, chosen: Array
) -> Minima:
    points = jnp.concatenate([vertices, sample.points])
    prices = priced(price, points)
    current, sampled = jnp.split(prices, [len(vertices)])
    unit = spread(prices)
    hollow = sampled <= sampled[sample.neighbours].min(1)
    best = _least(jnp.where(hollow, sampled, sampled + 2 * unit), min(_STARTS, len(sampled)))
    starts = jnp.concatenate([chosen, len(vertices) + best])
    ends = jax.vmap(lambda u, level: _descend(region, group, price, kinked, unit, u, level))
    return Minima(*ends(points[starts], prices[starts]), current, unit)
