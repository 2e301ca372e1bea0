"""By how much a simulation may miss each hard constraint, and still count as meeting it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .model import Model, TracedConstraint, hard

# A solve in double precision places a continuous control to about this share of its range.
_SOLVED_MOVE = 1e-12


class ByConstraint(NamedTuple):
    """A number for each hard constraint, by where it holds."""

    path: Array
    mixed: Array
    change: Array
    terminal: Array
    boundary: Array


def allowances_along(
    model: Model, times: Array, states: Float[Array, "K+1 n"], controls: Float[Array, "K m"], travel: Array
) -> ByConstraint:
    """What a small share of the states' and the controls' sizes does to each constraint.

    A state that is held at zero still collects the error of each step's move, whose sum is `travel`.
    """
    precision = jnp.finfo(states.dtype)
    share = 1e-7 if states.dtype == jnp.float64 else 1e-4

    def size(values: Array) -> Array:
        return jnp.abs(jnp.nan_to_num(values, posinf=0, neginf=0)).max(0)

    in_state = share * size(states) + max(float(precision.eps), _SOLVED_MOVE) * travel
    in_control = share * jnp.maximum(size(controls), size(jnp.stack(model.stated.control_bounds())))

    def of(items: Sequence[TracedConstraint], *arguments: tuple[Array, Array]) -> Array:
        """Each argument comes with its error."""
        count = len(arguments[0][0])

        def effect(item: TracedConstraint, k: Array, t: Array, *values: Array) -> Array:
            slopes = jax.jacfwd(item.fn.at(k), tuple(range(1, 1 + len(values))))(t, *values)
            changes = (jnp.abs(slope) @ error for slope, (_, error) in zip(slopes, arguments, strict=True))
            return jnp.nan_to_num(sum(changes), posinf=0).max(initial=precision.eps**2)

        along = (jnp.arange(count), times[:count], *(values for values, _ in arguments))
        found = [jax.vmap(lambda *row, item=item: effect(item, *row))(*along).max() for item in hard(items)]
        return jnp.stack(found) if found else jnp.zeros(0, states.dtype)

    state, control = (states, in_state), (controls, in_control)
    first = (jnp.broadcast_to(states[:1], states.shape), in_state)
    return ByConstraint(
        path=of(model.constraints, state),
        mixed=of(model.mixed_constraints, (states[:-1], in_state), control),
        change=of(model.changes.constraints if model.changes else (), control, control),
        terminal=of(model.terminal_constraints, state),
        boundary=of(model.boundary_constraints, first, state),
    )


def excess(distances: Array, allowances: Array) -> Array:
    """How many allowances too far the worst constraint lies: zero if all are met, and infinite for NaN."""
    misses = distances / allowances.reshape((1,) * (distances.ndim - 1) + allowances.shape) - 1
    return jnp.nan_to_num(misses, nan=jnp.inf, posinf=jnp.inf).max(-1, initial=0)
