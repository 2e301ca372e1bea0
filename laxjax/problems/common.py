"""Pieces that several of the ready-made problems use."""

from typing import Any

import numpy as np
from jaxtyping import Array

from ..problem import RK4, Euler

EULER, RUNGE_KUTTA = Euler(), RK4()


def grid(horizon: float, steps: int) -> np.ndarray:
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(f"`steps` is {steps!r}. Pass a Python integer of at least 1.")
    return np.linspace(0, horizon, steps + 1)


def state(t: Array, x: Array, p: Any) -> Array:
    return x


def squared_state(t: Array, x: Array, u: Array, p: Any) -> Array:
    return x @ x
