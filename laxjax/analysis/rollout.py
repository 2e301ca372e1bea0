"""A model's true dynamics, cost and constraints under given controls."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..backend.arrays import nan_aware_max, precise
from .allowances import ByConstraint, allowances_along, excess
from .misses import worst_misses
from .model import Model, distances, penalty


class Path(NamedTuple):
    states: Float[Array, "K+1 n"]
    cost: Float[Array, ""]
    #: The largest distance to a hard constraint's set, or NaN if anything is undefined.
    violation: Float[Array, ""]
    #: The node whose cost that is.
    stop: Int[Array, ""]
    #: By how many allowances the path misses, and the first state does by itself. None without allowances.
    excess: Float[Array, ""] | None
    first_excess: Float[Array, ""] | None
    #: When each hard constraint is missed most, and by how much. None without allowances.
    misses: Float[Array, "2 count"] | None


class StepTerms(NamedTuple):
    """What the control of a step costs and misses, besides its flow."""

    cost: Float[Array, ""]
    mixed: Array
    change: Array


def step_terms(
    model: Model, t: Array, dt: Array, x: Array, u: Array, before: Array, follows: Array
) -> StepTerms:
    """`u` and `before` are real controls, and `follows` says whether the change between them counts."""
    lasts = dt > 0
    cost = model.scheme.length(dt) * penalty(model.mixed_constraints, t, x, u)
    mixed, change = distances(model.mixed_constraints, t, x, u), jnp.zeros(0, x.dtype)
    if model.changes is not None:
        cost = cost + jnp.where(follows, model.changes.total(t, before, u), 0)
        change = jnp.where(follows, distances(model.changes.constraints, t, before, u), 0)
    return StepTerms(*(jnp.where(lasts, a, 0) for a in (cost, mixed, change)))


class _Last(NamedTuple):
    """The last interval that had some length."""

    control: Array
    row: Array
    exists: Array


def _steps(
    model: Model, x0: Array, controls: Array, times: Array, rows: Array
) -> tuple[Array, Array, StepTerms]:
    """The states, the real controls, and each step's terms with the running cost among them."""

    def step(carry: tuple[Array, Any], interval: tuple[Array, ...]) -> tuple[Any, Any]:
        (x, last), (k, t, dt, u) = carry, interval
        present = model.at(k)
        following, cost = present.advance(t, dt, x, u)
        u, before, follows = present.real(u), u, jnp.array(False)
        if last is not None:
            # Where a step is divided, its later parts pay only if they change the control.
            before, follows = last.control, last.exists & ((k != last.row) | (u != last.control).any())
            last = jax.tree.map(lambda a, b: jnp.where(dt > 0, a, b), _Last(u, k, jnp.array(True)), last)
        terms = step_terms(present, t, dt, x, u, before, follows)
        return (following, last), (following, u, terms._replace(cost=cost + terms.cost))

    first = model.changes and _Last(model.changes.previous, rows[0] - 1, model.changes.resumed)
    states, real, terms = lax.scan(step, (x0, first), (rows[:-1], times[:-1], jnp.diff(times), controls))[1]
    return jnp.concatenate([x0[None], states]), real, terms


def _before(values: Array, accumulate: Any) -> Array:
    """At each node, the sum or the maximum over the steps before it."""
    return jnp.pad(accumulate(values), (1, 0))


@jax.jit
@precise
def rollout(
    model: Model,
    x0: Float[Array, " n"],
    controls: Float[Array, "K m"],
    times: Float[Array, " K+1"],
    allowances: ByConstraint | None = None,
    rows: Int[Array, " K+1"] | None = None,
) -> Path:
    """`rows` gives the model's step for each node, if `times` is another grid than its own."""
    rows = jnp.arange(len(times)) if rows is None else rows
    states, real, terms = _steps(model, x0, controls, times, rows)
    if allowances is None and model.stop == "best":
        travel = jnp.nan_to_num(jnp.abs(jnp.diff(states, axis=0)), posinf=0).sum(0)
        allowances = lax.stop_gradient(allowances_along(model, times, states, real, travel))

    def at_node(k: Array, t: Array, x: Array) -> tuple[Array, Array]:
        return model.at(k).node_penalty(t, x), distances(model.at(k).constraints, t, x)

    def as_end(k: Array, t: Array, x: Array) -> tuple[Array, ...]:
        ending = model.at(k)
        soft = ending.final_penalty(t, x) + penalty(ending.boundary_constraints, t, x0, x)
        misses = (
            distances(ending.terminal_constraints, t, x),
            distances(ending.boundary_constraints, t, x0, x),
        )
        return ending.final_cost(t, x), soft, *misses

    # J_k = the cost of the steps before node k + the penalties up to it + the terminal cost there
    ends = slice(-1, None) if model.stop == "end" else slice(None)
    penalties, path = jax.vmap(at_node)(rows, times, states)
    final, soft, terminal, boundary = jax.vmap(as_end)(rows[ends], times[ends], states[ends])
    behind, ahead = model.scheme.node_weights(times)
    spent = terms.cost + ((behind + ahead) * penalties)[:-1]
    costs = (
        (_before(spent, jnp.cumsum) if model.stop != "end" else spent.sum())
        + (behind * penalties)[ends]
        + final
    )
    costs = costs + (
        soft if model.stop != "worst" else jnp.where(jnp.arange(len(times)) == len(spent), soft, 0)
    )

    stop = last = jnp.asarray(len(spent))
    missed = first_excess = None
    if allowances is not None:
        at_nodes = excess(path, allowances.path)
        on_steps = jnp.maximum(excess(terms.mixed, allowances.mixed), excess(terms.change, allowances.change))
        so_far = _before(jnp.maximum(on_steps, at_nodes[1:]), lax.cummax)[ends]
        at_ends = jnp.maximum(excess(terminal, allowances.terminal), excess(boundary, allowances.boundary))
        missed, first_excess = jnp.maximum(so_far, at_ends), at_nodes[0]
    if model.stop == "best":
        assert missed is not None
        # The cheapest of the stops that miss least.
        missed = jnp.where(jnp.isnan(costs), jnp.inf, missed)
        stop = last = jnp.where((missed == missed.min()) & ~jnp.isnan(costs), costs, jnp.inf).argmin()
    if model.stop == "worst":
        stop = costs.argmax()

    # Under "end" the last node is the only candidate.
    chosen, ending = (0, 0) if model.stop == "end" else (stop, last)
    reached = jnp.arange(len(times)) <= last
    found = ByConstraint(
        jnp.where(reached[:, None], path, 0),
        jnp.where(reached[1:, None], terms.mixed, 0),
        jnp.where(reached[1:, None], terms.change, 0),
        terminal[ending][None],
        boundary[ending][None],
    )
    violation = nan_aware_max(jnp.concatenate([*(a.reshape(-1) for a in found), jnp.zeros(1, x0.dtype)]))
    defined = (jnp.isfinite(states).all(1) | ~reached).all() & ~jnp.isnan(costs[chosen])
    violation = jnp.where(defined, violation, jnp.nan)
    if allowances is None or missed is None:
        return Path(states, costs[chosen], violation, stop, None, None, None)
    worst = worst_misses(found, allowances, jnp.asarray(times), last)
    return Path(states, costs[chosen], violation, stop, missed[ending], first_excess, worst)
