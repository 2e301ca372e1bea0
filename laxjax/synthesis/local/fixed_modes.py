"""The solve that is left once a plan's modes are held. It settles the plan's continuous controls and its
final time, and gives their derivative.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...backend.arrays import negligible, precise
from ...backend.executables import compiled
from ...backend.lasting import LastingJVP
from ...derivatives.implicit import along, optimal_point
from ...mip.incumbent import Candidate, Outcome
from ...nlp.optimise import optimise
from ...relaxation.corners import rounded
from ...relaxation.stage import Stage
from ...solvers.records import Result
from ...solvers.solver import Solver
from ...solvers.status import Status
from ...solving.starting import Guess, begin
from ..encode import members_of, restricted_stage
from ..evaluator import Evaluator
from ..modes import Modes
from ..restriction import Restriction, holds_by_copies
from .duration import on_own_grid, stretch_at
from .fixed_stage import held_in_modes

#: What is continuous in a plan: the controls, the first state, and the stretch of a free duration.
Controls = tuple[Float[Array, "K m"], Float[Array, " n"], Array | None]


def _held(stage: Stage, modes: Modes, candidate: Candidate) -> Stage:
    """Over the vertices of the plan's modes if their mean does what they do; else over the modes."""
    controls = stage.structure.controls
    if holds_by_copies(stage) or not (controls.affine_in_modes and len(controls.groups) == modes.groups):
        return held_in_modes(stage, candidate.controls)
    members = members_of(lax.stop_gradient(stage), modes)
    return restricted_stage(
        stage, jnp.take_along_axis(members, candidate.sequence[:, :, None, None], 3)[..., 0]
    )


def solved_in_modes(
    stage: Stage, solver: Solver, modes: Modes, candidate: Candidate, wanted: Array
) -> tuple[Stage, Result]:
    """The stage with the candidate's modes held, and its optimum from there."""
    held = _held(stage, modes, candidate)
    guess = Guess(candidate.states, candidate.controls[:, : held.model.stated.controls.dim])
    return held, optimise(held, solver, dataclasses.replace(begin(held, wanted, guess, None), fallbacks=None))


def as_candidate(evaluator: Evaluator, held: Stage, result: Result, origin: Candidate) -> Candidate:
    """The mean controls of a solve in the modes of `origin`."""
    controls = jax.vmap(evaluator.mixture.modes.project)(held.mean_controls(result.point), origin.sequence)
    first = result.point.states[0]
    return evaluator.candidate(controls, start=first[: len(held.x0)], stretch=stretch_at(held, origin, first))


@compiled
def settled(evaluator: Evaluator, restriction: Restriction, outcome: Outcome) -> Outcome:
    """Polishing draws its vertices in by steps, and only comes near the optimum within curved modes."""
    modes, best = evaluator.mixture.modes, outcome.incumbent
    stage = on_own_grid(restriction.stage, evaluator.switching, modes, best)
    held, result = solved_in_modes(stage, restriction.solver, modes, best, best.keeps_limits)
    return outcome.with_candidate(as_candidate(evaluator, held, result, best))


@LastingJVP
def optimal_in_modes(
    stage: Stage, solver: Solver, modes: Modes, candidate: Candidate, scale: Array
) -> Controls:
    """The candidate's, for a stage on its grid. Unless they are optimal for its modes, the slope is NaN."""
    return candidate.controls, candidate.states[0], candidate.stretch


@precise
def _rule(primals: tuple, tangents: tuple) -> tuple[Controls, Any]:
    stage, solver, modes, candidate, scale = primals
    _, result = solved_in_modes(lax.stop_gradient(stage), solver, modes, candidate, candidate.is_feasible)
    same = (result.status == Status.SOLVED) & (
        jnp.abs(result.errors.value - candidate.cost) <= negligible(scale) * scale
    )

    def controls(stage: Stage) -> Controls:
        held = _held(stage, modes, candidate)
        point = optimal_point(rounded(held, result.rounding), result.point)
        stretch = None if candidate.stretch is None else candidate.stretch * held.stretch(point.states[0])
        return held.mean_controls(point), point.states[0, : len(stage.x0)], stretch

    slopes = jax.tree.map(
        lambda a: a * jnp.where(same | ~candidate.is_feasible, 1, jnp.nan),
        along(controls, stage, tangents[0]),
    )
    return optimal_in_modes(*primals), jax.tree.map(lambda a: jnp.where(candidate.is_feasible, a, 0), slopes)


optimal_in_modes.defjvp(_rule, symbolic_zeros=True)
