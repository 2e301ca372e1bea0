"""What the members' total costs, as the search for plans sees it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis.graphs.tracing import Traced, trace
from ..backend.arrays import Numbers, namespace
from ..backend.staging import quickly_compiled
from ..problem.terms import Cost
from .members import Profile
from .sharding import double_precision

#: Something for the lower limits, and something for the upper ones.
BySide = Float[Numbers, "2 K r"]


class Market(NamedTuple):
    """The shared cost, the augmented Lagrangian of the limits, and fines for passing them.

    It is in double precision where that is to be had, since one member may be a small part of the total.
    """

    cost: Traced
    times: Float[Numbers, " K"]
    limits: BySide
    multipliers: BySide
    penalty: Float[Numbers, " r"]
    #: For each unit beyond a limit. Unlike the square, they make even a slight excess worth removing.
    fines: BySide

    @staticmethod
    def of(
        cost: Cost | None, times: Numbers, limits: tuple[Numbers, Numbers], penalty: np.ndarray
    ) -> "Market":
        sides = np.stack(limits).astype(float)
        with double_precision():
            dtype = jnp.result_type(float)
            examples = (jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct(penalty.shape, dtype))
            traced = trace(
                lambda t, total: jnp.asarray(0.0 if cost is None else cost(t, total), dtype), *examples
            )
        nothing = np.zeros_like(sides)
        return Market(traced, np.asarray(times[:-1], float), sides, nothing, penalty, nothing)

    def beyond(self, total: Numbers) -> BySide:
        return namespace(total, self.limits).stack([self.limits[0] - total, total - self.limits[1]])

    def next_multipliers(self, total: Numbers) -> BySide:
        return (self.multipliers + self.penalty[None, None] * self.beyond(total)).clip(0)

    def shared_costs(self, total: Profile) -> Float[Array, " K"]:
        return jax.vmap(self.cost)(self.times, total)

    def charges(self, total: Profile) -> Float[Array, " K"]:
        squares = self.next_multipliers(total) ** 2 / (2 * self.penalty[None, None])
        return self.shared_costs(total) + (squares + self.fines * self.beyond(total).clip(0)).sum((0, 2))

    def secants(self, total: Profile, least: Profile, most: Profile) -> Profile:
        """What a unit is charged on average, as each row goes from `least` to `most` and the others stay."""

        def of_row(is_own: Array) -> Array:
            low, high = (self.charges(jnp.where(is_own[None], end, total)) for end in (least, most))
            return high - low

        return jax.vmap(of_row, out_axes=1)(jnp.eye(total.shape[1], dtype=bool)) / (most - least)

    def cost_and_slopes(self, total: np.ndarray) -> tuple[float, np.ndarray]:
        """Of the shared cost alone."""
        with double_precision():
            cost, slopes = _cost_and_slopes(self, total)
        return float(cost), np.nan_to_num(slopes, posinf=0, neginf=0)

    def prices(self, total: np.ndarray) -> np.ndarray:
        return self.cost_and_slopes(total)[1] + self.multipliers[1] - self.multipliers[0]

    def at_prices(self, total: np.ndarray, prices: np.ndarray) -> "Market":
        """With the multipliers that give these `prices`, as far as there are limits to bear them."""
        rest = prices - self.cost_and_slopes(total)[1]
        return self._replace(multipliers=np.stack([-rest, rest]).clip(0) * np.isfinite(self.limits))


@quickly_compiled
def _cost_and_slopes(market: Market, total: Profile) -> tuple[Array, Profile]:
    return jax.value_and_grad(lambda total: market.shared_costs(total).sum())(total)
