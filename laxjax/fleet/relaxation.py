"""The relaxed optimum of a fleet, by one program, by a sequence of them, or by rounds of better vertices."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.staging import quickly_compiled, repeat
from ..columns.descent import dense_sample
from ..columns.exchange import exchange
from ..columns.region import Region
from ..relaxation.expansion import displaced, expand
from ..relaxation.lagrangian import evaluate
from ..relaxation.stage import Stage
from ..solvers.program import Point, Quadratic
from ..solvers.records import Start
from ..solvers.status import RUNNING, Status
from ..solving.request import is_wanted
from ..solving.starting import Guess, begin, with_columns
from .interior import Optimum, solve_programs
from .members import Group, Member, Parties, Profile, each
from .newton import Posed
from .response import LinearUsage
from .sharding import memberwise

_MOST_ROUNDS = 60
# A damped step must achieve this share of the fall that its program promises, or end below this length.
_SUFFICIENT, _SHORTEST = 0.1, 1e-6


class Trial(NamedTuple):
    """A member's relaxed trajectory."""

    point: Point
    #: Those that the weights mix, if they are not the stage's own.
    vertices: Array | None

    def of(self, member: Member) -> Member:
        if self.vertices is None:
            return member
        return member.with_stage(dataclasses.replace(member.stage, vertices=self.vertices))


class Relaxed(NamedTuple):
    trials: Parties
    #: Of the last program, but for the status and the steps. Its points are deviations.
    optimum: Optimum
    #: Whether each member's cost is convex, and the hub's.
    convex: Parties

    def with_status(self, status: Array) -> "Relaxed":
        return self._replace(optimum=self.optimum._replace(status=jnp.asarray(status, jnp.int32)))


def obstacle(member: Member) -> str | None:
    """What keeps the relaxation from being a convex program. Quadratic costs are checked by their numbers."""
    structure = member.stage.structure
    if not structure.affine:
        return "dynamics or constraints that are not affine in the state and the continuous controls"
    if not (structure.convex or structure.quadratic):
        return "a cost that is not proved convex. If it is convex, declare `convex=True`"
    if not (structure.smooth and structure.rules_agree):
        return "a kink that is not piecewise affine, or a custom derivative. Write kinks as Norm terms"
    if structure.controls.replaceable and not (member.stage.model.is_stated and member.has_exact_prices):
        return "curved controls beside kinks, or beside a `usage` of the state. Give their sets `points=`"
    return None


def _start_of(member: Member, guess: Guess | None) -> Start:
    return begin(member.stage, is_wanted(member.request.wanted, member.request.params), guess, None)


@memberwise
def _first(member: Member, vertices: Array | None, controls: Array | None) -> tuple[Trial, Array, Profile]:
    """The first trajectory, the status so far, and the usage."""
    if vertices is None and member.stage.structure.controls.replaceable:
        vertices = with_columns(member.stage, None, None).vertices
    member = Trial(None, vertices).of(member)  # type: ignore[arg-type]
    start = _start_of(member, None if controls is None else Guess(controls=controls))
    return Trial(start.point, vertices), start.status, member.mean_usage(start.point)


def _linear_usage(member: Member, point: Point) -> LinearUsage:
    stage = member.stage
    steps = (jnp.arange(stage.steps), point.states[:-1], point.inputs, point.weights)
    slopes = jax.vmap(jax.jacfwd(member.mean_usage_on, (2, 3, 4)))(stage.vertices_by_step, *steps)
    by_state, by_input, table = slopes
    by_moment = jnp.zeros((*by_state.shape[:2], stage.moments.size), by_state.dtype)
    return LinearUsage(member.mean_usage(point), jnp.concatenate([by_state, by_moment, by_input], 2), table)


@memberwise
def _posed(member: Member, own: tuple[Trial, Array], cost_weight: Array) -> tuple[Posed, Array]:
    """The expansion with its cost times `cost_weight`, and whether that is convex."""
    (trial, status), member = own, own[0].of(member)
    program = expand(member.stage, trial.point)
    costs: tuple[Quadratic, Quadratic, Array, Array]
    costs = (program.running, program.terminal, program.constant, program.weight_cost)
    running, terminal, constant, weight_cost = jax.tree.map(lambda a: cost_weight * a, costs)
    is_convex = jnp.array(True) if program.convex is None else program.convex
    program = dataclasses.replace(
        program, running=running, terminal=terminal, constant=constant, weight_cost=weight_cost
    )
    start = Start(trial.point, jnp.where(is_convex, status, Status.INVALID_INPUT))
    return Posed(program, _linear_usage(member, trial.point), start), is_convex | (status != RUNNING)


@memberwise
def _moved(member: Member, own: tuple[Trial, Point], length: Array) -> tuple[Trial, Array]:
    """Some way towards a program's solution, and the cost there."""
    trial, solved = own
    goal = displaced(trial.point, solved)
    point = jax.tree.map(lambda a, b: jnp.where(length == 1, b, a + length * (b - a)), trial.point, goal)
    return trial._replace(point=point), evaluate(trial.of(member).stage, point).cost


class _Rounds(NamedTuple):
    found: Relaxed
    #: The cost of the trials, or infinity while they may miss a constraint.
    cost: Array
    number: Array


class _Solve(NamedTuple):
    groups: Parties
    statuses: Parties
    cost_weights: Parties
    tol: float

    def towards(self, trials: Parties, optimum: Optimum, length: Array) -> tuple[Parties, Array]:
        moved = each(lambda group, *own: _moved(group, own, length), self.groups, trials, optimum.points)
        costs = each(lambda group, own: group.total(own[1]), self.groups, moved)
        return each(lambda own: own[0], moved), costs.members + costs.hub

    def expansion(self, trials: Parties) -> Relaxed:
        """Solves the programs about the trials, and leaves those as they are."""
        own = each(lambda *both: both, trials, self.statuses)
        posed = each(_posed, self.groups, own, self.cost_weights)
        optimum = solve_programs(self.groups, each(lambda one: one[0], posed), self.tol)
        return Relaxed(trials, optimum, each(lambda one: one[1], posed))

    def over_vertices(self, trials: Parties) -> Relaxed:
        found = self.expansion(trials)
        one = jnp.ones((), found.optimum.prices.dtype)
        if all(group.common.stage.structure.quadratic for group in self.groups):
            return found._replace(trials=self.towards(trials, found.optimum, one)[0])
        rounds = self.damped(found, jnp.inf * one, jnp.int32(0))
        return repeat(lambda rounds: rounds.found.optimum.status == RUNNING, self.newton_step, rounds).found

    def newton_step(self, rounds: _Rounds) -> _Rounds:
        found = self.expansion(rounds.found.trials)
        steps = rounds.found.optimum.steps + found.optimum.steps
        return self.damped(
            found._replace(optimum=found.optimum._replace(steps=steps)), rounds.cost, rounds.number
        )

    def damped(self, found: Relaxed, cost: Array, count: Array) -> _Rounds:
        """The constraints are affine, so after one whole step they hold, and the cost alone judges a step."""
        optimum, errors = found.optimum, found.optimum.errors
        promised = jnp.abs(cost - errors.value)
        is_done = errors._replace(gap=promised / 10).within(jnp.asarray(self.tol / 100), True)
        is_done |= promised <= errors.gap

        def is_too_long(search: tuple[Array, Parties, Array]) -> Array:
            length, _, reached = search
            falls = is_done | jnp.isinf(cost) | (reached <= cost - _SUFFICIENT * length * promised)
            return ~(falls & jnp.isfinite(reached)) & (length > _SHORTEST) & (optimum.status == Status.SOLVED)

        def tried(length: Array) -> tuple[Array, Parties, Array]:
            return length, *self.towards(found.trials, optimum, length)

        length, trials, reached = repeat(
            is_too_long, lambda search: tried(search[0] / 2), tried(jnp.ones_like(cost))
        )
        status = jnp.where(count >= _MOST_ROUNDS, Status.MAX_STEPS, RUNNING)
        status = jnp.where(length <= _SHORTEST, Status.STALLED, status)
        status = jnp.where(is_done & (length == 1), Status.SOLVED, status)
        status = jnp.where(optimum.status == Status.SOLVED, status, optimum.status)
        optimum = optimum._replace(errors=errors._replace(gap=errors.gap + promised))
        found = Relaxed(trials, optimum, found.convex).with_status(status)
        return _Rounds(found, jnp.where(jnp.isinf(cost) & (length < 1), jnp.inf, reached), count + 1)

    def over_the_set(self, trials: Parties) -> Relaxed:
        """Column generation. What the best controls of the true set would still save joins the gap."""
        members = self.groups.members

        def solved(trials: Parties, steps: Array, count: Array) -> tuple[Relaxed, Parties, Array]:
            found = self.over_vertices(trials)
            offered, gains = _exchanged(members, found.trials.members, found.optimum.prices)
            optimum = _with_gain(found.optimum, members.total(gains), steps, count, self.tol)
            return found._replace(optimum=optimum), found.trials._replace(members=offered), count + 1

        def again(state: tuple[Relaxed, Parties, Array]) -> tuple[Relaxed, Parties, Array]:
            return solved(state[1], state[0].optimum.steps, state[2])

        first = solved(trials, jnp.int32(0), jnp.int32(0))
        return repeat(lambda state: state[0].optimum.status == RUNNING, again, first)[0]


@memberwise
def _exchanged(member: Member, trial: Trial, prices: Profile) -> tuple[Trial, Array]:
    stage: Stage = dataclasses.replace(trial.of(member).stage, model=member.priced_model(prices))
    found = exchange(stage, dense_sample(stage, Region(stage)), trial.point)
    weights = jnp.full_like(found.weights, 1 / found.weights.shape[-1])
    return Trial(
        dataclasses.replace(trial.point, weights=weights), found.vertices
    ), found.below_vertices.sum()


@quickly_compiled
def _with_gain(optimum: Optimum, gain: Array, steps: Array, count: Array, tol: Any) -> Optimum:
    errors = optimum.errors._replace(gap=optimum.errors.gap + gain)
    status = jnp.where(count >= _MOST_ROUNDS, Status.MAX_STEPS, RUNNING)
    status = jnp.where(errors.within(tol, True), Status.SOLVED, status)
    status = jnp.where(optimum.status == Status.SOLVED, status, optimum.status)
    return optimum._replace(errors=errors, status=status.astype(jnp.int32), steps=steps + optimum.steps)


def relax(
    groups: Parties,
    limits: tuple[Profile, Profile],
    tol: float,
    vertices: Array | None = None,
    is_free: bool = False,
) -> Relaxed:
    """Given tiled `vertices`, the members mix just those. Those that are free have no cost of their own."""
    members: Group = groups.members
    first, status, usage = _first(members, vertices)
    total = jnp.clip(members.total(usage), *limits)
    hub, hub_status, _ = _first(groups.hub, None, total)
    weights = Parties(np.array(not is_free, usage.dtype), np.ones((), usage.dtype))
    solve, trials = _Solve(groups, Parties(status, hub_status), weights, tol), Parties(first, hub)
    if is_free:
        return solve.expansion(trials)
    is_refined = vertices is None and members.common.stage.structure.controls.replaceable
    return solve.over_the_set(trials) if is_refined else solve.over_vertices(trials)
