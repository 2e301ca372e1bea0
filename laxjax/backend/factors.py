"""Factorisations of small matrices, with the instances on the last axis."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .lanes import diagonal, identity, sweep, total, transpose, widen

#: Cancellation leaves errors of a few ulps of a matrix's diagonal. This much damping keeps them positive.
ULPS = 4


def inverse_factor(matrix: Array) -> tuple[Array, Array]:
    """The inverse of the Cholesky factor, and the smallest pivot relative to its diagonal entry."""
    size = matrix.shape[0]
    precision = jnp.finfo(matrix.dtype)
    scale = jnp.abs(diagonal(matrix)) + precision.tiny**0.5
    order = jnp.arange(size)[:, None, None]

    def pivot(j: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, inverse, least = state
        root = lax.rsqrt(jnp.maximum(jnp.abs(rest[j, j]), ULPS * precision.eps * scale[j]))[None, None]
        row, unit = rest[j][None] * root, inverse[j][None] * root
        column = jnp.where(order > j, transpose(row), 0)
        least = jnp.minimum(least, rest[j, j] / scale[j])
        return rest - column * row, jnp.where(order == j, unit, inverse - column * unit), least

    start = (matrix, widen(identity(size, matrix.dtype), matrix.shape[-1]), jnp.ones_like(matrix[0, 0]))
    return sweep(size, pivot, start)[1:]


def orthogonalised(columns: Array) -> tuple[Array, Array]:
    """Modified Gram-Schmidt on each stage's `r` columns, of two axes each: the basis and the factor."""
    steps, rank = columns.shape[:2]
    precision = jnp.finfo(columns.dtype)
    # A column that the earlier ones already span is rounding noise: it fades out instead of being normalised.
    noise = float(precision.eps) ** 1.5 * total(columns * columns, (2, 3)) + precision.tiny
    order = jnp.arange(rank)[None, :, None]

    def orthogonalise(j: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, factor = state
        products = total(columns[:, j][:, None] * columns, (2, 3))
        inverse = lax.rsqrt(products[:, j] + noise[:, j])[:, None]
        row = jnp.where(order >= j, products * inverse, 0)
        unit = columns[:, j][:, None] * inverse[:, :, None, None]
        current = (order == j)[:, :, None]
        columns = jnp.where(current[..., None], unit, columns - unit * row[:, :, None, None])
        return columns, jnp.where(current, row[:, None], factor)

    empty = jnp.zeros((steps, rank, rank, columns.shape[-1]), columns.dtype)
    return sweep(rank, orthogonalise, (columns, empty))
