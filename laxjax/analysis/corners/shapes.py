"""A rounded hinge and a rounded step, as functions of the argument `t` in widths.

Far from a corner neither has any curvature, so Newton's steps would overshoot it again and again. As in the
primal-dual method of Chan, Golub and Mulet, each evaluation therefore has a second estimate of its slope, a
`dual` between -1 and 1. The further that is from the true slope, the more curvature it adds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# Within this many widths of a step, the curvature that is added fades out.
_FADING = 0.1


class Expansion(NamedTuple):
    """A function's value and two derivatives, at a point that is held."""

    value: Array
    slope: Array
    bend: Array

    def in_units(self, width: Array, height: Array | float) -> "Expansion":
        return Expansion(height * self.value, height / width * self.slope, height / width / width * self.bend)

    def at(self, z: Array) -> Array:
        """The value, with those derivatives in `z`, which is the point."""
        offset = jnp.where(jnp.isinf(z), 0, z - lax.stop_gradient(z))
        return self.value + offset * (self.slope + offset * self.bend / 2)


@jax.jit
def hinge_excess(t: Array) -> Expansion:
    """What `(t + √(t² + 1)) / 2` has over `where(t >= 0, t, 0)`. It is positive, so a floor stays one."""
    root = jnp.sqrt(t * t + 1)
    value = 0.5 / (root + jnp.abs(t))
    return Expansion(value, jnp.where(t >= 0, -value, value) / root, 0.5 / root**3)


@jax.jit
def step_excess(t: Array) -> Expansion:
    """What `(1 + t / (|t| + 1)) / 2` has over the step at zero.

    `t` times this step is convex, so a continuous `where` gains no false minimum. At zero itself there is no
    excess, since a state or a mode may rest there for good.
    """
    side, tail = jnp.sign(t), 1 / (jnp.abs(t) + 1)
    return Expansion(-side * tail / 2, (side * tail) ** 2 / 2, -side * tail**3)


class Shape(NamedTuple):
    """What the primal-dual method needs of one. Slopes are those of the rounded `|t|`."""

    #: From `t` and the dual, to the slope and the rate at which a step moves the dual.
    slopes: Callable[[Array, Array], tuple[Array, Array]]
    #: From `t`, that rate and the Lagrangian's slope in the value, to the curvature for a Newton step. A
    #: corner that repels keeps its own, since no step comes to rest on it.
    bend: Callable[[Array, Array, Array], Array]


def _hinge_slopes(t: Array, dual: Array) -> tuple[Array, Array]:
    root = jnp.sqrt(t * t + 1)
    return t / root, (1 - dual * t / root) / root


def _hinge_bend(t: Array, rate: Array, price: Array) -> Array:
    return jnp.where(price > 0, rate / 2, hinge_excess(t).bend)


def _step_slopes(t: Array, dual: Array) -> tuple[Array, Array]:
    side, tail = jnp.sign(t), 1 / (jnp.abs(t) + 1)
    return side * (1 - tail**2), 2 * tail * (1 - dual * side)


def _step_bend(t: Array, rate: Array, price: Array) -> Array:
    """In a continuous `where` the price is a multiple of `t`, and the product has the curvature `tail³`."""
    added = jnp.where(price * t > 0, rate / 2 - 1 / (jnp.abs(t) + 1) ** 3, 0)
    return step_excess(t).bend + added * t / (t * t + _FADING**2)


#: By the names of their functions.
SHAPES = {
    "hinge_excess": Shape(_hinge_slopes, _hinge_bend),
    "step_excess": Shape(_step_slopes, _step_bend),
}
