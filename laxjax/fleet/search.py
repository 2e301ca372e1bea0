"""The search for a fleet's plans. In each round the members offer plans at new prices, and then choose.

Rounds of *pricing* move the multipliers, under a penalty so light that the total may pass the limits. Rounds
of *repair* hold the multipliers, and raise a fine wherever the total is still beyond a limit.
"""

from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..mip.settings import OPTIMAL
from ..problem.terms import Cost
from ..solving.solution import Solution
from ..synthesis.restriction import is_continuous
from ..synthesis.sum_up import Limited
from . import offers, selection
from .bidding import Bidders
from .held_modes import best_in_modes
from .market import Market
from .members import Member
from .offers import Offer
from .selection import Quote
from .sharding import double_precision, memberwise
from .solving import Task

# Prices below are shares of `worth`, and were tuned on heat pumps and cars.
# An epoch has so many rounds of pricing, at most so many of repair, and then some more if the gap is open.
_PRICING_ROUNDS, _REPAIR_ROUNDS, _FURTHER_ROUNDS = 7, 12, 4
# The epochs without a plan or a bound, and in all. Two in a row that leave this share of the gap are in vain.
_BLIND_EPOCHS, _MOST_EPOCHS, _STAGNANT = 3, 12, 0.95
# In a fleet of this size the offers are so varied that fewer rounds do.
_LARGE, _LARGE_PRICING_ROUNDS = 500, 5
# The turns that each member gets in a round; and in the last one, if time runs out.
_SWEEPS, _LAST_SWEEPS = 4, 24
# The price moves by this much if every member passes a limit by its whole range.
_PENALTY = 0.15
# Its factor in the first epochs. Prices that must rise together creep under a light penalty, as the total
# hardly answers them. Under a heavy one they are too noisy to prove much.
_STIFFENING = (1, 9, 9, 3, 1)
# The bend of the shared cost is measured over this share of the total's range.
_SPAN = 0.05
# Repair charges at least this share of the shared cost as it is. At a kink, all would stop every exchange.
_REPAIR_SHARE = 0.5
# The weight of each sweep in the running mean of the prices: in the first epoch, and later.
_FIRST_AVERAGING, _AVERAGING = 0.16, 0.08
# The noise in the prices: at first, its decay in each round, and at least.
_FIRST_NOISE, _NOISE_DECAY, _LEAST_NOISE = 0.015, 0.8, 0.005
# Fines: the first, the highest, and one that no saving outweighs.
# Repair turns this share of a multiplier into one.
_FIRST_FINE, _HIGHEST_FINE, _WALL, _FINED_SHARE = 0.2, 1e3, 1e9, 0.1
# A fine falls to this share in each sweep that does not raise it, or all would end up at the highest.
_EASING = 0.9
# The method steps in for a member that the table has failed in so many rounds.
_TABLE_TRIES = 3
# Continuous controls are optimised together once in so many rounds of repair.
_POLISH_EVERY = 3


class Opening(NamedTuple):
    """What the relaxation gives, or else the members' own solutions."""

    solutions: Solution
    prices: np.ndarray
    bound: float = -np.inf
    is_convex: bool = False
    #: The relaxed total, if there is one.
    usage: np.ndarray | None = None
    #: Why there can be no plan.
    failure: str = ""


class Candidate(NamedTuple):
    """An offer of every member."""

    offers: Offer
    #: How many of them are not feasible.
    planless: int
    usage: np.ndarray
    excess: np.ndarray
    cost: float

    @property
    def is_feasible(self) -> bool:
        return not (self.planless or self.excess.any()) and bool(np.isfinite(self.cost))

    @property
    def faults(self) -> tuple:
        return self.planless, np.abs(self.excess).sum(), np.nan_to_num(self.cost, nan=np.inf)


@memberwise
def _figures(_: Member, offer: Offer, __: None) -> tuple[Array, ...]:
    is_planless = jnp.isinf(offer.cost)
    return is_planless, offer.usage, jnp.abs(offer.usage), jnp.where(is_planless, 0, offer.cost)


def _is_promising(gaps: list[float]) -> bool:
    """Whether to run another epoch, given the gap after each so far."""
    if len(gaps) < _BLIND_EPOCHS:
        return True
    if not np.isfinite(gaps[-1]) or len(gaps) >= _MOST_EPOCHS:
        return False
    return len(gaps) < len(_STIFFENING) or gaps[-1] < _STAGNANT * gaps[-3]


class Search:
    def __init__(self, task: Task, cost: Cost | None, method: Limited, opening: Opening):
        self.task, self.members, self.opening = task, task.groups.members, opening
        members, stage = self.members, self.members.form.stage
        self.dtype, self.has_cost = stage.x0.dtype, cost is not None
        self.polishes = opening.usage is not None and is_continuous(stage)
        evaluators, self.reach, nearest = offers.prepared(members, opening.solutions, method)
        self.bidders = Bidders.of(task, method, evaluators, opening.is_convex)

        least, most, stake = self.total(self.reach)
        swing = (most - least).max(0) / members.count
        #: A typical member's range of usage in each row, and what a unit of that is worth to it.
        self.swing = np.where(swing > 0, swing, 1)
        worth = stake / members.count / self.swing + np.abs(opening.prices).mean(0)
        self.worth = np.where(worth > 0, worth, 1 / self.swing)
        penalty = _PENALTY * self.worth / self.swing / members.count
        self.market = Market.of(cost, stage.model.times, task.limits, penalty)

        self.incumbent = self.judged(nearest)
        self.pool = selection.new_pool(members, nearest)
        self.choices: Any = np.zeros(members.is_member.shape, np.int32)
        self.usage = self.incumbent.usage if opening.usage is None else opening.usage
        self.prices = self.bounding_prices = opening.prices
        self.pricing = self.market.for_pricing(self.usage, self.prices, _SPAN * members.count * self.swing)
        #: As `prices`, the running mean of those of `pricing`.
        self.multipliers = self.pricing.multipliers
        self.bound, self.rounds = opening.bound, 0

    def total(self, tree: Any) -> Any:
        with double_precision():
            return jax.tree.map(np.asarray, self.members.total(tree))

    def allowance(self, size: np.ndarray) -> np.ndarray:
        """By how much a total may pass its limits, if the members' usage has this size."""
        return (1e-8 if self.dtype == np.float64 else 1e-6) * size.max(0)

    def judged(self, offer: Offer) -> Candidate:
        planless, usage, size, cost = self.total(_figures(self.members, offer))
        excess = usage - np.clip(usage, *self.market.limits)
        excess = np.where(np.abs(excess) <= self.allowance(size)[None], 0, excess)
        return Candidate(offer, int(planless), usage, excess, cost + self.market.cost_and_slopes(usage)[0])

    def consider(self, offer: Offer) -> None:
        self.incumbent = min(self.incumbent, self.judged(offer), key=lambda own: own.faults)

    def chosen(self, choices: Array) -> Offer:
        return selection.chosen(self.members, (self.pool, choices))

    def is_within(self, gap: float) -> bool:
        cost = self.incumbent.cost
        return self.incumbent.is_feasible and cost - self.bound <= gap * min(abs(cost), abs(self.bound))

    def invite_offers(self, market: Market, at_common_prices: bool) -> None:
        members, held = self.members, self.chosen(self.choices)
        noise = max(_FIRST_NOISE * _NOISE_DECAY**self.rounds, _LEAST_NOISE) * self.worth
        quote = Quote(market, self.usage, self.prices, at_common_prices, noise, self.rounds, self.swing)
        with double_precision():
            prices = selection.quoted(members, (held, self.reach, members.layout.places), quote)
        is_planless = selection.is_planless(members, self.pool, self.rounds >= _TABLE_TRIES)
        self.add_to_pool(self.bidders.offered(prices, is_planless))
        self.rounds += 1

    def add_to_pool(self, offered: Offer) -> None:
        own = (self.pool, self.choices, offered)
        self.pool = selection.with_offer(self.members, own, self.prices.astype(self.dtype))
        self.usage = self.total(self.chosen(self.choices).usage)

    def sweep(self, market: Market) -> None:
        self.choices, self.usage = selection.swept(self.members, self.pool, self.choices, market, self.usage)

    def pricing_round(self, averaging: float) -> None:
        # With a single offer each, the members cannot answer a price.
        is_first = self.rounds == 0
        self.invite_offers(self.pricing, self.rounds < (1 if self.opening.usage is None else 2))
        for _ in range(0 if is_first else _SWEEPS):
            self.sweep(self.pricing)
            self.pricing = market = self.pricing.updated(self.usage)
            self.prices = self.prices + averaging * (market.prices - self.prices)
            self.multipliers = self.multipliers + averaging * (market.multipliers - self.multipliers)

    def with_fines(self) -> Market:
        fines = _FINED_SHARE * self.multipliers + _FIRST_FINE * self.worth
        return self.market._replace(
            multipliers=(1 - _FINED_SHARE) * self.multipliers,
            fines=fines,
            cost_share=np.maximum(self.pricing.cost_share, _REPAIR_SHARE),
            slopes=self.prices - self.multipliers[1] + self.multipliers[0],
        )

    def repaired(self, market: Market, sweeps: int) -> Market:
        """Doubles the fines where a limit is passed. Once none is, it halves them, to explore again."""
        for _ in range(sweeps):
            self.sweep(market)
            is_beyond = market.beyond(self.usage) > self.allowance(np.abs(self.usage))
            if not is_beyond.any():
                self.take_up_room()
                return market._replace(fines=np.maximum(market.fines / 2, _FIRST_FINE * self.worth))
            raised = np.minimum(2 * market.fines, _HIGHEST_FINE * self.worth)
            eased = np.maximum(_EASING * market.fines, _FIRST_FINE * self.worth)
            market = market._replace(fines=np.where(is_beyond, raised, eased))
        self.consider(self.chosen(self.choices))
        return market

    def take_up_room(self) -> None:
        """With no price on the limits, and no way past them."""
        wall = self.market._replace(fines=self.market.fines + _WALL * self.worth)
        self.consider(
            self.chosen(selection.swept(self.members, self.pool, self.choices, wall, self.usage)[0])
        )

    def polish(self) -> None:
        if self.polishes:
            self.consider(best_in_modes(self.task, self.bidders.evaluators, self.chosen(self.choices)))

    def prove(self) -> None:
        """Weak duality: at any prices, the members' least priced costs and the hub's add up to a bound."""
        prices = self.prices.astype(self.dtype)
        if not self.has_cost:
            # The least price against a limit that is not there would prove nothing.
            lower, upper = np.where(np.isfinite(self.market.limits), np.inf, 0).astype(self.dtype)
            prices = prices.clip(-lower, upper)
        if (proved := self.bidders.proved(prices)) is None:
            return
        bounds, offered = proved
        self.add_to_pool(offered)
        bound = float(self.total(bounds))
        bound += 0 if bound == np.inf else self.bidders.hub_bound(prices, self.has_cost)
        if bound > self.bound:
            self.bound, self.bounding_prices = bound, prices

    def repair_rounds(
        self, market: Market, most: int, is_done: Callable[[], bool]
    ) -> Generator[None, None, Market]:
        for count in range(1, most + 1):
            if is_done():
                break
            yield
            self.invite_offers(market, at_common_prices=False)
            market = self.repaired(market, _SWEEPS)
            if count % _POLISH_EVERY == 0:
                self.polish()
        return market

    def stages(self, gap: float) -> Iterator[None]:
        """The whole search. It yields before each round but the first, and before each proof."""
        if self.opening.failure:
            self.invite_offers(self.market, at_common_prices=True)
            self.consider(self.chosen(self.choices))
            # If only the limits are at fault, the search looks for the plans that come nearest.
            if self.incumbent.planless or self.bound < np.inf:
                return
        if self.is_within(min(gap, OPTIMAL)):
            return
        gaps: list[float] = []
        while _is_promising(gaps):
            if 0 < (epoch := len(gaps)) < len(_STIFFENING):
                self.pricing = self.pricing.stiffened(_STIFFENING[epoch] / _STIFFENING[epoch - 1])
            for _ in range(_PRICING_ROUNDS if self.members.count < _LARGE else _LARGE_PRICING_ROUNDS):
                if self.rounds:
                    yield
                self.pricing_round(_AVERAGING if epoch else _FIRST_AVERAGING)
            self.polish()
            market = self.repaired(self.with_fines(), _SWEEPS)
            if self.incumbent.planless:
                self.prove()
                return

            market = yield from self.repair_rounds(market, _REPAIR_ROUNDS, lambda: self.incumbent.is_feasible)
            if self.opening.failure:
                return
            if not self.is_within(gap):
                yield
                self.prove()
            yield from self.repair_rounds(market, _FURTHER_ROUNDS, lambda: self.is_within(gap))
            if self.is_within(gap):
                return
            self.bidders = self.bidders._replace(are_thorough=True)
            gaps.append(self.incumbent.cost - self.bound if self.incumbent.is_feasible else np.inf)

    def cut_short(self) -> None:
        """Makes the most of the offers so far."""
        if not self.incumbent.is_feasible:
            self.repaired(self.with_fines(), _LAST_SWEEPS)
        if not self.incumbent.is_feasible:
            self.polish()
