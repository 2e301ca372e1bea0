"""A problem with its parameters bound: arrays and static data, and no user code."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..backend.arrays import Numbers, is_finite, namespace, nan_aware_max, stacked
from ..problem.labels import Labels
from ..problem.schemes import Scheme
from ..problem.terms import is_price, vector_norm
from ..sets import Box, Set, factors
from .graphs.tracing import Traced
from .kinks.pieces import Pieces
from .kinks.sites import Kinks, Site

T = TypeVar("T")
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
    #: Where it stands in the problem.
    name: str = eqx.field(static=True)
    #: The outputs that read a lifted kink, whose variables the prover takes for data.
    lifted: tuple[int, ...] = eqx.field(static=True, default=())

    def distance(self, *args: Array) -> Scalar:
        return self.set.distance(self.fn(*args))

    def set_of(self, outputs: Sequence[int]) -> tuple[Set, tuple[bool, ...]]:
        """The set of some of the outputs, and which are pinned. Only a box can be taken apart."""
        if len(outputs) == self.set.dim:
            return self.set, self.pinned
        return jax.tree.map(lambda a: a[np.array(outputs)], self.set), tuple(self.pinned[i] for i in outputs)

    def sets_of(self, outputs: Int[np.ndarray, "count size"]) -> tuple[Numbers, Set]:
        """The rows of `outputs`, and their sets, stacked."""
        if outputs.shape[1] == self.set.dim:
            return outputs, stacked([self.set] * len(outputs))
        return outputs, jax.tree.map(lambda a: a[outputs], self.set)


class Changes(eqx.Module):
    """The terms in `(t, before, u)`, which are paid or met once a step."""

    cost: Traced
    norms: tuple[TracedNorm, ...]
    constraints: tuple[TracedConstraint, ...]
    #: The control before the horizon, and whether there is one. Without it the first step is free.
    previous: Numbers
    resumed: Numbers
    #: Some control of the set.
    reference: Numbers

    def total(self, t: Scalar, before: Control, u: Control) -> Scalar:
        return _total(self.cost, self.norms, t, before, u) + penalty(self.constraints, t, before, u)


class Run(eqx.Module):
    """Limits on how long some modes of one factor last, for a relaxation to keep."""

    factor: int = eqx.field(static=True)
    covered: tuple[bool, ...] = eqx.field(static=True)
    was_on: Bool[Array, ""]
    #: Whether a run that began so many steps ago must last through each step; and one from before.
    binding: Bool[Array, "K starts"]
    must_stay: Bool[Array, " K"]
    #: Whether those runs may last through it. None if any may.
    young: Bool[Array, "K starts"] | None
    may_stay: Bool[Array, " K"]


class Model(eqx.Module):
    """What `bind` makes of a `Problem`. Its methods describe the true, unrelaxed system.

    The functions take `(t, x, u)` or `(t, x)`, and the costs leave out the norms. Where there is data for
    each step, call them on `model.at(k)`.
    """

    dynamics: Traced
    running_cost: Traced
    terminal_cost: Traced
    running_norms: tuple[TracedNorm, ...]
    terminal_norms: tuple[TracedNorm, ...]
    #: On the state at every node; on the state and the control of every step; and at the last node.
    constraints: tuple[TracedConstraint, ...]
    mixed_constraints: tuple[TracedConstraint, ...]
    terminal_constraints: tuple[TracedConstraint, ...]
    #: In `(t, x_first, x_last)`.
    boundary_constraints: tuple[TracedConstraint, ...]
    changes: Changes | None
    controls: Set
    times: Numbers
    scheme: Scheme
    final_time: Box | None
    convex: bool = eqx.field(static=True)
    #: The components of the control that were given an infinite bound, and those of `x0` that are free.
    unbounded: tuple[int, ...] = eqx.field(static=True)
    free_initial: tuple[int, ...] = eqx.field(static=True)
    stop: str = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)
    #: The node at which the problem ends, if that is not the last.
    horizon: Int[Array, ""] | None = None
    #: If set, `controls` holds cells of the stated set, and the methods take those. The functions do not.
    pieces: Pieces | None = None
    #: If set, the relaxation reads these in place of some functions, and `controls` ends with their choices.
    kinks: Kinks | None = None
    #: A method's dwell times, where the relaxation is to know them. Simulation does not read them.
    runs: tuple[Run, ...] = ()

    def at(self, k: Any) -> "Model":
        """The model on step `k`, or at node `k`."""
        if self.pieces is None and not self.dynamics.indexed:
            return self
        return at_step(self, k if self.horizon is None else jnp.minimum(k, self.horizon))

    def real(self, u: Array) -> Control:
        """The control that the user's functions get."""
        if self.pieces is not None:
            return self.pieces.real(u)
        return u if self.kinks is None else u[: self.kinks.stated.dim]

    @property
    def is_stated(self) -> bool:
        """Whether `controls` is the user's own set."""
        return self.pieces is None and self.kinks is None

    @property
    def stated(self) -> "Model":
        if (owner := self.pieces or self.kinks) is None:
            return self
        return dataclasses.replace(self, controls=owner.stated, pieces=None, kinks=None)

    def given(self, site: Site, holes: Array | None) -> "Model":
        """With the site's functions in their lifted form. The site is one of this model's, at its step."""
        pairs = zip(site.members, site.functions, strict=True)
        return with_functions(self, {member: fn.given_last(holes) for member, fn in pairs})

    def without_kinks(self) -> "Model":
        """With every lifted hole at zero. The differences between vertices do not depend on them."""
        model = self
        for site in () if self.kinks is None else self.kinks.sites:
            model = model.given(site, jnp.zeros(site.holes.shape[2], site.holes.dtype))
        return model

    def control_bounds(self) -> tuple[Numbers, Numbers]:
        """A finite box that marks out the controls. An unbounded one is at its point nearest to zero."""
        lower, upper = self.controls.bounds()
        if not self.unbounded:
            return lower, upper
        xp, endless = namespace(lower, upper), np.isin(np.arange(len(lower)), self.unbounded)
        nearest = xp.clip(xp.zeros_like(lower), lower, upper)
        return xp.where(endless, nearest, lower), xp.where(endless, nearest, upper)

    def valid(self) -> Bool[Array, ""]:
        """The checks that construction could not make on traced numbers."""
        times, norms = self.times, self.running_norms + self.terminal_norms
        constraints = self.constraints + self.mixed_constraints + self.terminal_constraints
        constraints += self.boundary_constraints
        controls = self.stated.controls
        checks = [jnp.isfinite(times).all(), (times[1:] > times[:-1]).all(), controls.valid()]
        if self.unbounded:
            checks += [part.compact() for part in factors(controls) if not isinstance(part, Box)]
            checks += [is_finite(bound).all() for bound in self.stated.control_bounds()]
        else:
            checks.append(controls.compact())
        if self.changes is not None:
            norms, constraints = norms + self.changes.norms, constraints + self.changes.constraints
            checks.append(jnp.isfinite(self.changes.previous).all())
        checks += [item.set.valid() for item in constraints]
        checks += [is_price(item.penalty) for item in constraints if item.penalty is not None]
        checks += [is_price(norm.weight) for norm in norms]
        if (end := self.final_time) is not None:
            checks += [end.valid(), end.lower[0] >= times[0], end.upper[0] > times[0]]
        return jnp.stack(checks).all()

    def rates(self, t: Scalar, x: State, u: Control) -> tuple[State, Scalar]:
        """The velocity and the running cost."""
        u = self.real(u)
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

        return self.scheme.step(field, x, self.scheme.length(dt))[:2]

    def final_cost(self, t: Scalar, x: State) -> Scalar:
        return _total(self.terminal_cost, self.terminal_norms, t, x)

    def node_violation(self, t: Scalar, x: State) -> Scalar:
        """The largest distance to the set of a hard path constraint."""
        return nan_aware_max(
            jnp.array([0, *(item.distance(t, x) for item in hard(self.constraints))], x.dtype)
        )


def _is_function(node: Any) -> bool:
    return isinstance(node, Traced)


def functions_of(model: Model) -> list[Traced]:
    """In the order that `Site.members` counts."""
    return list(filter(_is_function, jax.tree.leaves(dataclasses.replace(model, kinks=None), _is_function)))


def with_functions(model: Model, functions: Mapping[int, Traced]) -> Model:
    """With some replaced, by their places in `functions_of`."""
    leaves, tree = jax.tree.flatten(dataclasses.replace(model, kinks=None), is_leaf=_is_function)
    places = [place for place, leaf in enumerate(leaves) if _is_function(leaf)]
    for member, fn in functions.items():
        leaves[places[member]] = fn
    return dataclasses.replace(jax.tree.unflatten(tree, leaves), kinks=model.kinks)


def at_step(tree: T, k: Any) -> T:
    def varies(node: Any) -> bool:
        return isinstance(node, Traced | Pieces)

    return jax.tree.map(lambda node: node.at(k) if varies(node) else node, tree, is_leaf=varies)


def _total(cost: Callable, norms: tuple[TracedNorm, ...], *args: Array) -> Scalar:
    return sum((norm(*args) for norm in norms), cost(*args))


def hard(constraints: Sequence[TracedConstraint]) -> list[TracedConstraint]:
    return [item for item in constraints if item.penalty is None]


def penalty(constraints: Sequence[TracedConstraint], *args: Array) -> Scalar:
    costs = [item.penalty * item.distance(*args) for item in constraints if item.penalty is not None]
    return sum(costs, jnp.zeros((), args[1].dtype))
