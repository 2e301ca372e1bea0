"""A solve's outcome in words."""

import weakref
from collections.abc import Callable

from ..solvers.status import Status

#: The outcomes that are about a constraint.
MISSING = (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE)

#: The outcomes that a kink may be to blame for.
LOST = (Status.LOCALLY_INFEASIBLE, Status.MAX_STEPS, Status.STALLED, Status.NONSMOOTH)

#: Says what a failed solve misses and where its kinks are, or None if it cannot tell.
Diagnosis = Callable[[], str | None]

_POINTER = "`find_misses(problem, solution)` says which constraints are missed, when, and by how much."

# By the `id` of a solution. As an attribute, a diagnosis would change the pytree's structure, so that failed
# solutions could not be stacked with solved ones, and it would have to be pickled.
_DIAGNOSES: dict[int, Diagnosis] = {}


def attach(solution: object, diagnosis: Diagnosis) -> None:
    """It lasts as long as this very object does. A copy has none."""
    _DIAGNOSES[id(solution)] = diagnosis
    weakref.finalize(solution, _DIAGNOSES.pop, id(solution), None)


def diagnosis_of(solution: object) -> Diagnosis | None:
    return _DIAGNOSES.get(id(solution))


def explain(code: Status, diagnosis: Diagnosis | None = None) -> str:
    text = f"{code.name}: {code.message} {code.remedy}"
    detail = (diagnosis and diagnosis()) or (_POINTER if code in MISSING else None)
    return text if detail is None else f"{text}\n{detail}"
