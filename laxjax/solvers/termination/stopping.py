"""The stopping rule that every solver shares."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

# A gap below this fraction of the cost scale counts as zero.
_NOTHING = 1e-20
# The scale can be far too large, so this fraction of it is a floor only once a solver can do no better.
_SETTLED_FLOOR = 1e-12
# Terms that cancel in the value leave this fraction of their size as noise.
_CANCELLATION = 1e-11
# Constraints hold this many times more tightly than the value, so that their misses cannot buy much of it.
_TIGHTER = 50


class Errors(NamedTuple):
    """How far a point is from optimal. `primal` and `dual` are relative, `gap` is in units of cost."""

    value: Array
    primal: Array
    dual: Array
    gap: Array
    #: The size of the terms that cancel in the value, and the program's scale of cost.
    turnover: Array
    scale: Array

    @staticmethod
    def unknown(like: Array) -> "Errors":
        return Errors(*[jnp.full_like(like, jnp.nan)] * len(Errors._fields))

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value + self.gap + self.scale)

    def within(self, tol: Array, settled: Array | bool) -> Array:
        """Whether the value is good to `tol`, relative, or as near to zero as the precision can tell."""
        eps = float(jnp.finfo(self.value.dtype).eps)
        floor = jnp.where(settled, max(eps**1.3, _SETTLED_FLOOR), _NOTHING) * self.scale
        return self._meets(tol / 2, max(8 * eps, _CANCELLATION) * self.turnover + floor)

    def settled_since(self, before: "Errors") -> Array:
        """Whether an iteration has stopped improving the gap, and hardly moves the value."""
        return (self.gap > 0.5 * before.gap) & (jnp.abs(self.value - before.value) <= 1e-3 * self.gap)

    def polished(self, tol: Array) -> Array:
        """The tighter aim of a Newton method, for which two more digits cost about one step."""
        return self._meets(tol / 100, self._rounding)

    def resuming_gap(self, tol: Array) -> Array:
        """The gap for a warm start: most of its own, more for its infeasibility, and never quite zero.

        The shares were tuned on closed loops of `gear` and `masses`.
        """
        return 0.6 * self.gap + self.scale * (0.005 * jnp.minimum(self.primal, 1) ** 2 + 1e-3 * tol**1.5)

    def aim(self, tol: Array) -> Array:
        """The gap that counts as polished."""
        return tol / 100 * jnp.abs(self.value) + self._rounding

    @property
    def _rounding(self) -> Array:
        eps = float(jnp.finfo(self.value.dtype).eps)
        return max(4 * eps, _CANCELLATION / 10) * self.turnover + _NOTHING * self.scale

    def _meets(self, tol: Array, floor: Array) -> Array:
        feasible = self.primal <= jnp.maximum(tol / _TIGHTER, 20 * jnp.finfo(self.value.dtype).eps)
        return feasible & (self.gap <= tol * jnp.abs(self.value) + floor) & self.finite
