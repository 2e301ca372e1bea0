"""Whether casting the start and the bounds to single precision has spoilt the value."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..problem import Constraint, Model, Problem
from ..problem.precision import lost_to_rounding
from ..relaxation.expansion import evaluate
from ..relaxation.qp import Point
from ..relaxation.transcription import Transcription
from ..sets import Set
from ..sets.arrays import Numbers, as_floats
from ..solvers.optimality import Errors

# The value may move by this share of itself, or near zero by this share of the cost's scale.
_OF_VALUE, _OF_SCALE = 1e-2, 1e-5


class Rounding(NamedTuple):
    """What the cast took from each number."""

    x0: Numbers
    constraints: list[Set]
    terminal_constraints: list[Set]


def _sets(stated: Problem | Model) -> tuple[list[Set], list[Set]]:
    return [item.set for item in stated.constraints], [item.set for item in stated.terminal_constraints]


def rounding_of(problem: Problem, x0: Any, dtype: Any) -> Rounding | None:
    if dtype == np.float64:
        return None
    given = Rounding(as_floats(x0, "x0").reshape(-1), *_sets(problem))
    return jax.tree.map(lambda numbers: lost_to_rounding(numbers, dtype), given)


def _tangents(items: tuple[Constraint, ...], lost: list[Set]) -> list[Set]:
    """The losses, shaped as the model's sets. Those of a free duration come first, and lose none."""
    tangents = [jax.tree.map(jnp.zeros_like, item.set) for item in items]
    for index, errors in enumerate(lost, len(items) - len(lost)):
        tangents[index] = jax.tree.map(jnp.add, tangents[index], errors)
    return tangents


def spoils_value(
    problem: Transcription, lost: Rounding, refined: Array | None, point: Point, errors: Errors
) -> Array:
    """Estimates the change in value: by the multipliers, and by the cost's curvature where they vanish."""
    problem = problem if refined is None else dataclasses.replace(problem, vertices=refined)
    model, shift = problem.model, jnp.pad(lost.x0, (0, len(problem.x0) - len(lost.x0)))

    def cost(states: Array) -> Array:
        return evaluate(problem, dataclasses.replace(point, states=states)).cost

    def rows(sets: tuple[list[Set], list[Set]]) -> tuple[Array, ...]:
        path, terminal = (
            tuple(Constraint(item.fn, set, item.penalty) for item, set in zip(items, own, strict=True))
            for items, own in zip((model.constraints, model.terminal_constraints), sets, strict=True)
        )
        moved = dataclasses.replace(model, constraints=path, terminal_constraints=terminal)
        return evaluate(dataclasses.replace(problem, model=moved), point).rows

    shifts = jnp.broadcast_to(shift, point.states.shape)
    bend = jax.jvp(lambda states: jax.jvp(cost, (states,), (shifts,))[1], (point.states,), (shifts,))[1]
    slope = point.costates[0] @ shift
    if point.multipliers:
        tangents = (
            _tangents(model.constraints, lost.constraints),
            _tangents(model.terminal_constraints, lost.terminal_constraints),
        )
        changes = jax.jvp(rows, (_sets(model),), (tangents,))[1]
        slope -= sum((z * change).sum() for z, change in zip(point.multipliers, changes, strict=True))
    return jnp.abs(slope) + jnp.abs(bend) / 2 > _OF_VALUE * jnp.abs(errors.value) + _OF_SCALE * errors.scale
