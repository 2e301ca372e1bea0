"""The geometry of the curved factors: where a vertex may move, and how far apart two vertices are.

Everything here is written for one simplex and mapped over them, so many simplices compile like one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..analysis.roles import Role
from ..relaxation.stage import Stage
from ..relaxation.vertices import listed_points
from ..sets import factors


class Group(NamedTuple):
    """The components of one simplex, or of each along a leading axis."""

    own: Bool[Array, " m"]
    #: Its curved components, padded with `m`.
    moving: Int[Array, " d"]


class Region:
    """The control set, as the vertices of a stage see it."""

    def __init__(self, stage: Stage):
        self.set, self.controls = stage.model.controls, stage.structure.controls
        self.parts, m = factors(self.set), self.set.dim
        self.curved = np.isin(np.arange(m), self.controls.moving())
        self.groups = Group(jnp.asarray(self.controls.owned()), jnp.asarray(self.controls.moving()))
        lower, upper = jax.lax.stop_gradient(stage.model).control_bounds()
        factor = np.repeat(np.arange(len(self.parts)), [part.dim for part in self.parts])
        self._together = factor[:, None] == factor[None]
        # One width for all of a factor, which keeps its projection orthogonal.
        width = jnp.where(self._together, (upper - lower)[None], 0).max(1)
        self.width = jnp.where(width > 0, width, 1)

    def project(self, group: Group, u: Float[Array, " m"], *, listed: bool = False) -> Float[Array, " m"]:
        """Projects the curved components; with `listed`, the others go to their nearest listed point."""
        pieces = []
        for part, role, own in zip(self.parts, self.controls.roles, self.controls.components, strict=True):
            piece = u[own[0] : own[-1] + 1]
            if role is Role.CURVED:
                piece = part.project(piece)
            elif listed and role is not Role.INPUT:
                points = jnp.asarray(listed_points(part, role))
                piece = points[jnp.argmin(((points - piece[None]) ** 2).sum(1))]
            pieces.append(piece)
        return jnp.where(group.own, jnp.concatenate(pieces), 0)

    def unbound(self, group: Group, preimage: Float[Array, " m"]) -> Bool[Array, " m"]:
        """The components of convex curved factors in which nothing holds a preimage, even on the boundary."""
        convex = np.concatenate([np.full(part.dim, part.is_convex) for part in self.parts]) & self.curved
        held = self._together & (self.project(group, preimage) != preimage)[None]
        return group.own & convex & ~held.any(1)

    def shift(self, group: Group, step: Float[Array, " d"]) -> Float[Array, " m"]:
        """A step of the curved components, given in widths, as a change of the control."""
        placed = group.moving[:, None] == jnp.arange(len(self.curved))[None]
        return self.width * jnp.where(placed, step[:, None], 0).sum(0)

    def tangent_space(self, group: Group, preimage: Float[Array, " m"]) -> Float[Array, "d d"]:
        """Takes from a step, given in widths, the part that the projection would undo."""
        origin = jnp.zeros(len(group.moving), preimage.dtype)
        slopes = jax.jacfwd(lambda step: self.slid(group, preimage, step))(origin)
        return jnp.pad(slopes / self.width[:, None], ((0, 1), (0, 0)))[group.moving]

    def slid(
        self, group: Group, preimage: Float[Array, " m"], step: Float[Array, " d"]
    ) -> Float[Array, " m"]:
        """The vertex that a preimage stands for, after a step in widths."""
        moved = preimage + self.shift(group, step)
        return jnp.where(self.unbound(group, preimage), moved, self.project(group, moved, listed=True))

    def preimage_of(
        self, group: Group, u: Array, gradient: Array, reach: Array | float, least: Array | float
    ) -> Array:
        """A point outside the set that projects to `u`, on the sides that `gradient` presses `u` against.

        Through it the projection holds those bounds, and carries `u` along when they move. Bounds within
        `reach` widths count as touched, and a pressure of less than `least` per width counts as none.
        """
        pressure = jnp.where(group.own & self.curved & jnp.isfinite(gradient), gradient * self.width, 0)
        size = jnp.sqrt(jnp.where(self._together, pressure[None] ** 2, 0).sum(1))
        pushed = u - reach * self.width * jnp.where(size > least, pressure / size, 0)
        return u + 2 * (pushed - self.project(group, pushed))

    def distances(self, left: Float[Array, "A m"], right: Float[Array, "B m"]) -> Float[Array, "A B"]:
        """In widths; infinite between different discrete modes."""
        offsets = (left[:, None] - right[None]) / self.width[None, None]
        apart = ((offsets != 0) & ~self.curved[None, None]).any(2)
        apart = apart | (self._modes(left)[:, None] != self._modes(right)[None]).any(2)
        return jnp.where(apart, jnp.inf, jnp.sqrt((offsets**2).sum(2)))

    def _modes(self, points: Array) -> Array:
        modes = [
            jax.vmap(self.parts[j].mode)(points[:, self.controls.indices([j])])
            for j in self.controls.having(Role.CURVED)
        ]
        return jnp.concatenate(modes, 1)
