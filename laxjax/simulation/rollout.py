"""A model's true dynamics, cost and constraints under given controls."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..analysis.model import Model
from ..backend.arrays import nan_aware_max, precise
from ..backend.executables import compiled
from .allowances import ByConstraint, allowances_along
from .misses import worst_misses
from .step import StepTerms, end_terms, node_terms, step_terms


class Path(NamedTuple):
    states: Float[Array, "K+1 n"]
    cost: Float[Array, ""]
    #: The largest distance to a hard constraint's set, or NaN if anything is undefined.
    violation: Float[Array, ""]
    #: The node whose cost that is.
    stop: Int[Array, ""]
    #: By how many allowances the path misses, and the first state does by itself. Zero without allowances.
    excess: Float[Array, ""]
    first_excess: Float[Array, ""]
    #: When each hard constraint is missed most, and by how much. Zero without allowances.
    misses: Float[Array, "2 count"]


class _Last(NamedTuple):
    """The last interval that had some length."""

    control: Array
    row: Array
    exists: Array


def _steps(
    model: Model, allowances: ByConstraint, x0: Array, controls: Array, times: Array, rows: Array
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
        terms = step_terms(present, allowances, (t, dt), x, u, before, follows)
        return (following, last), (following, u, terms._replace(cost=cost + terms.cost))

    first = model.changes and _Last(model.changes.previous, rows[0] - 1, model.changes.resumed)
    states, real, terms = lax.scan(step, (x0, first), (rows[:-1], times[:-1], jnp.diff(times), controls))[1]
    return jnp.concatenate([x0[None], states]), real, terms


def _before(values: Array, accumulate: Any) -> Array:
    """At each node, the sum or the maximum over the steps before it."""
    return jnp.pad(accumulate(values), (1, 0))


@compiled
@precise
def rollout(
    model: Model,
    x0: Float[Array, " n"],
    controls: Float[Array, "K m"],
    times: Float[Array, " K+1"],
    allowances: ByConstraint | None = None,
    rows: Int[Array, " K+1"] | None = None,
    may_stop: Bool[Array, " K+1"] | bool = True,
) -> Path:
    """`rows` gives the model's step for each node, if `times` is another grid than its own.

    Under `stop="best"` the path ends at one of the nodes where it `may_stop`.
    """
    rows = jnp.arange(len(times)) if rows is None else rows
    if allowances is None and model.stop == "best":
        states, real, _ = _steps(model, ByConstraint(), x0, controls, times, rows)
        travel = jnp.nan_to_num(jnp.abs(jnp.diff(states, axis=0)), posinf=0).sum(0)
        allowances = allowances_along(model, times, states, real, travel)
    allowed = allowances or ByConstraint()
    states, _, terms = _steps(model, allowed, x0, controls, times, rows)

    # J_k = the cost of the steps before node k + the penalties up to it + the terminal cost there
    ends = slice(-1, None) if model.stop == "end" else slice(None)
    penalties, path = jax.vmap(lambda k, t, x: node_terms(model.at(k), allowed, t, x))(rows, times, states)
    as_end = jax.vmap(lambda k, t, x: end_terms(model.at(k), allowed, t, x0, x))
    final, soft, terminal, boundary = as_end(rows[ends], times[ends], states[ends])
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
    on_steps = jnp.maximum(terms.mixed.worst, terms.change.worst)
    so_far = _before(jnp.maximum(on_steps, path.worst[1:]), lax.cummax)[ends]
    missed = jnp.maximum(so_far, jnp.maximum(terminal.worst, boundary.worst))
    if model.stop == "best":
        # The cheapest of the stops that miss least.
        open_stops = may_stop & ~jnp.isnan(costs)
        missed = jnp.where(open_stops, missed, jnp.inf)
        stop = last = jnp.where((missed == missed.min()) & open_stops, costs, jnp.inf).argmin()
    if model.stop == "worst":
        stop = costs.argmax()

    # Under "end" the last node is the only candidate.
    chosen, ending = (0, 0) if model.stop == "end" else (stop, last)
    reached = jnp.arange(len(times)) <= last
    found = ByConstraint(
        path.where(reached),
        terms.mixed.where(reached[1:]),
        terms.change.where(reached[1:]),
        *jax.tree.map(lambda by_end: by_end[ending][None], (terminal, boundary)),
    )
    distances = [own.distance.reshape(-1) for own in found]
    violation = nan_aware_max(jnp.concatenate([*distances, jnp.zeros(1, x0.dtype)]))
    defined = (jnp.isfinite(states).all(1) | ~reached).all() & ~jnp.isnan(costs[chosen])
    violation = jnp.where(defined, violation, jnp.nan)
    worst = worst_misses(found, jnp.asarray(times), last)
    return Path(states, costs[chosen], violation, stop, missed[ending], path.worst[0], worst)
