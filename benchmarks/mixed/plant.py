"""Devices that drive a linear system, in discrete time."""

from typing import NamedTuple

import numpy as np

OFF = (0.0, 0.0)


class Device(NamedTuple):
    #: The least and the most power in each mode. A first mode of (0, 0) is "off", and the others are "on".
    ranges: tuple[tuple[float, float], ...]
    #: In steps: how long it stays on at least, off at least, and on at most.
    up: int = 0
    down: int = 0
    longest: int | None = None
    #: Whether the control holds an on/off flag before the power, for costs of running and of starting.
    flagged: bool = False


class Numbers(NamedTuple):
    """What differs between seeds. `x⁺ = transition x + push power + drift`. Every device begins off."""

    x0: np.ndarray
    transition: np.ndarray
    push: np.ndarray
    drift: np.ndarray
    #: The cost of a step: `price·|power| + idle·on + start·(switched on) + weight |x - target|²`.
    price: np.ndarray
    idle: np.ndarray
    start: np.ndarray
    target: np.ndarray
    demand: np.ndarray
    #: The last state lies within `Plant.room` of this.
    goal: np.ndarray


class Plant(NamedTuple):
    steps: int
    devices: tuple[Device, ...]
    #: Bounds on every state, and on the total power less the demand; None for none.
    levels: tuple[float, float] | None = None
    balance: tuple[float, float] | None = None
    room: float | None = None
    weight: float = 0.0
