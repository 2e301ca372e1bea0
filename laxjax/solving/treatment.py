"""Says how a problem is treated, and warns where a kink costs it its exactness."""

import math
import warnings
from collections import Counter

import numpy as np

from ..analysis.exactness import has_curved_motion
from ..analysis.graphs.tracing import Traced
from ..analysis.masks import varying
from ..analysis.model import Model, functions_of
from ..analysis.prover import analyse
from ..analysis.roles import Role
from ..relaxation.lagrangian import block_shapes
from ..relaxation.stage import Stage
from ..sets import factors

# The frames up to the user's call of `solve`.
_CALLER = 5
_EXACT_IF = (
    "A kink stays exact if its argument is affine, the problem is otherwise convex and has a fixed final "
    "time, and what a nonconvex kink reads is bounded. Otherwise write a convex kink of a cost as a Norm or "
    "a soft constraint, or smooth the function."
)


def _functions(model: Model) -> list[tuple[str, Traced]]:
    """Those that read the state, by their names in the problem."""
    constraints = model.constraints + model.mixed_constraints + model.terminal_constraints
    named = [(name, getattr(model, name)) for name in ("dynamics", "running_cost", "terminal_cost")]
    return named + [(item.name, item.fn) for item in constraints + model.boundary_constraints]


def _named_functions(model: Model) -> list[tuple[str, Traced]]:
    """All of them."""
    named = _functions(model)
    named += [("running_cost", norm.fn) for norm in model.running_norms]
    named += [("terminal_cost", norm.fn) for norm in model.terminal_norms]
    if (changes := model.changes) is not None:
        named += [("change_cost", fn) for fn in (changes.cost, *(norm.fn for norm in changes.norms))]
        named += [(item.name, item.fn) for item in changes.constraints]
    return named


def _kinked_in(stage: Stage, state: bool, components: np.ndarray) -> str:
    """The names of the functions with a kink in the state, or in these components of the control."""
    model, n = stage.model.stated, len(stage.x0)

    def is_kinked(fn: Traced) -> bool:
        m, own = (fn.arguments[2].shape[0], components) if len(fn.arguments) == 3 else (0, components[:0])
        if any(fn is item.fn for item in model.boundary_constraints):
            own = np.arange(m * state)
        return not analyse(fn, varying(n, m, x=state, u=own)).smooth

    return ", ".join(f"`{name}`" for name, fn in _functions(model) if is_kinked(fn))


def kinks_in_words(stage: Stage) -> str | None:
    """Names the functions whose kinks a solve has to cross, if there are any."""
    controls = stage.structure.controls
    moving = controls.indices(controls.having(Role.INPUT, Role.CURVED))
    if not stage.structure.has_corners or not (names := _kinked_in(stage, True, moving)):
        return None
    return f"There is a kink or a jump in {names}, or an operation that is not known to be smooth."


def warn_of_kinks(stage: Stage) -> None:
    structure, controls = stage.structure, stage.structure.controls
    curved = controls.indices(controls.having(Role.CURVED))
    # Then the solve would be local even if every kink stayed exact.
    if structure.has_corners and (structure.free_time or has_curved_motion(stage.model, len(stage.x0))):
        return
    if not structure.smooth and (names := _kinked_in(stage, True, curved[:0])):
        warnings.warn(
            f"A kink in the state, in {names}, makes the solve local, and it may not converge. {_EXACT_IF}",
            stacklevel=_CALLER,
        )
    if (structure.kinked or structure.kinked_constraints) and (names := _kinked_in(stage, False, curved)):
        warnings.warn(
            f"A kink in {names} has components {curved.tolist()} of the control sampled and refined, "
            f"which is slow and gives no bound. {_EXACT_IF}",
            stacklevel=_CALLER,
        )


def _kind(stage: Stage) -> str:
    structure = stage.structure
    if structure.quadratic:
        return "linear" if structure.linear else "quadratic"
    return "convex" if structure.affine and structure.convex else "nonlinear, and solved locally"


def _lifted(model: Model) -> list[str]:
    """A line for the lifted kinks of the functions that are evaluated at each kind of point."""
    names = {id(fn): name for name, fn in _named_functions(model)}
    functions, lines = functions_of(model), []
    for site in () if model.kinks is None else model.kinks.sites:
        counts: Counter[str] = Counter()
        for own in site.families:
            counts["epigraphs" if own.is_epigraph else "choices" if own.is_chosen else "products"] += (
                math.prod(own.shape)
            )
        owners = ", ".join(dict.fromkeys(names[id(functions[member])] for member in site.members))
        listed = ", ".join(f"{kind}: {count}" for kind, count in counts.items()) or "no variable"
        lines.append(f"{owners}: the kinks are exact. {site.place.value.capitalize()} they have {listed}.")
    return lines


def described(stage: Stage) -> str:
    """A line for the whole, for each factor of the control set, and for each constraint on the control."""
    structure, controls = stage.structure, stage.structure.controls
    groups, vertices, _ = stage.vertices.shape[-3:]
    rows = sum(len(block.kinds) for block in block_shapes(stage) if not block.terminal)
    lines = [
        f"The relaxation is {_kind(stage)}. Each of its {stage.steps} steps has states: {stage.state_size}, "
        f"inputs: {len(stage.input_kinds)}, weights: {groups} x {vertices}, rows: {rows}."
    ]
    pieces = {index: kinked.pieces for kinked in controls.piecewise for index in kinked.factors}
    for index, part in enumerate(factors(stage.model.stated.controls)):
        how = (
            f"cut at its kinks into {pieces[index]} exact pieces"
            if index in pieces
            else controls.roles[index].value
        )
        lines.append(f"u{list(controls.components[index])}, a {type(part).__name__}: {how}.")
    for own in structure.mixed.parts:
        name = stage.model.mixed_constraints[own.constraint].name
        lines.append(f"{name}, outputs {list(own.outputs)}: {own.form.value}.")
    if (kinks := kinks_in_words(stage)) is not None:
        lines.append(f"{kinks} Newton steps round its corners.")
    return "\n".join(lines + _lifted(stage.model))
