"""Asks all members for offers, and for bounds, by whichever means suits them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.arrays import either
from ..synthesis.dynamic_programming.labels import MOST_LOCKS, suits_paths
from ..synthesis.evaluator import Evaluator
from ..synthesis.restriction import restriction_of
from ..synthesis.search import Search
from ..synthesis.sum_up import Limited
from . import offers, tables
from .members import Group, Member
from .offers import Offer
from .sharding import memberwise
from .solving import Task, alone
from .tables import Table

# A table that guides: its cells, by the number of states, and its paths.
_GUIDING_CELLS, _GUIDING_PATHS = {1: 128, 2: 1024}, 6
# A table that proves. A small fleet gets the finer one at once, as its plans lose more to a member's size.
_PROVING_CELLS, _PROVING_PATHS, _SMALL_FLEET = 512, 8, 500
# A finer table has this many times the cells and the paths.
_FINER = 4


@memberwise
def _where(_: Member, own: tuple[Array, Offer, Offer], __: None) -> Offer:
    return either(*own)


@memberwise
def _lacks_plan(_: Member, own: tuple[Offer, Array], __: None) -> Array:
    return jnp.isinf(own[0].cost) & own[1]


def _finer(table: Table) -> Table:
    return Table(_FINER * table.cells, table.locks, _FINER * table.paths)


class Bidders(NamedTuple):
    task: Task
    method: Limited
    evaluators: Evaluator
    #: None if the method makes every offer.
    guide: Table | None
    has_proving_table: bool
    has_bounding_method: bool
    #: Whether the tables are the finer ones.
    are_thorough: bool = False

    @staticmethod
    def of(task: Task, method: Limited, evaluators: Evaluator, is_convex: bool) -> "Bidders":
        member = task.groups.members.form
        stage, n = member.stage, len(member.stage.x0)
        # A method that only rounds would prove no more than the relaxation has.
        bounds = is_convex and member.has_exact_prices and method.searches
        if not (isinstance(method, Search) and tables.suits_table(stage, evaluators)):
            return Bidders(task, method, evaluators, None, False, bounds)
        locks = min(max(method.limits.steps_held(stage.model.times)), MOST_LOCKS)
        restriction = restriction_of(stage, method.limits, may_branch=True)
        is_exact = restriction is not None and restriction.branches and suits_paths(restriction)
        guide = Table(_GUIDING_CELLS[n], locks, _GUIDING_PATHS)
        return Bidders(task, method, evaluators, guide, is_convex and is_exact and n == 1, bounds)

    @property
    def members(self) -> Group:
        return self.task.groups.members

    def by_method(self, prices: Array, is_wanted: Array) -> Offer:
        controls, starts, _ = offers.by_method(self.members.priced(prices), is_wanted, self.method)
        return offers.simulated(self.members, (self.evaluators, controls, starts))

    def offered(self, prices: Array, is_planless: Array) -> Offer:
        """At each member's own prices. The method steps in where the table has never found a plan."""
        if self.guide is None:
            return self.by_method(prices, self.members.is_member)
        guide = _finer(self.guide) if self.are_thorough else self.guide
        found = tables.guided(self.members, (self.evaluators, prices), guide)
        is_lacking = _lacks_plan(self.members, (found, is_planless))
        if self.members.total(is_lacking) == 0:
            return found
        return _where(self.members, (is_lacking, self.by_method(prices, is_lacking), found))

    def proved(self, prices: np.ndarray) -> tuple[Array, Offer] | None:
        """A bound on each member's cost at these common prices, and its offer. None if there is no proof."""
        if self.guide is not None and self.has_proving_table:
            table = Table(_PROVING_CELLS, self.guide.locks, _PROVING_PATHS)
            is_finer = self.are_thorough or self.members.count < _SMALL_FLEET
            return tables.proved(
                self.members, self.evaluators, (prices, _finer(table) if is_finer else table)
            )
        if not self.has_bounding_method:
            return None
        is_member = self.members.is_member
        priced = self.members.priced(np.broadcast_to(prices, (*is_member.shape, *prices.shape)))
        controls, starts, bounds = offers.by_method(priced, is_member, self.method)
        return bounds, offers.simulated(self.members, (self.evaluators, controls, starts))

    def hub_bound(self, prices: np.ndarray, has_cost: bool) -> float:
        """The least of `cost(total) - prices total` within the limits."""
        if not has_cost:
            lower, upper = self.task.limits
            return -float(
                (prices * np.where(prices > 0, upper, np.where(prices < 0, lower, 0))).sum(dtype=float)
            )
        found = jax.tree.map(lambda a: a[0, 0], alone(self.task.groups.hub.priced(prices[None, None])))
        return float(found.value - found.duality_gap) if found.is_global else -np.inf
