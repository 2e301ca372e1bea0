"""Keeps the rounding of a row from making a program infeasible."""

import jax.numpy as jnp
from jaxtyping import Array

from .program import NONNEGATIVE, ZERO, ConeType, Row, having

# A row is widened by this many rounding units of the terms in it.
_ROOM = 2
# Terms that cancel inside the user's function are not seen, so a miss of this share of the rest is forgiven.
_FORGIVEN = 1e-14


def widened(offset: Array, terms: Array, cone: ConeType, kinds: tuple[Row, ...]) -> tuple[Array, Array]:
    """Rows that are sums of such `terms`, widened by their rounding error; and by how much.

    So a point on the boundary counts as inside. An epigraph variable can meet any row that it is in, where
    room would only lower the cost.
    """
    terms = jnp.where(having(kinds, Row.EPIGRAPH)[None], 0, terms)
    if cone.is_second_order:
        whole = terms.reshape(len(terms), -1, cone.size).sum(2, keepdims=True)
        terms = jnp.pad(whole, ((0, 0), (0, 0), (0, cone.size - 1))).reshape(offset.shape)
    room = _ROOM * jnp.finfo(offset.dtype).eps * terms
    if cone == ZERO:
        offset = jnp.where(jnp.abs(offset) <= room + _FORGIVEN * terms, 0, offset)
    else:
        offset = offset + room
    if cone == NONNEGATIVE:
        offset = jnp.where(offset > -_FORGIVEN * terms, jnp.maximum(offset, 0), offset)
    return offset, room
