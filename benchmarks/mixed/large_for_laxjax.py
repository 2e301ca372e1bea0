"""The schedules of `large.py` as one would first write them, with each kink where it occurs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import laxjax as lj

from .large import FEED_IN, FIELD, RESERVE, WASH, Home, Houses, Plants, Square

_SWITCH = lj.Finite([0, 1])


class Case(NamedTuple):
    problem: lj.Problem
    x0: np.ndarray
    params: Any
    #: The keywords of a method.
    limits: dict


def _nonnegative(function) -> lj.Constraint:
    return lj.Constraint(function, lj.Box(0, np.inf))


def _home(day: Home) -> Case:
    """The states are the battery, the car, the room, the washes begun, and the last seven starts."""

    def following(t, x, u, p):
        battery, car, pump, start = u
        stored = jnp.where(battery > 0, 0.95 * battery, battery / 0.93)
        levels = x[:3] + jnp.stack([stored, 0.92 * car, (p.outside - x[2]) / 30 + 1.2 * pump]) / 4
        return jnp.concatenate([levels, jnp.stack([x[3] + start, start]), x[4:-1]])

    def meter(t, x, u, p):
        return p.demand + u[0] + u[1] + 2.5 * u[2] + WASH @ jnp.append(u[3], x[4:])

    def bill(t, x, u, p):
        power = meter(t, x, u, p)
        return jnp.where(power > 0, p.price, FEED_IN) * power / 4

    problem = lj.Problem(
        dynamics=following,
        controls=lj.Product(lj.Box(-5, 5), lj.Union(lj.Finite([0]), lj.Box(1.4, 11)), _SWITCH, _SWITCH),
        running_cost=bill,
        constraints=[
            lj.Constraint(lambda t, x, p: x[:3], lj.Box([1, 0, 20], [10, 50, 22.5])),
            lj.Constraint(meter, lj.Box(-11, 11)),
            _nonnegative(lambda t, x, p: x[1] - p.charge_due),
            _nonnegative(lambda t, x, u, p: jnp.stack([11 * p.is_plugged - u[1], p.may_wash - u[3]])),
        ],
        terminal_constraints=lj.Constraint(lambda t, x, p: x[:4], lj.Box([5, 0, 21, 1], [10, 50, 22.5, 1])),
        times=np.arange(97) / 4,
        scheme=lj.Discrete(),
    )
    limits = {"dwell": lj.Dwell(2, 1, at_least=1.0), "previous": np.zeros(4)}
    return Case(problem, np.pad([5.0, 0, 21], (0, 8)), Home(*map(lj.PerStep, day)), limits)


def _plants(plants: Plants) -> Case:
    """Each plant has a flag and an output."""
    low, high, numbers = plants.outputs[:, 0], plants.outputs[:, -1], range(len(plants.fee))

    def fuel(t, x, u, p):
        return sum(u[2 * i] * jnp.interp(u[2 * i + 1], plants.outputs[i], plants.costs[i]) for i in numbers)

    def ramps(t, before, u, p):
        rise = u[1::2] - low * u[::2] - (before[1::2] - low * before[::2])
        return jnp.concatenate([plants.ramp * before[::2] - rise, plants.ramp * u[::2] + rise])

    units = [
        lj.Union(lj.Finite([[0, 0]]), lj.Product(lj.Finite([1]), lj.Box(low[i], high[i]))) for i in numbers
    ]
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: x,
        controls=lj.Product(*units),
        running_cost=fuel,
        constraints=[
            lj.Constraint(lambda t, x, u, p: u[1::2].sum() - p, lj.Box(0, 0)),
            _nonnegative(lambda t, x, u, p: high @ u[::2] - RESERVE * p),
        ],
        change_cost=lambda t, before, u, p: plants.fee @ jnp.maximum(u[::2] - before[::2], 0),
        change_constraints=_nonnegative(ramps),
        previous_control=np.stack([plants.was_on, plants.was_on * low], 1).ravel(),
        times=np.arange(25),
        scheme=lj.Discrete(),
    )
    dwell = [
        lj.Dwell(i, mode, least[i]) for i in numbers for mode, least in enumerate((plants.down, plants.up))
    ]
    return Case(problem, np.zeros(1), lj.PerStep(plants.demand), {"dwell": dwell})


def _square(square: Square) -> Case:
    def clearance(k, x, p):
        centre = square.centres[0] + k * (square.centres[1] - square.centres[0])
        return jnp.abs(x[:2] - centre).max() - square.half_width

    at_rest = lj.Box(np.pad(square.goal - 0.25, (0, 2)), np.pad(square.goal + 0.25, (0, 2)))
    problem = lj.Problem(
        dynamics=lambda k, x, u, p: x + jnp.concatenate([x[2:] / 2 + u / 8, u / 2]),
        controls=lj.Product(*[lj.Finite([-1, 0, 1])] * 2),
        running_cost=[
            lambda k, x, u, p: jnp.abs(u).sum(),
            lj.Norm(lambda k, x, u, p: x[:2] - square.goal, 1, 0.1),
        ],
        constraints=[_nonnegative(clearance), lj.Constraint(lambda k, x, p: x[:2], lj.Box(*FIELD))],
        terminal_constraints=lj.Constraint(lambda k, x, p: x, at_rest),
        times=np.arange(len(square.centres)),
        scheme=lj.Discrete(),
    )
    return Case(problem, np.zeros(4), None, {})


def _houses(houses: Houses) -> Case:
    count = len(houses.time_constants)
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: (p["outside"] - x) / houses.time_constants + 1.6 * u,
        controls=lj.Product(*[_SWITCH] * count),
        running_cost=lambda t, x, u, p: p["price"] * u.sum(),
        constraints=[
            lj.Constraint(lambda t, x, p: x, lj.Box(19, 23)),
            _nonnegative(lambda t, x, u, p: houses.most_running - u.sum()),
        ],
        times=np.arange(len(houses.price) + 1),
    )
    params = {"outside": lj.PerStep(houses.outside), "price": lj.PerStep(houses.price)}
    dwell = [lj.Dwell(i, mode, at_least=2) for i in range(count) for mode in (0, 1)]
    return Case(problem, np.full(count, 21.0), params, {"dwell": dwell, "previous": np.zeros(count)})


def case_of(numbers: Home | Plants | Square | Houses) -> Case:
    return {Home: _home, Plants: _plants, Square: _square, Houses: _houses}[type(numbers)](numbers)
