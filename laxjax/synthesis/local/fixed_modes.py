"""The solve that is left once a plan's modes are held. It settles the plan's continuous controls, and gives
their derivative.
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
from ...relaxation.stage import Stage
from ...solvers.records import Result
from ...solvers.solver import Solver
from ...solvers.status import Status
from ...solving.starting import Guess, begin
from ..encode import members_of, restricted_stage
from ..evaluator import Evaluator
from ..modes import Modes
from ..restriction import Restriction
from .fixed_stage import held_in_modes

Controls = tuple[Float[Array, "K m"], Float[Array, " n"]]


def _held(stage: Stage, modes: Modes, candidate: Candidate) -> Stage:
    """Over the vertices of the plan's modes if their mean does what they do; else over the modes."""
    controls = stage.structure.controls
    if not (controls.affine_in_modes and len(controls.groups) == modes.groups):
        return held_in_modes(stage, candidate.controls)
    members = members_of(lax.stop_gradient(stage), modes)
    return restricted_stage(
        stage, jnp.take_along_axis(members, candidate.sequence[:, :, None, None], 3)[..., 0]
    )


def _solved(held: Stage, solver: Solver, candidate: Candidate, wanted: Array) -> Result:
    guess = Guess(candidate.states, candidate.controls[:, : held.model.stated.controls.dim])
    return optimise(held, solver, dataclasses.replace(begin(held, wanted, guess, None), fallbacks=None))


@compiled
def settled(evaluator: Evaluator, restriction: Restriction, outcome: Outcome) -> Outcome:
    """Polishing draws its vertices in by steps, and only comes near the optimum within curved modes."""
    modes, best = evaluator.mixture.modes, outcome.incumbent
    held = _held(restriction.stage, modes, best)
    point = _solved(held, restriction.solver, best, best.keeps_limits).point
    controls = jax.vmap(modes.project)(held.mean_controls(point), best.sequence)
    return outcome.with_candidate(evaluator.candidate(controls, start=point.states[0, : len(best.states[0])]))


@LastingJVP
def optimal_in_modes(
    stage: Stage, solver: Solver, modes: Modes, candidate: Candidate, scale: Array
) -> Controls:
    """The candidate's controls and first state. Unless they are optimal for its modes, the slope is NaN."""
    return candidate.controls, candidate.states[0]


@precise
def _rule(primals: tuple, tangents: tuple) -> tuple[Controls, Any]:
    stage, solver, modes, candidate, scale = primals
    result = _solved(
        lax.stop_gradient(_held(stage, modes, candidate)), solver, candidate, candidate.is_feasible
    )
    same = (result.status == Status.SOLVED) & (
        jnp.abs(result.errors.value - candidate.cost) <= negligible(scale) * scale
    )

    def controls(stage: Stage) -> Controls:
        held = _held(stage, modes, candidate)
        point = optimal_point(held, result.point)
        return held.mean_controls(point), point.states[0, : len(stage.x0)]

    slopes = jax.tree.map(
        lambda a: a * jnp.where(same | ~candidate.is_feasible, 1, jnp.nan),
        along(controls, stage, tangents[0]),
    )
    return optimal_in_modes(*primals), jax.tree.map(lambda a: jnp.where(candidate.is_feasible, a, 0), slopes)


optimal_in_modes.defjvp(_rule, symbolic_zeros=True)
