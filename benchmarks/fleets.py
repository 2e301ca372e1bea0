"""Generated fleets, each stated twice: for laxjax, and as sparse matrices for HiGHS."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

import laxjax as lj

LEAST_RATE, FULL_RATE = 1.4, 7.0


class Devices(NamedTuple):
    """Each has `x' = decay x + gain u + drift`. It uses `draw u`, and pays `price` for that."""

    controls: object
    x0s: np.ndarray
    decay: np.ndarray
    gain: np.ndarray
    drift: np.ndarray
    draw: np.ndarray
    price: np.ndarray
    #: The state's bounds, and the least that it may end at.
    band: tuple[float, float]
    target: np.ndarray
    #: A control is zero, or from `least` to `most`. The second has an entry for each device and step.
    least: float
    most: np.ndarray
    lower: float
    upper: float

    def problem(self, **changes) -> lj.Problem:
        steps = len(self.price)
        constraints = [lj.Constraint(lambda t, x, p: x, lj.Box(*self.band))]
        if np.ptp(self.most) > 0:
            constraints.append(lj.Constraint(lambda t, x, u, p: p["most"] - u, lj.Box(0, np.inf)))
        stated = dict(
            dynamics=lambda t, x, u, p: p["decay"] * x + jnp.sum(p["gain"] * u) + p["drift"],
            controls=self.controls,
            running_cost=lambda t, x, u, p: p["price"] * usage(t, x, u, p),
            constraints=constraints,
            terminal_constraints=lj.Constraint(lambda t, x, p: x - p["target"], lj.Box(0, np.inf)),
            times=np.arange(steps + 1) * 24 / steps,
            scheme=lj.Discrete(),
        )
        return lj.Problem(**stated | changes)

    def fleet(self, **changes) -> lj.Fleet:
        stated = dict(problem=self.problem(), usage=usage, lower=self.lower, upper=self.upper)
        return lj.Fleet(**stated | changes)

    def arguments(self) -> dict:
        own = {name: getattr(self, name) for name in ("decay", "gain", "draw", "target")}
        own |= {"drift": lj.PerStep(self.drift), "most": lj.PerStep(self.most)}
        params, batched = own | {"price": lj.PerStep(self.price)}, dict.fromkeys(own, True) | {"price": False}
        return dict(x0s=self.x0s, params=params, batched_params=batched)

    def simulated(self, controls: np.ndarray) -> tuple[float, np.ndarray, float]:
        """The cost, the total usage, and the most by which a device misses a constraint of its own."""
        u, x, misses = np.asarray(controls, float), self.x0s, []
        for k in range(len(self.price)):
            x = self.decay * x + (self.gain * u[:, k]).sum(1) + self.drift[:, k]
            misses += [self.band[0] - x, x - self.band[1]]
        outside = np.maximum(self.least - u, u - self.most[..., None])
        misses += [self.target - x, np.minimum(np.abs(u), outside)]
        total = np.einsum("ikm,im->k", u, self.draw)
        return total @ self.price, total, max(own.max() for own in misses)


def usage(t, x, u, p):
    return jnp.sum(p["draw"] * u)


def _day(steps: int) -> tuple[np.ndarray, float, np.ndarray]:
    """The hours, the length of a step, and the price of a kilowatt over each step."""
    hours = np.arange(steps) * 24 / steps
    tariff = 0.2 + 0.1 * np.exp(-((hours - 8) ** 2) / 4) + 0.2 * np.exp(-((hours - 18) ** 2) / 6)
    return hours, 24 / steps, tariff * 24 / steps


def heat_pumps(count: int, steps: int = 48, seed: int = 0) -> Devices:
    """On or off. Rooms stay from 20 to 22 degrees and end above 21, behind 56% of the pumps' power."""
    random, (hours, _, price) = np.random.default_rng(seed), _day(steps)
    x0s, leak = random.uniform(20.6, 21.4, count), 0.5 / random.uniform(18, 32, count)
    gain, power = random.uniform(0.65, 0.85, (count, 1)), random.uniform(2, 4, (count, 1))
    drift = leak[:, None] * (4 - 4 * np.cos((hours - 3) * np.pi / 12))[None]
    own = (x0s, 1 - leak, gain, drift, power, price, (20, 22), np.full(count, 21.0))
    return Devices(lj.Finite([0, 1]), *own, 1.0, np.ones((count, steps)), -np.inf, 0.56 * power.sum())


def cars(count: int, steps: int = 48, seed: int = 0) -> Devices:
    """Each charges at zero or within a range while it is plugged in, behind 1.6 kW a car."""
    random, (hours, length, price) = np.random.default_rng(seed), _day(steps)
    arrives, leaves = random.uniform(0, 9, (count, 1)), random.uniform(17, 24, (count, 1))
    most = FULL_RATE * ((arrives <= hours[None]) & (hours[None] < leaves))
    x0s, gain = random.uniform(5, 20, count), length * random.uniform(0.88, 0.95, (count, 1))
    own = (x0s, np.ones(count), gain, np.zeros((count, steps)), np.ones((count, 1)), price, (0, 60))
    controls = lj.Union(lj.Finite([0]), lj.Box(LEAST_RATE, FULL_RATE))
    return Devices(controls, *own, x0s + random.uniform(8, 30, count), LEAST_RATE, most, -np.inf, 1.6 * count)


def batteries(count: int, steps: int = 48, seed: int = 0) -> Devices:
    """A lossy control to charge and one to discharge, behind 1 kW a battery either way."""
    random, (_, length, price) = np.random.default_rng(seed), _day(steps)
    x0s, efficiency = random.uniform(2, 8, count), random.uniform(0.9, 0.98, count)
    gain, draw = length * np.c_[efficiency, -1 / efficiency], np.tile([1.0, -1.0], (count, 1))
    own = (x0s, np.full(count, 0.999), gain, np.zeros((count, steps)), draw, price, (0, 10), x0s)
    return Devices(lj.Box([0, 0], [3, 3]), *own, 0.0, np.full((count, steps), 3.0), -1.0 * count, 1.0 * count)


def _whole(devices: Devices) -> tuple:
    """Over all controls and then all states: the cost, the dynamics, the shared rows, and the bounds."""
    (count, steps), m = devices.drift.shape, devices.gain.shape[1]
    size = count * steps

    def by_step(coefficients: np.ndarray) -> sp.spmatrix:
        entries = np.repeat(coefficients, steps, 0).ravel()
        return sp.csr_matrix((entries, np.arange(size * m), np.arange(size + 1) * m))

    earlier = sp.kron(sp.diags(devices.decay), sp.eye(steps, k=-1))
    dynamics = sp.hstack([-by_step(devices.gain), sp.eye(size) - earlier])
    given = devices.drift.copy()
    given[:, 0] += devices.decay * devices.x0s
    totals = sp.kron(np.ones((1, count)), sp.eye(steps)) @ by_step(devices.draw)
    totals = sp.hstack([totals, sp.csr_matrix((steps, size))]).tocsr()
    least = np.full((count, steps), float(devices.band[0]))
    least[:, -1] = np.maximum(least[:, -1], devices.target)
    lower = np.r_[np.zeros(size * m), least.ravel()]
    upper = np.r_[np.repeat(devices.most.ravel(), m), np.full(size, devices.band[1])]
    return totals.T @ devices.price, (dynamics, given.ravel()), totals, (lower, upper)


def relaxed_by_highs(devices: Devices, seconds: float = 600) -> float:
    """NaN if it is not solved."""
    cost, (dynamics, given), totals, bounds = _whole(devices)
    limits = np.repeat([devices.upper, -devices.lower], totals.shape[0])
    rows, kept = sp.vstack([totals, -totals]).tocsr(), np.isfinite(limits)
    found = linprog(
        cost,
        rows[kept],
        limits[kept],
        dynamics,
        given,
        np.transpose(bounds),
        "highs-ipm",
        options={"time_limit": seconds},
    )
    return found.fun if found.status == 0 else np.nan


def planned_by_highs(devices: Devices, seconds: float = 600, gap: float = 1e-7) -> tuple[float, float]:
    """The cost of its plan, infinite if it has none, and its bound."""
    cost, (dynamics, given), totals, (lower, upper) = _whole(devices)
    controls = len(cost) - devices.drift.size
    is_control = np.arange(len(cost)) < controls
    rows = [(dynamics, given, given), (totals, devices.lower, devices.upper)]
    is_whole = is_control & (devices.least == devices.most.max())
    if 0 < devices.least < devices.most.max():
        # A binary for each control: least on <= u <= most on.
        rows = [(sp.hstack([a, sp.csr_matrix((a.shape[0], controls))]), *sides) for a, *sides in rows]
        own = sp.eye(controls, len(cost))
        rows.append((sp.hstack([own, -devices.least * sp.eye(controls)]), 0, np.inf))
        rows.append((sp.hstack([own, -devices.most.max() * sp.eye(controls)]), -np.inf, 0))
        cost, lower, is_whole = (np.pad(a, (0, controls)) for a in (cost, lower, is_whole))
        upper, is_whole[-controls:] = np.r_[upper, np.ones(controls)], True
    found = milp(
        cost,
        integrality=is_whole,
        bounds=Bounds(lower, upper),
        constraints=[LinearConstraint(*own) for own in rows],
        options={"time_limit": seconds, "mip_rel_gap": gap},
    )
    if found.x is None:
        return np.inf, -np.inf
    return found.fun, found.fun if found.mip_dual_bound is None else found.mip_dual_bound
