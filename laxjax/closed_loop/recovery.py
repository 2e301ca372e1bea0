"""Steers back from where the problem is infeasible, by the least violation of the state's constraints."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..analysis.graphs.tracing import derived
from ..analysis.masks import any_along, varying
from ..analysis.model import Model, TracedConstraint, hard
from ..analysis.prover import analyse
from ..backend.staging import quickly_compiled
from ..problem import freeze
from ..relaxation.preparation import stage_of
from ..relaxation.stage import Stage
from ..sets import Box, Polytope, Set
from ..solvers.solver import Solver
from ..solving.diagnosis import without_costs
from ..solving.pipeline import solution_of
from ..solving.request import Request
from ..synthesis.entry import plan_for
from ..synthesis.plan import Method

# An output's unit is how far it can move in this many steps.
_PROBED_STEPS = 4
# A miss of an output that reads the control counts as this many of one that reads the state alone.
_PRIORITY = 1e3


def _reads(item: TracedConstraint, n: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Which outputs of a constraint on the control read the state, and which read the control."""
    depends = analyse(item.fn, varying(n, m, x=True, u=range(m))).depends
    return any_along(depends[:, 1 : 1 + n], 1), any_along(depends[:, 1 + n :], 1)


def _may_yield(item: TracedConstraint, n: int, m: int) -> bool:
    return item.set.is_convex and bool(_reads(item, n, m)[0].any())


def can_recover(model: Model, n: int) -> bool:
    """Whether there is a hard constraint that the state can break."""
    on_state = model.constraints + model.terminal_constraints + model.boundary_constraints
    mixed = hard(model.mixed_constraints)
    return bool(hard(on_state)) or any(_may_yield(item, n, model.controls.dim) for item in mixed)


@quickly_compiled
def _probes(model: Model, x0: Array) -> tuple[Float[Array, "count n"], Float[Array, "count m"]]:
    """The states that the first steps reach under extreme controls, and those controls."""
    lower, upper = map(jnp.asarray, model.control_bounds())
    raised = jnp.where(jnp.eye(len(lower), dtype=bool), upper[None], lower[None])
    controls = jax.vmap(model.controls.project)(jnp.concatenate([lower[None], upper[None], raised]))
    t, dt = model.times[0], model.times[1] - model.times[0]

    def run(u: Array) -> Array:
        def step(x: Array, _: None) -> tuple[Array, Array]:
            return model.at(0).advance(t, dt, x, u)[0], x

        return lax.scan(step, x0, length=_PROBED_STEPS + 1)[1]

    return jax.vmap(run)(controls).reshape(-1, len(x0)), jnp.repeat(controls, _PROBED_STEPS + 1, 0)


def _softened(
    item: TracedConstraint, t: Array, probes: Sequence[Array], urgent: np.ndarray
) -> TracedConstraint:
    """At a price that does not depend on the units of the outputs. Those that are `urgent` cost more."""
    fn, target = item.fn, item.set
    if isinstance(target, Polytope):
        rows = target.A
        fn, urgent = derived(fn, lambda own, *args: rows @ own(*args)), np.full(len(rows), urgent.any())
        target = Box(np.full(len(rows), -np.inf, rows.dtype), target.b)
    values = jax.vmap(lambda *args: fn.at(0)(t, *args))(*probes)
    ranges = jnp.nanmax(values, 0) - jnp.nanmin(values, 0)
    prices = jnp.where(urgent, _PRIORITY, 1) / jnp.where(jnp.isfinite(ranges) & (ranges > 0), ranges, 1)
    prices = prices.astype(values.dtype)
    if not isinstance(target, Box):
        return dataclasses.replace(item, penalty=prices.min())
    scaled: Set = jax.tree.map(lambda side: side * prices, target)
    fn = derived(fn, lambda own, *args: own(*args) * prices)
    return TracedConstraint(fn, scaled, np.ones((), prices.dtype), (False,) * scaled.dim, item.name)


def _least_violation(model: Model, x0: Array) -> Model:
    """Its cost is the misses of the constraints that read the state. Those on the control alone stay hard."""
    (states, controls), t = _probes(model, x0), model.times[0]
    n, m = states.shape[1], controls.shape[1]

    def on_state(items: Sequence[TracedConstraint], *probes: Array) -> tuple[TracedConstraint, ...]:
        return tuple(_softened(item, t, probes, np.zeros(item.set.dim, bool)) for item in hard(items))

    mixed = tuple(
        _softened(item, t, (states, controls), _reads(item, n, m)[1]) if _may_yield(item, n, m) else item
        for item in hard(model.mixed_constraints)
    )
    return dataclasses.replace(
        without_costs(model, hard(model.changes.constraints) if model.changes else ()),
        constraints=on_state(model.constraints, states),
        mixed_constraints=mixed,
        terminal_constraints=on_state(model.terminal_constraints, states),
        boundary_constraints=on_state(model.boundary_constraints, states[::-1], states),
        stop="end",
    )


def recovery_stage(stage: Stage) -> Stage:
    model = _least_violation(stage.model.stated, jnp.asarray(stage.x0))
    return stage_of(model, stage.x0, np.zeros((), stage.x0.dtype), checks_start=False)


def recovering_controls(stage: Stage, solver: Solver, method: Method, wanted: Array) -> Float[Array, "K m"]:
    """The plan for a `recovery_stage`, or NaN if none is found."""
    request = Request(stage, freeze(None), solver, None, None, None, verbose=False, wanted=wanted)
    return plan_for(stage, solution_of(request), method, solver).controls
