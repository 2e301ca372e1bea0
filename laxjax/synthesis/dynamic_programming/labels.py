"""Follows every path that might beat the best plan, a step at a time.

A path goes if it breaks a constraint, if its bound passes the cutoff, or if a cheaper one has the same state
and the same commitments. If too many are left, those with the highest bounds go, and the least of these
bounds is all that is proved. With no table of bounds, the relaxed costates rank the paths, and prove nothing.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend.executables import compiled
from ...backend.fusion import computed_once
from ...mip.incumbent import Outcome, accept
from ...mip.limits import History
from ..candidates import as_proposals
from ..evaluator import Evaluator
from ..modes import Modes
from ..restriction import Restriction, is_continuous
from .steps import Steps, stated_counts
from .value_table import ValueTable, value_table

MOST_MODES, MOST_LOCKS = 32, 32
# Steps times modes.
_FEW_DECISIONS = 100
# So many labels are compared pair by pair sooner than they are sorted.
_FEW_LABELS = 64


def suits_paths(restriction: Restriction) -> bool:
    stage = restriction.stage
    groups, size, _ = stage.vertices.shape[-3:]
    plain = stage.structure.quadratic and stage.model.stop == "end" and not is_continuous(stage)
    return plain and stage.model.kinks is None and len(stage.x0) <= 2 and groups == 1 and size <= MOST_MODES


def suits_few_paths(restriction: Restriction) -> bool:
    """Whether the problem is so small that a coarse table mostly proves a plan."""
    stage = restriction.stage
    is_short = stage.steps * stage.vertices.shape[-2] <= _FEW_DECISIONS
    return suits_paths(restriction) and is_short and len(stage.x0) == 1


def suits_unbounded_paths(restriction: Restriction, modes: Modes) -> bool:
    """Choices of kinks leave the relaxation a poor guide, and cost a simulation nothing."""
    stage = restriction.stage
    plain = stage.model.stop == "end" and not is_continuous(stage)
    return plain and modes.choices > 0 and math.prod(stated_counts(modes)) <= MOST_MODES


class _Label(NamedTuple):
    x: Float[Array, " n"]
    #: `+inf` for an empty place.
    cost: Float[Array, ""]
    history: History
    #: The row of `Steps.modes` on the last step.
    last: Array


def _child(
    steps: Steps, table: ValueTable | None, k: Array, label: _Label, mode: Array, change: Array
) -> tuple:
    """The longer path, its bound, and what it must share with another to be compared with it.

    The `table` holds only the layer of step `k`.
    """
    following, cost, miss = steps.figures(k, label.x, steps.controls[mode])
    history, broken = steps.limits.step(
        label.history, k, steps.modes[mode], jnp.ones(steps.modes.shape[1], bool)
    )
    cost = label.cost + cost + change
    cost = jnp.where((broken == 0) & (miss == 0) & ~jnp.isnan(cost), cost, jnp.inf)
    following, cost, history = computed_once((following, cost, history))
    outlook = computed_once(steps.limits.outlook(history, k))
    if table is None:
        to_go = jnp.where(k + 1 < steps.count, steps.mixture.costates[k + 1] @ following, 0)
    else:
        to_go = table.layers.bound(table.grid, mode, steps.lock(outlook, k), following)
    bound = jnp.where(jnp.isposinf(cost), jnp.inf, cost + to_go)

    matters = steps.limits.restrictive or steps.model.changes is not None
    counts = [mode * matters, outlook.release]
    # States are the same if they differ by far less than a constraint's allowance.
    place = jnp.round((following - steps.mixture.x0) / (steps.extent * jnp.finfo(cost.dtype).eps ** 0.8))
    key = [own.astype(cost.dtype) for own in (*place, *counts, *outlook.run_ends.ravel(), *outlook.spent)]
    return _Label(following, cost, history, mode), jnp.where(jnp.isnan(bound), -jnp.inf, bound), key


def _root(steps: Steps) -> _Label:
    x0 = steps.mixture.x0
    return _Label(x0, steps.arrival(jnp.int32(0), x0)[0], steps.limits.first, jnp.int32(0))


def _undominated(costs: Array, keys: list[Array]) -> Array:
    """Labels meet by a projection of their keys. Two that share it by chance both stay."""
    slopes, places = np.random.default_rng(0).normal(size=len(keys)).tolist(), np.arange(len(costs))
    marks = computed_once(sum(slope * own for slope, own in zip(slopes, keys, strict=True)))

    def differ(some: Any, others: Any) -> Array:
        return functools.reduce(jnp.logical_or, [own[some] != own[others] for own in keys])

    if len(costs) <= _FEW_LABELS:
        is_earlier = places[:, None] < places[None]
        is_better = (costs[:, None] < costs[None]) | ((costs[:, None] == costs[None]) & is_earlier)
        is_rival = is_better & (marks[:, None] == marks[None])
        rival = jnp.where(is_rival, places[:, None].astype(np.float32), -1).max(0).astype(jnp.int32)
        return (rival < 0) | differ(rival, slice(None))
    order = lax.sort((marks, costs, jnp.asarray(places)), num_keys=2)[2]
    return jnp.ones(len(costs), bool).at[order].set(jnp.append(True, differ(order[1:], order[:-1])))


def follow_paths(steps: Steps, table: ValueTable | None, cutoff: Array, paths: int) -> tuple[Array, Array]:
    """The rows of `steps.controls` along the cheapest path found. With a table, also a bound on all paths."""
    count = len(steps.modes)
    width = max(paths // count, 1)

    def extend(carry: tuple[_Label, Array], step: tuple) -> tuple[tuple[_Label, Array], Array]:
        (labels, closed), (k, layer) = carry, step
        changes, ahead = steps.change_costs(k), table and table._replace(layers=layer)

        def children(label: _Label) -> tuple:
            return jax.vmap(lambda *own: _child(steps, ahead, k, label, *own))(
                jnp.arange(count, dtype=jnp.int32), changes[label.last]
            )

        labels, bounds, keys = jax.tree.map(
            lambda a: a.reshape(width * count, *a.shape[2:]), jax.vmap(children)(labels)
        )
        bounds, keys = computed_once((bounds, keys))
        bounds = computed_once(jnp.where(_undominated(labels.cost, keys), bounds, jnp.inf))
        # Where the states run away the table bounds nothing, and the cost so far is the best guide.
        guides = jnp.where(jnp.isneginf(bounds).any() & ~jnp.isposinf(bounds), labels.cost, bounds)
        ranks = jnp.nan_to_num(guides - guides.min(), posinf=jnp.inf).astype(jnp.float32)
        kept = lax.top_k(-jnp.where(jnp.isposinf(bounds), jnp.inf, jnp.minimum(ranks, 1e30)), width)[1]
        goes_on = bounds[kept] < cutoff
        closed = jnp.minimum(closed, bounds.at[kept].set(jnp.where(goes_on, jnp.inf, bounds[kept])).min())
        labels = jax.tree.map(lambda a: a[kept], labels)
        return (labels._replace(cost=jnp.where(goes_on, labels.cost, jnp.inf)), closed), kept

    labels = jax.tree.map(lambda a: jnp.broadcast_to(a, (width, *a.shape)), _root(steps))
    labels = labels._replace(cost=jnp.where(np.arange(width) == 0, labels.cost, jnp.inf))
    (labels, closed), records = lax.scan(
        extend, (labels, jnp.full_like(cutoff, jnp.inf)), (jnp.arange(steps.count), table and table.layers)
    )

    last = labels.cost.argmin().astype(jnp.int32)
    sequence = lax.scan(lambda place, kept: jnp.divmod(kept[place], count), last, records, reverse=True)[1]
    return sequence, jnp.minimum(closed, labels.cost[last])


@functools.partial(compiled, static=["locks", "paths"])
def _cheapest_path(
    evaluator: Evaluator, outcome: Outcome, gap: float, locks: int | None, paths: int
) -> tuple:
    """It, twice, as the evaluator takes two; and the outcome with the bound. A table needs `locks`."""
    steps, cutoff, table = Steps(evaluator), jnp.full_like(outcome.dual_bound, jnp.inf), None
    if locks is not None:
        cutoff, table = outcome.cutoff(gap), value_table(steps, locks, paths)
    sequence, bound = follow_paths(steps, table, cutoff, paths)
    proposals = as_proposals(evaluator, jnp.stack([steps.controls[sequence]] * 2))
    return proposals, outcome if table is None else outcome.with_bound(bound - outcome.resolution / 2)


def by_paths(
    evaluator: Evaluator, restriction: Restriction, gap: float, paths: int, outcome: Outcome
) -> Outcome:
    """A step has at most so many `paths`, once each has branched into every mode."""
    locks = min(max(restriction.holds), MOST_LOCKS) if suits_paths(restriction) else None
    proposals, outcome = _cheapest_path(evaluator, outcome, gap, locks, paths)
    return accept(outcome, evaluator.evaluate(proposals))
