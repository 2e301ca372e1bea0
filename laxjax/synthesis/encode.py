"""From a stage and its modes to a `ModeProgram`, and to the functions that a search calls."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..backend.arrays import places_of
from ..backend.executables import compiled
from ..backend.staging import quickly_compiled
from ..mip.limits import Limits
from ..mip.program import Choices, Decoder, ModeProgram, Usable
from ..mip.subproblems import Relax, Subproblems, relaxing
from ..nlp.optimise import optimise
from ..relaxation.stage import Stage
from ..solvers.program import Point, QuadraticProgram, stand_ins
from ..solvers.records import Result, Start
from ..solvers.status import status_at_start
from ..solving.eager import posed, unbatched
from .evaluator import Evaluator
from .modes import Modes
from .restriction import Restriction, is_continuous


def members_of(stage: Stage, modes: Modes) -> Bool[Array, "K G M C"]:
    listed = stage.vertices if stage.availability is None else stage.availability.listed
    rows, numbers = listed.sum(0), np.arange(modes.counts.max(), dtype=np.int32)
    in_every_mode = jax.vmap(modes.project, (None, 0))
    nearest = jax.vmap(in_every_mode, (0, None))(rows, jnp.tile(numbers[:, None], (1, modes.groups)))
    rounding = 64 * jnp.finfo(rows.dtype).eps * jnp.abs(rows).max(0)
    same = jnp.abs(nearest - rows[:, None]) <= rounding[None, None]
    members = (same[None] | ~stage.structure.controls.owned()[:, None, None]).all(3)
    members = (members & (numbers[None] < modes.counts[:, None])[:, None])[None]
    if stage.availability is None:
        return jnp.broadcast_to(members, (stage.steps, *members.shape[1:]))
    return jnp.take_along_axis(members, stage.availability.sources[..., None], 2)


def restricted_stage(stage: Stage, usable: Usable) -> Stage:
    vertices = jnp.take_along_axis(stage.vertices_by_step, stand_ins(usable)[..., None], 2)
    return dataclasses.replace(stage, vertices=vertices)


@quickly_compiled
def with_modes(
    stage: Stage,
    modes: Modes,
    limits: Limits,
    cost_scale: Array,
    relaxation: QuadraticProgram,
    reference: Point,
) -> ModeProgram:
    structure = stage.structure
    # A program's solution deviates from its reference. That of any other solve is the trajectory itself.
    origin = reference if structure.quadratic else jax.tree.map(jnp.zeros_like, reference)
    lower, upper = stage.model.control_bounds()
    return ModeProgram(
        relaxation,
        Choices.of(relaxation, stage.vertices_by_step, members_of(stage, modes)),
        limits,
        modes.branches,
        Decoder(
            places=jnp.asarray(places_of(structure.controls.inputs, len(lower))),
            inputs=jax.vmap(stage.embed)(origin.inputs),
            start=origin.states[0, : len(stage.x0)],
        ),
        widths=upper - lower,
        cost_scale=cost_scale,
        is_continuous=is_continuous(stage),
        is_quadratic=structure.quadratic,
    )


def encode(evaluator: Evaluator, stage: Stage) -> tuple[ModeProgram, Point]:
    """The program, and the point at which its relaxation is expanded."""
    relaxation, start = posed(stage, np.array(True), None, None)
    modes, limits = evaluator.mixture.modes, evaluator.limits
    return with_modes(
        stage, modes, limits, evaluator.cost_scale, unbatched(relaxation), start.point
    ), start.point


@compiled
def _optimise_nodes(restriction: Restriction, first: Point, nodes: Subproblems) -> Result:
    def solved(usable: Usable, wanted: Array) -> Result:
        stage = restricted_stage(restriction.stage, usable)
        return optimise(stage, restriction.solver, Start(first, status_at_start(wanted)))

    return jax.vmap(solved)(nodes.usable, nodes.wanted)


def node_solver(restriction: Restriction, program: ModeProgram, reference: Point) -> Relax:
    if program.is_quadratic:
        return relaxing(restriction.solver, program.relaxation)
    return functools.partial(_optimise_nodes, restriction, reference)
