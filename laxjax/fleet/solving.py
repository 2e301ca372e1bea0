"""From the relaxed optimum to a `FleetSolution`: the members' parts, a failure's cause, the derivative."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ..backend.arrays import Numbers, is_concrete, precise, require
from ..backend.lasting import LastingJVP
from ..backend.staging import when
from ..derivatives.implicit import along, frozen_unless
from ..relaxation.lagrangian import evaluate, lagrangian
from ..solvers.records import Result
from ..solvers.status import Status
from ..solvers.termination.stopping import Errors
from ..solving.optimising import Solved
from ..solving.pipeline import solution_of
from ..solving.solution import Solution
from ..synthesis.smoothing import undifferentiated
from .members import Group, Member, Parties, Profile, each, hub_of
from .relaxation import Relaxed, Trial, relax
from .results import FleetSolution, named
from .sharding import memberwise

T = TypeVar("T")


class Task(NamedTuple):
    """A call on a fleet, once it is checked and traced."""

    groups: Parties
    limits: tuple[Numbers, Numbers]
    tol: float


class Outcome(NamedTuple):
    """A `FleetSolution` whose members are still tiled."""

    status: Array
    usage: Profile
    excess: Profile
    members: Solution


@memberwise
def _parts(member: Member, own: tuple[Trial, Errors], steps: Array) -> Solution:
    """A member's part in the optimum is no optimum by itself, so its value bounds nothing."""
    trial, errors = own
    errors = errors._replace(value=evaluate(trial.of(member).stage, trial.point).cost)
    status = jnp.int32(Status.SOLVED)
    solved = Solved(Result(trial.point, errors, status, steps, jnp.array(False)), trial.vertices, status)
    return solution_of(member.request, lambda _: solved)


@memberwise
def alone(member: Member, _: None, __: None) -> Solution:
    return solution_of(member.request)


def _worst(counts: Array) -> Array:
    """The fleet's status, given how many members have each by themselves."""
    status = jnp.int32(Status.SOLVED)
    for code in (Status.INFEASIBLE, Status.INVALID_INPUT):
        status = jnp.where(counts[code] > 0, code, status)
    return status.astype(jnp.int32)


@memberwise
def _tally(_: Member, status: Array, __: None) -> Array:
    return status == jnp.arange(len(Status))


def _statuses(members: Group, solutions: Solution) -> Array:
    return _worst(members.total(_tally(members, solutions.status)))


def _nearest_to_limits(task: Task, failure: Outcome) -> Outcome:
    """Minimises the summed miss of the limits. If the least is positive, the fleet is infeasible."""
    members, form = task.groups.members, task.groups.hub.form
    soft = hub_of(form.stage.model.times, *task.limits, None, False, form.request.solver, penalty=1.0)  # type: ignore[arg-type]
    found = relax(Parties(members, soft), task.limits, task.tol, is_free=True).optimum
    excess = found.usage - jnp.clip(found.usage, *task.limits)
    noise = jnp.maximum(found.errors.gap, task.tol / 100 * jnp.abs(found.usage).max())
    is_proved = (found.status == Status.SOLVED) & (found.errors.value > 4 * noise)
    # Other vertices than the sampled ones might still help.
    verdict = (
        Status.LOCALLY_INFEASIBLE
        if members.common.stage.structure.controls.replaceable
        else Status.INFEASIBLE
    )
    return failure._replace(
        status=jnp.where(is_proved, verdict, failure.status).astype(jnp.int32),
        usage=jnp.where(is_proved, found.usage, failure.usage),
        excess=jnp.where(is_proved & (jnp.abs(excess) > 1e-4 * jnp.abs(excess).max()), excess, 0),
    )


def _explained(task: Task, status: Array, nothing: Profile) -> Outcome:
    """Solves each member alone, to find those at fault. If there is none, it tries the limits."""
    members = task.groups.members
    solutions = alone(members)
    own = _statuses(members, solutions)
    failure = Outcome(jnp.where(own == Status.SOLVED, status, own), nothing, nothing, solutions)
    is_unexplained = (own == Status.SOLVED) & (status != Status.INVALID_INPUT)
    return when(is_unexplained, lambda: _nearest_to_limits(task, failure), failure)


def outcome_of(task: Task, found: Relaxed) -> Outcome:
    members, optimum = task.groups.members, found.optimum
    parts = _parts(members, (found.trials.members, optimum.errors_by_member.members), optimum.steps)
    # Single precision may still spoil a member.
    status = jnp.where(optimum.status == Status.SOLVED, _statuses(members, parts), optimum.status)
    nothing = jnp.zeros_like(optimum.usage)
    solved = Outcome(status, optimum.usage, nothing, parts)
    return when(status != Status.SOLVED, lambda: _explained(task, status, nothing), solved)


def concave_members(task: Task, found: Relaxed) -> list[int]:
    """Those whose quadratic cost is not convex. It refuses such a shared cost. Not known under `jit`."""
    if not is_concrete(found.convex):
        return []
    require(found.convex.hub, "`cost` is not convex in the total, or not finite. Pass a convex function.")
    members = task.groups.members
    if members.total(found.convex.members) == members.count:
        return []
    return jnp.flatnonzero(~members.gathered(found.convex.members)).tolist()


@LastingJVP
def _unknown_slope(source: Any) -> Array:
    """Zero, with NaN for its derivative."""
    return jnp.zeros(())


def _nan_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    moving = [t.sum() for t in jax.tree.leaves(tangents) if _is_moving(t)]
    return _unknown_slope(*primals), jnp.nan * sum(moving, jnp.zeros(())) if moving else jnp.zeros(())


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


_unknown_slope.defjvp(_nan_rule, symbolic_zeros=True)


def _without_derivative(tree: T, source: Any) -> T:
    """The same numbers. Their derivative in `source` is NaN, where zero would pass for an answer."""
    if is_concrete(source):
        return tree
    zero = _unknown_slope(source)
    return jax.tree.map(lambda a: a + zero.astype(a.dtype) if eqx.is_inexact_array(a) else a, tree)


@memberwise
def _lagrangian(member: Member, trial: Trial, prices: Profile) -> Array:
    if trial.vertices is not None:
        # A refined vertex on the edge of the set would have to move with it.
        trial = _without_derivative(trial, member.stage.model.controls)
    member = trial.of(member)
    return lagrangian(member.stage, trial.point) + (prices * member.mean_usage(trial.point)).sum()


@LastingJVP
def _optimal_value(groups: Parties, trials: Parties, prices: Profile, value: Array) -> Array:
    """`value`, differentiable once by the envelope theorem."""
    return value


@precise
def _value_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    groups, trials, prices, _ = primals
    trials, prices = _without_derivative((trials, prices), groups)

    def whole(groups: Parties) -> Array:
        own = each(lambda group, trial: _lagrangian(group, trial, prices), groups, trials)
        return jnp.add(*each(lambda group, a: jnp.where(group.is_member, a, 0).sum(), groups, own))

    # dV = ∂L/∂θ dθ, at the solution.
    return _optimal_value(*primals), along(whole, groups, tangents[0])


_optimal_value.defjvp(_value_rule, symbolic_zeros=True)


def solve(task: Task) -> FleetSolution:
    fixed = task._replace(groups=undifferentiated(task.groups), limits=undifferentiated(task.limits))
    found = relax(fixed.groups, fixed.limits, fixed.tol)
    concave = concave_members(fixed, found)
    require(
        not concave,
        f"The cost of {named(concave)} is not convex, or not finite. `Fleet.solve` takes convex "
        "members; `Fleet.plan` takes any.",
    )
    outcome, optimum = outcome_of(fixed, found), found.optimum
    ok = outcome.status == Status.SOLVED
    trials, prices, value = jax.tree.map(
        lambda a: jnp.where(ok, a, 0), (found.trials, optimum.prices, optimum.errors.value)
    )
    if not is_concrete(task.groups):
        value = _optimal_value(frozen_unless(ok, task.groups), trials, prices, value)
    value = jnp.where(ok, value, jnp.where(outcome.status == Status.INFEASIBLE, jnp.inf, jnp.nan))
    members = fixed.groups.members.gathered(outcome.members)
    figures = (prices, outcome.usage, members, outcome.excess, jnp.where(ok, optimum.errors.gap, jnp.inf))
    prices, usage, members, excess, gap = _without_derivative(figures, task.groups)
    return FleetSolution(value, outcome.status, prices, usage, members, excess, gap, optimum.steps)
