"""The two parties to the shared rows: the members, and a hub that takes up their total.

The hub is a problem by itself. Its control is the total, which keeps the limits and pays the shared cost, and
its usage is minus that. So all usage adds up to zero, and the multipliers of those equations are the prices.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..analysis.binding import bind_on_steps
from ..analysis.graphs.tracing import Traced, trace
from ..analysis.masks import varying
from ..analysis.model import Model
from ..analysis.prover import analyse
from ..backend.arrays import Numbers, is_concrete, merged, namespace, require
from ..batching import as_rows, check_rows, split_by_sharing, split_params
from ..problem import Constraint, Discrete, Norm, PerStep, Problem
from ..problem.precision import lost_to_rounding
from ..problem.tables import as_array
from ..problem.terms import Cost
from ..relaxation.preparation import stage_of
from ..relaxation.stage import Stage
from ..sets import Box
from ..sets.modes import discrete_components
from ..solvers.admm import InteriorPoint
from ..solvers.program import Point
from ..solving.entry import prepare
from ..solving.request import Request
from .sharding import ALONE, Layout, summed

#: A number for each step and each shared row.
Profile = Float[Array, "K r"]


class Member(eqx.Module):
    request: Request
    usage: Traced

    @property
    def stage(self) -> Stage:
        return self.request.stage

    def with_stage(self, stage: Stage) -> "Member":
        return Member(dataclasses.replace(self.request, stage=stage), self.usage)

    def usage_along(self, states: Float[Array, "K+1 n"], controls: Float[Array, "K m"]) -> Profile:
        """Of real controls."""
        steps = (jnp.arange(len(controls)), self.stage.model.times[:-1], states[:-1], controls)
        return jax.vmap(lambda k, *arguments: self.usage.at(k)(*arguments))(*steps)

    def mean_usage(self, point: Point) -> Profile:
        """Under the weights of a relaxed trajectory."""
        steps = (jnp.arange(self.stage.steps), point.states[:-1], point.inputs, point.weights)
        return jax.vmap(self.mean_usage_on)(self.stage.vertices_by_step, *steps)

    def mean_usage_on(self, vertices: Array, k: Array, state: Array, inputs: Array, weights: Array) -> Array:
        model, x = self.stage.model.at(k), state[: len(self.stage.x0)]
        of_control = jax.vmap(jax.vmap(lambda u: self.usage.at(k)(model.times[k], x, model.real(u))))
        values = of_control(self.stage.candidates(vertices, inputs))
        # y(a_0) + Σ_i w_i (y(a_i) - y(a_0))
        return values[0, 0] + (weights[..., None] * (values - values[:, :1])).sum((0, 1))

    @property
    def has_exact_prices(self) -> bool:
        """Whether `priced_model` charges just the usage. Some schemes integrate it along the step."""
        _, (n,), (m,) = (argument.shape for argument in self.usage.arguments)
        reads_state = analyse(self.usage, varying(n, m, x=True)).degree > 0
        return self.stage.model.scheme.nodes == (0.0,) or not reads_state

    def priced_model(self, prices: Profile) -> Model:
        """The model whose running cost also pays for the usage."""
        model = self.stage.model
        times = jnp.asarray(model.times)
        rates = prices / model.scheme.length(jnp.diff(times))[:, None]

        def on_steps(fn: Traced) -> Traced:
            """All of a model's functions take the step, or none does."""
            if not isinstance(fn, Traced) or fn.indexed:
                return fn
            return trace(lambda _, *arguments: fn(*arguments), *fn.arguments, indexed=True)

        def cost(k: Array, t: Array, x: Array, u: Array) -> Array:
            return model.running_cost.at(k)(t, x, u) + (rates[k] * self.usage.at(k)(times[k], x, u)).sum()

        indexed = jax.tree.map(on_steps, model, is_leaf=lambda node: isinstance(node, Traced))
        return dataclasses.replace(indexed, running_cost=trace(cost, *self.usage.arguments, indexed=True))


class Group(eqx.Module):
    """Members of one problem."""

    #: The leaves that may differ between the members, tiled; and the others.
    differing: Member
    common: Member
    is_member: Bool[Numbers, "tiles width"]
    layout: Layout
    count: int = eqx.field(static=True)

    @staticmethod
    def of(build: Callable[..., Member], rows: tuple, layout: Layout) -> "Group":
        count = len(rows[0])
        differing, common = split_by_sharing(build, rows)
        return Group(layout.tiled(differing), common, layout.places < count, layout, count)

    @property
    def form(self) -> Member:
        """One member, for what is static about all."""
        return eqx.combine(jax.tree.map(lambda a: a[0, 0], self.differing), self.common)

    def total(self, tree: Any) -> Any:
        """The sums of tiled arrays over the members."""
        return summed(self.layout, (tree, self.is_member))[1].sums

    def gathered(self, tree: Any) -> Any:
        return self.layout.gathered(tree, self.count)

    def priced(self, prices: Float[Numbers, "tiles width K r"]) -> "Group":
        """Each member as a problem by itself, which pays its own `prices`."""

        def build(prices: Profile, differing: Member) -> Member:
            member = eqx.combine(differing, self.common)
            stage = member.stage
            model = member.with_stage(dataclasses.replace(stage, model=stage.model.stated)).priced_model(
                prices
            )
            return member.with_stage(stage_of(model, stage.x0, stage.smoothing))

        # The analysis must see the numbers that the members share, so this is traced outside any `jit`.
        differing, common = split_by_sharing(build, merged((prices, self.differing)))
        differing = jax.tree.map(lambda a: a.reshape(*self.is_member.shape, *a.shape[1:]), differing)
        return dataclasses.replace(self, differing=differing, common=common)


class Parties(NamedTuple):
    """Something for the members, and something for the hub."""

    members: Any
    hub: Any


def each(function: Callable[..., Any], *arguments: Parties) -> Parties:
    return Parties(*map(function, *arguments))


def members_of(
    problem: Problem,
    usage: Callable,
    x0s: Any,
    params: Any,
    batched_params: Any,
    solver: InteriorPoint,
    devices: Sequence[Any] | None,
) -> Group:
    x0s = as_rows(problem, x0s)
    require(len(x0s) > 0, "`x0s` is empty. Pass a first state for each member, in each row.")
    own, common = split_params(jax.tree.map(as_array, params), batched_params)
    check_rows(own, len(x0s), "params")

    def build(x0: Numbers, lost: Numbers, own: Any) -> Member:
        given = eqx.combine(own, common)
        request = prepare(problem, x0, given, solver)
        request = dataclasses.replace(request, lost=None if request.lost is None else lost)
        member = Member(request, bind_on_steps(usage, "usage", request.stage.model, given))
        _check_usage(member)
        return member

    lost = lost_to_rounding(x0s, jnp.result_type(float))
    return Group.of(build, (x0s, lost, own), Layout.of(len(x0s), devices))


def _check_usage(member: Member) -> None:
    """The mean of the usage must be linear in the relaxation's variables and weights."""
    stage, usage = member.stage, member.usage
    require(usage.shape[0] > 0, "`usage` returns nothing. Return a number, or a vector of them.")
    stated, roles = stage.model.stated.controls, stage.structure.controls
    n, m = len(stage.x0), stated.dim
    continuous = varying(n, m, x=True, u=np.flatnonzero(~discrete_components(stated)))
    # Each simplex is one party to a product, and the state with the continuous inputs is another.
    owner = np.pad(np.arange(1, len(roles.groups) + 1) @ roles.owned()[:, :m], (1 + n, 0))
    couples = analyse(usage, varying(n, m, x=True, u=range(m))).couples
    require(
        analyse(usage, continuous).degree <= 1 and not (couples & (owner[:, None] != owner[None])).any(),
        "`usage` is not affine. It must be affine in the state and the continuous controls, and may not "
        "multiply the state by a control, or two controls that are otherwise independent. Give the quantity "
        "a control of its own, such as one for charging and one for discharging.",
    )


def _on_total(cost: Cost | None) -> list[Callable]:
    def as_running(fn: Callable) -> Callable:
        def running(t: Array, x: Array, u: Array, p: Any) -> Any:
            try:
                return fn(t, u)
            except Exception as error:
                error.add_note(f"Raised by the fleet's `cost`, called as (t, total) with shape {u.shape}.")
                raise

        return running

    def checked(t: Array, x: Array, u: Array, p: Any) -> Array:
        values = [jnp.asarray(as_running(term)(t, x, u, p)) for term in plain]
        for value in values:
            require(value.size == 1, f"`cost` returns shape {value.shape}. It must return a scalar.")
        return sum((value.reshape(()) for value in values), jnp.zeros((), u.dtype))

    terms = () if cost is None else cost.terms
    plain = [term for term in terms if not isinstance(term, Norm)]
    norms = [Norm(as_running(term.fn), term.ord, term.weight) for term in terms if isinstance(term, Norm)]
    return [checked, *norms]


def hub_of(
    times: Numbers,
    lower: Numbers,
    upper: Numbers,
    cost: Cost | None,
    convex: bool,
    solver: InteriorPoint,
    penalty: float | None = None,
) -> Group:
    """With a `penalty`, the limits are soft."""
    rows = np.shape(lower)[1]

    def room(row: int) -> Callable:
        return lambda t, x, u, p: jnp.stack([u[row] - p[0][row], p[1][row] - u[row]])

    def side(index: int) -> list[Constraint]:
        return [
            Constraint(lambda t, x, u, p, row=row: room(row)(t, x, u, p)[index], Box(0, np.inf), penalty)
            for row in range(rows)
        ]

    problem = Problem(
        dynamics=lambda t, x, u, p: x,
        controls=Box(np.full(rows, -np.inf), np.full(rows, np.inf)),
        times=times,
        running_cost=_on_total(cost),
        constraints=side(0) + side(1),
        scheme=Discrete(),
        convex=convex,
    )
    limits = (PerStep(lower), PerStep(upper))

    def build(x0: Numbers) -> Member:
        request = prepare(problem, x0, limits, solver)
        request = dataclasses.replace(request, wanted=namespace(lower, upper).all(lower <= upper))
        return Member(request, bind_on_steps(lambda t, x, u, p: -u, "usage", request.stage.model, limits))

    return Group.of(build, (np.zeros((1, 1)),), ALONE)


def as_limits(limit: Numbers, name: str, steps: int, rows: int) -> Numbers:
    """As `(K, r)`."""
    shape = np.shape(limit)
    limit = limit[:, None] if rows == 1 and shape == (steps,) else limit
    sizes = zip(np.shape(limit)[::-1], (rows, steps), strict=False)
    require(
        len(shape) <= 2 and all(size in (1, wanted) for size, wanted in sizes),
        f"`{name}` has shape {shape}. With {steps} steps and {rows} numbers from `usage`, it must broadcast "
        f"to ({steps}, {rows}).",
    )
    return (np if is_concrete(limit) else jnp).broadcast_to(limit, (steps, rows))
