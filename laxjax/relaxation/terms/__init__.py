"""What a stage holds besides the flow of its dynamics: a term for each kind of constraint or cost."""

from ...analysis.model import Model
from ...analysis.structure import Structure
from .base import Node, StepView, Term
from .changes import ChangeMeans, ChangeTables, alike_tables
from .ends import Boundary, Duration, Ending, WorstStop
from .hull import ModeHulls, alike_hulls
from .kinks import LiftedKinks
from .path import InputBounds, MixedConstraints, StateConstraints
from .runs import RunLengths

__all__ = ["Duration", "LiftedKinks", "Node", "StepView", "Term", "terms_of"]


def terms_of(model: Model, structure: Structure) -> list[Term]:
    """In the order of their states, variables and rows."""
    terms: list[Term] = [Duration(model, structure)] if structure.free_time else []
    if model.kinks is not None:
        # It comes first, as the others read its variables. A lifted model has no free duration.
        terms.append(LiftedKinks(model, structure))
    terms += [kind(model, structure) for kind in (InputBounds, Ending, StateConstraints)]
    if model.boundary_constraints:
        terms.append(Boundary(model, structure))
    if model.mixed_constraints:
        terms.append(MixedConstraints(model, structure))
        terms += [ModeHulls(model, structure, hulls) for hulls in alike_hulls(model, structure)]
    if structure.changes is not None:
        terms += [ChangeTables(model, structure, tables) for tables in alike_tables(model, structure)]
        terms.append(ChangeMeans(model, structure))
    if model.runs:
        terms.append(RunLengths(model, structure))
    if model.stop == "worst":
        # It takes over the cost of all the others.
        terms.append(WorstStop(model, structure))
    return terms
