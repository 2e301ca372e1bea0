"""The elimination of simplex weights from a Newton system in linear time."""

from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...backend.factors import orthogonalised, unit_lower_inverse
from ...backend.lanes import apply, apply_transposed, total
from ...backend.patterns import Pattern
from ..program import QuadraticProgram
from .moments import Ownership


class Elimination(NamedTuple):
    """A QR factorisation of the centred moments in the metric of the weights' curvature `D`.

    A step is `D^(-1/2) (basis' ξ + a part that moves no moment)`. It moves the moments by `factor' ξ` and
    costs `|ξ|² / 2`. The moments' covariance tends to a singular matrix, so it is never formed or inverted.
    The basis then loses its orthogonality, and is applied as the product of its projections, which does not
    need it (Björck and Paige, 1992). `correction` holds that product in compact form.
    """

    root: Array  # (K, G, M): D^(-1/2)
    portion: Array  # (K, G, M): D^-1, normalised over each simplex
    basis: Array  # (K, r, G, M)
    factor: Array  # (K, r, r)
    #: With `basis' basis = L + S + L'`: `(I + L)^-1`, and the diagonal of `2 I - S`. None for one moment.
    correction: tuple[Array, Array] | None

    def split(self, gradient: Array) -> tuple[Array, Array]:
        """The gradient in the scaled weights, and its components along the basis."""
        scaled = self.root * (gradient - total(self.portion * gradient, -2)[..., None, :])
        # It must be computed once: `step` cancels its rounding errors only if every use sees the same ones.
        scaled = lax.optimization_barrier(scaled)
        along = total(self.basis * scaled[:, None], (2, 3))
        return scaled, along if self.correction is None else apply(self.correction[0], along)

    def step(self, scaled: Array, along: Array, coordinates: Array) -> Array:
        if self.correction is None:
            amounts = coordinates + along
        else:
            amounts = apply_transposed(self.correction[0], coordinates + self.correction[1] * along)
        step = self.root * (total(self.basis * amounts[:, :, None, None], 1) - scaled)
        # Rounding in the centring is magnified by a large root; put it back where it came from.
        return step - self.portion * total(step, -2)[..., None, :]


def eliminate(moments: Array, curvature: Array) -> Elimination:
    root = lax.rsqrt(curvature)
    compliance = root * root
    portion = compliance * (1 / total(compliance, -2))[..., None, :]
    # D^(-1/2) (F - its mean under D^-1)' = basis factor
    columns = root[:, None] * (moments - total(portion[:, None] * moments, -2)[..., None, :])
    basis, factor, overlaps, squares = orthogonalised(columns)
    correction = (unit_lower_inverse(overlaps), 2 - squares) if moments.shape[1] > 1 else None
    return Elimination(root, portion, basis, factor, correction)


class SeparateEliminations(eqx.Module):
    """An `Elimination` where each simplex has moments of its own, and so counts as a stage by itself."""

    each: Elimination
    movers: Pattern = eqx.field(static=True)

    @property
    def _ownership(self) -> Ownership:
        return cast(Ownership, Ownership.of(self.movers))

    def _by_stage(self, a: Array) -> Array:
        """From `(K G, ...)` to `(K, G, ...)`."""
        groups = self.movers.shape[1]
        return a.reshape(len(a) // groups, groups, *a.shape[1:])

    def _by_place(self, values: Array) -> Array:
        return _by_simplex(self._ownership.by_place(values))

    @property
    def portion(self) -> Array:
        return self._by_stage(self.each.portion[:, 0])

    @property
    def factor(self) -> Array:
        own = self._ownership
        rows = own.by_moment(self._by_stage(self.each.factor))
        together = own.simplex[:, None] == own.simplex[None]
        spread = together[:, None] & (np.arange(rows.shape[2])[:, None] == own.place[None])[None]
        return total(rows[:, :, :, None] * jnp.asarray(spread, rows.dtype)[None, :, :, :, None], 2)

    def split(self, gradient: Array) -> tuple[Array, Array]:
        scaled, along = self.each.split(_by_simplex(gradient)[:, None])
        return scaled, self._ownership.by_moment(self._by_stage(along))

    def step(self, scaled: Array, along: Array, coordinates: Array) -> Array:
        return self._by_stage(
            self.each.step(scaled, self._by_place(along), self._by_place(coordinates))[:, 0]
        )


def _by_simplex(a: Array) -> Array:
    return a.reshape(a.shape[0] * a.shape[1], *a.shape[2:])


def eliminate_weights(program: QuadraticProgram, curvature: Array) -> Elimination | SeparateEliminations:
    if (own := Ownership.of(program.movers)) is None:
        return eliminate(program.moments, curvature)
    tables = _by_simplex(own.tables(program.moments))
    return SeparateEliminations(
        eliminate(tables[:, :, None], _by_simplex(curvature)[:, None]), program.movers
    )
