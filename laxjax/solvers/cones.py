"""The nonnegative orthant and the second-order cone: projections, and the algebra of a barrier method.

Arrays have shape (stages, rows, instances). `cone` is 0 for the orthant, or else the size of each cone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .lanes import join, largest, total


def _split(a: Array, cone: int) -> tuple[Array, Array]:
    a = a.reshape(a.shape[0], -1, cone, a.shape[-1])
    return a[:, :, :1], a[:, :, 1:]


def _merge(head: Array, tail: Array) -> Array:
    a = join([head, tail])
    return a.reshape(a.shape[0], -1, a.shape[-1])


def _dot(a: Array, b: Array) -> Array:
    return total(a * b, 2)[:, :, None]


def spectral(function: Callable[[Array, Array], Array], a: Array, parameter: Array, cone: int) -> Array:
    """Applies `function` to the eigenvalues of `a`. `parameter` is constant over each cone."""
    if not cone:
        return function(a, parameter)
    head, tail = _split(a, cone)
    parameter = _split(parameter, cone)[0]
    length = jnp.sqrt(_dot(tail, tail))
    upper, lower = function(head + length, parameter), function(head - length, parameter)
    return _merge((upper + lower) / 2, tail * ((upper - lower) / (2 * jnp.where(length > 0, length, 1))))


def project(a: Array, cone: int) -> Array:
    return spectral(lambda value, _: jnp.maximum(value, 0), a, a, cone)


def smooth_positive(a: Array, product: Array) -> Array:
    """The positive `s` with `s (s - a) = product`: a projection that stops short of the boundary."""
    larger = (jnp.abs(a) + jnp.sqrt(a * a + 4 * product)) / 2
    return jnp.where(a > 0, larger, product / larger)


def shared(a: Array, cone: int) -> Array:
    """The largest entry of each cone, on all of its rows."""
    if not cone:
        return a
    most = largest(a.reshape(a.shape[0], -1, cone, a.shape[-1]), 2)
    return jnp.repeat(most, cone, axis=1)


def heads(a: Array, cone: int) -> Array:
    return a[:, ::cone] if cone else a


def pairing(a: Array, b: Array, cone: int) -> Array:
    """The inner product in each cone."""
    return (
        a * b if not cone else total((a * b).reshape(a.shape[0], -1, cone, max(a.shape[-1], b.shape[-1])), 2)
    )


class Orthant(NamedTuple):
    """Linearised complementarity, `z ds + s dz = target - product - s z`.

    With `ds = mismatch + change`, `dz = affine_force(mismatch) + shift(target, product) - weigh(change)`.
    `give` lets the rows yield by that much per unit of `dz`, which bounds the weights.
    """

    slack: Array
    dual: Array
    give: Array
    inverse: Array
    weight: Array

    def weigh(self, change: Array) -> Array:
        return self.weight * change

    def penalties(self, matrix: Array) -> list[tuple[Array, Array]]:
        return [(matrix, self.weight)]

    def affine_force(self, mismatch: Array) -> Array:
        return -self.weight * (self.slack + mismatch)

    def product(self, slack_step: Array, dual_step: Array) -> Array:
        return slack_step * dual_step

    def shift(self, target: Array, product: Array) -> Array:
        return (target[None, None] - product) * self.inverse

    def pace(self, slack_step: Array, dual_step: Array) -> Array:
        """The reciprocal of the longest step that stays in each cone."""
        return -jnp.minimum(slack_step / self.slack, dual_step / self.dual)


class Lorentz(NamedTuple):
    """As `Orthant`, in the scaling `W` of Nesterov and Todd, for which `W z = W^-1 s`."""

    head: Array
    tail: Array
    size: Array
    scaled: Array
    give: Array

    @property
    def cone(self) -> int:
        return self.tail.shape[2] + 1

    def scale(self, a: Array, inverse: bool) -> Array:
        head, tail = _split(a, self.cone)
        axis, size = (-self.tail, 1 / self.size) if inverse else (self.tail, self.size)
        along = _dot(axis, tail)
        return _merge(
            size * (self.head * head + along), size * (tail + axis * (head + along / (1 + self.head)))
        )

    def weigh(self, change: Array) -> Array:
        return self.scale(self.scale(change, True), True)

    def penalties(self, matrix: Array) -> list[tuple[Array, Array]]:
        weight = 1 / self.size**2
        rows = matrix.reshape(matrix.shape[0], -1, self.cone, *matrix.shape[2:])
        normal = total(rows * join([self.head, -self.tail])[:, :, :, None], 2)
        return [(matrix, _merge(-weight, weight * jnp.ones_like(self.tail))), (normal, 2 * weight[:, :, 0])]

    def affine_force(self, mismatch: Array) -> Array:
        return -self.scale(self.scaled + self.scale(mismatch, True), True)

    def product(self, slack_step: Array, dual_step: Array) -> Array:
        """The Jordan product of the scaled steps, whose first entry is their inner product."""
        a = _split(self.scale(slack_step, True), self.cone)
        b = _split(self.scale(dual_step, False), self.cone)
        return _merge(a[0] * b[0] + _dot(a[1], b[1]), a[0] * b[1] + b[0] * a[1])

    def shift(self, target: Array, product: Array) -> Array:
        (head, tail), (first, rest) = _split(self.scaled, self.cone), _split(-product, self.cone)
        quotient = (head * (target[None, None, None] + first) - _dot(tail, rest)) / _determinant(head, tail)
        return self.scale(_merge(quotient, (rest - quotient * tail) / head), True)

    def pace(self, slack_step: Array, dual_step: Array) -> Array:
        head, tail = _split(self.scaled, self.cone)
        inverse = 1 / jnp.sqrt(_determinant(head, tail))
        head, tail = head * inverse, tail * inverse

        def of(step: Array) -> Array:
            first, rest = _split(step, self.cone)
            along = head * first - _dot(tail, rest)
            across = rest - tail * ((along + first) / (1 + head))
            return (jnp.sqrt(_dot(across, across)) - along) * inverse

        return jnp.maximum(of(self.scale(slack_step, True)), of(self.scale(dual_step, False)))


def _determinant(head: Array, tail: Array) -> Array:
    length = jnp.sqrt(_dot(tail, tail))
    return jnp.maximum(head - length, jnp.finfo(head.dtype).eps * head) * (head + length)


def linearise(slack: Array, dual: Array, give: Array, cone: int) -> Orthant | Lorentz:
    if not cone:
        inverse = 1 / (slack + give * dual)
        return Orthant(slack, dual, give, inverse, dual * inverse)
    s, z = _split(slack, cone), _split(dual, cone)
    s_size, z_size = jnp.sqrt(_determinant(*s)), jnp.sqrt(_determinant(*z))
    s, z = (s[0] / s_size, s[1] / s_size), (z[0] / z_size, z[1] / z_size)
    mean = jnp.sqrt(jnp.maximum(1 + s[0] * z[0] + _dot(s[1], z[1]), 2) / 2)
    scaled_tail = ((mean + z[0]) * s[1] + (mean + s[0]) * z[1]) / (s[0] + z[0] + 2 * mean)
    size = jnp.sqrt(s_size * z_size)
    return Lorentz(
        (s[0] + z[0]) / (2 * mean),
        (s[1] - z[1]) / (2 * mean),
        jnp.sqrt(s_size / z_size),
        _merge(size * mean, size * scaled_tail),
        jnp.zeros((1, 1, 1), slack.dtype),
    )
