"""The numbers of schedules of real size. `large_for_laxjax.py` and `peers/schedules.py` each model them."""

from typing import NamedTuple

import numpy as np


def _peak(hours: np.ndarray, at: float, width: float) -> np.ndarray:
    return np.exp(-(((hours % 24 - at) / width) ** 2))


class Home(NamedTuple):
    """From noon to noon in quarters of an hour, in kW, kWh and °C."""

    demand: np.ndarray
    price: np.ndarray
    outside: np.ndarray
    is_plugged: np.ndarray
    charge_due: np.ndarray
    may_wash: np.ndarray


#: What a sale earns, and the power of the washer on each step of its run.
FEED_IN, WASH = 0.07, np.array([2.0, 2.0, 0.3, 0.3, 0.3, 0.3, 0.8, 0.5])


def home(seed: int = 0) -> Home:
    random, elapsed = np.random.default_rng(seed), np.arange(96) / 4
    hours = elapsed + 12
    sun = 5.5 * _peak(hours, 13, 2.5) * random.uniform(0.75, 1.15, 96)
    load = 0.4 + 1.4 * _peak(hours, 7.5, 1) + 2.4 * _peak(hours, 19, 1.8) + random.uniform(0, 0.2, 96)
    price = 0.22 + 0.1 * _peak(hours, 8, 2) + 0.2 * _peak(hours, 18.5, 2) - 0.06 * _peak(hours, 3, 2.5)
    return Home(
        demand=load - sun,
        price=price + random.normal(0, 0.015, 96),
        outside=4 - 4 * np.cos((hours - 3) * np.pi / 12),
        is_plugged=1.0 * ((elapsed >= 6) & (elapsed < 19)),
        charge_due=30.0 * (elapsed >= 19),
        may_wash=1.0 * ((elapsed >= 1) & (elapsed <= 8)),
    )


class Plants(NamedTuple):
    """Over 24 hours, in MW. A plant starts and stops at its least output."""

    #: Four evenly spaced outputs of each plant, and the hourly cost at each.
    outputs: np.ndarray
    costs: np.ndarray
    ramp: np.ndarray
    up: np.ndarray
    down: np.ndarray
    was_on: np.ndarray
    fee: np.ndarray
    demand: np.ndarray


#: The capacity that must be running, for each unit of demand.
RESERVE = 1.03


def plants(count: int, seed: int = 0) -> Plants:
    """Large plants are cheap to run, dear to start, and slow."""
    random, hours = np.random.default_rng(seed), np.arange(24)
    high = np.geomspace(350, 15, count) * random.uniform(0.85, 1.15, count)
    low, was_on = high * random.uniform(0.35, 0.5, count), np.arange(count) < 0.6 * count
    outputs = np.linspace(low, high, 4, axis=1)
    rate = 20 * (350 / high) ** 0.35 * random.uniform(0.85, 1.15, count)
    costs = rate[:, None] * (outputs + 0.2 * high[:, None] + 0.2 * outputs**2 / high[:, None])
    up, down = np.ceil(np.sqrt(high) * random.uniform(0.2, 0.6, (2, count)))
    shape = 0.5 + 0.27 * _peak(hours, 10, 4.5) + 0.38 * _peak(hours, 18.5, 2.6)
    demand = high.sum() * shape * random.uniform(0.98, 1.02, 24)
    fee = high * random.uniform(30, 90, count)
    return Plants(outputs, costs, 0.45 * high, up, down, 1.0 * was_on, fee, demand)


class Square(NamedTuple):
    """A mass passes a moving square, and stops at the goal."""

    centres: np.ndarray
    goal: np.ndarray
    half_width: float = 1.5


#: The corners of the field that the mass stays in.
FIELD = np.array([[-1.0, -5.0], [10.0, 5.0]])


def square() -> Square:
    return Square(np.stack([np.full(21, 4.0), 1.2 - 0.1 * np.arange(21)], 1), np.array([8.0, 0.0]))


class Houses(NamedTuple):
    """Hourly. A heat pump stays on, or off, for two hours at least."""

    time_constants: np.ndarray
    outside: np.ndarray
    price: np.ndarray
    most_running: int


def houses(count: int, steps: int) -> Houses:
    hours = np.arange(steps)
    outside = 5 - 4 * np.cos((hours - 3) * np.pi / 12) + 2 * np.sin(hours / 50)
    price = 0.6 + 0.3 * _peak(hours, 8, 2) + 0.6 * _peak(hours, 18, 2.5)
    return Houses(np.linspace(20, 30, count), outside, price, max(int(0.7 * count), 1))
