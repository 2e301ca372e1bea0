"""A plant as a mixed-integer program, for HiGHS if it is linear and else for SCIP.

The formulation is the tight one: a binary for each mode with that mode's own power, start variables, and the
turn-on inequalities of Rajan and Takriti.
"""

import time
from typing import NamedTuple

import highspy
import numpy as np
from mixed.plant import OFF, Device, Numbers, Plant

GAP, TIME_LIMIT = 1e-4, 20.0
_FAR = 1e3


class Answer(NamedTuple):
    #: The best cost, `inf` if there is no plan; and the proved bound.
    cost: float
    bound: float
    #: Seconds to the end of the search, and each better plan's time and cost.
    seconds: float
    history: list[tuple[float, float]]
    #: False if the time limit ended the search.
    proved: bool = True

    def time_to(self, cost: float) -> float:
        """NaN if it found no plan that good."""
        end = self.seconds if np.isfinite(self.cost) and self.cost <= cost else np.nan
        return min((seconds for seconds, found in self.history if found <= cost), default=end)


class _Highs:
    def __init__(self):
        # HiGHS refuses to run if this process has used it before with another number of threads.
        highspy.Highs.resetGlobalScheduler(True)
        self.model = model = highspy.Highs()
        for option in {
            "output_flag": False,
            "mip_rel_gap": GAP,
            "time_limit": TIME_LIMIT,
            "threads": 1,
        }.items():
            model.setOptionValue(*option)
        self.require, self.binary, self.real = model.addConstr, model.addBinary, model.addVariable

    def minimise(self, cost) -> Answer:
        history = []
        self.model.cbMipImprovingSolution.subscribe(
            lambda event: history.append(
                (time.perf_counter() - start, event.data_out.objective_function_value)
            )
        )
        start = time.perf_counter()
        self.model.minimize(cost)
        seconds, info = time.perf_counter() - start, self.model.getInfo()
        status, statuses = self.model.getModelStatus(), highspy.HighsModelStatus
        if status == statuses.kInfeasible:
            return Answer(np.inf, np.inf, seconds, [])
        if status not in (statuses.kOptimal, statuses.kTimeLimit):
            raise RuntimeError(f"HiGHS ended with {status}.")
        proved = status == statuses.kOptimal
        return Answer(info.objective_function_value, info.mip_dual_bound, seconds, history, proved)


class _Scip:
    def __init__(self):
        import pyscipopt

        self.model = model = pyscipopt.Model()
        model.hideOutput()
        model.setParams({"limits/gap": GAP, "limits/time": TIME_LIMIT})
        self.require, self.binary = model.addCons, lambda: model.addVar(vtype="B")
        self.real = lambda lb=0, ub=None: model.addVar(lb=lb, ub=ub)

    def minimise(self, cost) -> Answer:
        model = self.model
        model.setObjective(cost)
        start = time.perf_counter()
        model.optimize()
        seconds = time.perf_counter() - start
        if model.getStatus() == "infeasible":
            return Answer(np.inf, np.inf, seconds, [])
        history = [(model.getSolTime(found), model.getSolObjVal(found)) for found in model.getSols()]
        proved = model.getStatus() in ("optimal", "gaplimit")
        return Answer(
            model.getObjVal() if history else np.inf, model.getDualbound(), seconds, history, proved
        )


def _device(peer, device: Device, price: np.ndarray, idle: float, fee: float):
    """Its power on each step, and its cost."""
    powers, ons, starts, stops, cost = [], [0], [], [], 0
    if OFF not in device.ranges:
        powers = [peer.real(*device.ranges[0]) for _ in price]
        return powers, sum(own * power for own, power in zip(price, powers, strict=True))
    for own_price in price:
        modes, power = [], 0
        for lower, upper in device.ranges[1:]:
            modes.append(peer.binary())
            part = lower * modes[-1] if lower == upper else peer.real(min(lower, 0), max(upper, 0))
            if lower != upper:
                peer.require(part >= lower * modes[-1])
                peer.require(part <= upper * modes[-1])
            power, cost = power + part, cost + own_price * np.sign(upper) * part
        powers.append(power)
        ons.append(sum(modes))
        peer.require(ons[-1] <= 1)
        cost = cost + idle * ons[-1]
        if fee or device.up or device.down:
            starts.append(peer.real(0, 1))
            stops.append(peer.real(0, 1))
            peer.require(starts[-1] - stops[-1] == ons[-1] - ons[-2])
            peer.require(sum(starts[-max(device.up, 1) :]) <= ons[-1])
            peer.require(sum(stops[-max(device.down, 1) :]) <= 1 - ons[-1])
            if device.longest:
                peer.require(sum(starts[-device.longest :]) >= ons[-1])
            cost = cost + fee * starts[-1]
    return powers, cost


def _combination(weights: np.ndarray, terms):
    return sum(float(weight) * term for weight, term in zip(weights, terms, strict=True) if weight)


def solve(plant: Plant, numbers: Numbers) -> Answer:
    peer = _Scip() if plant.weight else _Highs()
    prices = zip(
        plant.devices, numbers.price.T.tolist(), numbers.idle.tolist(), numbers.start.tolist(), strict=True
    )
    powers, costs = zip(*(_device(peer, *own) for own in prices), strict=True)
    x, cost = [peer.real(own, own) for own in numbers.x0], sum(costs)
    for k, power in enumerate(zip(*powers, strict=True)):
        for entry, target in zip(x, numbers.target[k].tolist(), strict=True) if plant.weight else ():
            # Scaled up, so that SCIP's absolute tolerance on this row does not show in the cost.
            square = peer.real()
            peer.require(100 * (entry - target) ** 2 <= square)
            cost = cost + plant.weight / 100 * square
        if plant.balance:
            peer.require(sum(power) >= numbers.demand[k] + plant.balance[0])
            peer.require(sum(power) <= numbers.demand[k] + plant.balance[1])
        following = [peer.real(*(plant.levels or (-_FAR, _FAR))) for _ in x]
        for new, carried, pushed, drift in zip(
            following, numbers.transition, numbers.push, numbers.drift[k], strict=True
        ):
            peer.require(new == _combination(carried, x) + _combination(pushed, power) + float(drift))
        x = following
    for entry, goal in zip(x, numbers.goal, strict=True) if plant.room is not None else ():
        peer.require(entry >= goal - plant.room)
        peer.require(entry <= goal + plant.room)
    return peer.minimise(cost)
