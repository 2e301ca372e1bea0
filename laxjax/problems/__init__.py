"""Ready-made problems. Each factory takes `steps` and `scheme` and returns a `Problem`."""

from .catalogue import CATALOGUE, Entry, initial_state
from .convex import bryson_denham, gear, hold, hopf_lax, masses, minimum_fuel, vehicle
from .energy import battery, inverter, unit_commitment
from .flight import formation, landing
from .nonlinear import catalyst, double_tank, egerstedt, fishing, obstacle

__all__ = [
    "CATALOGUE",
    "Entry",
    "battery",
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
    "inverter",
    "landing",
    "masses",
    "minimum_fuel",
    "obstacle",
    "unit_commitment",
    "vehicle",
]
