"""Rounds a node one simplex at a time, each by dynamic programming against the node's prices.

With `s` the distance from the node's optimum, and `y` its multipliers, any plan costs more than that by

    Σ reduced costs of its vertices + y' C s + s' H s / 2

Of the rows only the rigid ones count, and they must hold with all the other simplices as they stand. The work
is linear in the steps and in the simplices.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...backend.arrays import matrix_times, merged, negligible
from ...backend.staging import long_loop
from ..limits import History, Limits
from ..program import Allowed, ModeProgram
from ..settings import DIVES
from ..subproblems import Relaxed
from .rigid import Rigid, most_states_moved, rigid_part

# A prime. Paths with the same hash are taken to have the same future.
_HASHES = 65_521


class _Device(NamedTuple):
    """One simplex's own problem: in how far it moves its states, and for each mode on each step."""

    carries: Float[Array, "K p p"]
    pushes: Float[Array, "K C p"]
    #: The rows are `rows x + lifts >= 0`. The terminal ones follow the last step's.
    rows: Float[Array, "K R p"]
    lifts: Float[Array, "K C R"]
    #: What a miss of each row costs, and which rows bound each of the inputs that follow them.
    miss_prices: Float[Array, "K R"]
    epigraphs: Bool[Array, "K inputs R"]
    #: A step costs `costs + slopes' x + x' curvatures x / 2`.
    costs: Float[Array, "K C"]
    slopes: Float[Array, "K C p"]
    curvatures: Float[Array, "K p p"]


class _Label(NamedTuple):
    x: Float[Array, " p"]
    #: With the price of its misses, or `+inf` for an empty place.
    cost: Float[Array, ""]
    history: History


def _cheapest_in_places(costs: Array, places: Array, size: int) -> tuple[Int[Array, " size"], Array]:
    """For each place, the cheapest path there and its cost."""
    least = jnp.full_like(costs, jnp.inf, shape=size).at[places].min(costs)
    # XLA may compute the costs twice, with different rounding.
    is_least = costs <= (least + negligible(costs) ** 2 * jnp.abs(least))[places]
    numbers = jnp.where(is_least, jnp.arange(len(costs), dtype=costs.dtype), 0)
    return jnp.zeros_like(least).at[places].max(numbers).astype(jnp.int32), least


def _cheapest_modes(device: _Device, limits: Limits, resolution: Array) -> Int[Array, " K"]:
    """Follows true paths, and keeps the cheapest in each place of a table that hashes where they have got."""
    width, (steps, count) = sum(DIVES.tables), device.costs.shape

    def child(k: Array, own: _Device, label: _Label, mode: Array) -> tuple[_Label, Array]:
        history, is_allowed = limits.decide(label.history, k, 0, mode)
        rows = matrix_times(own.rows, label.x) + own.lifts[mode]
        slope = own.slopes[mode] + matrix_times(own.curvatures, label.x) / 2
        cost = label.cost + own.costs[mode] + matrix_times(slope[None], label.x)[0]
        cost += (own.miss_prices * jnp.maximum(-rows, 0)).sum()
        inputs = jnp.where(own.epigraphs, -rows[None], -jnp.inf).max(1)
        cost += jnp.where(own.epigraphs.any(1), inputs, 0).sum()
        x = matrix_times(own.carries, label.x) + own.pushes[mode]

        key = jnp.concatenate([jnp.round(x * resolution), limits.commitments(history, k).astype(x.dtype)])
        factors = np.random.default_rng(0).integers(1, _HASHES, len(key)).astype(x.dtype)
        hashed = jnp.nan_to_num((key * factors).sum() % _HASHES).astype(jnp.int32)
        return _Label(x, jnp.where(is_allowed & ~jnp.isnan(cost), cost, jnp.inf), history), hashed

    def extend(labels: _Label, step: tuple[Array, _Device]) -> tuple[_Label, Array]:
        in_each_mode = jax.vmap(functools.partial(child, *step), (None, 0))
        labels, hashes = merged(jax.vmap(in_each_mode, (0, None))(labels, jnp.arange(count, dtype=jnp.int32)))
        costs, tables = labels.cost, []
        for size in DIVES.tables:
            tables.append(_cheapest_in_places(costs, hashes % size, size))
            # A path that lost its place to a different one tries the next table.
            costs = jnp.where(hashes == hashes[tables[-1][0]][hashes % size], jnp.inf, costs)
        kept, least = map(jnp.concatenate, zip(*tables, strict=True))
        labels = jax.tree.map(lambda a: a[kept], labels)
        return labels._replace(cost=jnp.where(least < jnp.inf, labels.cost - least.min(), jnp.inf)), kept

    first = _Label(jnp.zeros_like(resolution), jnp.zeros((), resolution.dtype), limits.first)
    labels = jax.tree.map(lambda a: jnp.broadcast_to(a, (width, *a.shape)), first)
    labels, records = lax.scan(extend, labels, (jnp.arange(steps), device))
    last = labels.cost.argmin().astype(jnp.int32)
    return lax.scan(lambda place, kept: jnp.divmod(kept[place], count), last, records, reverse=True)[1]


def _device(
    rigid: Rigid, g: Array, size: int, moved: Array, moves: Array, costs: Array
) -> tuple[_Device, Array]:
    """`moved` are the moments so far, and `moves` how each of `g`'s modes changes them.

    It has `size` states. A simplex that steers more is taken to steer none. Also returns their resolution.
    """
    steps, n, _ = rigid.transition.shape
    is_own = rigid.steered[:, g] & (rigid.steered[:, g].sum() <= size)
    states = jnp.argsort(~is_own)[:size]
    is_own = is_own[states]
    chosen = jnp.argsort(~rigid.movers[:, g])[: DIVES.rows + 4 * size]
    is_moved, owners = rigid.movers[chosen, g], rigid.owners[chosen]
    # No other simplex can mend a row that is this one's alone.
    miss_prices = DIVES.miss_price * jnp.where(rigid.movers[chosen].sum(1) == 1, DIVES.own_rows_first, 1)
    miss_prices = jnp.where(is_moved & (owners < 0), miss_prices * rigid.cost_scale, 0)
    owners = jnp.where(is_moved, owners, -1)
    inputs = jnp.stack([owners.max(), jnp.where(owners < owners.max(), owners, -1).max()])
    epigraphs = (inputs[:, None] == owners[None]) & (owners >= 0)[None]

    def advance(x: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        s = jnp.concatenate([x, step[1]])
        return step[0] @ s, s

    vectors = lax.scan(advance, jnp.zeros(n, moved.dtype), (rigid.transition, moved))[1]
    matrix = rigid.matrix[:, chosen]
    slack = rigid.slack[:, chosen] + jnp.einsum("kij,kj->ki", matrix, vectors)
    slopes = rigid.slopes + jnp.einsum("kij,kj->ki", rigid.hessian, vectors)

    def on_states(matrix: Array) -> Array:
        return matrix[..., states] * is_own[None, None]

    def on_moves(matrix: Array) -> Array:
        return jnp.einsum("kir,kcr->kci", matrix[..., n:], moves)

    bends = slopes[:, None] + on_moves(rigid.hessian)
    device = _Device(
        carries=on_states(rigid.transition[:, states]),
        pushes=on_moves(rigid.transition[:, states]) * is_own[None, None],
        rows=on_states(matrix),
        lifts=slack[:, None] + on_moves(matrix),
        miss_prices=jnp.tile(miss_prices[None], (steps, 1)),
        epigraphs=(rigid.slack[:, chosen] < jnp.inf)[:, None] & epigraphs[None],
        costs=costs + ((slopes[:, None] + bends)[..., n:] * moves).sum(2) / 2,
        slopes=on_states(bends),
        curvatures=on_states(rigid.hessian[:, states]),
    )
    return device, jnp.where(is_own, 1 / rigid.sizes[states], 0)


def _options(
    program: ModeProgram, relaxed: Relaxed, applies_mean: Allowed
) -> tuple[Float[Array, "G K C r"], Float[Array, "G K C"]]:
    """Each mode's moments and reduced cost: those of its mean vertex, or of its cheapest if it has no weight.

    A mode that `applies_mean` moves nothing.
    """
    members, weights = program.choices.fits, relaxed.weights
    prices = jnp.where(members, relaxed.reduced_costs[..., None], jnp.inf)
    is_cheapest = members & (np.arange(members.shape[2])[None, None, :, None] == prices.argmin(2)[:, :, None])
    mixes = members * weights[..., None] + negligible(weights) * is_cheapest
    mixes = mixes / jnp.maximum(mixes.sum(2, keepdims=True), negligible(weights))
    mixes = jnp.where(applies_mean[:, :, None], weights[..., None], mixes)
    moments = jnp.einsum("krgm,kgmc->gkcr", program.relaxation.moments, mixes - weights[..., None])
    return moments, jnp.einsum("kgm,kgmc->gkc", relaxed.reduced_costs, mixes)


class _Pass(NamedTuple):
    sequence: Int[Array, "G K"]
    #: What each simplex adds to the moments.
    moments: Float[Array, "G K r"]
    number: Array
    goes_on: Array


def passes_over(program: ModeProgram) -> int:
    """The most. With continuous controls it is the next solve that lets simplices make up for each other."""
    return 1 if program.is_continuous or program.choices.members.shape[1] == 1 else DIVES.passes


def rounded_by_simplex(
    program: ModeProgram,
    allowed: Allowed,
    relaxed: Relaxed,
    applies_mean: Allowed,
    appeal: Float[Array, "K G C"],
    cells: Array,
    heeds_ranges: Array,
) -> tuple[Int[Array, "K G"], Bool[Array, " G"]]:
    """The modes, among which `appeal` breaks ties; and the simplices whose states hard rows confine."""
    rigid = rigid_part(program, relaxed, heeds_ranges)
    moments, prices = _options(program, relaxed, applies_mean)
    steps, groups, _ = allowed.shape
    size = min(most_states_moved(program.relaxation), DIVES.states)
    tie_break = DIVES.tie_break * program.cost_scale / (steps * groups)
    is_shared = (rigid.movers & (rigid.movers.sum(1) > 1)[:, None]).any(0)

    def decide(last: _Pass, g: Array) -> tuple[_Pass, None]:
        costs = jnp.where(allowed[:, g], prices[g] - tie_break * appeal[:, g], jnp.inf)
        limits, cheapest = program.limits.of_simplex(g), costs.argmin(1).astype(jnp.int32)

        def by_paths() -> Array:
            moves = moments[g] - last.moments[g][:, None]
            device, resolution = _device(rigid, g, size, last.moments.sum(0), moves, costs)
            return _cheapest_modes(device, limits, cells * resolution)

        # The cheapest modes will do if they move nothing that counts, and keep the limits.
        is_felt = rigid.movers[:, g].any() | rigid.steered[:, g].any()
        moves_nothing = applies_mean[np.arange(steps), g, cheapest].all() & (last.number == 0)
        will_do = (moves_nothing | ~is_felt) & limits.hold(cheapest[:, None])[-1]
        will_do |= (allowed[:, g].sum(1) <= 1).all()
        is_due = (last.number == 0) | is_shared[g]
        modes = lax.cond(is_due & ~will_do, by_paths, lambda: jnp.where(is_due, cheapest, last.sequence[g]))
        return last._replace(
            sequence=jnp.where((jnp.arange(groups) == g)[:, None], modes[None], last.sequence),
            moments=last.moments.at[g].set(moments[g, np.arange(steps), modes]),
        ), None

    def again(last: _Pass) -> _Pass:
        now = lax.scan(decide, last, jnp.arange(groups))[0]
        goes_on = (
            is_shared.any() & (now.sequence != last.sequence).any() & (last.number + 1 < passes_over(program))
        )
        return now._replace(number=last.number + 1, goes_on=goes_on)

    undecided = jnp.full((groups, steps), -1, jnp.int32)
    first = _Pass(undecided, jnp.zeros_like(moments[:, :, 0]), jnp.int32(0), jnp.array(True))
    last = again(first) if passes_over(program) == 1 else long_loop(lambda own: own.goes_on, again, first)
    return last.sequence.T, rigid.is_confined
