"""What heuristics propose, how a plan is ranked, and what a search has found."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..backend.arrays import either
from ..backend.staging import quickly_compiled

T = TypeVar("T")

#: In a proposal's sequence, it stands for the mode that is nearest to the control.
NEAREST = -1


class Proposal(NamedTuple):
    """Controls, which are to be moved into the modes of `sequence`."""

    controls: Float[Array, "K m"]
    sequence: Int[Array, "K G"]
    #: Only its free components count.
    start: Float[Array, " n"]


def ranks_before(faults: Float[Array, " kinds"], others: Float[Array, " kinds"]) -> Bool[Array, ""]:
    """The first kind of fault in which they differ decides."""
    return (faults < others)[(faults != others).argmax()]


def best_of(ranked: T) -> T:
    """Of records with `faults`, along a leading axis."""
    faults = cast(Any, ranked).faults
    leading = jnp.ones(len(faults), bool)
    for fault in jnp.where(jnp.isnan(faults), jnp.inf, faults).T:
        leading &= fault == jnp.where(leading, fault, jnp.inf).min()
    first = leading.argmax()
    return jax.tree.map(lambda a: a[first], ranked)


class Candidate(NamedTuple):
    """Controls in the control set, and what they really do."""

    controls: Float[Array, "K m"]
    sequence: Int[Array, "K G"]
    states: Float[Array, "K+1 n"]
    cost: Float[Array, ""]
    #: In order of importance: a broken limit, the constraints' excess, the deviation's, and the priced cost.
    faults: Float[Array, " 4"]
    #: Under a free final time, its duration as a multiple of the relaxed one.
    stretch: Float[Array, ""] | None = None

    @property
    def keeps_limits(self) -> Bool[Array, ""]:
        return self.faults[0] == 0

    @property
    def excess(self) -> Float[Array, ""]:
        return self.faults[1]

    @property
    def is_feasible(self) -> Bool[Array, ""]:
        return self.keeps_limits & (self.excess == 0)

    @property
    def is_admissible(self) -> Bool[Array, ""]:
        """Feasible, and near enough to the relaxed trajectory."""
        return (self.faults[:-1] == 0).all()

    def beats(self, other: "Candidate") -> Bool[Array, ""]:
        return ranks_before(self.faults, other.faults)


#: Scores proposals, along a leading axis. No other number about a plan is trusted.
Evaluate = Callable[[Proposal], Candidate]


class Outcome(NamedTuple):
    incumbent: Candidate
    #: No sequence of modes costs less, if the relaxation is global.
    dual_bound: Float[Array, ""]
    #: Costs that differ by less are the same.
    resolution: Float[Array, ""]
    #: How many relaxations have been solved.
    nodes: Int[Array, ""]
    timed_out: Bool[Array, ""]

    def cutoff(self, gap: Array | float) -> Float[Array, ""]:
        """What a bound must reach for the incumbent to be within the relative `gap` of it."""
        cost = self.incumbent.cost
        return jnp.where(self.incumbent.is_admissible, cost - gap * jnp.abs(cost) - self.resolution, jnp.inf)

    def is_within(self, gap: Array | float) -> Bool[Array, ""]:
        """Also true if it is proved that there is no plan."""
        return self.dual_bound >= self.cutoff(gap)

    def with_candidate(self, candidate: Candidate) -> "Outcome":
        """A tie goes to the new one."""
        return self._replace(incumbent=either(self.incumbent.beats(candidate), self.incumbent, candidate))

    def with_candidates(self, candidates: Candidate) -> "Outcome":
        return self.with_candidate(best_of(candidates))

    def with_bound(self, bound: Array) -> "Outcome":
        return self._replace(dual_bound=jnp.fmax(self.dual_bound, bound))


accept = quickly_compiled(Outcome.with_candidates)


@quickly_compiled
def is_far(outcome: Outcome, gap: float) -> Bool[Array, ""]:
    """Whether there is no admissible plan, or the incumbent is beyond the relative `gap`."""
    return ~(outcome.incumbent.is_admissible & outcome.is_within(gap))
