"""What the user states: a problem, its costs and constraints, and its scheme."""

import importlib
from typing import Any

from .frozen import Frozen, freeze
from .problem import Problem
from .schemes import RK4, Euler, Scheme
from .terms import Constraint, Norm

__all__ = ["RK4", "Constraint", "Euler", "Frozen", "Norm", "Problem", "Scheme", "freeze"]

# These can be imported from here too. They need `analysis`, which imports this package, so they load on use.
_ELSEWHERE = {
    "Model": "..analysis.model",
    "Trajectory": ".simulation",
    "bind": "..analysis.binding",
    "node_weights": "..analysis.model",
    "rollout": "..analysis.rollout",
    "simulate": ".simulation",
}


def __getattr__(name: str) -> Any:
    if name in _ELSEWHERE:
        return getattr(importlib.import_module(_ELSEWHERE[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
