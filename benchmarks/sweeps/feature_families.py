"""A family of problems for each modelling feature, stated for laxjax and as a textbook would."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import laxjax as lj

from . import textbook
from .feature_family import DT, LEVELS, TIMES, Family, K, within
from .textbook import Formulation


class Forecast(Family):
    """Data for each step under RK4, and a bound for each node that is sometimes absent."""

    def draw(self, rng):
        return super().draw(rng) | {
            "cap": np.where(rng.random(K + 1) < 0.3, np.inf, rng.uniform(0.3, 1, K + 1))
        }

    def params(self, d):
        return super().params(d) | {"cap": lj.PerStep(d["cap"])}

    def problem(self, d):
        cap = lj.Constraint(lambda t, x, p: x[0] - p["cap"], lj.Box(-np.inf, 0))
        return self.linear(d, controls=lj.Finite(LEVELS), constraints=cap, scheme=lj.RK4())

    def formulate(self, f, d):
        self.linear_flow(f, d, textbook.RK4)
        f.rows.append(f.u[:, 0] == f.one_of(3) @ LEVELS)
        f.between(f.x[:, 0], -np.inf, d["cap"])


class Outages(Family):
    """Discrete time. A constraint rules some modes out on some steps, and an infinite cost others."""

    def draw(self, rng):
        fees = np.where(rng.random((K, 3)) < 0.15, np.inf, rng.normal(size=(K, 3)))
        return super().draw(rng) | {"fees": fees, "most": rng.choice([0.5, 2], K, p=[0.3, 0.7])}

    def params(self, d):
        return {name: lj.PerStep(d[name]) for name in ("load", "fees", "most")}

    def problem(self, d):
        return self.linear(
            d,
            dynamics=lambda t, x, u, p: x + DT * (d["A"] @ x + d["B"] * u[0] + p["load"]),
            controls=lj.Finite(LEVELS),
            running_cost=lambda t, x, u, p: p["fees"][(u[0] + 1).astype(int)],
            constraints=[
                within(-d["limit"], d["limit"]),
                lj.Constraint(lambda t, x, u, p: u - p["most"], lj.Box(-np.inf, 0)),
            ],
            scheme=lj.Discrete(),
        )

    def formulate(self, f, d):
        self.linear_flow(f, d | {"price": np.zeros(K)})
        weights, allowed = f.one_of(3), np.isfinite(d["fees"]) & (LEVELS[None] <= d["most"][:, None])
        f.rows += [f.u[:, 0] == weights @ LEVELS, weights <= allowed]
        f.cost += cp.sum(cp.multiply(np.where(allowed, d["fees"], 0), weights))
        f.between(f.x[:, 0], -d["limit"], d["limit"])


class Mixed(Family):
    """An unbounded control of a stiff system under Radau, in a hard and a soft constraint with the state."""

    def draw(self, rng):
        d = super().draw(rng)
        return d | {"A": d["A"] - np.diag([0, 10 ** rng.uniform(0, 3)])}

    def problem(self, d):
        return self.linear(
            d,
            controls=lj.Box(-np.inf, np.inf),
            running_cost=lambda t, x, u, p: p["price"] * u[0] + 0.1 * u[0] ** 2 + x @ x,
            constraints=[
                lj.Constraint(lambda t, x, u, p: u + x[0] + p["load"], lj.Box(-np.inf, d["limit"])),
                lj.Constraint(lambda t, x, u, p: u - x[1], lj.Box(-0.5, 0.5), d["fee"]),
            ],
            scheme=lj.Radau(),
        )

    def formulate(self, f, d):
        stages = self.linear_flow(f, d, textbook.RADAU)
        f.cost += 0.1 * DT * cp.sum_squares(f.u) + sum(share * cp.sum_squares(x) for share, x in stages)
        f.cost += d["fee"] * DT * cp.sum(cp.pos(cp.abs(f.u[:, 0] - f.x[:-1, 1]) - 0.5))
        f.rows.append(f.u[:, 0] + f.x[:-1, 0] + d["load"] <= d["limit"])


class Unbounded(Family):
    """A linear program in a control that has no upper bound, which is often unbounded itself."""

    def draw(self, rng):
        d = super().draw(rng)
        return d | {"price": d["price"] + 1}

    def problem(self, d):
        return self.linear(d, controls=lj.Box(-1, np.inf), constraints=within(-np.inf, d["limit"]))

    def formulate(self, f, d):
        self.linear_flow(f, d)
        f.rows += [f.u >= -1, f.x[:, 0] <= d["limit"]]


class Ramps(Family):
    """Costs and limits on the change of a continuous control."""

    def problem(self, d):
        return self.linear(
            d,
            controls=lj.Box(-1, 1),
            change_cost=[
                lambda t, b, u, p: (u[0] - b[0]) ** 2 + d["fee"] * jnp.maximum(u[0] - b[0], 0),
                lj.Norm(lambda t, b, u, p: u - b, 1, 0.05),
            ],
            change_constraints=lj.Constraint(lambda t, b, u, p: u - b, lj.Box(-d["fee"], d["fee"])),
            previous_control=d["previous"],
            constraints=within(-d["limit"], d["limit"]),
        )

    def formulate(self, f, d):
        self.linear_flow(f, d)
        change = cp.diff(cp.hstack([d["previous"], f.u[:, 0]]))
        f.cost += cp.sum_squares(change) + d["fee"] * cp.sum(cp.pos(change)) + 0.05 * cp.norm1(change)
        f.rows += [cp.abs(f.u) <= 1, cp.abs(change) <= d["fee"], cp.abs(f.x[:, 0]) <= d["limit"]]


class Switching(Family):
    """A fee for each switch between three levels, and no jump across the middle one."""

    is_textbook = False

    def problem(self, d):
        return self.linear(
            d,
            controls=lj.Finite(LEVELS),
            change_cost=lambda t, b, u, p: d["fee"] * (b[0] != u[0]),
            change_constraints=lj.Constraint(lambda t, b, u, p: u - b, lj.Box(-1, 1)),
            constraints=within(-d["limit"], d["limit"]),
        )

    def formulate(self, f, d):
        self.linear_flow(f, d)
        weights = f.one_of(3)
        f.cost += d["fee"] * cp.sum(cp.pos(cp.diff(weights, axis=0)))
        f.rows += [f.u[:, 0] == weights @ LEVELS, cp.abs(cp.diff(f.u[:, 0])) <= 1]
        f.between(f.x[:, 0], -d["limit"], d["limit"])


class Commitment(Family):
    """Three units that are off or in a range meet a demand, at most two at once, with start-up costs."""

    is_textbook = False
    RANGES = np.array([[0.5, 1.2], [0.3, 0.8], [0.1, 0.4]])

    def draw(self, rng):
        costs = rng.uniform(0.1, 1, (3, 3))
        return {"x0": np.zeros(1), "demand": rng.uniform(0.15, 2.03, K), "costs": costs}

    def params(self, d):
        return lj.PerStep(d["demand"])

    def problem(self, d):
        units = [lj.Union(lj.Finite([[0, 0]]), lj.Product(lj.Finite([1]), lj.Box(*r))) for r in self.RANGES]
        return lj.Problem(
            dynamics=lambda t, x, u, p: x,
            controls=lj.Product(*units),
            running_cost=lambda t, x, u, p: d["costs"][0] @ u[::2] + d["costs"][1] @ u[1::2],
            constraints=[
                lj.Constraint(lambda t, x, u, demand: u[1::2].sum() - demand, lj.Box(0, 0)),
                lj.Constraint(lambda t, x, u, p: u[::2].sum(), lj.Box(-np.inf, 2)),
            ],
            change_cost=lambda t, b, u, p: d["costs"][2] @ jnp.maximum(u[::2] - b[::2], 0),
            previous_control=np.zeros(6),
            times=TIMES,
            scheme=lj.Discrete(),
        )

    def formulate(self, f, d):
        on, power = f.binary(K, 3), f.u[:, 1::2]
        starts = cp.pos(cp.diff(cp.vstack([np.zeros((1, 3)), on]), axis=0))
        f.cost += sum(cp.sum(a @ cost) for a, cost in zip((on, power, starts), d["costs"], strict=True))
        f.rows += [f.x == d["x0"][0], f.u[:, ::2] == on, cp.sum(on, axis=1) <= 2]
        f.rows += [power >= on @ np.diag(self.RANGES[:, 0]), power <= on @ np.diag(self.RANGES[:, 1])]
        f.rows.append(cp.sum(power, axis=1) == d["demand"])


class Interlock(Family):
    """A pump must run below a level. The textbook writes that with a big M."""

    is_textbook = False

    def draw(self, rng):
        d = {
            "x0": rng.uniform(0.6, 1.6, 1),
            "load": rng.uniform(0.2, 1.6, K),
            "price": rng.uniform(0.1, 1, K),
        }
        return d | {"level": rng.uniform(0.7, 1.2)}

    def problem(self, d):
        interlock = lj.Constraint(lambda t, x, u, p: (1 - u) * (x - d["level"]), lj.Box(0, np.inf))
        return self.linear(
            d,
            dynamics=lambda t, x, u, p: 1.5 * u - p["load"],
            controls=lj.Finite([0, 1]),
            constraints=[within(0.5, 2), interlock],
        )

    def formulate(self, f, d):
        f.flow(np.zeros((1, 1)), 1.5 * f.u - d["load"][:, None], DT)
        f.cost += DT * d["price"] @ f.u[:, 0]
        f.rows += [f.x[0] == d["x0"], f.u == f.binary(K, 1), f.x >= 0.5, f.x <= 2]
        f.rows.append(f.x[:-1] >= d["level"] - (d["level"] - 0.5) * f.u)


class Battery(Family):
    """Losses and a two-way tariff, at prices of either sign: kinks that are neither convex nor concave."""

    def draw(self, rng):
        d = super().draw(rng)
        return {name: d[name] for name in ("load", "price", "fee")} | {"x0": rng.uniform(0, 0.6, 1)}

    def problem(self, d):
        def bill(t, x, u, p):
            drawn = u[0] + p["load"]
            return jnp.where(drawn > 0, p["price"], p["price"] - d["fee"]) * drawn

        return self.linear(
            d,
            dynamics=lambda t, x, u, p: jnp.minimum(0.9 * u, u / 0.9),
            controls=lj.Box(-2, 2),
            running_cost=bill,
            constraints=within(0, 0.6),
        )

    def formulate(self, f, d):
        # The weights of the four breakpoints, of which only two neighbours may be positive.
        points = np.sort(np.column_stack([np.tile([-2, 0, 2], (K, 1)), np.clip(-d["load"], -2, 2)]))
        weights, cells = cp.Variable((K, 4), nonneg=True), f.one_of(3)
        f.rows += [cp.sum(weights, axis=1) == 1, weights <= cells @ (np.eye(3, 4) + np.eye(3, 4, 1))]

        def mean(values):
            return cp.sum(cp.multiply(values, weights), axis=1, keepdims=True)

        drawn = points + d["load"][:, None]
        f.flow(np.zeros((1, 1)), mean(np.minimum(0.9 * points, points / 0.9)), DT)
        f.cost += DT * cp.sum(mean(d["price"][:, None] * drawn - d["fee"] * np.minimum(drawn, 0)))
        f.rows += [f.x[0] == d["x0"], f.u == mean(points), f.x >= 0, f.x <= 0.6]


class Periodic(Family):
    """A store that ends as it began, and a charge on the peak. Both first states are free."""

    def problem(self, d):
        return self.linear(
            d,
            dynamics=lambda t, x, u, p: jnp.array([u[0] - 0.2 * x[0], 0]),
            controls=lj.Finite(LEVELS),
            terminal_cost=lambda t, x, p: d["fee"] * x[1],
            constraints=[
                within(0, d["limit"]),
                lj.Constraint(lambda t, x, u, p: x[1] - u - p["load"], lj.Box(0, np.inf)),
            ],
            free_initial=[0, 1],
            boundary_constraints=lj.Constraint(lambda first, last, p: last[0] - first[0], lj.Box(0, 0)),
        )

    def formulate(self, f, d):
        f.flow(np.diag([-0.2, 0]), f.u @ np.eye(1, 2), DT)
        f.cost += DT * d["price"] @ f.u[:, 0] + d["fee"] * f.x[-1, 1]
        f.rows += [f.u[:, 0] == f.one_of(3) @ LEVELS, f.x[:-1, 1] >= f.u[:, 0] + d["load"]]
        f.rows += [f.x[0, 0] == f.x[-1, 0], f.x[:, 0] >= 0, f.x[:, 0] <= d["limit"]]


class Stop(Family):
    """The distance to a target at the best or the worst node, plus what it cost to get there."""

    def __init__(self, stop: str, squared: bool = False):
        self.stop, self.squared = stop, squared

    def problem(self, d):
        def offset(t, x, p):
            return x - d["target"]

        return self.linear(
            d,
            controls=lj.Box(-1, 1),
            terminal_cost=(lambda *a: (offset(*a) ** 2).sum()) if self.squared else lj.Norm(offset),
            constraints=within(-d["limit"], d["limit"]),
            stop=self.stop,
        )

    def until(self, node: int, d: dict) -> Formulation:
        f = Formulation(K, 2, 1, False)
        self.linear_flow(f, d)
        f.rows += [cp.abs(f.u) <= 1, cp.abs(f.x[: node + 1, 0]) <= d["limit"]]
        distance = cp.sum_squares if self.squared else cp.norm
        spent = [DT * (d["price"] * (np.arange(K) < k)) @ f.u[:, 0] for k in range(K + 1)]
        costs = [cost + distance(x - d["target"]) for cost, x in zip(spent, f.x, strict=True)]
        f.cost = cp.maximum(*costs) if self.stop == "worst" else costs[node]
        return f

    def formulations(self, d, integer):
        return [self.until(node, d) for node in (range(K + 1) if self.stop == "best" else [K])]


FAMILIES = {
    "forecast": Forecast(),
    "outages": Outages(),
    "mixed": Mixed(),
    "unbounded": Unbounded(),
    "ramps": Ramps(),
    "switching": Switching(),
    "commitment": Commitment(),
    "interlock": Interlock(),
    "battery": Battery(),
    "periodic": Periodic(),
    "best-stop": Stop("best"),
    "worst-stop": Stop("worst"),
    "worst-stop-squared": Stop("worst", squared=True),
}
