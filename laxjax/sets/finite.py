"""A list of points."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..backend.arrays import Numbers, as_floats, is_finite, nan_aware_max, require
from .base import Pinned, Rows, Set


class Finite(Set):
    """The given `points`, of shape `(M,)` for scalars or `(M, m)` for vectors."""

    points: Numbers

    def __init__(self, points: Any):
        points = as_floats(points, "Finite.points")
        require(points.ndim <= 2, f"`Finite.points` has shape {points.shape}. Pass shape (M,) or (M, m).")
        require(points.size > 0, "`Finite.points` is empty. Give at least one point.")
        self.points = points if points.ndim == 2 else points.reshape(-1, 1)
        require(self.valid(), "`Finite.points` holds NaN or infinity. Give finite points.")

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def freedom(self) -> int:
        return 0

    @property
    def is_convex(self) -> bool:
        return len(self.points) == 1

    @property
    def extreme_count(self) -> int:
        return len(self.points)

    @property
    def mode_counts(self) -> tuple[int, ...]:
        return (len(self.points),)

    def valid(self) -> Numbers:
        return is_finite(self.points).all()

    def bounds(self) -> tuple[Numbers, Numbers]:
        return self.points.min(axis=0), self.points.max(axis=0)

    def project(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        return jnp.asarray(self.points)[0 if self.is_convex else self.mode(y)[0]]

    def miss(self, y: Float[Array, " m"], units: Float[Array, " m"]) -> Float[Array, ""]:
        return -nan_aware_max(-nan_aware_max(jnp.abs(y[None] - self.points) / units[None], 1))

    def pinned(self) -> tuple[bool, ...]:
        return (self.is_convex,) * self.dim

    def conic(self, y: Float[Array, " m"], pinned: Pinned = None) -> tuple[Rows, ...]:
        if not self.is_convex:
            return super().conic(y)
        offset = jnp.asarray(y) - self.points[0]
        if pinned:
            return (Rows(offset, jnp.ones(self.dim, bool), equality=True),)
        return (Rows(jnp.concatenate([offset, -offset]), jnp.ones(2 * self.dim, bool)),)

    def extreme_points(self) -> Numbers:
        return self.points

    def sample(self, count: int) -> Numbers:
        return self.points

    def mode(self, u: Float[Array, " m"]) -> Int[Array, " 1"]:
        if self.is_convex:
            return jnp.zeros(1, jnp.int32)
        squares = jnp.sum((jnp.asarray(u)[None] - self.points) ** 2, axis=1)
        return jnp.argmin(squares).astype(jnp.int32)[None]
