"""Each kind is a `Plant`, and a function from a generator of random numbers to its `Numbers`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .plant import OFF, Device, Numbers, Plant

SWITCH = (OFF, (1.0, 1.0))
THREE_LEVELS = (OFF, (-1.0, -1.0), (1.0, 1.0))
UNITS = [(OFF, own) for own in ((1.2, 3.0), (0.5, 1.6), (0.2, 0.9))]


class Kind(NamedTuple):
    summary: str
    plant: Plant
    draw: Callable[[np.random.Generator, int], dict]

    def numbers(self, seed: int) -> Numbers:
        steps, count = self.plant.steps, len(self.plant.devices)
        given = {"x0": [0.0]} | self.draw(np.random.default_rng(seed), steps)
        n = len(given["x0"])
        given = {"transition": np.eye(n)} | given
        shapes = [
            (n,),
            (n, n),
            (n, count),
            (steps, n),
            (steps, count),
            (count,),
            (count,),
            (steps, n),
            (steps,),
            (n,),
        ]
        fields = zip(Numbers._fields, shapes, strict=True)
        return Numbers(*(np.zeros(shape) + given.get(name, 0) for name, shape in fields))


def _wave(rng, steps, mean, swing):
    """A day's profile, with noise."""
    shape = np.sin(2 * np.pi * (np.arange(steps) / steps + rng.uniform())) + rng.uniform(-0.6, 0.6, steps)
    return mean + swing * shape / 1.6


def _commitment(rng, steps):
    costs = {"price": [20, 38, 75], "idle": [6, 3.5, 0.6], "start": [40, 15, 2]}
    return {name: rng.uniform(0.7, 1.3, 3) * own for name, own in costs.items()} | {
        "demand": _wave(rng, steps, 2.8, 2.2)
    }


def _storage(rng, steps):
    return {
        "x0": [rng.uniform(0.5, 1.5)],
        "push": [[0, 0, -1]],
        "price": rng.uniform(0.7, 1.3, 3) * [20, 38, 0],
        "idle": [12, 6, 0],
        "start": [10, 5, 0],
        "demand": _wave(rng, steps, 2.0, 1.8),
        "goal": 1.0,
    }


def _thruster(rng, steps):
    x0 = rng.uniform(-1, 1, 2) * [1.2, 0.6]
    return {
        "x0": x0,
        "transition": [[1, 0.2], [0, 1]],
        "push": [[0.02], [0.2]],
        "price": _wave(rng, steps, 1, 0.2)[:, None],
    }


def _heat_pump(rng, steps):
    return {
        "x0": [rng.uniform(-0.5, 0.5)],
        "transition": 0.975,
        "push": rng.uniform(0.75, 0.9),
        "drift": -_wave(rng, steps, 0.42, 0.1)[:, None],
        "price": _wave(rng, steps, 1, 0.5)[:, None],
    }


def _building(rng, steps):
    return {
        "x0": rng.uniform(-0.4, 0.4, 2),
        "transition": [[0.8, 0.15], [0.05, 0.94]],
        "push": [[0.9], [0.05]],
        "drift": -_wave(rng, steps, 0.35, 0.2)[:, None] * [1, 0.05],
        "price": _wave(rng, steps, 1, 0.5)[:, None],
        "idle": 0.1,
        "start": rng.uniform(0.1, 0.5),
    }


def _pumps(rng, steps):
    return {
        "x0": [rng.uniform(1, 2)],
        "push": [rng.uniform(0.8, 1.2, 2) * [0.7, 0.4]],
        "drift": -_wave(rng, steps, 0.5, 0.4)[:, None],
        "price": _wave(rng, steps, 1, 0.6)[:, None] * [0.7, 0.45],
        "start": rng.uniform(0.05, 0.4, 2),
        "goal": 1.5,
    }


def _docking(rng, steps):
    dt, rate = 0.25, 0.15
    frame = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [3 * rate**2, 0, 0, 2 * rate], [0, 0, -2 * rate, 0]])
    return {
        "x0": rng.uniform(-1, 1, 4) * [1.2, 1.2, 0.3, 0.3],
        "transition": np.eye(4) + dt * frame + dt**2 / 2 * frame @ frame,
        "push": (dt * np.eye(4) + dt**2 / 2 * frame)[:, 2:],
        "price": 1.0,
    }


def _lots(rng, steps):
    return {
        "x0": rng.uniform(0.8, 1.6, 2),
        "push": np.eye(2),
        "drift": -rng.uniform(0.1, 0.9, (steps, 2)),
        "price": np.linspace(2, 1, steps)[:, None] * rng.uniform(0.8, 1.2, 2),
        "idle": rng.uniform(0.5, 1.5, 2),
        "goal": 1.0,
    }


def _furnace(rng, steps):
    price = _wave(rng, steps, 1, 0.7)[:, None]
    return {
        "push": 1.0,
        "transition": 0.98,
        "price": price,
        "idle": 0.1,
        "start": 0.3,
        "goal": rng.uniform(3, 7),
    }


def _converter(rng, steps):
    angles = 0.3 * np.arange(steps) + rng.uniform(0, 6)
    return {
        "x0": rng.uniform(-0.5, 0.5, 2),
        "transition": [[0.9, -0.3], [0.3, 0.92]],
        "push": [[0.5], [0.08]],
        "price": 0.02,
        "target": np.stack([0.3 * np.cos(angles), 0.8 * np.sin(angles)], 1),
    }


def _springs(rng, steps):
    drift = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.2, 0], [1, -2, 0, -0.2]])
    x0 = rng.uniform(-0.6, 0.6, 4)
    return {"x0": x0, "transition": np.eye(4) + 0.2 * drift, "push": 0.2 * np.eye(4)[:, 2:], "price": 0.01}


def _boiler(rng, steps):
    return _building(rng, steps) | {"price": 0.2, "target": _wave(rng, steps, 0, 0.4)[:, None] * [1, 0]}


def _units(*dwell):
    return tuple(Device(own, *times, flagged=True) for own, times in zip(UNITS, dwell, strict=False))


_MODULATING = (OFF, (0.5, 1.0))
KINDS = {
    "commitment": Kind(
        "3 plants with start-up costs meet a demand", Plant(24, _units((), (), ()), balance=OFF), _commitment
    ),
    "up-down": Kind(
        "The same, with least up and down times",
        Plant(16, _units((4, 3), (3, 2), ()), balance=OFF),
        _commitment,
    ),
    "storage": Kind(
        "2 plants and a battery that ends at a set level",
        Plant(12, (*_units((), ()), Device(((-0.8, 0.8),))), levels=(0, 2), balance=OFF, room=0),
        _storage,
    ),
    "thruster": Kind(
        "A thruster with a floor stops at a point",
        Plant(12, (Device((OFF, (-2.0, -1.0), (1.0, 2.0))),), room=0),
        _thruster,
    ),
    "heat-pump": Kind(
        "On or off, with dwell times",
        Plant(48, (Device(SWITCH, 3, 2),), levels=(-1, 1), room=0.5),
        _heat_pump,
    ),
    "building": Kind(
        "A modulating heat pump, air and walls",
        Plant(24, (Device(_MODULATING, flagged=True),), levels=(-0.8, 0.8)),
        _building,
    ),
    "pumps": Kind(
        "2 pumps with start-up costs fill a tank",
        Plant(24, (Device(SWITCH),) * 2, levels=(0.3, 3), room=0.3),
        _pumps,
    ),
    "docking": Kind(
        "2 on/off thrusters reach a small box", Plant(16, (Device(THREE_LEVELS),) * 2, room=0.08), _docking
    ),
    "lots": Kind(
        "2 products share a machine",
        Plant(12, (Device((OFF, (0.8, 2.0)), flagged=True),) * 2, levels=(0, 3), balance=(0, 2.2), room=0),
        _lots,
    ),
    "furnace": Kind(
        "A set output, in runs of 3 to 5 steps",
        Plant(24, (Device(_MODULATING, 3, 2, 5, flagged=True),), room=0),
        _furnace,
    ),
    "converter": Kind("3 levels track a wave", Plant(12, (Device(THREE_LEVELS),), weight=1), _converter),
    "springs": Kind(
        "2 masses with 3-level actuators", Plant(8, (Device(THREE_LEVELS),) * 2, weight=1), _springs
    ),
    "boiler": Kind(
        "A modulating boiler tracks a schedule",
        Plant(16, (Device(_MODULATING, flagged=True),), weight=2),
        _boiler,
    ),
}
