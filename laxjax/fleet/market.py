"""What the members' total costs, as the search for plans sees it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..analysis.graphs.tracing import Traced, trace
from ..backend.arrays import Numbers, namespace
from ..backend.staging import quickly_compiled
from ..problem.terms import Cost
from .members import Profile
from .sharding import double_precision

_BISECTIONS = 40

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
    #: Only this share of the shared cost is charged as it is. The rest is charged by these slopes.
    cost_share: Float[Numbers, ""]
    slopes: Float[Numbers, "K r"]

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
        return Market(
            traced, np.asarray(times[:-1], float), sides, nothing, penalty, nothing, np.ones(()), nothing[0]
        )

    def beyond(self, total: Numbers) -> BySide:
        return namespace(total, self.limits).stack([self.limits[0] - total, total - self.limits[1]])

    def next_multipliers(self, total: Numbers) -> BySide:
        return (self.multipliers + self.penalty[None, None] * self.beyond(total)).clip(0)

    def shared_costs(self, total: Profile) -> Float[Array, " K"]:
        return jax.vmap(self.cost)(self.times, total)

    def charges(self, total: Profile) -> Float[Array, " K"]:
        squares = self.next_multipliers(total) ** 2 / (2 * self.penalty[None, None])
        shared = self.cost_share * self.shared_costs(total) + (1 - self.cost_share) * (
            self.slopes * total
        ).sum(1)
        return shared + (squares + self.fines * self.beyond(total).clip(0)).sum((0, 2))

    def secants(self, total: Numbers, least: Profile, most: Profile) -> Profile:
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

    @property
    def prices(self) -> np.ndarray:
        return np.asarray(self.slopes + self.multipliers[1] - self.multipliers[0])

    def updated(self, total: np.ndarray) -> "Market":
        """A step of the method of multipliers."""
        with double_precision():
            slopes = np.asarray(_next_slopes(self, total))
        return self._replace(multipliers=self.next_multipliers(total), slopes=slopes)

    def stiffened(self, factor: float) -> "Market":
        """With the penalty times `factor`. A heavier one bears more of the shared cost's bend."""
        bend = (1 / self.cost_share - 1) / factor
        return self._replace(penalty=factor * self.penalty, cost_share=np.asarray(1 / (1 + bend)))

    def for_pricing(self, total: np.ndarray, prices: np.ndarray, span: np.ndarray) -> "Market":
        """At these `prices`, with a shared cost that bends no more than the penalty does within `span`."""
        below, at, above = (self.cost_and_slopes(total + side * span[None])[1] for side in (-1, 0, 1))
        bend = (np.abs(above - below) / (2 * span * self.penalty)[None]).max()
        is_near = self.beyond(total) > -span[None, None] / 100
        multipliers = np.where(is_near, np.stack([at - prices, prices - at]).clip(0), 0)
        slopes = prices - multipliers[1] + multipliers[0]
        return self._replace(multipliers=multipliers, slopes=slopes, cost_share=np.asarray(1 / (1 + bend)))


@quickly_compiled
def _cost_and_slopes(market: Market, total: Numbers) -> tuple[Array, Profile]:
    return jax.value_and_grad(lambda total: market.shared_costs(total).sum())(total)


@quickly_compiled
def _next_slopes(market: Market, total: Numbers) -> Profile:
    """The proximal step `g = ∇cost(total - (g - slopes) / penalty)`.

    It is found by bisection, which a kink does not upset.
    """

    def residual(slopes: Profile) -> Profile:
        return slopes - _cost_and_slopes(market, total - (slopes - market.slopes) / market.penalty[None])[1]

    def halved(_: int, ends: tuple[Profile, Profile]) -> tuple[Profile, Profile]:
        # The residual keeps its sign from the present slopes up to the root.
        middle = (ends[0] + ends[1]) / 2
        is_short = residual(middle) * first > 0
        return jnp.where(is_short, middle, ends[0]), jnp.where(is_short, ends[1], middle)

    first = jnp.nan_to_num(residual(market.slopes), posinf=0, neginf=0)
    return lax.fori_loop(0, _BISECTIONS, halved, (market.slopes, market.slopes - first))[0]
