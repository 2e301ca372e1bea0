"""Problems as users state them, and the models that later stages work on."""

from .binding import bind
from .frozen import Frozen, freeze
from .model import Model, node_weights
from .problem import Problem
from .schemes import RK4, Euler, Scheme
from .simulation import Trajectory, rollout, simulate
from .terms import Constraint, Norm

__all__ = [
    "RK4",
    "Constraint",
    "Euler",
    "Frozen",
    "Model",
    "Norm",
    "Problem",
    "Scheme",
    "Trajectory",
    "bind",
    "freeze",
    "node_weights",
    "rollout",
    "simulate",
]
