"""What every set provides."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backend.arrays import Numbers, is_finite, safe_norm


class Rows(eqx.Module):
    """A block of conic conditions, affine in the point tested.

    An orthant block asks for `values >= 0` where `on`, a block of equalities for `values == 0`, and a
    second-order block for `values[0] >= |values[1:]|`. Rows that are off have value zero.
    """

    values: Float[Array, " rows"]
    on: Bool[Array, " rows"]
    second_order: bool = eqx.field(static=True, default=False)
    equality: bool = eqx.field(static=True, default=False)
    #: Whether the second half of the rows bounds from above what the first half bounds from below.
    two_sided: bool = eqx.field(static=True, default=False)


#: For each component, whether the set is known to allow it just one value. None if none is.
Pinned = tuple[bool, ...] | None


class Set(eqx.Module):
    """A closed set of vectors. Shapes are static; the numbers may be traced."""

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The length of the set's vectors."""

    @property
    def freedom(self) -> int:
        """The number of continuous degrees of freedom: zero for a discrete set."""
        return self.dim

    @property
    def is_convex(self) -> bool:
        return True

    @property
    def extreme_count(self) -> int | None:
        """The length of `extreme_points()`, without building that list."""
        return None

    @property
    def mode_counts(self) -> tuple[int, ...]:
        """How many values each entry of `mode` can take."""
        return ()

    @abc.abstractmethod
    def valid(self) -> Numbers:
        """Whether the numbers describe a set: no NaN, ordered bounds, no negative radius."""

    @abc.abstractmethod
    def bounds(self) -> tuple[Numbers, Numbers]:
        """The lower and upper corners of a bounding box."""

    def compact(self) -> Numbers:
        """Whether the set is bounded and not empty, as a control set must be."""
        lower, upper = self.bounds()
        return is_finite(lower).all() & is_finite(upper).all()

    @abc.abstractmethod
    def project(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        """The point of the set nearest to `y`."""

    def distance(self, y: Float[Array, " m"]) -> Float[Array, ""]:
        y = jnp.asarray(y)
        return safe_norm(y - self.project(y))

    def miss(self, y: Float[Array, " m"], units: Float[Array, " m"]) -> Float[Array, ""]:
        """How far outside `y` lies: by how many of its own `units` each component must move, at most.

        For a convex set, the tangent at `y` is a lower bound. Here it measures from a supporting plane.
        """
        offset = y - lax.stop_gradient(self.project(y))
        largest = jnp.abs(offset).max()
        normal = lax.stop_gradient(jnp.where(largest == 0, 1, offset) / jnp.where(largest == 0, 1, largest))
        return jnp.where(largest == 0, 0, (normal * offset).sum() / (jnp.abs(normal) * units).sum())

    def pinned(self) -> tuple[bool, ...]:
        """The components that have one allowed value, as far as concrete numbers show."""
        return (False,) * self.dim

    def conic(self, y: Float[Array, " m"], pinned: Pinned = None) -> tuple[Rows, ...]:
        """The conditions under which `y` lies in this convex set, with equalities where it is `pinned`."""
        raise ValueError(f"This {type(self).__name__} is not convex. Use a Box, Ball, Polytope or Cone.")

    def extreme_points(self) -> Numbers | None:
        """Points `(M, m)` of the set with the same convex hull, or None if no finite list has it."""
        return None

    @abc.abstractmethod
    def sample(self, count: int) -> Numbers:
        """About `count` well-spread points `(M, m)` of the set, every discrete one among them."""

    def mode(self, u: Float[Array, " m"]) -> Int[Array, " discrete"]:
        """Which choice `u` makes in each discrete factor."""
        return jnp.zeros(0, jnp.int32)
