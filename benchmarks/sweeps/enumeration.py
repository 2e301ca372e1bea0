"""Simulation and exhaustive search in NumPy, which share no code with laxjax."""

import itertools
from typing import NamedTuple

import numpy as np


class Path(NamedTuple):
    states: np.ndarray
    cost: float
    violation: float


def _distance(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.linalg.norm(x - np.clip(x, lower, upper), axis=-1)


def simulate(family, d: dict, times: np.ndarray, controls: np.ndarray) -> Path:
    """Euler's method. A trajectory that leaves the functions' domain has a NaN violation."""
    states, cost = [d["x0"]], 0.0
    with np.errstate(all="ignore"):
        for t, dt, u in zip(times[:-1], np.diff(times), controls, strict=True):
            cost += dt * family.running_cost(np, d, t, states[-1], u)
            states.append(states[-1] + dt * family.velocity(np, d, t, states[-1], u))
        cost += family.terminal_cost(np, d, times[-1], states[-1])
        misses = [0.0]
        if "lower" in d:
            misses += list(_distance(np.array(states), d["lower"], d["upper"]))
        if "end" in d:
            misses.append(_distance(states[-1], d["end"], d["end"]))
    return Path(np.array(states), float(cost), float(np.max(misses)))


def least_cost(family, d: dict, points: np.ndarray) -> float:
    """The least cost of any sequence of `points` that keeps within the bounds; `inf` if none does."""
    times = family.times(d)
    x, cost = d["x0"][None], np.zeros(1)
    for t, dt in zip(times[:-1], np.diff(times), strict=True):
        u = np.tile(points, (len(x), 1))
        x, cost = np.repeat(x, len(points), 0), np.repeat(cost, len(points))
        cost = cost + dt * family.running_cost(np, d, t, x, u)
        x = x + dt * family.velocity(np, d, t, x, u)
        if "lower" in d:
            kept = _distance(x, d["lower"], d["upper"]) == 0
            x, cost = x[kept], cost[kept]
    return float(np.min(cost + family.terminal_cost(np, d, times[-1], x), initial=np.inf))


def joint_points(factors: np.ndarray) -> np.ndarray:
    """Every choice of one point from each factor, joined."""
    return np.array([np.concatenate(choice) for choice in itertools.product(*factors)])
