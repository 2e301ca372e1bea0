"""The filter of Wächter and Biegler: a trial must lower the infeasibility or the barrier objective."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

# The filter forgets all but this many entries.
_ENTRIES = 24
# No trial may be this many times as infeasible as the filter's first iterate, or as the second number.
_CEILING, _LEAST_CEILING = 10, 0.01
# The shares of the infeasibility and of the predicted fall that count as progress.
_MARGIN = 1e-5
_ARMIJO = 1e-4
# Below this infeasibility, a step that promises enough for the objective is judged by the objective alone.
# The powers are IPOPT's.
_NEARLY_FEASIBLE = 1e-4
_SLOPE_POWER, _INFEASIBILITY_POWER = 2.3, 1.1


class FilterPoint(NamedTuple):
    infeasibility: Array
    #: In the barrier problem's unit of cost.
    objective: Array

    @property
    def to_beat(self) -> Float[Array, " 2"]:
        return jnp.stack(self) - _MARGIN * self.infeasibility


class Filter(NamedTuple):
    #: The figures of earlier iterates, the latest first. A trial must beat each in one of them.
    entries: Float[Array, "entries 2"]
    ceiling: Array

    @staticmethod
    def empty(infeasibility: Array) -> "Filter":
        entries = jnp.full((_ENTRIES, 2), jnp.inf, infeasibility.dtype)
        return Filter(entries, _CEILING * jnp.maximum(infeasibility, _LEAST_CEILING))

    def cleared(self) -> "Filter":
        return self._replace(entries=jnp.full_like(self.entries, jnp.inf))

    def with_entry(self, figures: FilterPoint) -> "Filter":
        return self._replace(entries=jnp.concatenate([figures.to_beat[None], self.entries[:-1]]))


class AcceptanceTest(NamedTuple):
    """What a trial is compared with."""

    filter: Filter
    present: FilterPoint
    #: The objective's derivative along the direction, and the rounding errors of the two figures.
    slope: Array
    noise: FilterPoint

    def is_descent(self, length: Array) -> Array:
        missed = self.present.infeasibility
        promised = length * jnp.maximum(-self.slope, 0) ** _SLOPE_POWER > missed**_INFEASIBILITY_POWER
        return (promised & (missed <= _NEARLY_FEASIBLE)) | (missed <= self.noise.infeasibility)

    def accepts(self, trial: FilterPoint, length: Array) -> Array:
        figures = jnp.stack(trial) - jnp.stack(self.noise)
        falls = figures[1] <= self.present.objective + _ARMIJO * length * self.slope
        progresses = jnp.where(self.is_descent(length), falls, (figures <= self.present.to_beat).any())
        passes = (figures[None] <= self.filter.entries).any(1).all() & (figures[0] <= self.filter.ceiling)
        return progresses & passes & jnp.isfinite(figures).all()
