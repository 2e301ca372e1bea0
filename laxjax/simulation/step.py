"""What a step, a node and the end of a path cost, and by how much they miss the hard constraints.

Simulation, the heuristics and the closed loop all measure here. `model` is at the step or node in question.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..analysis.model import Model, penalty
from .allowances import ByConstraint, Outside, outside


class StepTerms(NamedTuple):
    """What the control of a step costs and misses, besides its flow."""

    cost: Float[Array, ""]
    mixed: Outside
    change: Outside


class NodeTerms(NamedTuple):
    #: Of the soft constraints, per unit of the node's weight; see `Scheme.node_weights`.
    penalty: Float[Array, ""]
    path: Outside


class EndTerms(NamedTuple):
    cost: Float[Array, ""]
    penalty: Float[Array, ""]
    terminal: Outside
    boundary: Outside


def change_terms(
    model: Model, allowances: ByConstraint, t: Array, before: Array, u: Array, follows: Array
) -> tuple[Array, Outside]:
    """`u` and `before` are real controls, and `follows` says whether the change between them counts."""
    if model.changes is None:
        return jnp.zeros((), u.dtype), outside((), ())
    missed = outside(model.changes.constraints, allowances.change, t, before, u)
    return jnp.where(follows, model.changes.total(t, before, u), 0), missed.where(follows)


def step_terms(
    model: Model,
    allowances: ByConstraint,
    interval: tuple[Array, Array],
    x: Array,
    u: Array,
    before: Array,
    follows: Array,
) -> StepTerms:
    """`interval` is the step's start and its length. With no length it has no terms."""
    t, dt = interval
    cost, change = change_terms(model, allowances, t, before, u, follows & (dt > 0))
    soft = model.scheme.length(dt) * penalty(model.mixed_constraints, t, x, u)
    mixed = outside(model.mixed_constraints, allowances.mixed, t, x, u)
    return StepTerms(cost + jnp.where(dt > 0, soft, 0), mixed.where(dt > 0), change)


def node_terms(model: Model, allowances: ByConstraint, t: Array, x: Array) -> NodeTerms:
    return NodeTerms(penalty(model.constraints, t, x), outside(model.constraints, allowances.path, t, x))


def end_terms(model: Model, allowances: ByConstraint, t: Array, x0: Array, x: Array) -> EndTerms:
    return EndTerms(
        model.final_cost(t, x),
        penalty(model.terminal_constraints, t, x) + penalty(model.boundary_constraints, t, x0, x),
        outside(model.terminal_constraints, allowances.terminal, t, x),
        outside(model.boundary_constraints, allowances.boundary, t, x0, x),
    )


def arrival(model: Model, allowances: ByConstraint, node: Array, x0: Array, x: Array) -> tuple[Array, Array]:
    """For a path that grows by a node: the cost of the soft constraints there, and the hard ones' excess."""
    t, is_last = model.times[node], node == len(model.times) - 1
    here, end = node_terms(model, allowances, t, x), end_terms(model, allowances, t, x0, x)
    weight = jnp.add(*model.scheme.node_weights(model.times))[node]
    at_end = jnp.where(is_last, jnp.maximum(end.terminal.worst, end.boundary.worst), 0)
    return weight * here.penalty + jnp.where(is_last, end.penalty, 0), jnp.maximum(here.path.worst, at_end)
