"""By how much a simulation may miss each hard constraint, and still count as meeting it.

Each output of a constraint has its own allowance, in its own unit.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..analysis.model import Model, TracedConstraint, hard
from ..sets.modes import discrete_components

# A solve in double precision places a continuous control to about this share of its range.
_SOLVED_MOVE = 1e-12
# Far from its origin, a quantity counts as this many times its range, so that an offset buys no slack.
_MOST_RANGES = 100
# The rounding errors of one evaluation, in units of the last place.
_ULPS = 8

#: For each hard constraint of one kind, an allowance for each of its outputs.
Allowances = tuple[Array, ...]


class ByConstraint(NamedTuple):
    """Something for the hard constraints, by where they hold."""

    path: Any = None
    mixed: Any = None
    change: Any = None
    terminal: Any = None
    boundary: Any = None


class Outside(NamedTuple):
    """How far each hard constraint of one kind lies outside its set."""

    distance: Float[Array, "*nodes hard"]
    #: By how many allowances it is too far: zero if it is met, and infinite for NaN.
    excess: Float[Array, "*nodes hard"]

    @property
    def worst(self) -> Float[Array, "*nodes"]:
        return self.excess.max(-1, initial=0)

    def where(self, counts: Array) -> "Outside":
        """With no miss at the nodes that do not count."""
        return Outside(*(jnp.where(jnp.asarray(counts)[..., None], own, 0) for own in self))


def allowed_share(like: Array) -> float:
    """The share of a quantity's size by which it may be wrong."""
    return 1e-7 if like.dtype == jnp.float64 else 1e-4


def _finite(values: Array) -> Array:
    return jnp.nan_to_num(values, posinf=0, neginf=0)


def _error(values: Array, spread: Array, roundings: float) -> Array:
    """For a quantity that takes these `values`, and can move by `spread`."""
    size, share = jnp.abs(values).max(0), allowed_share(values)
    rounding = roundings * _ULPS * float(jnp.finfo(values.dtype).eps) * size
    return jnp.minimum(share * size, share * _MOST_RANGES * spread + rounding)


def allowances_along(
    model: Model,
    times: Array,
    states: Float[Array, "K+1 n"],
    controls: Float[Array, "K m"],
    travel: Float[Array, " n"],
    relaxed: bool = False,
) -> ByConstraint:
    """What a small share of the states' and the controls' sizes does to each output of each constraint.

    A state that is held at zero still collects the error of each step's move, whose sum is `travel`.
    A discrete control is exact, unless it is the mean of a `relaxed` one.
    """
    eps, steps = float(jnp.finfo(states.dtype).eps), len(controls)
    visited = _finite(states)
    in_state = _error(visited, jnp.ptp(visited, 0) + travel / steps, steps**0.5)
    in_state += max(eps, _SOLVED_MOVE) * travel
    reached = _finite(jnp.concatenate([controls, jnp.stack(model.stated.control_bounds())]))
    exact = discrete_components(model.stated.controls) & (not relaxed)
    in_control = _error(reached, jnp.where(exact, 0, jnp.ptp(reached, 0)), 1)

    def of(items: Sequence[TracedConstraint], *arguments: tuple[Array, Array]) -> Allowances:
        """Each argument comes with its error."""
        count = len(arguments[0][0])

        def effect(item: TracedConstraint, k: Array, t: Array, *values: Array) -> Array:
            fn = item.fn.at(k)
            slopes = jax.jacfwd(fn, tuple(range(1, 1 + len(values))))(t, *values)
            changes = (jnp.abs(slope) @ error for slope, (_, error) in zip(slopes, arguments, strict=True))
            return _finite(jnp.asarray(sum(changes))) + _ULPS * eps * _finite(jnp.abs(fn(t, *values)))

        along = (jnp.arange(count), times[:count], *(values for values, _ in arguments))
        effects = (jax.vmap(lambda *row, item=item: effect(item, *row))(*along) for item in hard(items))
        return tuple(own.max(0, initial=eps**2) for own in effects)

    state, control = (states, in_state), (controls, in_control)
    first = (jnp.broadcast_to(states[:1], states.shape), in_state)
    found = ByConstraint(
        path=of(model.constraints, state),
        mixed=of(model.mixed_constraints, (states[:-1], in_state), control),
        change=of(model.changes.constraints if model.changes else (), control, control),
        terminal=of(model.terminal_constraints, state),
        boundary=of(model.boundary_constraints, first, state),
    )
    return lax.stop_gradient(found)


def in_excess(misses: Array) -> Array:
    """What is left of misses that are measured in allowances, once one is allowed."""
    return jnp.maximum(jnp.nan_to_num(misses, nan=jnp.inf, posinf=jnp.inf) - 1, 0)


def values_outside(
    constraints: Sequence[TracedConstraint], allowances: Allowances | None, values: Sequence[Array]
) -> Outside:
    """`values` has the outputs of each hard constraint. Without allowances no excess is found."""
    sets = [item.set for item in hard(constraints)]
    distance = jnp.array([own.distance(value) for own, value in zip(sets, values, strict=True)], float)
    if allowances is None:
        return Outside(distance, jnp.zeros_like(distance))
    each = zip(sets, values, allowances, strict=True)
    return Outside(distance, in_excess(jnp.array([own.miss(*rest) for own, *rest in each], float)))


def outside(constraints: Sequence[TracedConstraint], allowances: Allowances | None, *args: Array) -> Outside:
    return values_outside(constraints, allowances, [item.fn(*args) for item in hard(constraints)])
