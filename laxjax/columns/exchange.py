"""Which points enter a simplex in a round of refinement, and which leave."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..relaxation.stage import Stage
from ..solvers.program import Point
from .descent import Minima, Price, Sample, local_minima
from .pricing import over_simplices
from .region import Group, Region

# A vertex with less weight than this may be replaced by a point that is only a guess.
_IDLE = 1e-3


class Exchange(NamedTuple):
    """Of one simplex, or of all on every step along two leading axes."""

    #: The next vertices and weights.
    vertices: Array
    weights: Array
    #: The cheapest control of the true set, and how far it undercuts the present vertices and their mixture.
    best: Array
    below_vertices: Array
    below_mixture: Array


def _between(region: Region, group: Group, vertices: Array, weights: Array, minima: Array) -> Array:
    """Guesses near the optimal controls, for the heavy `vertices` and the minimum that each descends to.

    Vertices that share a minimum bracket one control. If the trajectory decides that control it is near their
    mean, and if the costate does it is near the minimum, so the bracket shrinks towards both.
    """
    shares = jnp.where(region.distances(minima, minima) < 1e-2, weights[None], 0)
    shares = shares / (shares.sum(1, keepdims=True) + jnp.finfo(weights.dtype).tiny)
    centres = vertices + (shares[:, :, None] * (vertices[None] - vertices[:, None])).sum(1)
    guesses = jnp.stack([centres + 0.3 * (minima - centres), centres + 0.15 * (vertices - centres)], 1)
    guesses = jnp.where(region.curved[None, None], guesses, vertices[:, None])
    return jax.vmap(lambda u: region.project(group, u))(guesses.reshape(-1, vertices.shape[1]))


def _offers(
    region: Region, group: Group, vertices: Array, weights: Array, heavy: Array, found: Minima
) -> tuple[Array, Array]:
    """New points, the best first, and whether each is wanted."""
    order, eps = jnp.argsort(found.prices), jnp.finfo(weights.dtype).eps
    guesses = _between(region, group, vertices[heavy], weights[heavy], found.points[: len(heavy)])
    points = jnp.concatenate([found.points[order], guesses])
    cheaper = found.prices[order] < found.current.min() - 4 * eps * found.spread
    # A weighted mode that is not yet the cheapest is refined too, or it would lag a round behind.
    weighted = jnp.pad(weights[heavy] > _IDLE, (0, len(order) - len(heavy)))[order]
    wanted = jnp.concatenate([cheaper | weighted, jnp.repeat(weights[heavy] > _IDLE, 2)])
    gaps = region.distances(points, jnp.concatenate([vertices, points]))
    known, twins = jnp.split(gaps < eps**0.4, [len(vertices)], axis=1)
    repeated = known.any(1) | jnp.tril(twins & wanted[None], -1).any(1)
    return points, (wanted & ~repeated.at[0].set(~cheaper[0])) & cheaper[0]


def _exchange(
    region: Region, kinked: bool, group: Group, price: Price, vertices: Array, weights: Array, sample: Sample
) -> Exchange:
    controls = region.controls
    heavy = lax.top_k(weights, controls.followed)[1]
    found = local_minima(region, group, price, kinked, sample, vertices, heavy)
    points, wanted = _offers(region, group, vertices, weights, heavy, found)

    least = found.current.min()
    mixed = jnp.where(weights > 0, weights * (found.current - least), 0).sum()
    undercut = jnp.maximum(least - found.prices.min(), 0)

    # The dearest idle vertices leave first. The cheap ones bound the costates, and the first sample stays.
    fixed, count = len(vertices) - controls.replaceable, 2 * controls.followed
    excess = jnp.nan_to_num((found.current - found.current.min()) / found.spread)
    leaving = fixed + lax.top_k(jnp.where(weights > _IDLE, -weights, excess)[fixed:], count)[1]
    entering = jnp.argsort(~wanted, stable=True)[:count]
    swap = wanted[entering] & (weights[leaving] <= _IDLE).at[0].set(True)
    vertices = vertices.at[leaving].set(jnp.where(swap[:, None], points[entering], vertices[leaving]))
    weights = weights.at[leaving].multiply(jnp.where(swap, 1e-9, 1).astype(weights.dtype))
    best = found.points[jnp.argmin(found.prices)]
    return Exchange(vertices, weights / weights.sum(), best, undercut, undercut + mixed)


def exchange(stage: Stage, sample: Sample, point: Point, cost_weight: Array | float = 1.0) -> Exchange:
    region = Region(stage)
    improve = functools.partial(_exchange, region, stage.structure.kinked)
    return over_simplices(stage, region, point, improve, sample, cost_weight=cost_weight)
