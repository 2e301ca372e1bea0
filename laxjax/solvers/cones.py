"""The cones that rows lie in: their projections, and what is shared within each.

Arrays have shape (stages, rows, instances).
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from ..backend.lanes import join, largest, total
from .program import ZERO, ConeType


def split(a: Array, size: int) -> tuple[Array, Array]:
    """The head and the tail of each second-order cone, along a new third axis."""
    a = a.reshape(a.shape[0], -1, size, a.shape[-1])
    return a[:, :, :1], a[:, :, 1:]


def merge(head: Array, tail: Array) -> Array:
    a = join([head, tail])
    return a.reshape(a.shape[0], -1, a.shape[-1])


def dot(a: Array, b: Array) -> Array:
    """The inner product of two tails."""
    return total(a * b, 2)[:, :, None]


def spectral(function: Callable[[Array, Array], Array], a: Array, parameter: Array, cone: ConeType) -> Array:
    """Applies `function` to the eigenvalues of `a`. `parameter` is constant over each cone."""
    if not cone.is_second_order:
        return function(a, parameter)
    # (h, t) = Σ± (h ± |t|) (1, ±t / |t|) / 2
    head, tail = split(a, cone.size)
    parameter = split(parameter, cone.size)[0]
    length = jnp.sqrt(dot(tail, tail))
    upper, lower = function(head + length, parameter), function(head - length, parameter)
    return merge((upper + lower) / 2, tail * ((upper - lower) / (2 * jnp.where(length > 0, length, 1))))


def project_multipliers(a: Array, cone: ConeType) -> Array:
    """Onto the dual cone. That of an equality is the whole line, and the others are their own."""
    return a if cone == ZERO else spectral(lambda value, _: jnp.maximum(value, 0), a, a, cone)


def project(a: Array, cone: ConeType) -> Array:
    return jnp.zeros_like(a) if cone == ZERO else project_multipliers(a, cone)


def violation(a: Array, cone: ConeType) -> Array:
    """How far each row is from its projection. By Moreau's theorem, `project(a) - a` is that of `-a`."""
    return jnp.abs(project_multipliers(-a, cone))


def shared(a: Array, cone: ConeType) -> Array:
    """The largest entry of each cone, on all of its rows."""
    if not cone.is_second_order:
        return a
    most = largest(a.reshape(a.shape[0], -1, cone.size, a.shape[-1]), 2)
    return jnp.repeat(most, cone.size, axis=1)


def heads(a: Array, cone: ConeType) -> Array:
    return a[:, :: cone.size] if cone.is_second_order else a


def pairing(a: Array, b: Array, cone: ConeType) -> Array:
    """The inner product in each cone."""
    if not cone.is_second_order:
        return a * b
    return total((a * b).reshape(a.shape[0], -1, cone.size, max(a.shape[-1], b.shape[-1])), 2)
