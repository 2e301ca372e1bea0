"""Optimal control with nonconvex controls, by the generalized Lax formula."""

from . import problems
from .problem import RK4, Constraint, Euler, Norm, Problem, Trajectory, simulate
from .sets import Ball, Box, Cone, Finite, Polytope, Product, Sphere, Union, delta_net
from .solvers.admm import ADMM
from .solvers.gradient import ProjectedGradient
from .solvers.status import Status
from .solving.entry import solve, value
from .solving.solution import Solution
from .solving.starting import Guess

__all__ = [
    "ADMM",
    "RK4",
    "Ball",
    "Box",
    "Cone",
    "Constraint",
    "Euler",
    "Finite",
    "Guess",
    "Norm",
    "Polytope",
    "Problem",
    "Product",
    "ProjectedGradient",
    "Solution",
    "Sphere",
    "Status",
    "Trajectory",
    "Union",
    "delta_net",
    "problems",
    "simulate",
    "solve",
    "value",
]
