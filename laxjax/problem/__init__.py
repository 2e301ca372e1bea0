"""What the user states: a problem, its costs and constraints, and its scheme."""

import importlib
from typing import Any

from .frozen import Frozen, freeze
from .problem import Problem
from .radau import Radau
from .schemes import RK4, Discrete, Euler, Scheme
from .series import PerStep
from .terms import Constraint, Norm

__all__ = [
    "RK4",
    "Constraint",
    "Discrete",
    "Euler",
    "Frozen",
    "Norm",
    "PerStep",
    "Problem",
    "Radau",
    "Scheme",
    "freeze",
]

# These can be imported from here too. They need `analysis`, which imports this package, so they load on use.
_ELSEWHERE = {
    "Model": "..analysis.model",
    "Trajectory": ".simulation",
    "bind": "..analysis.binding",
    "rollout": "..analysis.rollout",
    "simulate": ".simulation",
}


def __getattr__(name: str) -> Any:
    if name in _ELSEWHERE:
        return getattr(importlib.import_module(_ELSEWHERE[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
