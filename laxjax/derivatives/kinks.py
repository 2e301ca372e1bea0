"""Vertices that rest on a kink of the Hamiltonian, such as `|u - c|`, and follow it when it moves."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..columns.descent import spectrum

#: A function of a step of the curved components, in widths.
Landscape = Callable[[Array], Array]

#: Each chord step back onto a kink makes one more order exact, and the optimality conditions use up one.
HIGHEST_ORDER = 2


class Kinks(NamedTuple):
    #: The projector onto the directions that cross a kink; zero where there is none.
    across: Float[Array, "d d"]
    #: The offset at the solution, and the pseudo-inverse of its Jacobian.
    offset: Float[Array, " d"]
    inverse: Float[Array, "d d"]


def _offset(landscape: Landscape, step: Array) -> Array:
    """Along each axis, the distance from a nearby kink times the jump in slope. Smooth terms cancel."""
    width = float(jnp.finfo(step.dtype).eps) ** (1 / 3)
    probes = jnp.kron(
        jnp.array([[1], [-1], [2], [-2]], step.dtype), width * jnp.eye(len(step), dtype=step.dtype)
    )
    right, left, far_right, far_left = jax.vmap(landscape)(step[None] + probes).reshape(4, -1)
    return 2 * (right - left) - (far_right - far_left)


def find_kinks(landscape: Landscape, origin: Array, unit: Array) -> Kinks:
    """The kinks at `origin` of a landscape whose values range over about `unit`."""
    found = jax.jacfwd(lambda step: (_offset(landscape, step),) * 2, has_aux=True)(origin)
    jump, offset = (jnp.nan_to_num(a / unit) for a in found)
    squares, axes = spectrum(jump.T @ jump)
    sharp = squares > 100 * jnp.finfo(origin.dtype).eps * jnp.maximum(squares.max(), 1)
    axes = jnp.where(sharp[None], axes, 0)
    inverse = (axes / jnp.where(sharp, squares, 1)[None]) @ axes.T @ jump.T
    return Kinks(axes @ axes.T, offset * unit, inverse / unit)


def along_kinks(landscape: Landscape, kinks: Kinks, step: Array) -> Array:
    """The step nearest to `step` that stays on the kinks."""

    def restore(step: Array, _: None) -> tuple[Array, None]:
        miss = jnp.where(kinks.across.any(), _offset(landscape, step) - kinks.offset, 0)
        return step - kinks.inverse @ miss, None

    return lax.scan(restore, step - kinks.across @ step, length=HIGHEST_ORDER + 1)[0]
