"""Which hard constraints a trajectory misses, when, and by how much."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis.model import Model, hard
from .allowances import ByConstraint


class Miss(NamedTuple):
    """The worst miss of one constraint."""

    #: As it is written in the problem, such as "constraints[1]".
    constraint: str
    time: float
    #: The distance from its set, in the units of its function.
    amount: float

    def __str__(self) -> str:
        return f"`{self.constraint}` is missed by {self.amount:.4g} at time {self.time:.6g}."


def constraint_names(model: Model) -> tuple[str, ...]:
    """In the order of `ByConstraint`."""
    on_changes = model.changes.constraints if model.changes else ()
    kinds = (
        model.constraints,
        model.mixed_constraints,
        on_changes,
        model.terminal_constraints,
        model.boundary_constraints,
    )
    return tuple(item.name for kind in kinds for item in hard(kind))


def worst_misses(found: ByConstraint, times: Array, last: Array) -> Float[Array, "2 count"]:
    """The time and the amount of each constraint's worst miss, which is zero within its allowances.

    `found` holds an `Outside` of each kind, with a row for each node or step, or for the node `last` alone.
    """
    amounts = [jnp.where(own.excess > 0, own.distance, 0) for own in found]
    on_the_way = [times[own.argmax(0)] for own in amounts[:3]]
    at_the_end = [jnp.full(own.shape[1], times[last]) for own in amounts[3:]]
    moments = jnp.concatenate(on_the_way + at_the_end)
    return jnp.stack([moments, jnp.concatenate([own.max(0) for own in amounts])])


def listed(names: tuple[str, ...], worst: Float[Array, "2 count"]) -> list[Miss]:
    """In order of time."""
    found = (
        Miss(name, float(time), float(amount))
        for name, time, amount in zip(names, *np.asarray(worst), strict=True)
    )
    return sorted((miss for miss in found if miss.amount > 0), key=lambda miss: miss.time)
