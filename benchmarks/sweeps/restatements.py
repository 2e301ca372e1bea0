"""One small plant, as a mixed-integer program for HiGHS and as a `Problem` in any units and spelling.

Two stores are fed by a switch, which may be locked out, and by a second control, whose kind is the family's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.optimize import Bounds, LinearConstraint, milp

import laxjax as lj

STEPS = 8
#: The least output of a semicontinuous control that is on.
LEAST = 0.4


class Family(NamedTuple):
    #: "switch" and "semicontinuous"; or a fee "above" a threshold, "unless" at it, or by "distance" from it.
    kind: str
    #: What multiplies the fee, from the control and its threshold in the user's units, and that unit.
    spelling: Callable | None = None
    polytope: bool = False
    #: Whether the demand comes as 32-bit integers that overflow when they are tripled.
    integers: bool = False


FAMILIES = {
    "switches": Family("switch"),
    "polytope": Family("switch", polytope=True),
    "integers": Family("switch", integers=True),
    "semicontinuous": Family("semicontinuous"),
    "above-where": Family("above", lambda u, at, unit: jnp.where(u > at, 1.0, 0.0)),
    "above-far": Family("above", lambda u, at, unit: 1.0 * (1e4 + (u - at) / unit >= 1e4)),
    "above-maximum": Family("above", lambda u, at, unit: jnp.sign(jnp.maximum(u - at, 0))),
    "unless-equal": Family("unless", lambda u, at, unit: jnp.where(u == at, 0.0, 1.0)),
    "unless-abs": Family("unless", lambda u, at, unit: jnp.where(jnp.abs(u - at) / unit > 0, 1.0, 0.0)),
    "unless-either": Family("unless", lambda u, at, unit: lax.select((u > at) | (u < at), 1.0, 0.0)),
    "distance-abs": Family("distance", lambda u, at, unit: jnp.abs(u - at) / unit),
    "distance-maximum": Family("distance", lambda u, at, unit: jnp.maximum(u - at, at - u) / unit),
    "distance-where": Family("distance", lambda u, at, unit: jnp.where(u > at, u - at, at - u) / unit),
}


class Plant(NamedTuple):
    """`x' = A x + B u - demand`, with `0 <= rows x <= 1` and `u[0] <= allowed`."""

    A: np.ndarray
    B: np.ndarray
    rows: np.ndarray
    demand: np.ndarray
    allowed: np.ndarray
    prices: np.ndarray
    fee: float
    threshold: float
    x0: np.ndarray


def draw_plant(rng: np.random.Generator) -> Plant:
    return Plant(
        A=np.diag(rng.uniform(0.9, 1, 2)) + rng.uniform(0, 0.03, (2, 2)),
        B=np.diag(rng.uniform(0.3, 0.45, 2)) + rng.uniform(-0.05, 0.05, (2, 2)),
        rows=np.vstack([np.eye(2), rng.uniform(0.4, 0.7, 2)]),
        demand=np.round(rng.uniform(0.05, 0.25, (STEPS, 2)), 3),
        allowed=(rng.random(STEPS) > 0.2).astype(float),
        prices=rng.uniform(0.5, 2, (STEPS, 2)),
        fee=rng.uniform(0.1, 1),
        threshold=rng.uniform(0.1, 0.4),
        x0=rng.uniform(0.3, 0.7, 2),
    )


class Units(NamedTuple):
    """The user's number is `unit * number + zero`."""

    unit: np.ndarray
    zero: np.ndarray

    def of(self, numbers):
        return self.unit * numbers + self.zero

    def back(self, numbers):
        return (numbers - self.zero) / self.unit


class Restatement(NamedTuple):
    state: Units
    control: Units
    rows: Units
    #: Of the two outputs of the constraint on the control, and of the cost.
    limits: Units
    cost: float


def draw_restatement(rng: np.random.Generator) -> Restatement:
    def units(count: int) -> Units:
        unit = 10 ** rng.uniform(-6, 9, count)
        offset = rng.choice([-1, 0, 1], count) * 10 ** rng.uniform(0, 4, count)
        return Units(unit, unit * offset)

    return Restatement(units(2), units(2), units(3), units(2), 10 ** rng.uniform(-6, 9))


def problem(family: Family, plant: Plant, form: Restatement) -> tuple[lj.Problem, np.ndarray, dict]:
    """The problem, its first state and its parameters."""
    off, on, least = (form.control.of(level) for level in (0, 1, LEAST))
    second = {
        "switch": lj.Finite([off[1], on[1]]),
        "semicontinuous": lj.Union(lj.Finite([off[1]]), lj.Box(least[1], on[1])),
    }.get(family.kind, lj.Box(off[1], on[1]))

    def dynamics(t, x, u, p):
        demand = 3 * p["demand"] / 2.4e10 if family.integers else p["demand"]
        return form.state.of(plant.A @ form.state.back(x) + plant.B @ form.control.back(u) - demand)

    def cost(t, x, u, p):
        paid = p["prices"] @ form.control.back(u)
        if family.spelling is not None:
            at = form.control.of(plant.threshold)[1]
            paid += plant.fee * family.spelling(u[1], at, form.control.unit[1])
        return form.cost * paid

    if family.polytope:
        A = form.rows.unit[:, None] * plant.rows / form.state.unit[None]
        shift = A @ form.state.zero
        stores = lj.Constraint(
            lambda t, x, p: x, lj.Polytope(np.vstack([A, -A]), np.r_[form.rows.unit + shift, -shift])
        )
    else:
        stores = lj.Constraint(
            lambda t, x, p: form.rows.of(plant.rows @ form.state.back(x)),
            lj.Box(form.rows.of(0), form.rows.of(1)),
        )

    def spare(t, x, u, p):
        """The second output never binds. It is there for its unit."""
        share = form.control.back(u)[0]
        return form.limits.of(jnp.stack([p["allowed"] + 0.25 - share, 1.5 - share]))

    stated = lj.Problem(
        dynamics=dynamics,
        controls=lj.Product(lj.Finite([off[0], on[0]]), second),
        running_cost=cost,
        constraints=[stores, lj.Constraint(spare, lj.Box(form.limits.of(0), np.inf))],
        times=np.arange(STEPS + 1),
        scheme=lj.Discrete(),
    )
    demand = np.round(8e9 * plant.demand).astype(np.int32) if family.integers else plant.demand
    series = {"demand": demand, "prices": plant.prices, "allowed": plant.allowed}
    return stated, form.state.of(plant.x0), {name: lj.PerStep(rows) for name, rows in series.items()}


def _links(kind: str, threshold: float) -> list[tuple[float, float, float]]:
    """Each `(a, b, c)` says `a u[1] + b w <= c`, where `w` multiplies the fee or says that `u[1]` is on."""
    return {
        "switch": [(1, -1, 0), (-1, 1, 0)],
        "semicontinuous": [(1, -1, 0), (-1, LEAST, 0)],
        "above": [(1, threshold - 1, threshold)],
        "unless": [(1, threshold - 1, threshold), (-1, -threshold, -threshold)],
        "distance": [(1, -1, threshold), (-1, -1, -threshold)],
    }[kind]


def least_cost(family: Family, plant: Plant, integer: bool) -> float:
    """By HiGHS, over `(u[0], u[1], w)` on each step. It is infinite if nothing is feasible."""
    effect, free, rules = np.zeros((2, 3 * STEPS)), plant.x0, []
    for k in range(STEPS):
        effect, free = plant.A @ effect, plant.A @ free - plant.demand[k]
        effect[:, 3 * k : 3 * k + 2] += plant.B
        rules.append(LinearConstraint(plant.rows @ effect, -plant.rows @ free, 1 - plant.rows @ free))
    for a, b, c in _links(family.kind, plant.threshold):
        rules.append(LinearConstraint(np.kron(np.eye(STEPS), [0, a, b]), ub=c))
    fees = np.full(STEPS, plant.fee * (family.spelling is not None))
    result = milp(
        np.column_stack([plant.prices, fees]).ravel(),
        constraints=rules,
        integrality=np.tile([integer, False, integer and family.kind != "distance"], STEPS),
        bounds=Bounds(0, np.column_stack([plant.allowed, np.ones((STEPS, 2))]).ravel()),
        options={"mip_rel_gap": 1e-9},
    )
    return result.fun if result.success else np.inf


def replayed(family: Family, plant: Plant, form: Restatement, controls: np.ndarray) -> tuple[float, float]:
    """The cost of the user's controls and their largest miss, in the plant's own units."""
    own = form.control.back(controls)
    cost = (plant.prices * own).sum()
    if family.spelling is not None:
        at = form.control.of(plant.threshold)[1]
        cost += plant.fee * sum(float(family.spelling(u, at, form.control.unit[1])) for u in controls[:, 1])
    x, miss = plant.x0, (own[:, 0] - plant.allowed).max()
    for u, demand in zip(own, plant.demand, strict=True):
        x = plant.A @ x + plant.B @ u - demand
        miss = max(miss, (np.abs(plant.rows @ x - 0.5) - 0.5).max())
    return cost, miss
