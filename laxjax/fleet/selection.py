"""Each member's pool of offers, and its choice among them.

The members take turns. Each takes the offer that minimises its cost plus the market's charges for the total,
and so sees what all before it have done. That is why identical members do not move together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..backend.arrays import either, merged
from .market import Market
from .members import Group, Member, Profile
from .offers import Offer, Reach
from .sharding import AXIS, Layout, double_precision, memberwise, on_devices

#: How many offers each member keeps.
POOL = 8
# A price is blurred by this share of its distance from the common one, so that fines get varied answers.
_OWN_NOISE = 0.3


@on_devices
def _take_turns(
    layout: Layout, own: tuple[Array, ...], given: tuple[Market, Profile]
) -> tuple[Array, Profile]:
    """Gives each member a turn, a device at a time."""
    (costs, usage, choices, is_member), (market, total) = merged(own), given

    def turn(total: Profile, member: tuple[Array, ...]) -> tuple[Profile, Array]:
        costs, usage, choice, is_member = member
        totals = total[None] + (usage.astype(total.dtype) - usage[choice][None])
        merits = costs + jax.vmap(market.charges)(totals).sum(1)
        best = jnp.where(jnp.isnan(merits), jnp.inf, merits).argmin().astype(choice.dtype)
        choice = jnp.where(is_member & (merits[best] < merits[choice]), best, choice)
        return totals[choice], choice

    def sweep(total: Profile, choices: Array) -> tuple[Profile, Array]:
        return lax.scan(turn, total, (costs, usage, choices, is_member))

    def device_turn(index: Array, state: tuple[Profile, Array]) -> tuple[Profile, Array]:
        is_mine = index == lax.axis_index(AXIS)
        total, choices = lax.cond(is_mine, sweep, lambda total, same: (jnp.zeros_like(total), same), *state)
        return lax.psum(total, AXIS), choices

    if layout.mesh is None:
        total, choices = sweep(total, choices)
    else:
        total, choices = lax.fori_loop(0, layout.mesh.size, device_turn, (total, choices))
    return choices.reshape(own[2].shape), total


def swept(
    members: Group, pool: Offer, choices: Array, market: Market, total: np.ndarray
) -> tuple[Array, np.ndarray]:
    """The place of each member's offer in its pool, and the total, once every member has had a turn."""
    own = (pool.cost, pool.usage, choices, members.is_member)
    with double_precision():
        choices, total = _take_turns(members.layout, own, (market, total))
    return choices, np.asarray(total)


@memberwise
def is_planless(_: Member, pool: Offer, is_asked: Array) -> Array:
    return is_asked & jnp.isinf(pool.cost).all()


@memberwise
def new_pool(_: Member, offer: Offer, __: None) -> Offer:
    pool = jax.tree.map(lambda a: jnp.repeat(a[None], POOL, 0), offer)
    return pool._replace(cost=jnp.where(jnp.arange(POOL) == 0, pool.cost, jnp.inf))


@memberwise
def with_offer(_: Member, own: tuple[Offer, Int[Array, ""], Offer], prices: Profile) -> Offer:
    """The offer replaces its twin, or else the dearest at these prices. A feasible choice stays."""
    pool, choice, offer = own
    places = jnp.arange(POOL)
    is_twin = (pool.usage == offer.usage[None]).all((1, 2)) & jnp.isfinite(pool.cost)
    dearest = jnp.where((places == choice) & jnp.isfinite(pool.cost), -jnp.inf, pool.priced(prices)).argmax()
    place = jnp.where(is_twin.any(), is_twin.argmax(), dearest)
    is_new = jnp.isfinite(offer.cost) & (~is_twin.any() | (offer.cost < pool.cost[place]))
    # With nothing feasible so far, the latest attempt is the one to show.
    is_new |= jnp.isinf(pool.cost).all() & jnp.isfinite(offer.controls).all()
    return jax.vmap(lambda replaces, old: either(replaces, offer, old))(is_new & (places == place), pool)


@memberwise
def chosen(_: Member, own: tuple[Offer, Array], __: None) -> Offer:
    return jax.tree.map(lambda a: a[own[1]], own[0])


class Quote(NamedTuple):
    """How to set the members' prices for a round."""

    market: Market
    total: np.ndarray
    #: The same for all, and whether to use them.
    prices: np.ndarray
    are_common: bool
    #: The standard deviation of the noise in each row, and the round, which seeds it.
    noise: np.ndarray
    round: int
    #: A typical member's range of usage.
    swing: np.ndarray


@memberwise
def quoted(_: Member, own: tuple[Offer, Reach, Array], quote: Quote) -> Profile:
    """What the member's usage would add to the charges. Noise makes like members offer unlike plans."""
    offer, reach, index = own
    rest, margin = quote.total - offer.usage, 1e-3 * quote.swing[None]
    secants = quote.market.secants(quote.total, rest + reach.least - margin, rest + reach.most + margin)
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), quote.round), index)
    prices = jnp.where(quote.are_common | ~jnp.isfinite(secants), quote.prices, secants)
    spread = quote.noise[None] + _OWN_NOISE * jnp.abs(prices - quote.prices)
    noise = spread * jax.random.normal(key, secants.shape, jnp.float32)
    return (prices + noise).astype(offer.usage.dtype)
