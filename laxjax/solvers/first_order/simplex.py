"""Projection of the weights onto their simplices."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...backend.lanes import anywhere, largest, peak, total


def project_simplex(point: Array) -> Array:
    """Michelot's method, which needs no sort: the threshold rises until its support stops shrinking."""
    point = point - largest(point, -2)[..., None, :]

    def raise_threshold(state: tuple[Array, Array]) -> tuple[Array, Array]:
        threshold, _ = state
        above = point > threshold[..., None, :]
        raised = (total(jnp.where(above, point, 0), -2) - 1) / total(above.astype(point.dtype), -2)
        return jnp.maximum(raised, threshold), anywhere(peak(raised - threshold) > 0)

    start = jnp.full((*point.shape[:-2], point.shape[-1]), -1, point.dtype)
    threshold, _ = lax.while_loop(lambda state: state[1], raise_threshold, (start, jnp.array(True)))
    return jnp.maximum(point - threshold[..., None, :], 0)
