"""The complementarity condition of each cone, linearised for a step of the interior-point method.

With the rows' `change` along the step and their present `mismatch` with the slacks `s`, every cone gives

    ds = mismatch + change + regularisation dz
    dz = predictor(mismatch) + corrector(target, product) - weigh(change)

The dual regularisation lets the rows yield a little as their multipliers `z` move, which bounds the weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...backend.lanes import join, total
from ..cones import dot, merge, split
from ..program import NONNEGATIVE, ZERO, ConeType


def smooth_positive(a: Array, product: Array) -> Array:
    """The positive `s` with `s (s - a) = product`: a projection that stops short of the boundary."""
    larger = (jnp.abs(a) + jnp.sqrt(a * a + 4 * product)) / 2
    return jnp.where(a > 0, larger, product / larger)


class Equality(NamedTuple):
    """`s = 0`, so the step is that of the method of multipliers."""

    regularisation: Array
    weight: Array

    def weigh(self, change: Array) -> Array:
        return self.weight * change

    def penalties(self, matrix: Array) -> list[tuple[Array, Array]]:
        return [(matrix, self.weight)]

    def predictor(self, mismatch: Array) -> Array:
        return -self.weight * mismatch

    def product(self, slack_step: Array, dual_step: Array) -> Array:
        return jnp.zeros_like(slack_step)

    def corrector(self, target: Array, product: Array) -> Array:
        return product

    def inverse_step(self, slack_step: Array, dual_step: Array) -> Array:
        return jnp.zeros_like(slack_step)


class Orthant(NamedTuple):
    """`z ds + s dz = target - product - s z`."""

    slack: Array
    dual: Array
    regularisation: Array
    inverse: Array
    weight: Array

    def weigh(self, change: Array) -> Array:
        return self.weight * change

    def penalties(self, matrix: Array) -> list[tuple[Array, Array]]:
        """Pairs `(C, d)` whose `C' diag(d) C` add up to the rows' term in the Hessian."""
        return [(matrix, self.weight)]

    def predictor(self, mismatch: Array) -> Array:
        return -self.weight * (self.slack + mismatch)

    def product(self, slack_step: Array, dual_step: Array) -> Array:
        return slack_step * dual_step

    def corrector(self, target: Array, product: Array) -> Array:
        return (target[None, None] - product) * self.inverse

    def inverse_step(self, slack_step: Array, dual_step: Array) -> Array:
        """The reciprocal of the longest step that stays in each cone."""
        return -jnp.minimum(slack_step / self.slack, dual_step / self.dual)


class Lorentz(NamedTuple):
    """As `Orthant`, in the scaling `W` of Nesterov and Todd, for which `W z = W^-1 s = scaled`."""

    head: Array
    tail: Array
    size: Array
    scaled: Array
    regularisation: Array

    @property
    def dimension(self) -> int:
        return self.tail.shape[2] + 1

    def scale(self, a: Array, inverse: bool) -> Array:
        # W = size [[head, tail'], [tail, I + tail tail' / (1 + head)]]
        head, tail = split(a, self.dimension)
        axis, size = (-self.tail, 1 / self.size) if inverse else (self.tail, self.size)
        along = dot(axis, tail)
        return merge(
            size * (self.head * head + along), size * (tail + axis * (head + along / (1 + self.head)))
        )

    def weigh(self, change: Array) -> Array:
        return self.scale(self.scale(change, True), True)

    def penalties(self, matrix: Array) -> list[tuple[Array, Array]]:
        # W^-2 = (2 v v' - diag(1, -1, ..., -1)) / size², with v = (head, -tail)
        weight = 1 / self.size**2
        rows = matrix.reshape(matrix.shape[0], -1, self.dimension, *matrix.shape[2:])
        normal = total(rows * join([self.head, -self.tail])[:, :, :, None], 2)
        return [(matrix, merge(-weight, weight * jnp.ones_like(self.tail))), (normal, 2 * weight[:, :, 0])]

    def predictor(self, mismatch: Array) -> Array:
        return -self.scale(self.scaled + self.scale(mismatch, True), True)

    def product(self, slack_step: Array, dual_step: Array) -> Array:
        """The Jordan product of the scaled steps, whose first entry is their inner product."""
        a = split(self.scale(slack_step, True), self.dimension)
        b = split(self.scale(dual_step, False), self.dimension)
        return merge(a[0] * b[0] + dot(a[1], b[1]), a[0] * b[1] + b[0] * a[1])

    def corrector(self, target: Array, product: Array) -> Array:
        # W^-1 q, where scaled ∘ q = target e - product
        head, tail = split(self.scaled, self.dimension)
        first, rest = split(-product, self.dimension)
        quotient = (head * (target[None, None, None] + first) - dot(tail, rest)) / _determinant(head, tail)
        return self.scale(merge(quotient, (rest - quotient * tail) / head), True)

    def inverse_step(self, slack_step: Array, dual_step: Array) -> Array:
        head, tail = split(self.scaled, self.dimension)
        inverse = 1 / jnp.sqrt(_determinant(head, tail))
        head, tail = head * inverse, tail * inverse

        def of(step: Array) -> Array:
            first, rest = split(step, self.dimension)
            along = head * first - dot(tail, rest)
            across = rest - tail * ((along + first) / (1 + head))
            return (jnp.sqrt(dot(across, across)) - along) * inverse

        return jnp.maximum(of(self.scale(slack_step, True)), of(self.scale(dual_step, False)))


Linearised = Equality | Orthant | Lorentz


def _determinant(head: Array, tail: Array) -> Array:
    length = jnp.sqrt(dot(tail, tail))
    return jnp.maximum(head - length, jnp.finfo(head.dtype).eps * head) * (head + length)


def linearise(slack: Array, dual: Array, regularisation: Array, cone: ConeType) -> Linearised:
    if cone == ZERO:
        return Equality(regularisation, 1 / regularisation)
    if cone == NONNEGATIVE:
        inverse = 1 / (slack + regularisation * dual)
        return Orthant(slack, dual, regularisation, inverse, dual * inverse)
    s, z = split(slack, cone.size), split(dual, cone.size)
    s_size, z_size = jnp.sqrt(_determinant(*s)), jnp.sqrt(_determinant(*z))
    s, z = (s[0] / s_size, s[1] / s_size), (z[0] / z_size, z[1] / z_size)
    mean = jnp.sqrt(jnp.maximum(1 + s[0] * z[0] + dot(s[1], z[1]), 2) / 2)
    scaled_tail = ((mean + z[0]) * s[1] + (mean + s[0]) * z[1]) / (s[0] + z[0] + 2 * mean)
    size = jnp.sqrt(s_size * z_size)
    return Lorentz(
        (s[0] + z[0]) / (2 * mean),
        (s[1] - z[1]) / (2 * mean),
        jnp.sqrt(s_size / z_size),
        merge(size * mean, size * scaled_tail),
        jnp.zeros((1, 1, 1), slack.dtype),
    )
