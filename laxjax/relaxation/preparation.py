"""From a model to its stage."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..analysis.exactness import Analysed, analysed
from ..analysis.kinks.pieces import cut
from ..analysis.model import Model
from ..analysis.roles import piecewise_functions
from ..backend.arrays import Numbers, is_concrete, precise, require
from ..backend.executables import compiled
from ..backend.sizes import MAX_EXPANSION_ENTRIES, check_size
from . import availability
from .availability import Availability
from .spans import with_spans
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
        return availability.on_step(stage.model.at(k), stage.structure, k, t, stage.x0, candidates)

    return jax.vmap(on_step)(jnp.arange(stage.steps), stage.model.times[:-1])


def _unrestricted(found: Analysed, x0: Numbers, smoothing: Numbers, checks_start: bool) -> Stage:
    model, structure, choices = found
    require(
        not structure.controls.replaceable or smoothing == 0,
        "`smoothing` acts on fixed vertices, and this problem's are refined. Pass `smoothing=0`, or fix them "
        "with `points=` on the continuous control sets.",
    )
    if piecewise := structure.controls.piecewise:
        functions = piecewise_functions(model.without_kinks())
        model = dataclasses.replace(model, pieces=cut(functions, piecewise, model.controls, model.times, x0))
    if not model.is_stated:
        model = dataclasses.replace(model, controls=choices)
    stage = Stage(
        model, x0, first_vertices(model, structure.controls), smoothing, structure, checks_start, None
    )

    size, remedy = _expansion_size(stage), "Use fewer `times`, states or points."
    if not structure.separable:
        remedy += " The vertices interact with the state, so each is evaluated at every stage of the scheme."
    if model.stop == "best":
        size, remedy = size * len(model.times), f"{remedy} stop='best' solves a problem for every node."
    check_size("The size of the stages' derivatives", size, MAX_EXPANSION_ENTRIES, remedy)
    return stage


def restricted(stage: Stage) -> Stage:
    """With the bounds of its kinks, and with stand-ins for the vertices that are unavailable."""
    stage = with_spans(stage.with_listed_vertices())
    if not availability.may_be_unavailable(stage.structure):
        return stage
    found = Availability(stage.vertices, *_availability(stage))
    return dataclasses.replace(stage, vertices=found.vertices(), availability=found)


def _lacks_bounds(stage: Stage) -> bool:
    """Traced bounds are checked by the solve."""
    kinks = stage.model.kinks
    return kinks is not None and kinks.needs_spans and is_concrete(kinks) and not kinks.is_bounded


def stage_of(model: Model, x0: Numbers, smoothing: Numbers, checks_start: bool = True) -> Stage:
    """Finds the structure. It reads concrete numbers, so it must run outside the solver's own `jit`."""
    ways = analysed(model, len(x0))
    stages = (restricted(_unrestricted(found, x0, smoothing, checks_start)) for found in ways)
    return next(stage for stage in stages if not _lacks_bounds(stage))
