"""The solve that is left once a plan's modes are held. It settles the plan's continuous controls, and gives
their derivative.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend.arrays import precise
from ..backend.executables import compiled
from ..backend.lasting import LastingJVP
from ..columns.held import held_in_modes
from ..derivatives.implicit import along, optimal_point
from ..relaxation.stage import Stage
from ..solvers.nonlinear.optimise import optimise
from ..solvers.records import Result
from ..solvers.solver import Solver
from ..solvers.status import Status
from ..solving.starting import Guess, begin
from .branching.choices import members_of
from .branching.subproblems import restricted_stage
from .judging import Findings, Judge, Trial
from .mixture import negligible
from .modes import Modes

Controls = tuple[Float[Array, "K m"], Float[Array, " n"]]


def _held(stage: Stage, modes: Modes, trial: Trial) -> Stage:
    """Over the vertices of the plan's modes if their mean does what they do; else over the modes."""
    controls = stage.structure.controls
    if not (controls.affine_in_modes and len(controls.groups) == modes.groups):
        return held_in_modes(stage, trial.controls)
    members = members_of(lax.stop_gradient(stage), modes)
    return restricted_stage(stage, jnp.take_along_axis(members, trial.sequence[:, :, None, None], 3)[..., 0])


def _solved(held: Stage, solver: Solver, trial: Trial, wanted: Array) -> Result:
    guess = Guess(trial.states, trial.controls[:, : held.model.stated.controls.dim])
    return optimise(held, solver, dataclasses.replace(begin(held, wanted, guess, None), fallbacks=None))


@compiled
def settled(judge: Judge, stage: Stage, solver: Solver, found: Findings) -> Findings:
    """Polishing draws its vertices in by steps, and so only comes near the optimum within curved modes."""
    modes, best = judge.mixture.modes, found.best
    held = _held(stage, modes, best)
    point = _solved(held, solver, best, best.faults[0] == 0).point
    controls = jax.vmap(modes.project)(held.mean_controls(point), best.sequence)
    trial = judge.trial(
        controls, start=point.states[0, : len(stage.x0)] if stage.model.free_initial else None
    )
    return found.with_trial(trial)


@LastingJVP
def optimal_in_modes(stage: Stage, solver: Solver, modes: Modes, trial: Trial, scale: Array) -> Controls:
    """The trial's controls and first state. Their derivative is NaN unless they are optimal for its modes."""
    return trial.controls, trial.states[0]


@precise
def _rule(primals: tuple, tangents: tuple) -> tuple[Controls, Any]:
    stage, solver, modes, trial, scale = primals
    result = _solved(lax.stop_gradient(_held(stage, modes, trial)), solver, trial, trial.is_feasible)
    same = (result.status == Status.SOLVED) & (
        jnp.abs(result.errors.value - trial.cost) <= negligible(scale) * scale
    )

    def controls(stage: Stage) -> Controls:
        held = _held(stage, modes, trial)
        point = optimal_point(held, result.point)
        return held.mean_controls(point), point.states[0, : len(stage.x0)]

    slopes = jax.tree.map(
        lambda a: a * jnp.where(same | ~trial.is_feasible, 1, jnp.nan), along(controls, stage, tangents[0])
    )
    return optimal_in_modes(*primals), jax.tree.map(lambda a: jnp.where(trial.is_feasible, a, 0), slopes)


optimal_in_modes.defjvp(_rule, symbolic_zeros=True)
