"""δ-nets: Definition 2 of Kim and Yang (arXiv 2204.02050)."""

import math

import jax
import numpy as np

from ..backend.arrays import as_floats, cartesian, is_concrete, require
from ..backend.sizes import MAX_IRREGULAR_NET_POINTS, MAX_NET_CELLS, MAX_NET_POINTS, check_size
from .base import Set
from .box import Box
from .composite import Product, Union, factors
from .finite import Finite
from .round import Ball, Sphere

_BATCH = 512
_ATTEMPTS = 20
_MARGIN = 1e-9  # relative to delta, so that both strict inequalities survive rounding
_REMEDY = "Use a larger `delta`, or a set of lower dimension."


def delta_net(set: Set, delta: float) -> np.ndarray:
    """Points `(M, m)` of `set`, more than `delta` apart, whose open `delta`-balls cover all of it.

    The number of points depends on the data, so `set` and `delta` must not be traced.
    """
    if not isinstance(set, Set):
        raise TypeError(f"`set` is a {type(set).__name__}. Pass a set, such as Box(0, 1).")
    require(is_concrete(set, delta), "`set` or `delta` is traced. Call delta_net outside jit, vmap and grad.")
    delta = float(as_floats(delta, "delta", 0))
    require(0 < delta < math.inf, f"`delta` is {delta}. Pass a positive, finite number.")
    set = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), set)
    with jax.core.eval_context(), jax.enable_x64(True):
        require(set.compact(), "`set` is unbounded or empty, so it has no net. Give it finite bounds.")
        size = _rough_size(set, delta)
        check_size("The number of net points", size, MAX_NET_POINTS, _REMEDY)
        if (net := _product_net(set, delta)) is not None:
            return net
        check_size("The number of points in this irregular net", size, MAX_IRREGULAR_NET_POINTS, _REMEDY)
        for seed in range(_ATTEMPTS):
            if (net := _greedy_net(set, delta, np.random.default_rng(seed))) is not None:
                return net
    raise ValueError(
        f"Found no net: points of `set` lie exactly `delta` = {delta} apart, which is neither separated "
        "nor covered. Change `delta` slightly."
    )


def _rough_size(set: Set, delta: float) -> float:
    if isinstance(set, Product | Union):
        sizes = [_rough_size(part, delta) for part in set.sets]
        return math.prod(sizes) if isinstance(set, Product) else sum(sizes)
    lower, upper = set.bounds()
    widths = ((upper - lower) / delta).tolist()
    if isinstance(set, Finite):
        return min(len(set.points), math.prod(width + 1 for width in widths))
    return math.prod(max(width, 1.0) for width in widths[: set.freedom])


def _product_net(set: Set, delta: float) -> np.ndarray | None:
    """The product of evenly spaced nets of the factors, if it still covers: their radii add in squares."""
    parts, square = [], 0.0
    for part in factors(set):
        if isinstance(part, Box):
            lower, upper = part.lower[0], part.upper[0]
            gaps = math.ceil((upper - lower) / (delta * (1 + _MARGIN))) - 1
            points = np.linspace(lower, upper, gaps + 1) if gaps > 0 else np.array([(lower + upper) / 2])
            parts.append(points[:, None])
            square += ((upper - lower) / max(gaps, 1) / 2) ** 2
        elif isinstance(part, Finite) and len(_spread(part.points, delta)) == len(part.points):
            parts.append(part.points)
        elif isinstance(part, Ball):
            parts.append(part.center[None])
            square += float(part.radius) ** 2
        elif isinstance(part, Sphere):
            parts.append(part.sample(1)[:1])
            square += float(2 * part.radius) ** 2
        else:
            return None
    return cartesian(parts, MAX_NET_POINTS) if math.sqrt(square) < delta * (1 - _MARGIN) else None


def _spread(points: np.ndarray, delta: float) -> np.ndarray:
    """Keep each point that is more than `delta` from those kept before it."""
    kept = [points[:0]]
    while len(points):
        kept.append(points[:1].copy())
        points = points[np.linalg.norm(points - points[0], axis=1) > delta * (1 + _MARGIN)]
    return np.concatenate(kept)


def _cells(set: Set) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper corners of boxes that contain `set`, flat along its discrete factors."""
    if isinstance(set, Finite):
        return set.points, set.points
    if isinstance(set, Product | Union):
        lower, upper = zip(*map(_cells, set.sets), strict=True)
        if isinstance(set, Union):
            return np.concatenate(lower), np.concatenate(upper)
        return cartesian(lower, MAX_NET_POINTS), cartesian(upper, MAX_NET_POINTS)
    low, high = set.bounds()
    return low[None], high[None]


@jax.jit
def _project_batch(set: Set, points: jax.Array) -> jax.Array:
    return jax.vmap(set.project)(points)


def _project(set: Set, points: np.ndarray) -> np.ndarray:
    return np.asarray(_project_batch(set, np.resize(points, (_BATCH, set.dim))))[: len(points)]


def _nearest(points: np.ndarray, net: np.ndarray) -> np.ndarray:
    """The net point nearest to each of `points`; infinitely far if there is none."""
    if len(net) == 0:
        return np.full_like(points, np.inf)
    shifted = net - points[0]
    return net[np.argmin((shifted**2).sum(axis=1) / 2 - (points - points[0]) @ shifted.T, axis=1)]


def _greedy_net(set: Set, delta: float, rng: np.random.Generator) -> np.ndarray | None:
    """Halve cells until each misses the set or lies in one ball, adding uncovered points on the way.

    Random candidates keep holes from being exactly `delta` deep. None if one is all the same.
    """
    net, stack, examined = np.empty((0, set.dim)), [_cells(set)], 0
    while stack:
        lower, upper = stack.pop()
        if len(lower) > _BATCH:
            middle = len(lower) // 2
            stack += [(lower[middle:], upper[middle:]), (lower[:middle], upper[:middle])]
            continue
        examined += len(lower)
        check_size("The number of cells that prove the cover", examined, MAX_NET_CELLS, _REMEDY)
        centre, half = (lower + upper) / 2, (upper - lower) / 2
        radius = np.linalg.norm(half, axis=1)
        meets = np.linalg.norm(_project(set, centre) - centre, axis=1) <= radius + _MARGIN * delta
        if not meets.any():
            continue
        lower, upper, centre, half = lower[meets], upper[meets], centre[meets], half[meets]

        trials = rng.permutation(_project(set, centre + half * rng.uniform(-1, 1, half.shape)))
        low = np.minimum(lower.min(axis=0), trials.min(axis=0)) - 1.01 * delta
        high = np.maximum(upper.max(axis=0), trials.max(axis=0)) + 1.01 * delta
        nearby = net[((net >= low) & (net <= high)).all(axis=1)]
        far = np.linalg.norm(trials - _nearest(trials, nearby), axis=1) > delta * (1 + _MARGIN)
        if far.any():
            added = _spread(trials[far], delta)
            net, nearby = np.concatenate([net, added]), np.concatenate([nearby, added])

        farthest = np.linalg.norm(np.abs(centre - _nearest(centre, nearby)) + half, axis=1)
        open_ = farthest >= delta * (1 - _MARGIN)
        if (half[open_].max(axis=1) < _MARGIN * delta).any():
            return None
        if open_.any():
            # Children stay next to each other, so that a batch sees only a few net points.
            lower, upper = np.repeat(lower[open_], 2, axis=0), np.repeat(upper[open_], 2, axis=0)
            first, axis = np.arange(0, len(lower), 2), half[open_].argmax(axis=1)
            upper[first, axis] = lower[first + 1, axis] = (lower[first, axis] + upper[first, axis]) / 2
            stack.append((lower, upper))
    return net
