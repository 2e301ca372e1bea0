"""Optimal control with nonconvex controls, by the generalized Lax formula."""

import importlib
from types import ModuleType

from . import learning, problems
from .batching import solve_batch
from .closed_loop import Controller
from .fleet import Fleet, FleetPlan, FleetSolution
from .problem import RK4, Constraint, Discrete, Euler, Norm, PerStep, Problem, Radau
from .problem.simulation import Trajectory, simulate
from .sets import Ball, Box, Cone, Finite, Polytope, Product, Sphere, Union, delta_net
from .solvers.admm import ADMM, InteriorPoint
from .solvers.gradient import ProjectedGradient
from .solvers.status import Status
from .solving.diagnosis import find_misses
from .solving.entry import solve, value
from .solving.hamiltonian import hamiltonian, lagrangian
from .solving.multistart import multistart
from .solving.solution import Solution
from .solving.starting import Guess
from .solving.value_function import feedback, value_function
from .synthesis import Dwell, Exact, Highs, Nearest, Plan, Scip, Search, Split, SumUp, synthesize, write_mps
from .synthesis.entry import plan

__all__ = [
    "ADMM",
    "RK4",
    "Ball",
    "Box",
    "Cone",
    "Constraint",
    "Controller",
    "Discrete",
    "Dwell",
    "Euler",
    "Exact",
    "Finite",
    "Fleet",
    "FleetPlan",
    "FleetSolution",
    "Guess",
    "Highs",
    "InteriorPoint",
    "Nearest",
    "Norm",
    "PerStep",
    "Plan",
    "Polytope",
    "Problem",
    "Product",
    "ProjectedGradient",
    "Radau",
    "Scip",
    "Search",
    "Solution",
    "Sphere",
    "Split",
    "Status",
    "SumUp",
    "Trajectory",
    "Union",
    "delta_net",
    "feedback",
    "find_misses",
    "hamiltonian",
    "lagrangian",
    "learning",
    "multistart",
    "plan",
    "problems",
    "simulate",
    "solve",
    "solve_batch",
    "synthesize",
    "value",
    "value_function",
    "write_mps",
]


def __getattr__(name: str) -> ModuleType:
    # `plot` loads matplotlib, which is slow and optional, so it is imported on first use.
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
