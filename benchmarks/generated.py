"""Seeded random convex problems, and their solutions by an outside solver.

A family fixes the shapes, so that its problems share one compilation. Each problem is drawn at unit scale,
where Clarabel solves it; laxjax gets it in random units.
"""

import itertools
import math
import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import laxjax as lj

Data = dict[str, np.ndarray]


class Family(NamedTuple):
    states: int
    modes: int
    steps: int
    rows: int
    #: Adds a continuous control with a quadratic cost.
    direct: bool = False
    #: Adds a ball constraint, a soft box and norms in the costs.
    conic: bool = False
    #: Gives the matrices zeros that laxjax can prove, which leave every third state presolved.
    sparse: bool = False
    #: Ends on equalities that laxjax can see to be such, though the target is traced.
    equalities: bool = False
    #: Makes the modes a product of two scalar controls, each with the root of their number.
    levels: bool = False


class Answer(NamedTuple):
    """Clarabel's values as posed and with the constraints widened by each precision's rounding."""

    value: float
    widened64: float
    widened32: float


def _dynamics(rng: np.random.Generator, n: int) -> np.ndarray:
    dense = rng.normal(size=(n, n)) / n**0.5
    kinds = [
        dense,
        3 * (dense - dense.T),
        dense - 2 * np.eye(n),
        np.eye(n, k=1),
        0 * dense,
        dense + np.eye(n),
    ]
    return kinds[rng.integers(len(kinds))]


def _bounds(rng: np.random.Generator, values: np.ndarray, equal: float) -> tuple[np.ndarray, np.ndarray]:
    """Bounds around a trajectory: loose, touching, absent or equal."""
    margins = rng.choice([0, 0.01, 0.3, np.inf], (2, values.shape[1]))
    pinned = rng.random(values.shape[1]) < equal
    lower, upper = values.min(0) - margins[0], values.max(0) + margins[1]
    return np.where(pinned, values[-1], lower), np.where(pinned, values[-1], upper)


def _patterns(family: Family) -> Data:
    """Where a sparse family's matrices may be nonzero: a chain of watched states drives the rest."""
    n = family.states
    watched, presolved = np.flatnonzero(np.arange(n) % 3 != 1), np.flatnonzero(np.arange(n) % 3 == 1)
    links, seen = np.eye(n), np.isin(np.arange(n), watched)
    links[watched[:-1], watched[1:]] = links[watched[-1], watched[-2]] = 1
    links[presolved] = 1
    pushed = np.isin(np.arange(n), (watched[1], watched[-1], presolved[0]))
    on_watched = dict.fromkeys(("Q", "G", "D"), np.tile(seen, (n, 1)))
    inputs = {"B": np.tile(pushed[:, None], 2), "E": np.roll(pushed, 1)}
    return {"A": links, "A_rate": links, "C": np.eye(n)[watched[-family.rows :]]} | on_watched | inputs


def draw(family: Family, seed: int, spread: float = 4.0) -> Data:
    """One problem: its states in units of up to `10**±spread`, its cost in up to `10**±(1.5 spread)`."""
    rng = np.random.default_rng([seed, *map(int, family[:6])])
    n, modes, steps, rows = family[:4]

    def sometimes(chance: float, *shape: int) -> np.ndarray:
        return rng.normal(size=shape) * (rng.random() < chance)

    lengths = np.exp(sometimes(0.5, steps) * 0.7)
    d = {
        "times": np.concatenate([[0], np.cumsum(lengths)]) / lengths.sum() * rng.uniform(0.3, 3),
        "A": _dynamics(rng, n),
        "A_rate": 0.2 * sometimes(0.3, n, n),
        "B": rng.normal(size=(n, 2)) * (rng.random((n, 1)) < 0.7),
        "E": rng.normal(size=n) * family.direct,
        "drift": 0.3 * sometimes(0.4, n),
        "points": rng.normal(size=(modes, 2)),
        "Q": sometimes(0.6, n, n) * (rng.random((n, 1)) < 0.7),
        "q": sometimes(0.5, n),
        "r": np.abs(sometimes(0.6, 2)),
        "R": np.abs(sometimes(0.8)),
        "G": sometimes(0.5, n, n),
        "g": sometimes(0.5, n),
        "x0": rng.normal(size=n),
        "C": rng.normal(size=(rows, n)) if rng.random() < 0.5 else np.eye(n)[rng.integers(n, size=rows)],
        "C_rate": 0.2 * sometimes(0.3, rows),
        "D": rng.normal(size=(n, n)) if rng.random() < 0.5 else np.eye(n),
        "norms": np.abs(rng.normal(size=3)) * family.conic,
    }
    d["B"][-1] += not d["B"].any()
    if family.sparse:
        d["C"] = rng.normal(size=(rows, n))
        d |= {name: d[name] * mask for name, mask in _patterns(family).items()}
    if rng.random() < 0.25:
        d["points"][-1] = d["points"][0]
    if family.levels:
        # The first point and the last may be the same.
        own = np.roll(d["points"], 1, axis=0)[: math.isqrt(modes)]
        d["points"] = np.array(list(itertools.product(*own.T)))
    weights = rng.dirichlet(np.full(modes, rng.choice([0.05, 1.0])), 3)[np.arange(steps) * 3 // steps]
    path = [d["x0"]]
    for t, dt, w in zip(d["times"], np.diff(d["times"]), weights, strict=False):
        path.append(
            path[-1] + dt * ((d["A"] + t * d["A_rate"]) @ path[-1] + d["B"] @ (w @ d["points"]) + d["drift"])
        )
    states = np.array(path)
    d["lower"], d["upper"] = _bounds(rng, states @ d["C"].T + d["times"][:, None] * d["C_rate"], 0)
    d["end_lower"], d["end_upper"] = _bounds(rng, states[-1:] @ d["D"].T, rng.choice([0, 0, 0.5, 1]))
    if rng.random() < 0.3:
        d["end_lower"], d["end_upper"] = np.full(n, -np.inf), np.full(n, np.inf)
    if family.equalities:
        d["end_lower"] = d["end_upper"] = d["D"] @ states[-1]
    if rng.random() < 0.3:
        shift = rng.normal(size=n) * 10 ** rng.uniform(-2, 0.5)
        d["end_lower"], d["end_upper"] = d["end_lower"] + shift, d["end_upper"] + shift
    d["centre"] = states.mean(0)
    d["radius"] = np.linalg.norm(states - d["centre"], axis=1).max() * rng.choice([0.9, 1.01, 1.3])
    wide = spread * (rng.random() < 0.7)
    d["units"], d["row_units"] = (10 ** rng.uniform(-wide, wide, size) for size in (n, rows))
    d["cost_unit"] = 10 ** (1.5 * rng.uniform(-wide, wide))
    return {name: np.asarray(a, float) for name, a in d.items()}


def stacked(problems: list[Data]) -> Data:
    return jax.tree.map(lambda *a: np.stack(a), *problems)


def problem_of(family: Family, d: Data) -> lj.Problem:
    units, unit = d["units"], d["cost_unit"]

    def matrix(name):
        # Masked inside the functions, where the zeros can be seen although the numbers are traced.
        return jnp.where(_patterns(family)[name], d[name], 0) if family.sparse else d[name]

    def dynamics(t, x, u, p):
        push = matrix("B") @ u[:2] + (matrix("E") * u[2] if family.direct else 0)
        return units * ((matrix("A") + t * matrix("A_rate")) @ (x / units) + push + d["drift"])

    def running(t, x, u, p):
        effort = d["r"] @ jnp.abs(u[:2]) + (d["R"] * u[2] ** 2 if family.direct else 0)
        return unit * (jnp.sum((matrix("Q") @ (x / units)) ** 2) + d["q"] @ (x / units) + effort)

    def terminal(t, x, p):
        return unit * (jnp.sum((matrix("G") @ (x / units)) ** 2) + d["g"] @ (x / units))

    def rows(t, x, p):
        return d["row_units"] * (matrix("C") @ (x / units) + t * d["C_rate"])

    running_cost, terminal_cost = [running], [terminal]
    constraints = [lj.Constraint(rows, lj.Box(d["row_units"] * d["lower"], d["row_units"] * d["upper"]))]
    if family.conic:
        running_cost.append(lj.Norm(lambda t, x, u, p: x / units, 1, unit * d["norms"][0]))
        terminal_cost.append(lj.Norm(lambda t, x, p: x / units, 2, unit * d["norms"][1]))
        constraints.append(lj.Constraint(lambda t, x, p: x / units, lj.Ball(d["centre"], d["radius"])))
        constraints.append(lj.Constraint(lambda t, x, p: x / units, lj.Box(-0.5, 0.5), unit * d["norms"][2]))
    ending = lj.Constraint(lambda t, x, p: matrix("D") @ (x / units), lj.Box(d["end_lower"], d["end_upper"]))
    if family.equalities:
        ending = lj.Constraint(lambda t, x, p: matrix("D") @ (x / units) - d["end_lower"], lj.Box(0, 0))
    modes = lj.Finite(d["points"])
    if family.levels:
        count = math.isqrt(family.modes)
        modes = lj.Product(lj.Finite(d["points"][::count, 0]), lj.Finite(d["points"][:count, 1]))
    return lj.Problem(
        dynamics=dynamics,
        controls=lj.Product(modes, lj.Box(-1, 1)) if family.direct else modes,
        times=d["times"],
        running_cost=running_cost,
        terminal_cost=terminal_cost,
        constraints=constraints,
        terminal_constraints=ending,
    )


def solve(family: Family, d: Data, **options) -> lj.Solution:
    return lj.solve(problem_of(family, d), d["x0"] * d["units"], **options)


def reference(family: Family, d: Data, audited: bool = False) -> Answer:
    """The value at unit scale, by Clarabel: `inf` if infeasible and NaN if Clarabel cannot tell.

    If `audited`, that includes an answer whose own trajectory breaks a constraint by more than 1e-10.
    """
    t, dt = d["times"], np.diff(d["times"])
    x, w = cp.Variable((len(t), family.states)), cp.Variable((len(dt), family.modes), nonneg=True)
    v, widening = cp.Variable((len(dt), 1)), cp.Variable(nonneg=True)
    velocity = x[:-1] @ d["A"].T + np.diag(t[:-1]) @ x[:-1] @ d["A_rate"].T + w @ (d["points"] @ d["B"].T)
    velocity = velocity + v @ d["E"][None] + np.tile(d["drift"], (len(dt), 1))
    model = [
        x[0] == d["x0"],
        x[1:] == x[:-1] + np.diag(dt) @ velocity,
        cp.sum(w, axis=1) == 1,
        cp.abs(v) <= 1,
    ]
    cost = cp.sum_squares(np.diag(dt**0.5) @ x[:-1] @ d["Q"].T) + dt @ x[:-1] @ d["q"]
    cost += dt @ w @ (np.abs(d["points"]) @ d["r"]) + d["R"] * dt @ cp.square(v[:, 0])
    cost += cp.sum_squares(d["G"] @ x[-1]) + d["g"] @ x[-1]
    misses = []
    path, end = x @ d["C"].T + t[:, None] * d["C_rate"], x[-1:] @ d["D"].T
    for values, lower, upper in ((path, d["lower"], d["upper"]), (end, d["end_lower"], d["end_upper"])):
        misses += [lower[i] - values[:, i] for i in np.flatnonzero(np.isfinite(lower))]
        misses += [values[:, i] - upper[i] for i in np.flatnonzero(np.isfinite(upper))]
    if family.conic:
        trapezoid = (np.append(dt, 0) + np.append(0, dt)) / 2
        cost += d["norms"][0] * dt @ cp.norm(x[:-1], 1, axis=1) + d["norms"][1] * cp.norm(x[-1])
        cost += d["norms"][2] * trapezoid @ cp.norm(cp.pos(cp.abs(x) - 0.5), axis=1)
        misses.append(cp.norm(x - np.tile(d["centre"], (len(t), 1)), axis=1) - d["radius"])

    def breach(room: float) -> float:
        weights = np.maximum(w.value, 0)
        w.value, v.value = weights / weights.sum(1, keepdims=True), np.clip(v.value, -1, 1)
        path = [d["x0"]]
        for now, length, push, own in zip(t, dt, w.value @ d["points"], v.value, strict=False):
            drift = (d["A"] + now * d["A_rate"]) @ path[-1] + d["drift"]
            path.append(path[-1] + length * (drift + d["B"] @ push + own * d["E"]))
        x.value = np.array(path)
        return max((np.max(miss.value) - room for miss in misses), default=0.0)

    def minimum(objective: cp.Expression, room: cp.Expression | float) -> float:
        program = cp.Problem(cp.Minimize(objective), model + [miss <= room for miss in misses])
        for tol in (1e-11, 1e-9):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    program.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
                except cp.SolverError:
                    continue
            if program.status == cp.OPTIMAL:
                value = float(program.value)
                return np.nan if audited and room is not widening and breach(room) > 1e-10 else value
        return np.nan

    shortfall = minimum(widening, widening)
    return Answer(
        *(np.inf if shortfall > max(room, 1e-10) else minimum(cost, room) for room in (0, 1e-9, 1e-5))
    )


def verdict(answer: Answer, status: int, value: float, x64: bool) -> str:
    """Judges a result at unit scale, to the default tolerance times the larger of the value and 1e-3.

    Many of these problems touch their bounds, so that rounding the data moves the value, or decides whether
    they are feasible at all. A result may then lie anywhere between the posed and the widened problem's.
    """
    tol, widened = (1e-6, answer.widened64) if x64 else (1e-3, answer.widened32)
    if np.isnan(answer.value) or np.isnan(widened):
        return "no reference"
    if status == lj.Status.INFEASIBLE:
        return "certified" if np.isinf(answer.value) else "falsely infeasible"
    if status != lj.Status.SOLVED:
        return "uncertified" if np.isinf(answer.value) else "unsolved"
    room = tol * max(abs(value), 1e-3)
    return "solved" if widened - room <= value <= answer.value + room else "wrong"
