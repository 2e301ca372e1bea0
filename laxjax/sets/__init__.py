"""One vocabulary of sets, for controls and for constraints."""

from .base import Rows, Set
from .box import Box
from .composite import Product, Union, factors
from .finite import Finite
from .nets import delta_net
from .polytope import Polytope
from .round import Ball, Cone, Sphere

__all__ = [
    "Ball",
    "Box",
    "Cone",
    "Finite",
    "Polytope",
    "Product",
    "Rows",
    "Set",
    "Sphere",
    "Union",
    "delta_net",
    "factors",
]
