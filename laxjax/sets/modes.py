"""The discrete modes of a set, numbered from zero."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .base import Set
from .box import Box
from .composite import Product, Union
from .finite import Finite


def mode_count(part: Set) -> int:
    return math.prod(part.mode_counts)


@jax.jit
def mode_number(part: Set, u: Float[Array, " m"]) -> Int[Array, ""]:
    """The mode of the point nearest to `u`. The last factor of a product counts fastest."""
    counts = part.mode_counts
    strides = np.array([math.prod(counts[i + 1 :]) for i in range(len(counts))], np.int32)
    return (part.mode(u) * strides).sum(dtype=jnp.int32)


def digit(number: Array, stride: Any, count: Any) -> Array:
    """`number // stride % count`, in the two operations that it takes where nothing is negative."""
    stride, count = (np.asarray(own, number.dtype) for own in (stride, count))
    return lax.rem(lax.div(number, stride), count)


def project_in_mode(part: Set, y: Float[Array, " m"], mode: Int[Array, ""]) -> Float[Array, " m"]:
    if mode_count(part) == 1:
        return part.project(y)
    if isinstance(part, Union):
        starts = np.cumsum([0, *map(mode_count, part.sets)])[:-1].astype(np.int32)
        points = [
            project_in_mode(member, y, jnp.clip(mode - start, 0, mode_count(member) - 1))
            for member, start in zip(part.sets, starts, strict=True)
        ]
        return jnp.stack(points)[(mode >= starts).sum() - 1]
    if isinstance(part, Product):
        pieces, stride = [], mode_count(part)
        for member in part.sets:
            stride //= mode_count(member)
            pieces.append(project_in_mode(member, y[: member.dim], digit(mode, stride, mode_count(member))))
            y = y[member.dim :]
        return jnp.concatenate(pieces)
    return jnp.asarray(part.extreme_points())[mode]


@jax.jit
def in_every_mode(part: Set, y: Float[Array, " m"]) -> Float[Array, "modes m"]:
    """The point of each mode that is nearest to `y`."""
    modes = jnp.arange(mode_count(part), dtype=jnp.int32)
    return jax.vmap(lambda mode: project_in_mode(part, jnp.asarray(y), mode))(modes)


def discrete_components(part: Set) -> np.ndarray:
    """Whether each component has a single value in every mode."""
    if isinstance(part, Union):
        return np.all([discrete_components(member) for member in part.sets], axis=0)
    if isinstance(part, Product):
        return np.concatenate([discrete_components(member) for member in part.sets])
    return np.full(part.dim, part.freedom == 0)


def is_made_of_boxes(part: Set) -> bool:
    """Whether every mode is a box or a point."""
    if isinstance(part, Union | Product):
        return all(map(is_made_of_boxes, part.sets))
    return isinstance(part, Finite) or (isinstance(part, Box) and part.points is None)
