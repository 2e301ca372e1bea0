"""A problem with its parameters bound: arrays and static data, and no user code."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..sets import Box, Set
from ..sets.arrays import Numbers, nan_aware_max
from .schemes import Scheme
from .terms import Constraint, Norm, is_price
from .tracing import Traced

Scalar = Float[Array, ""]
State = Float[Array, " n"]


class Model(eqx.Module):
    """What `bind` makes of a `Problem`. Its methods describe the true, unrelaxed system.

    The functions take `(t, x, u)` or `(t, x)`. The two costs leave out the norms.
    """

    dynamics: Traced
    running_cost: Traced
    terminal_cost: Traced
    running_norms: tuple[Norm, ...]
    terminal_norms: tuple[Norm, ...]
    constraints: tuple[Constraint, ...]
    terminal_constraints: tuple[Constraint, ...]
    controls: Set
    times: Numbers
    scheme: Scheme
    convex: bool = eqx.field(static=True)
    final_time: Box | None

    def valid(self) -> Bool[Array, ""]:
        """The checks that construction could not make on traced numbers."""
        times, constraints = self.times, self.constraints + self.terminal_constraints
        checks = [jnp.isfinite(times).all(), (times[1:] > times[:-1]).all()]
        checks += [self.controls.valid(), self.controls.compact()]
        checks += [item.set.valid() for item in constraints]
        checks += [is_price(item.penalty) for item in constraints if item.penalty is not None]
        checks += [is_price(norm.weight) for norm in self.running_norms + self.terminal_norms]
        if (end := self.final_time) is not None:
            checks += [end.valid(), end.lower[0] >= times[0], end.upper[0] > times[0]]
        return jnp.stack(checks).all()

    def advance(self, t: Scalar, dt: Scalar, x: State, u: Float[Array, " m"]) -> tuple[State, Scalar]:
        """The state after holding `u` for `dt`, and the running cost of doing so."""
        nodes = jnp.asarray(self.scheme.nodes, x.dtype)

        def field(node: Any, x: State) -> tuple[State, Scalar, None]:
            now = t + nodes[node] * dt
            return self.dynamics(now, x, u), _total(self.running_cost, self.running_norms, now, x, u), None

        return self.scheme.step(field, x, dt)[:2]

    def final_cost(self, t: Scalar, x: State) -> Scalar:
        return _total(self.terminal_cost, self.terminal_norms, t, x)

    def node_violation(self, t: Scalar, x: State) -> Scalar:
        """The largest distance to the set of a hard path constraint."""
        return _violation(self.constraints, t, x)

    def final_violation(self, t: Scalar, x: State) -> Scalar:
        """The largest distance to the set of a hard terminal constraint."""
        return _violation(self.terminal_constraints, t, x)

    def node_penalty(self, t: Scalar, x: State) -> Scalar:
        """The cost per unit time of the soft path constraints; see `node_weights`."""
        return _penalty(self.constraints, t, x)

    def final_penalty(self, t: Scalar, x: State) -> Scalar:
        """The cost of the soft terminal constraints."""
        return _penalty(self.terminal_constraints, t, x)


def node_weights(times: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
    """The trapezoid rule, by which soft path constraints are integrated."""
    halves = jnp.diff(times) / 2
    return jnp.pad(halves, (0, 1)) + jnp.pad(halves, (1, 0))


def _total(cost: Callable, norms: tuple[Norm, ...], *args: Array) -> Scalar:
    return sum((norm(*args) for norm in norms), cost(*args))


def _violation(constraints: tuple[Constraint, ...], t: Scalar, x: State) -> Scalar:
    distances = [item.set.distance(item.fn(t, x)) for item in constraints if item.penalty is None]
    return nan_aware_max(jnp.stack([jnp.zeros((), x.dtype), *distances]))


def _penalty(constraints: tuple[Constraint, ...], t: Scalar, x: State) -> Scalar:
    costs = [
        item.penalty * item.set.distance(item.fn(t, x)) for item in constraints if item.penalty is not None
    ]
    return sum(costs, jnp.zeros((), x.dtype))
