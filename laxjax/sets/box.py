"""Bounds on each component."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.arrays import (
    INFINITE,
    Numbers,
    as_floats,
    cartesian,
    is_concrete,
    is_finite,
    namespace,
    nan_aware_max,
    point_count,
    require,
    safe_norm,
)
from .base import Pinned, Rows, Set


class Box(Set):
    """`lower <= y <= upper`. Bounds may be equal or infinite; a size of 1e20 counts as infinite.

    With `points`, a grid with that many points along each axis stands in for it as a control set.
    """

    lower: Numbers
    upper: Numbers
    points: int | None = eqx.field(static=True)

    def __init__(self, lower: Any, upper: Any, points: int | None = None):
        lower, upper = as_floats(lower, "Box.lower", 1), as_floats(upper, "Box.upper", 1)
        require(lower.size > 0 and upper.size > 0, "`Box` has empty bounds. Give at least one component.")
        require(
            lower.size == upper.size or 1 in (lower.size, upper.size),
            f"`Box.lower` has {lower.size} components and `Box.upper` has {upper.size}. "
            "Give them the same length, or make one a scalar.",
        )
        dim = max(lower.size, upper.size)
        self.lower, self.upper = _side(lower, dim), _side(upper, dim)
        self.points = point_count(points, "Box.points")
        require(self.lower < INFINITE, "`Box.lower` holds NaN or +inf. Use -inf for no lower bound.")
        require(self.upper > -INFINITE, "`Box.upper` holds NaN or -inf. Use inf for no upper bound.")
        require(self.valid(), "`Box.lower` is above `Box.upper`, so the box is empty. Swap or widen them.")

    @property
    def dim(self) -> int:
        return self.lower.shape[0]

    @property
    def extreme_count(self) -> int:
        return 2**self.dim

    def valid(self) -> Numbers:
        return ((self.lower <= self.upper) & (self.lower < INFINITE) & (self.upper > -INFINITE)).all()

    def bounds(self) -> tuple[Numbers, Numbers]:
        return self.lower, self.upper

    def project(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        y = jnp.asarray(y)
        return jnp.where(y < self.lower, self.lower, jnp.where(y > self.upper, self.upper, y))

    def distance(self, y: Float[Array, " m"]) -> Float[Array, ""]:
        return safe_norm(self._offset(jnp.asarray(y)))

    def miss(self, y: Float[Array, " m"], units: Float[Array, " m"]) -> Float[Array, ""]:
        return nan_aware_max(jnp.abs(self._offset(y)) / units)

    def _offset(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        # An infinite value lies inside a side that has no bound.
        return jnp.where((y >= self.lower) & (y <= self.upper), 0, y - self.project(y))

    def pinned(self) -> tuple[bool, ...]:
        return tuple((self.lower == self.upper).tolist()) if is_concrete(self) else super().pinned()

    def conic(self, y: Float[Array, " m"], pinned: Pinned = None) -> tuple[Rows, ...]:
        y = jnp.asarray(y)
        on = jnp.concatenate([is_finite(self.lower), is_finite(self.upper)])
        values = jnp.where(on, jnp.concatenate([y - self.lower, self.upper - y]), 0)
        if not (pinned and any(pinned)):
            return (Rows(values, on, two_sided=True),)
        equal, others = np.flatnonzero(pinned), np.flatnonzero(~np.tile(pinned, 2))
        bounds = Rows(values[others], on[others], two_sided=True)
        return bounds, Rows(values[equal], on[equal], equality=True)

    def extreme_points(self) -> Numbers:
        return self._at(self._grid(2))

    def sample(self, count: int) -> Numbers:
        if self.points is not None:
            return self._at(self._grid(self.points))
        per_axis = int(count ** (1 / self.dim) + 1e-9)
        centre = np.full((1, self.dim), 0.5)
        if per_axis >= 3:
            return self._at(self._grid(per_axis - 1 + per_axis % 2))
        if self.extreme_count <= max(count, 2 * self.dim):
            return self._at(np.concatenate([self._grid(2), centre[: int(count > self.extreme_count)]]))
        half = np.eye(self.dim) / 2
        corners = np.random.default_rng(0).integers(2, size=(max(count // 2 - self.dim, 1), self.dim))
        return self._at(np.concatenate([centre, 0.5 - half, 0.5 + half, corners, 1 - corners]))

    def _grid(self, per_axis: int) -> np.ndarray:
        return cartesian([np.linspace(0, 1, per_axis)[:, None]] * self.dim)

    def _at(self, fractions: np.ndarray) -> Numbers:
        lower, upper = self.lower[None], self.upper[None]
        xp = namespace(self)
        fractions = xp.asarray(fractions.astype(lower.dtype))
        # Measured from the nearer side, so that rounding never leaves the box.
        width = upper - lower
        return xp.where(fractions <= 0.5, lower + fractions * width, upper - (1 - fractions) * width)


def _side(bound: Numbers, dim: int) -> Numbers:
    xp = namespace(bound)
    bound = xp.where(bound >= INFINITE, np.inf, xp.where(bound <= -INFINITE, -np.inf, bound))
    return xp.broadcast_to(bound, (dim,))
