"""Whether single precision holds the rows finely enough for the value to mean anything."""

import jax.numpy as jnp
from jaxtyping import Array

from ...backend.fusion import kernel
from ...backend.lanes import grand_total, peak
from .. import cones
from ..program import QuadraticProgram
from ..records import Result
from ..scales import Scales, row_sizes
from .optimality import row_values, stage_vectors
from .stopping import Errors

# Rounding may move the value by this share of itself, or near zero by this share of the cost's scale.
_OF_VALUE = 1e-2
_OF_SCALE = 1e-5
# A row whose rounding is this share of all that the inputs can do to it cannot tell when it binds.
_OF_RANGE = 0.05


def is_spoilt(change: Array, errors: Errors) -> Array:
    """Whether rounding that moves the value by `change` makes it useless."""
    return change > _OF_VALUE * jnp.abs(errors.value) + _OF_SCALE * errors.scale


@kernel
def rows_too_coarse(program: QuadraticProgram, scales: Scales, result: Result) -> Array:
    rows = row_values(program, *stage_vectors(program, result.point))
    sizes = row_sizes(program, scales.running, scales.terminal)
    effects, blind = [], []
    for block, values, size, dual in zip(program.blocks, rows, sizes, result.point.multipliers, strict=True):
        assert block.room is not None
        effects.append(jnp.abs(dual) * block.room)
        near = cones.violation(values - 2 * block.room, block.cone) > 0
        blind.append((near & (size > 0) & (block.room > _OF_RANGE * size)).astype(size.dtype))
    return is_spoilt(grand_total(*effects), result.errors) | (peak(*blind) > 0)
