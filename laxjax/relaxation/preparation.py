"""From a model to its stage."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..analysis.model import Model
from ..analysis.pieces import cut
from ..analysis.roles import piecewise_functions
from ..analysis.structure import find_structure
from ..backend.arrays import Numbers, precise, require
from ..backend.executables import compiled
from ..backend.sizes import MAX_EXPANSION_ENTRIES, check_size
from . import availability
from .availability import Availability
from .stage import Stage
from .subspace import Subspace
from .vertices import first_vertices


def _expansion_size(stage: Stage) -> int:
    """About how many numbers it takes to differentiate every stage twice."""
    moments = stage.moments
    vertices = moments.groups * moments.vertices
    subspace = Subspace.of(stage)
    variables = stage.state_size + (subspace.rank if subspace else moments.size) + len(stage.input_kinds)
    if moments.separable:
        return stage.steps * (variables**2 + vertices * moments.size)
    # Every vertex is evaluated at every stage of the scheme, with a tangent for each variable.
    evaluations = vertices * len(stage.model.scheme.quadrature)
    return stage.steps * variables * (variables + evaluations * (len(stage.x0) + 1))


@compiled
@precise
def _availability(stage: Stage) -> tuple[Array, Array]:
    stage = jax.lax.stop_gradient(stage)
    candidates = stage.candidates(stage.vertices, jnp.add(*stage.input_bounds()) / 2)

    def on_step(k: Array, t: Array) -> tuple[Array, Array]:
        return availability.on_step(stage.model.at(k), stage.structure, t, stage.x0, candidates)

    return jax.vmap(on_step)(jnp.arange(stage.steps), stage.model.times[:-1])


def stage_of(
    model: Model, x0: Numbers, smoothing: Numbers, checks_start: bool = True, stretched: bool = False
) -> Stage:
    """Finds the structure. It reads concrete numbers, so it must run outside the solver's own `jit`."""
    structure, cells = find_structure(model, len(x0), stretched)
    require(
        not structure.controls.replaceable or smoothing == 0,
        "`smoothing` acts on fixed vertices, and this problem's are refined. Pass `smoothing=0`, or fix them "
        "with `points=` on the continuous control sets.",
    )
    if piecewise := structure.controls.piecewise:
        pieces = cut(piecewise_functions(model), piecewise, model.controls, model.times, x0)
        model = dataclasses.replace(model, controls=cells, pieces=pieces)
    stage = Stage(
        model, x0, first_vertices(model, structure.controls), smoothing, structure, checks_start, None
    )

    size, remedy = _expansion_size(stage), "Use fewer `times`, states or points."
    if not structure.separable:
        remedy += " The vertices interact with the state, so each is evaluated at every stage of the scheme."
    if model.stop == "best":
        size, remedy = size * len(model.times), f"{remedy} stop='best' solves a problem for every node."
    check_size("The size of the stages' derivatives", size, MAX_EXPANSION_ENTRIES, remedy)

    if not availability.may_be_unavailable(structure):
        return stage
    found = Availability(stage.vertices, *_availability(stage))
    return dataclasses.replace(stage, vertices=found.vertices(), availability=found)
