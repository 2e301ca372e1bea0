"""The interior-point method on the programs of all members and the hub, whose usage must add up to zero.

With `S` the sum of their responses, a Newton system splits into one for each member and one for the prices:

    S Δprices = the total usage after the step that the members would take at the present prices

Time and memory are linear in the members. Each step is Mehrotra's, with one length for all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import lapack
from ..backend.executables import compiled
from ..backend.staging import quickly_compiled, repeat
from ..solvers.interior.interior_point import working_tolerance
from ..solvers.status import RUNNING, Status
from ..solvers.termination.stopping import Errors
from . import newton
from .members import Parties, Profile, each
from .newton import Aim, Measures
from .sharding import double_precision

# A step is progress if it cuts the gap or the infeasibility to this share of the best so far. The solve is
# given up after this many steps without any, or in all.
_PROGRESS, _PATIENCE, _MOST_STEPS = 0.8, 20, 300
# The hub's share of the complementarity. Its rows are as large as all the members' together.
_HUB_SHARE = 0.2
# A step stops short of the boundary by the centring parameter, kept within these fractions of the way.
_NEAREST, _FURTHEST = 1e-3, 0.05
# A direction that allows only so short a step is all rounding error: one member's factors have broken down.
# Proximal terms mend them. These are the first such term, and the factor by which each failure raises it.
_SHORTEST, _FIRST_SHIFT, _SHIFT_GROWTH = 1e-8, 1e-8, 30


class Optimum(NamedTuple):
    #: Tiled: each program's point, and the errors of that program with its usage charged.
    points: Parties
    errors_by_member: Parties
    prices: Profile
    #: The members' total.
    usage: Profile
    errors: Errors
    status: Array
    steps: Array


class _Progress(NamedTuple):
    errors: Errors
    status: Array
    steps: Array
    least_gap: Array
    least_primal: Array
    idle: Array


class _State(NamedTuple):
    tiles: Parties
    moves: Parties
    totals: Parties
    prices: Profile
    #: Of every program's Hessian, in units of its own curvatures.
    shift: Array
    progress: _Progress


def _errors(totals: Parties, prices: Profile, sizes: Array) -> Errors:
    whole: Measures = jax.tree.map(jnp.add, totals.members.sums, totals.hub.sums)
    primal = jnp.maximum(*(own.maxima for own in totals))
    primal = jnp.maximum(primal, (jnp.abs(whole.usage) / sizes[None]).max())
    # The values hold the bills, so their sum is the Lagrangian.
    return whole.errors._replace(primal=primal, gap=whole.errors.gap + jnp.abs(prices * whole.usage).sum())


@quickly_compiled
def _judged(before: _Progress, totals: Parties, prices: Profile, sizes: Array, tols: Array) -> _Progress:
    """As for one program, it goes on past the tolerance for as long as each step still cuts the gap."""
    now, (tol, aim) = _errors(totals, prices, sizes), tols
    closer = now.gap < _PROGRESS * before.least_gap
    more_feasible = (now.primal < _PROGRESS * before.least_primal) & (now.primal > aim / 1e3)
    idle = jnp.where(closer | more_feasible, 0, before.idle + 1)
    status = jnp.where((idle > _PATIENCE) | ~now.finite, Status.STALLED, RUNNING)
    status = jnp.where(before.steps >= _MOST_STEPS, Status.MAX_STEPS, status)
    is_solved = now.polished(aim) | (now.within(tol, idle > 1) & ((idle > 1) | (status != RUNNING)))
    status = jnp.where(is_solved, Status.SOLVED, status)
    return _Progress(
        now,
        jnp.where(before.status == RUNNING, status, before.status).astype(jnp.int32),
        before.steps + 1,
        jnp.where(closer, now.gap, before.least_gap),
        jnp.where(more_feasible, now.primal, before.least_primal),
        idle,
    )


@compiled
def _factorised(totals: Parties) -> Array:
    matrix = totals.members.sums.response + totals.hub.sums.response
    # Rows that repeat each other, or that nothing can move, leave it singular.
    diagonal = jnp.diagonal(matrix)
    margin = 4 * len(matrix) * jnp.finfo(matrix.dtype).eps * diagonal + jnp.finfo(matrix.dtype).tiny ** 0.5
    return lapack.cholesky(matrix + jnp.diag(margin))


@compiled
def _price_change(factor: Array, totals: Parties, effects: Parties) -> Profile:
    usage = jnp.stack([own.sums.usage for own in (*totals, *effects)]).sum(0)
    column = usage.reshape(-1, 1)
    for transposed in (False, True):
        column = lapack.triangular_solve(
            factor,
            column,
            lower=True,
            left_side=True,
            transpose_a=transposed,
            conjugate_a=False,
            unit_diagonal=False,
        )
    return column.reshape(usage.shape)


def _length(effects: Parties, boundary: Array | float) -> Array:
    """It goes the fraction `boundary` of the way to the nearest cone."""
    return boundary / jnp.maximum(jnp.maximum(*(own.maxima for own in effects)), boundary)


@quickly_compiled
def _centring(totals: Parties, effects: Parties) -> tuple[Array, Array]:
    """σ = (the share of the gap that the predictor leaves)³, and σ times the gap."""
    gap, length = sum(own.sums.complementarity for own in totals), _length(effects, 1.0)
    centring = jnp.clip(1 - length + length**2 * sum(own.sums.products for own in effects) / gap, 0, 1) ** 3
    return centring, centring * gap


@quickly_compiled
def _stepped(
    prices: Profile, shift: Array, change: Profile, effects: Parties, centring: Array
) -> tuple[Array, Profile, Array]:
    """The length of the step, and the prices and the shift after it."""
    length = _length(effects, 1 - jnp.clip(centring, _NEAREST, _FURTHEST))
    is_finite = jnp.isfinite(length * sum(own.sums.products for own in effects) + change.sum())
    is_sound = is_finite & (length > _SHORTEST)
    return (
        jnp.where(is_sound, length, 0),
        jnp.where(is_sound, prices + length * change, prices),
        jnp.where(is_sound, shift, jnp.maximum(_SHIFT_GROWTH * shift, _FIRST_SHIFT)),
    )


class _Method(NamedTuple):
    layouts: Parties
    constants: Parties
    #: Each program's share of the gap.
    shares: Parties
    #: Of the total usage in each row.
    sizes: Array
    #: The tolerance, and the tighter one to aim at.
    tols: Array

    def measured(
        self,
        iterates: Parties,
        moves: Parties,
        length: Array,
        prices: Profile,
        shift: Array,
        before: _Progress,
    ) -> _State:
        def of(layout: object, *own: object) -> tuple:
            return newton.linearised(layout, own, (length, prices, shift))

        changes = each(lambda move: move.change, moves)
        tiles, totals = map(
            Parties._make, zip(*each(of, self.layouts, self.constants, iterates, changes), strict=True)
        )
        progress = _judged(before, totals, prices, self.sizes, self.tols)
        return _State(tiles, moves, totals, prices, shift, progress)

    def direction(
        self, state: _State, factor: Array, earlier: Parties, gap: Array, corrects: bool
    ) -> tuple[Parties, Parties, Profile]:
        """The moves, their effects, and the change of the prices that makes the usage add up."""

        def under(price_change: Profile) -> tuple[Parties, Parties]:
            def of(layout: object, share: float, tile: object, own: object, move: newton.Move) -> tuple:
                aim = Aim(price_change, share * gap, np.array(corrects))
                return newton.directed(layout, (tile, own, move.products), aim)

            found = each(of, self.layouts, self.shares, self.constants, state.tiles, earlier)
            return Parties(*(own[0] for own in found)), Parties(*(own[1] for own in found))

        change = _price_change(factor, state.totals, under(jnp.zeros_like(state.prices))[1])
        return *under(change), change

    def step(self, state: _State) -> _State:
        factor, no_gap = _factorised(state.totals), jnp.zeros((), state.prices.dtype)
        moves, effects, _ = self.direction(state, factor, state.moves, no_gap, corrects=False)
        centring, gap = _centring(state.totals, effects)
        moves, effects, change = self.direction(state, factor, moves, gap, corrects=True)
        length, prices, shift = _stepped(state.prices, state.shift, change, effects, centring)
        iterates = each(lambda own: own.at, state.tiles)
        return self.measured(iterates, moves, length, prices, shift, state.progress)


def _opened(groups: Parties, posed: Parties, tol: float) -> tuple[_Method, _State]:
    layouts, tolerance = each(lambda group: group.layout, groups), jnp.asarray(tol, float)
    own = each(lambda one, group: (one, group.is_member), posed, groups)
    members, (sizes, _) = newton.surveyed(layouts.members, own.members, (tolerance, jnp.zeros(1)))
    usage = jnp.where(sizes.usage > 0, sizes.usage, 1)
    # The hub's first inputs are the total, which may be as large as the members can make it.
    reach = jnp.pad(usage, (0, posed.hub.program.reach.shape[-1] - len(usage)))
    hub, (hub_sizes, _) = newton.surveyed(layouts.hub, own.hub, (tolerance, reach))

    cost, shares = sizes.cost + hub_sizes.cost, Parties((1 - _HUB_SHARE) / groups.members.count, _HUB_SHARE)
    begun = each(
        lambda *one: newton.centred(*one[:2], one[2] * cost)[0], layouts, Parties(members, hub), shares
    )
    constants, iterates, moves = map(Parties._make, zip(*begun, strict=True))
    tols = jnp.stack([tolerance, working_tolerance(posed.members.program, tolerance)])
    method = _Method(layouts, constants, shares, usage, tols)

    status = jnp.where(sizes.failures + hub_sizes.failures > 0, Status.INVALID_INPUT, RUNNING)
    unknown, none = jnp.full_like(cost, jnp.inf), jnp.int32(0)
    progress = _Progress(Errors.unknown(cost), status.astype(jnp.int32), none - 1, unknown, unknown, none)
    prices = jnp.zeros(posed.hub.usage.offset.shape[2:])
    return method, method.measured(
        iterates, moves, jnp.ones_like(cost), prices, jnp.zeros_like(cost), progress
    )


def solve_programs(groups: Parties, posed: Parties, tol: float) -> Optimum:
    """If a member is at fault before the first step, the status is `INVALID_INPUT`, whatever its own."""
    like = jnp.zeros((), posed.members.usage.offset.dtype)
    with double_precision():
        method, state = _opened(groups, posed, tol)
        state = repeat(lambda state: state.progress.status == RUNNING, method.step, state)
        found = each(
            lambda layout, own: newton.by_member(layout, (own.at.point, own.errors), like)[0],
            method.layouts,
            state.tiles,
        )
        figures = (state.prices, state.totals.members.sums.usage, state.progress.errors)
        prices, usage, whole = jax.tree.map(lambda a: a.astype(like.dtype), figures)
    points, errors = map(Parties._make, zip(*found, strict=True))
    return Optimum(points, errors, prices, usage, whole, state.progress.status, state.progress.steps)
