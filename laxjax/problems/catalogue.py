"""The ready-made problems by name, each with its usual initial state."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..problem import Problem
from .convex import bryson_denham, gear, hold, hopf_lax, masses, minimum_fuel, vehicle
from .energy import battery, inverter, unit_commitment
from .flight import formation, landing
from .nonlinear import catalyst, double_tank, egerstedt, fishing, obstacle


class Entry(NamedTuple):
    build: Callable[..., Problem]
    x0: np.ndarray
    summary: str


CATALOGUE: dict[str, Entry] = {
    build.__name__: Entry(build, np.array(x0, float), summary)
    for build, x0, summary in [
        (gear, [0, 0, 0, 0], "the paper's two-gear drive with a speed limit"),
        (masses, [0.4, -0.2, 0.3, -0.4, 0.1, 0, -0.1, 0.2], "four masses, two three-level actuators"),
        (hold, [0.52], "hold a state at zero with speeds -1 and 3"),
        (bryson_denham, [0, 1], "least-energy reversal under a position limit"),
        (minimum_fuel, [0.1, 0.5], "stop a double integrator with least fuel"),
        (hopf_lax, [2, -0.5], "an integrator whose value has a closed form"),
        (vehicle, [1.2, 1.6], "steer at unit speed towards a goal"),
        (formation, [0, 1, 0, 0, -1.5, 0, 0, 0.2, 0.5, -1.5, 0.1, 0], "three craft with on-off thrusters"),
        (landing, [60, -20, 100, 4, 6, -18], "powered descent with a thrust floor and a glide slope"),
        (battery, [5, 0], "a home battery under a tariff with a peak charge"),
        (unit_commitment, [0], "three plants with start-up costs meet a demand"),
        (inverter, [17, -1.5], "a three-level inverter tracks a current"),
        (fishing, [0.5, 0.7], "Lotka-Volterra fishing (nonlinear)"),
        (egerstedt, [0.5, 0.5], "switch among three linear systems (nonlinear)"),
        (double_tank, [2, 2], "track a level with a two-position valve (nonlinear)"),
        (catalyst, [1, 0], "catalyst mixing in a reactor (nonlinear)"),
        (obstacle, [0, 0, 0], "a Dubins vehicle passes a disc (nonlinear)"),
    ]
}


def initial_state(name: str) -> np.ndarray:
    """The usual initial state of the problem called `name`, at its default size."""
    if name not in CATALOGUE:
        raise ValueError(f"`name` is {name!r}. Choose from {', '.join(CATALOGUE)}.")
    return CATALOGUE[name].x0.copy()
