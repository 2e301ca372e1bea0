"""Re-optimises the continuous controls and a free final time, with the modes fixed.

A nonlinear problem has them as variables. Any other is solved again over vertices that lie in the chosen
modes, and each step applies their mean. Where the dynamics are affine in the control that is exact. Elsewhere
its error is quadratic in the vertices' spread, so they are drawn in round by round, like a trust region.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...analysis.model import Model, TracedConstraint
from ...backend.arrays import either, negligible
from ...backend.staging import long_loop
from ...mip.heuristics.shifting import with_modes
from ...mip.heuristics.table import ModeTable
from ...mip.incumbent import Candidate, best_of
from ...mip.settings import WIDE_GAP
from ...nlp.optimise import optimise
from ...relaxation.expansion import resting_point
from ...relaxation.stage import Stage
from ...sets import Ball, Box, Cone, Polytope, Product, Set
from ...simulation.allowances import Allowances
from ...solvers.records import Result, Start
from ...solvers.solver import Solver
from ...solvers.status import Status, status_at_start
from ..evaluator import Evaluator
from ..restriction import Restriction, holds_by_copies
from .duration import lawful_stretch, on_own_grid
from .fixed_modes import as_candidate, solved_in_modes

_ROUNDS, _SHRINKAGE = 8, 0.25
# How many single steps are tried in a neighbouring mode, each with its own re-optimisation.
_NUDGES = 4
# While the plan misses a constraint, it tries this many more.
_REPAIRS = 12
# Some sequences of modes are barely feasible, and are not worth a long solve.
_NEWTON_STEPS = 300


def _inset(set: Set, margin: Array) -> Set:
    """The points that stay in the set if each component moves by its `margin`, as far as it has an inside."""
    if isinstance(set, Box):
        step = jnp.minimum(margin, (set.upper - set.lower) / 4)
        return Box(set.lower + step, set.upper - step)
    if isinstance(set, Ball):
        return Ball(set.center, set.radius - jnp.minimum(jnp.linalg.norm(margin), set.radius / 2))
    if isinstance(set, Polytope):
        return Polytope(set.A, set.b - jnp.abs(set.A) @ margin)
    if isinstance(set, Product):
        margins = jnp.split(margin, np.cumsum([part.dim for part in set.sets])[:-1])
        return Product(*map(_inset, set.sets, margins))
    if isinstance(set, Cone):
        shift = jnp.linalg.norm(margin) / jnp.sin(set.half_angle) / jnp.linalg.norm(set.axis)
        return Cone(set.axis, set.half_angle, set.apex + shift * set.axis)
    return set


def _backed_off(evaluator: Evaluator, model: Model, margin: Array) -> Model:
    def tightened(items: tuple[TracedConstraint, ...], allowed: Allowances) -> tuple[TracedConstraint, ...]:
        margins = (margin * own for own in allowed)
        return tuple(
            dataclasses.replace(item, set=_inset(item.set, next(margins))) if item.penalty is None else item
            for item in items
        )

    return dataclasses.replace(
        model,
        constraints=tightened(model.constraints, evaluator.mixture.allowances.path),
        terminal_constraints=tightened(model.terminal_constraints, evaluator.mixture.allowances.terminal),
    )


class _Round(NamedTuple):
    centre: Candidate
    best: Candidate
    radius: Array
    #: How far the constraints are tightened, in allowances.
    margin: Array
    running: Array


def _among_vertices(evaluator: Evaluator, stage: Stage, solver: Solver, loop: _Round) -> tuple[Stage, Result]:
    modes, roles, centre = evaluator.mixture.modes, stage.structure.controls, loop.centre
    own, corners = roles.owned(), stage.vertices.sum(0)

    def around(u: Array, mode: Array) -> Array:
        project = jax.vmap(modes.project, (0, None))
        near = project(u[None] + loop.radius * (project(corners, mode) - u[None]), mode)
        return jnp.where(own[:, None], jnp.concatenate([u[None], near])[None], 0)

    stage = dataclasses.replace(stage, vertices=jax.vmap(around)(centre.controls, centre.sequence))
    point, n = resting_point(stage), len(stage.x0)
    point = dataclasses.replace(
        point,
        states=point.states.at[:, :n].set(centre.states),
        inputs=point.inputs.at[:, : len(roles.inputs)].set(centre.controls[:, roles.inputs]),
        weights=point.weights if stage.structure.quadratic else (point.weights / 10).at[:, :, 0].add(0.9),
        costates=point.costates
        if stage.structure.quadratic
        else point.costates.at[:, :n].set(evaluator.mixture.costates),
    )
    return stage, optimise(stage, solver, Start(point, status_at_start(loop.running)))


def _resolved(evaluator: Evaluator, restriction: Restriction, loop: _Round) -> tuple[Candidate, Array, Array]:
    """The controls of the restricted optimum, its value, and its status."""
    modes, centre, solver = evaluator.mixture.modes, loop.centre, restriction.solver
    if solver.is_second_order:
        solver = dataclasses.replace(solver, max_steps=min(solver.max_steps, _NEWTON_STEPS))
    stage = on_own_grid(restriction.stage, evaluator.switching, modes, centre)
    stage = dataclasses.replace(
        stage, model=_backed_off(evaluator, stage.model, loop.margin), x0=centre.states[0]
    )
    if holds_by_copies(stage):
        held, result = solved_in_modes(stage, solver, modes, centre, loop.running)
    else:
        held, result = _among_vertices(evaluator, stage, solver, loop)
    return as_candidate(evaluator, held, result, centre), result.errors.value, result.status


def _polished(
    evaluator: Evaluator, restriction: Restriction, start: Candidate, rival: Candidate, wanted: Array
) -> Candidate:
    noise = negligible(start.cost) / 10 * evaluator.cost_scale
    has_vertices = not holds_by_copies(restriction.stage)

    def improve(loop: _Round) -> _Round:
        found, value, status = _resolved(evaluator, restriction, loop)
        solved, centre = status == Status.SOLVED, loop.centre
        moves = solved & jnp.where(centre.excess > 0, found.excess < centre.excess, found.cost < centre.cost)
        best = either(found.beats(loop.best), found, loop.best)
        # The restricted optimum bounds what these modes can still achieve.
        reached = best.is_admissible & (best.cost <= value + noise)
        # Once the vertices are drawn in it bounds only a step, so a round that still gains is not the last.
        reached &= (loop.radius == 1) | (found.cost >= centre.cost - noise)
        hopeless = rival.is_admissible & (rival.cost < value - noise)
        # A miss that drawing the vertices in did not cure is met by backing off, where there is room.
        stubborn = solved & (found.excess > 0) & (found.excess > centre.excess / 4) & (loop.radius < 1)
        stubborn &= (centre.excess > 0) | (loop.margin > 0)
        margin = jnp.where(solved, loop.margin + jnp.where(stubborn, 2 * (found.excess + 1), 0), 0)
        radius = _SHRINKAGE * loop.radius
        running = jnp.where(
            solved,
            ~reached & ~hopeless,
            (loop.margin > 0) | (status != Status.INFEASIBLE) & (loop.radius == 1) & has_vertices,
        )
        return _Round(
            either(moves, found, centre), best, radius, margin, running & (radius > _SHRINKAGE**_ROUNDS)
        )

    zero = jnp.zeros_like(start.cost)
    return long_loop(lambda loop: loop.running, improve, _Round(start, start, zero + 1, zero, wanted)).best


def _nudged(table: ModeTable, sequence: Array, tried: Array, inserts: Array) -> tuple[Array, Array, Array]:
    """Moves the one switch towards whose other mode the relaxed weights lean most, if it is untried.

    Where it `inserts`, a step may also take the heaviest mode that it does not have.
    """
    others = jnp.where(
        table.offered & (jnp.arange(table.shares.shape[2])[None, None] != sequence[..., None]),
        table.shares,
        -1,
    )
    leading = jnp.arange(sequence.shape[1])[None] == others.max(2).argmax(1)[:, None]
    rival = jnp.where(
        inserts & leading & (others.max(2) >= 0), others.argmax(2).astype(sequence.dtype), sequence
    )
    neighbours = jnp.stack(
        [
            jnp.concatenate([sequence[:1], sequence[:-1]]),
            jnp.concatenate([sequence[1:], sequence[-1:]]),
            rival,
        ]
    )
    shares = jnp.take_along_axis(table.shares[None], neighbours[..., None], 3)[..., 0]
    differs = (neighbours != sequence[None]) & ~table.tied[None]
    leaning = jnp.where(differs.any(2) & ~tried, jnp.where(differs, shares, 1).min(2), -1)
    side, k = jnp.unravel_index(leaning.argmax(), leaning.shape)
    moved = jnp.arange(len(sequence)) == k
    return (
        jnp.where(moved[:, None], neighbours[side], sequence),
        tried | (moved[None] & (neighbours[:, k] == neighbours[side, k][None]).all(1)[:, None]),
        leaning.max() >= 0,
    )


class _Search(NamedTuple):
    best: Candidate
    #: The moves tried since they were last all open, and whether one of those paid.
    tried: Array
    has_gained: Array
    attempts: Array
    is_exhausted: Array


def polish(
    evaluator: Evaluator, table: ModeTable, restriction: Restriction, candidates: Candidate, moves: int
) -> Candidate:
    """The best of `candidates` once each is re-optimised, and of the neighbours of that one.

    While it is far from the relaxed value it tries so many more `moves`, or until none pays.
    """
    mixture, (count, steps) = evaluator.mixture, candidates.sequence.shape[:2]
    same = (candidates.sequence[:, None] == candidates.sequence[None]).all((2, 3))
    fresh = ~jnp.tril(same, -1).any(1)

    def is_far(best: Candidate) -> Array:
        return (best.excess > 0) | (best.cost - mixture.value > WIDE_GAP * jnp.abs(best.cost))

    def attempt(state: _Search) -> _Search:
        best, given, row = state.best, state.attempts < count, jnp.minimum(state.attempts, count - 1)
        sequence, marked, untried = _nudged(table, best.sequence, state.tried, is_far(best))
        nudged = with_modes(best, table.controls, mixture.modes.owner, sequence).controls
        stretch = lawful_stretch(mixture.model, evaluator.switching, mixture.modes, sequence, best.stretch)
        stretch = None if stretch is None else jnp.where(given, 1, stretch)
        start = evaluator.candidate(jnp.where(given, candidates.controls[row], nudged), stretch=stretch)
        wanted = start.keeps_limits & jnp.where(given, fresh[row], untried)
        found = _polished(evaluator, restriction, start, best, wanted)

        gains, is_through = found.beats(best), ~given & ~untried
        return _Search(
            either(gains, found, best),
            tried=jnp.where(given, state.tried, marked) & ~is_through,
            has_gained=(state.has_gained | (gains & ~given)) & ~is_through,
            attempts=state.attempts + 1,
            is_exhausted=is_through & ~state.has_gained,
        )

    def unfinished(state: _Search) -> Array:
        best = state.best
        optimal = best.is_admissible & mixture.solved & (best.cost <= mixture.value + evaluator.switch_price)
        most = _NUDGES + _REPAIRS * (best.excess > 0) + moves * is_far(best)
        has_room = state.attempts < count + most * (table.shares.shape[2] > 1)
        return mixture.ok & ~optimal & ~state.is_exhausted & has_room

    no = jnp.array(False)
    return long_loop(
        unfinished, attempt, _Search(best_of(candidates), jnp.zeros((3, steps), bool), no, jnp.int32(0), no)
    ).best
