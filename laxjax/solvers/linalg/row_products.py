"""Products with a block's matrix `C`, which skip the zeros where each row bounds a single variable."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from ...backend.lanes import apply, apply_transposed, largest, total
from ..program import Block, Bounds

# With a shorter stage vector, the indexing costs more than the zeros.
_FEWEST_VARIABLES = 8


def with_bounds(block: Block) -> Block:
    """Finds the variable of each simple bound, which is the same on all stages and in all instances."""
    size = block.matrix.shape[2]
    if not block.simple_bounds or size < _FEWEST_VARIABLES:
        return block
    entries = jnp.where(jnp.isfinite(block.matrix), jnp.abs(block.matrix), 0)
    variables = largest(entries, (0, 3)).argmax(1).astype(jnp.int32)[:, None]
    selector = (variables == jnp.arange(size)[None]).astype(entries.dtype)[:, :, None]
    return dataclasses.replace(block, bounds=Bounds(variables, selector, total(block.matrix, 2)))


def _bounded(bounds: Bounds, vectors: Array) -> Array:
    return vectors.at[:, bounds.variables[:, 0]].get(mode="promise_in_bounds")


def times(block: Block, vectors: Array) -> Array:
    """`C s`."""
    if block.bounds is None:
        return apply(block.matrix, vectors)
    return block.bounds.coefficients * _bounded(block.bounds, vectors)


def magnitudes_times(block: Block, vectors: Array) -> Array:
    """`|C| s`."""
    if block.bounds is None:
        return apply(jnp.abs(block.matrix), vectors)
    return jnp.abs(block.bounds.coefficients) * _bounded(block.bounds, vectors)


def transpose_times(block: Block, multipliers: Array) -> Array:
    """`C' z`."""
    if block.bounds is None:
        return apply_transposed(block.matrix, multipliers)
    return apply_transposed(block.bounds.selector[None], block.bounds.coefficients * multipliers)


def bounds_curvature(bounds: Bounds, weight: Array) -> Array:
    """The diagonal of `C' diag(weight) C`, which has no other entries."""
    return apply_transposed(bounds.selector[None], bounds.coefficients**2 * weight)
