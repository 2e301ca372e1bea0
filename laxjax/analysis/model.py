"""A problem with its parameters bound: arrays and static data, and no user code."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Numbers, nan_aware_max
from ..problem.schemes import Scheme
from ..problem.terms import is_price, vector_norm
from ..sets import Box, Set
from .tracing import Traced

Scalar = Float[Array, ""]
State = Float[Array, " n"]
Control = Float[Array, " m"]
#: From the time and the state to the velocity and the running cost.
Rates = Callable[[Array, Array], tuple[Array, Array]]


class TracedNorm(eqx.Module):
    fn: Traced
    ord: float = eqx.field(static=True)
    weight: Numbers

    def __call__(self, *args: Array) -> Scalar:
        return self.of(self.fn(*args))

    def of(self, y: Float[Array, " size"]) -> Scalar:
        return self.weight * vector_norm(y, self.ord)


class TracedConstraint(eqx.Module):
    fn: Traced
    set: Set
    penalty: Numbers | None
    #: The components that the set pins to one value.
    pinned: tuple[bool, ...] = eqx.field(static=True)

    def distance(self, *args: Array) -> Scalar:
        return self.set.distance(self.fn(*args))


class Model(eqx.Module):
    """What `bind` makes of a `Problem`. Its methods describe the true, unrelaxed system.

    The functions take `(t, x, u)` or `(t, x)`. The two costs leave out the norms.
    """

    dynamics: Traced
    running_cost: Traced
    terminal_cost: Traced
    running_norms: tuple[TracedNorm, ...]
    terminal_norms: tuple[TracedNorm, ...]
    constraints: tuple[TracedConstraint, ...]
    terminal_constraints: tuple[TracedConstraint, ...]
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

    def rates(self, t: Scalar, x: State, u: Control) -> tuple[State, Scalar]:
        """The velocity and the running cost."""
        return self.dynamics(t, x, u), _total(self.running_cost, self.running_norms, t, x, u)

    def holding(self, u: Control) -> Rates:
        return lambda t, x: self.rates(t, x, u)

    def hamiltonian(
        self, t: Scalar, dt: Scalar, x: State, rates: Rates, costate: State
    ) -> tuple[Scalar, State]:
        """The step's `cost + costate' next state`, which the best control minimises; and that state."""
        following, cost = self._integrate(t, dt, x, rates)
        return cost + costate @ following, following

    def advance(self, t: Scalar, dt: Scalar, x: State, u: Control) -> tuple[State, Scalar]:
        """The state after holding `u` for `dt`, and the running cost of doing so."""
        return self._integrate(t, dt, x, self.holding(u))

    def _integrate(self, t: Scalar, dt: Scalar, x: State, rates: Rates) -> tuple[State, Scalar]:
        nodes = jnp.asarray(self.scheme.nodes, x.dtype)

        def field(node: Any, x: State) -> tuple[State, Scalar, None]:
            return *rates(t + nodes[node] * dt, x), None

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


def _total(cost: Callable, norms: tuple[TracedNorm, ...], *args: Array) -> Scalar:
    return sum((norm(*args) for norm in norms), cost(*args))


def _violation(constraints: tuple[TracedConstraint, ...], t: Scalar, x: State) -> Scalar:
    distances = [item.distance(t, x) for item in constraints if item.penalty is None]
    return nan_aware_max(jnp.stack([jnp.zeros((), x.dtype), *distances]))


def _penalty(constraints: tuple[TracedConstraint, ...], t: Scalar, x: State) -> Scalar:
    costs = [item.penalty * item.distance(t, x) for item in constraints if item.penalty is not None]
    return sum(costs, jnp.zeros((), x.dtype))
