"""From a model to its stage."""

from ..analysis.model import Model
from ..analysis.structure import find_structure
from ..backend.arrays import Numbers, require
from ..backend.sizes import MAX_EXPANSION_ENTRIES, check_size
from .stage import Stage
from .vertices import first_vertices


def _expansion_size(stage: Stage) -> int:
    """About how many numbers it takes to differentiate every stage twice."""
    moments = stage.moments
    vertices = moments.groups * moments.vertices
    variables = stage.state_size + moments.size + len(stage.input_kinds)
    if moments.separable:
        return stage.steps * (variables**2 + vertices * moments.size)
    # Every vertex is evaluated at every stage of the scheme, with a tangent for each variable.
    evaluations = vertices * len(stage.model.scheme.quadrature)
    return stage.steps * variables * (variables + evaluations * (len(stage.x0) + 1))


def stage_of(model: Model, x0: Numbers, smoothing: Numbers, checks_start: bool = True) -> Stage:
    """Finds the structure. It reads concrete numbers, so it must run outside the solver's own `jit`."""
    structure = find_structure(model, len(x0))
    require(
        not structure.controls.replaceable or smoothing == 0,
        "`smoothing` acts on fixed vertices, and this problem's are refined. Pass `smoothing=0`, or fix them "
        "with `points=` on the continuous control sets.",
    )
    stage = Stage(model, x0, first_vertices(model, structure.controls), smoothing, structure, checks_start)
    remedy = "Use fewer `times`, states or points."
    if not structure.separable:
        remedy += " It grows as the square of the vertices, since these interact with the state."
    check_size("The size of the stages' derivatives", _expansion_size(stage), MAX_EXPANSION_ENTRIES, remedy)
    return stage
