"""Ready-made problems. Each factory takes `steps` and `scheme` and returns a `Problem`."""

from .catalogue import CATALOGUE, Entry, initial_state
from .convex import bryson_denham, gear, hold, hopf_lax, masses, minimum_fuel, vehicle
from .flight import formation, landing
from .nonlinear import catalyst, double_tank, egerstedt, fishing, obstacle

__all__ = [
    "CATALOGUE",
    "Entry",
    "bryson_denham",
    "catalyst",
    "double_tank",
    "egerstedt",
    "fishing",
    "formation",
    "gear",
    "hold",
    "hopf_lax",
    "initial_state",
    "landing",
    "masses",
    "minimum_fuel",
    "obstacle",
    "vehicle",
]
