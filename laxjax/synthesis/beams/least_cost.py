"""The guide of the default method's beam searches: true figures so far, and a model of what is to come."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...analysis.model import hard
from ...backend.arrays import either, safe_norm
from ...mip.heuristics.beam import Guide, Rating, fingerprint
from ...mip.heuristics.table import ModeTable
from ...simulation.step import arrival, step_terms
from ..evaluator import Evaluator
from .cost_to_go import CostToGo, Strategy, advanced, hessians_to_go
from .step_constraints import Ranges, outputs, ranges_of


class _Walk(NamedTuple):
    """A path of the beam, as of its last whole step, and the step's control so far."""

    x: Array
    u: Array
    spent: Array
    missed: Array
    #: The last real control, if changes count; and the worst cost of stopping so far, if that is the cost.
    before: Array | None
    peak: Array | None
    #: How far the simplices decided so far can move the constraints on the control, if there are any.
    room: Array | None


def _step_figures(
    evaluator: Evaluator,
    ranges: Ranges | None,
    strategy: Strategy,
    walk: _Walk,
    k: Array,
    g: Array,
    mode: Array,
) -> tuple[_Walk, Array, Array]:
    """What the step's control costs and misses besides its flow. `walk.u` holds the new mode."""
    mixture, allowances = evaluator.mixture, evaluator.mixture.allowances
    model, t, decided = mixture.model.at(k), mixture.model.times[k], g == mixture.modes.groups - 1
    u = model.real(walk.u)
    follows = (k > 0) | model.changes.resumed if model.changes else jnp.array(False)
    before = u if walk.before is None else walk.before
    terms = step_terms(model, allowances, (t, mixture.lengths[k]), walk.x, u, before, follows)
    miss = jnp.where(decided & ~strategy.lenient, terms.change.worst, 0)
    if ranges is not None and walk.room is not None:
        room = jnp.where(g == 0, 0, walk.room) + ranges.within[k, g, mode]
        values = outputs(model, t, walk.x, walk.u)
        reachable = ranges.miss(mixture, allowances.mixed, values, room + ranges.undecided[k, g])
        exact = 0 if model.controls.freedom else jnp.where(decided, terms.mixed.worst, 0)
        miss = jnp.maximum(miss, jnp.where(mixture.lengths[k] > 0, jnp.maximum(reachable, exact), 0))
        walk = walk._replace(room=room)
    if walk.before is not None:
        walk = walk._replace(before=jnp.where(decided, u, walk.before))
    return walk, terms.cost, miss


def least_cost(evaluator: Evaluator, table: ModeTable, future: CostToGo, strategy: Strategy) -> Guide:
    """Rates a path by the constraints it broke, then by its true cost so far and the modelled cost to go."""
    mixture, model, (steps, groups, _) = evaluator.mixture, evaluator.mixture.model, table.shares.shape
    hessians, unit = (
        hessians_to_go(future, strategy, evaluator.cost_scale / steps),
        evaluator.cost_scale / steps,
    )
    # Simplices that are not yet decided hold their likeliest mode, and count as if relaxed.
    likeliest = table.shares.argmax(2)
    held = jnp.take_along_axis(future.effects, likeliest[..., None, None], 2)[:, :, 0]
    undecided = lax.cumsum(held, 1, reverse=True) - held
    constraint_prices = jnp.where(strategy.lenient & mixture.solved, mixture.costates - future.slopes, 0)
    ranges = (
        ranges_of(mixture, table.controls, table.offered, likeliest)
        if hard(model.mixed_constraints)
        else None
    )

    def extend(walk: _Walk, k: Array, g: Array, mode: Array, release: Array) -> tuple[_Walk, Rating]:
        others = jnp.where(g == 0, future.likeliest[k], walk.u)
        walk = walk._replace(u=jnp.where(mixture.modes.owner == g, table.controls[k, mode], others))
        result = advanced(mixture, k, walk.x, walk.u) - undecided[k, g]
        t, following, last = model.times[k + 1], result[:-1], k == steps - 1
        error = following - mixture.states[k + 1]
        walk, step_cost, step_miss = _step_figures(evaluator, ranges, strategy, walk, k, g, mode)
        soft, node_miss = arrival(model.at(k + 1), mixture.allowances, k + 1, mixture.x0, following)

        cost = (
            walk.spent
            + result[-1]
            + step_cost
            + jnp.where(strategy.lenient, constraint_prices[k + 1] @ error, soft)
        )
        stopping, peak = model.at(k + 1).final_cost(t, following), None
        to_go = future.slopes[k + 1] @ error + error @ hessians[k + 1] @ error / 2
        score = cost + jnp.where(last & ~strategy.lenient, stopping, to_go)
        if walk.peak is not None:
            # Until it passes the relaxed value the peak says nothing, and keeping to the relaxed path
            # decides.
            peak = jnp.maximum(walk.peak, cost + stopping)
            score = peak + unit * (strategy.recovery * ((error / future.noise) ** 2).mean())
        score = jnp.where(jnp.isfinite(following).all(), score, jnp.inf)

        if evaluator.tolerance is not None:
            strayed = jnp.maximum(safe_norm(error) / jnp.maximum(evaluator.tolerance, 1e-30) - 1, 0)
            node_miss = node_miss + strayed / (1 + strayed)
        miss = jnp.maximum(walk.missed, jnp.where(strategy.lenient, 0, node_miss) + step_miss)
        whole = walk._replace(x=following, spent=cost, missed=miss, peak=peak)
        return either(g == groups - 1, whole, walk), Rating(miss, score, fingerprint(error / future.noise))

    moves, zero = future.effects[..., :-1], jnp.zeros_like(evaluator.cost_scale)
    regret = future.effects[..., -1] + jnp.einsum("kgci,ki->kgc", moves, mixture.costates[1:])
    regret += jnp.einsum("kgci,kij,kgcj->kgc", moves, hessians[1:], moves) / 2
    appeal = jnp.where(table.shares > 0.05, jnp.inf, -regret)
    start = _Walk(
        x=mixture.x0,
        u=future.likeliest[0],
        spent=zero,
        missed=zero,
        before=None if model.changes is None else jnp.asarray(model.changes.previous),
        peak=mixture.value if model.stop == "worst" else None,
        room=None if ranges is None else jnp.zeros_like(ranges.undecided[0, 0]),
    )
    return Guide(start, extend, appeal, evaluator.switch_price)
