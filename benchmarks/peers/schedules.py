"""The schedules of `mixed/large.py` in CVXPY, with the kinks split by hand, for HiGHS."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from mixed.large import FEED_IN, FIELD, RESERVE, WASH, Home, Houses, Plants, Square

Model = tuple[cp.Expression, list]


def _delays(weights, steps: int):
    """The matrix that sums a series over the present step and those before, so weighted."""
    weights = list(weights)[:steps]
    return sp.diags(weights, -np.arange(len(weights)), (steps, steps), dtype=float)


def _switched(steps: int, up: int, down: int, was_on: float = 0) -> tuple[cp.Variable, cp.Variable, list]:
    """A binary on each step, its starts, and the turn-on inequalities of Rajan and Takriti."""
    on, starts, stops = cp.Variable(steps, boolean=True), *(cp.Variable(steps, nonneg=True) for _ in range(2))
    rows = [
        starts - stops == on - cp.hstack([was_on, on[:-1]]),
        _delays([1] * int(up), steps) @ starts <= on,
        _delays([1] * int(down), steps) @ stops <= 1 - on,
    ]
    return on, starts, rows


def _home(day: Home) -> Model:
    charge, discharge, car, bought, sold = (cp.Variable(96, bounds=[0, most]) for most in (5, 5, 11, 11, 11))
    is_charging, car_is_on, wash = (cp.Variable(96, boolean=True) for _ in range(3))
    battery, stored, room = (cp.Variable(97, bounds=own) for own in ([1, 10], [0, 50], [20, 22.5]))
    pump, _, rows = _switched(96, 4, 1)
    rows += [
        charge <= 5 * is_charging,
        discharge <= 5 * (1 - is_charging),
        car >= 1.4 * car_is_on,
        car <= 11 * car_is_on,
        car_is_on <= day.is_plugged,
        wash <= day.may_wash,
        cp.sum(wash) == 1,
        cp.diff(battery) == (0.95 * charge - discharge / 0.93) / 4,
        cp.diff(stored) == 0.92 * car / 4,
        cp.diff(room) == ((day.outside - room[:-1]) / 30 + 1.2 * pump) / 4,
        bought - sold == day.demand + charge - discharge + car + 2.5 * pump + _delays(WASH, 96) @ wash,
        cp.hstack([battery[0], stored[0], room[0]]) == [5, 0, 21],
        stored[:-1] >= day.charge_due,
        battery[-1] >= 5,
        room[-1] >= 21,
    ]
    return (day.price @ bought - FEED_IN * cp.sum(sold)) / 4, rows


def _plants(plants: Plants) -> Model:
    cost, supply, capacity, rows = 0, 0, 0, []
    for outputs, costs, ramp, up, down, was_on, fee in zip(*plants[:-1], strict=True):
        on, starts, own = _switched(24, up, down, was_on)
        segments = [cp.Variable(24, nonneg=True) for _ in outputs[1:]]
        above = sum(segments)
        rise = above - cp.hstack([0, above[:-1]])
        rows += own + [segment <= (outputs[1] - outputs[0]) * on for segment in segments]
        rows += [rise <= ramp * cp.hstack([was_on, on[:-1]]), -rise <= ramp * on]
        slopes = np.diff(costs) / np.diff(outputs)
        cost += cp.sum(costs[0] * on + fee * starts + slopes @ cp.vstack(segments))
        supply += outputs[0] * on + above
        capacity += outputs[-1] * on
    return cost, [*rows, supply == plants.demand, capacity >= RESERVE * plants.demand]


def _square(square: Square) -> Model:
    nodes = len(square.centres)
    ahead, back = (cp.Variable((nodes - 1, 2), boolean=True) for _ in range(2))
    above, below = (cp.Variable((nodes, 2), boolean=True) for _ in range(2))
    lowest, highest = (np.tile(corner, (nodes, 1)) for corner in FIELD)
    place, speed = cp.Variable((nodes, 2), bounds=[lowest, highest]), cp.Variable((nodes, 2))
    rows = [
        cp.diff(place) == speed[:-1] / 2 + (ahead - back) / 8,
        cp.diff(speed) == (ahead - back) / 2,
        place >= lowest + cp.multiply(square.centres + square.half_width - lowest, above),
        place <= highest + cp.multiply(square.centres - square.half_width - highest, below),
        cp.sum(above + below, 1) == 1,
        cp.hstack([place[0], speed[0], speed[-1]]) == 0,
        cp.abs(place[-1] - square.goal) <= 0.25,
    ]
    return cp.sum(ahead + back + 0.1 * cp.abs(place[:-1] - np.tile(square.goal, (nodes - 1, 1)))), rows


def _houses(houses: Houses) -> Model:
    running, rows, steps = 0, [], len(houses.price)
    for time_constant in houses.time_constants:
        (on, _, own), room = _switched(steps, 2, 2), cp.Variable(steps + 1, bounds=[19, 23])
        rows += [
            *own,
            room[0] == 21,
            cp.diff(room) == (houses.outside - room[:-1]) / time_constant + 1.6 * on,
        ]
        running += on
    return houses.price @ running, [*rows, running <= houses.most_running]


def solve(numbers: Home | Plants | Square | Houses, time_limit: float) -> tuple[float, bool]:
    """The best cost, which is `inf` with no plan, and whether it is proved to 1e-4."""
    cost, rows = {Home: _home, Plants: _plants, Square: _square, Houses: _houses}[type(numbers)](numbers)
    problem = cp.Problem(cp.Minimize(cost), rows)
    problem.solve(cp.HIGHS, time_limit=float(time_limit), mip_rel_gap=1e-4)
    has_plan = np.isfinite(problem.solver_stats.extra_stats.objective_function_value)
    return float(problem.value) if has_plan else np.inf, problem.status == cp.OPTIMAL
