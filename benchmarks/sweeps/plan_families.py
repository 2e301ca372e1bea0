"""Seeded problems for the sweep of plans. To add a family, subclass `Family` and name it in `FAMILIES`."""

import abc
import dataclasses
import itertools

import clarabel
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import laxjax as lj

from . import enumeration

Data = dict[str, np.ndarray]
METHODS = {"Search": lj.Search(), "SumUp": lj.SumUp(), "Nearest": lj.Nearest(), "Split": lj.Split()}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Family(abc.ABC):
    """Problems of one shape, which share a compilation.

    The functions take `xp`, NumPy or `jax.numpy`, and allow leading axes on `x` and `u`. The data hold `x0`,
    and may hold `lower` and `upper`, which bound the state, and `end`, which it must reach.
    """

    methods: tuple[str, ...] = tuple(METHODS)
    #: What is also run under `vmap`, and under `disable_jit`: methods, or "solve". Each compiles anew.
    batched: tuple[str, ...] = ()
    eager: tuple[str, ...] = ()

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator) -> Data: ...

    @abc.abstractmethod
    def velocity(self, xp, d, t, x, u): ...

    @abc.abstractmethod
    def running_cost(self, xp, d, t, x, u): ...

    @abc.abstractmethod
    def terminal_cost(self, xp, d, t, x): ...

    def times(self, d: Data) -> np.ndarray:
        return d["times"]

    def factors(self, d: Data) -> np.ndarray:
        """The points of each `Finite` factor, `(factors, modes, components)`."""
        return d["factors"]

    def controls(self, d: Data):
        sets = [lj.Finite(points) for points in self.factors(d)]
        return lj.Product(*sets) if len(sets) > 1 else sets[0]

    def nearest(self, d: Data, controls: np.ndarray) -> np.ndarray:
        """The point of the control set that is nearest to each row."""
        points = enumeration.joint_points(self.factors(d))
        return points[np.linalg.norm(controls[:, None] - points, axis=2).argmin(1)]

    def optimum(self, d: Data) -> float:
        """The least cost on the grid: `inf` if no control is feasible, NaN if it is not known."""
        return enumeration.least_cost(self, d, enumeration.joint_points(self.factors(d)))

    def problem(self, d: Data) -> lj.Problem:
        def within(lower, upper):
            return [lj.Constraint(lambda t, x, p: x, lj.Box(d[lower], d[upper]))] if lower in d else []

        return lj.Problem(
            dynamics=lambda t, x, u, p: self.velocity(jnp, d, t, x, u),
            controls=self.controls(d),
            times=self.times(d),
            running_cost=lambda t, x, u, p: self.running_cost(jnp, d, t, x, u),
            terminal_cost=lambda t, x, p: self.terminal_cost(jnp, d, t, x),
            constraints=within("lower", "upper"),
            terminal_constraints=within("end", "end"),
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Linear(Family):
    """Linear dynamics, with a strictly convex cost in the state and in the control."""

    steps: int
    states: int
    #: The number of `Finite` factors, their points, and the components of each point.
    shape: tuple[int, int, int]
    bounded: bool = True

    def draw(self, rng):
        n, m = self.states, self.shape[0] * self.shape[2]
        lengths = np.exp(0.5 * rng.normal(size=self.steps) * rng.integers(2)) / self.steps
        d = self.draw_set(rng) | {
            "times": np.append(0, np.cumsum(lengths)),
            "x0": rng.normal(size=n),
            "A": self.draw_matrix(rng, n, n) / n**0.5,
            "B": self.draw_matrix(rng, n, m),
            "drift": 0.3 * rng.normal(size=n),
            "tracking": rng.uniform(0.3, 2, n),
            "effort": rng.uniform(0.02, 0.5, m),
        }
        # A far target saturates the controls, which makes the relaxed optimum admissible.
        d["target"] = d["x0"] + rng.choice([0.3, 1, 30]) * rng.normal(size=n)
        if self.bounded:
            # Around one admissible trajectory, so that a feasible plan exists.
            controls = self.nearest(d, rng.normal(size=(self.steps, m)))
            states = enumeration.simulate(self, d, d["times"], controls).states
            margins = rng.choice([0.01, 0.3, np.inf], (2, n)) if rng.random() < 0.6 else np.full(2, np.inf)
            d["lower"], d["upper"] = states.min(0) - margins[0], states.max(0) + margins[1]
        return d

    def draw_set(self, rng) -> Data:
        points = rng.normal(size=self.shape)
        if self.shape[2] == 1 and rng.random() < 0.5:
            levels = np.arange(self.shape[1]) - (self.shape[1] - 1) / 2
            points = np.broadcast_to(levels[:, None], self.shape)
        return {"factors": points}

    def draw_matrix(self, rng, rows: int, columns: int) -> np.ndarray:
        return rng.normal(size=(rows, columns))

    def velocity(self, xp, d, t, x, u):
        return x @ d["A"].T + u @ d["B"].T + d["drift"]

    def running_cost(self, xp, d, t, x, u):
        return self.terminal_cost(xp, d, t, x) + (d["effort"] * u**2).sum(-1)

    def terminal_cost(self, xp, d, t, x):
        return (d["tracking"] * (x - d["target"]) ** 2).sum(-1)


class Decoupled(Linear):
    """Each factor drives its own state, so that they are enumerated one by one. laxjax is not told."""

    def draw_matrix(self, rng, rows, columns):
        return np.diag(rng.normal(size=rows))

    def optimum(self, d):
        def own(index):
            return {name: a[(slice(index, index + 1),) * (2 if a.ndim == 2 else 1)] for name, a in d.items()}

        parts = [own(index) | {"times": d["times"]} for index in range(self.states)]
        return sum(enumeration.least_cost(self, part, part["factors"][0]) for part in parts)


class OffOrRange(Linear):
    """One control that is zero or in a range."""

    def draw_set(self, rng):
        return {"range": np.cumsum(rng.uniform(0.3, 1, 2))}

    def controls(self, d):
        return lj.Union(lj.Finite([0.0]), lj.Box(d["range"][0], d["range"][1]))

    def nearest(self, d, controls):
        return np.where(controls < d["range"][0] / 2, 0, np.clip(controls, *d["range"]))

    def running_cost(self, xp, d, t, x, u):
        return self.terminal_cost(xp, d, t, x) + (d["effort"] * u).sum(-1)

    def optimum(self, d):
        """For each choice of the steps that are on, a quadratic program in the controls."""
        lengths = np.diff(d["times"])
        units = np.vstack([np.zeros(self.steps), np.eye(self.steps)])
        idle, *pushed = (enumeration.simulate(self, d, d["times"], u[:, None]).states.ravel() for u in units)
        gains = (np.array(pushed) - idle).T
        weights = np.outer(np.append(lengths, 1), d["tracking"]).ravel()
        target, lower, upper = (np.tile(d[name], self.steps + 1) for name in ("target", "lower", "upper"))
        hessian = sparse.csc_matrix(np.triu(2 * gains.T @ (weights[:, None] * gains)))
        slope = 2 * gains.T @ (weights * (idle - target)) + d["effort"] * lengths
        rows = np.vstack([units[1:], -units[1:], gains, -gains])
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10

        costs = [np.inf]
        for on in map(np.array, itertools.product([0, 1], repeat=self.steps)):
            sides = np.concatenate([on * d["range"][1], -on * d["range"][0], upper - idle, idle - lower])
            finite = np.isfinite(sides)
            matrix, cones = sparse.csc_matrix(rows[finite]), [clarabel.NonnegativeConeT(int(finite.sum()))]
            result = clarabel.DefaultSolver(hessian, slope, matrix, sides[finite], cones, settings).solve()
            if result.status == clarabel.SolverStatus.Solved:
                costs.append(enumeration.simulate(self, d, d["times"], np.array(result.x)[:, None]).cost)
            elif result.status != clarabel.SolverStatus.PrimalInfeasible:
                return np.nan
        return min(costs)


class Inverter(Family):
    """Three three-level switches on an RL load, over three steps. The last states hold their positions.

    The set and the grid are constants, which the compiler may fold, where other families trace them.
    """

    STEP = 25e-6
    DECAY = np.exp(-400 * STEP)
    PUSH = (1 - DECAY) * 100 * np.array([[1, -0.5, -0.5], [0, 3**0.5 / 2, -(3**0.5) / 2]]) * 2 / 3

    def draw(self, rng):
        phase = rng.uniform(0, 2 * np.pi)
        current = 20 * np.array([np.cos(phase), np.sin(phase)]) + rng.choice([0.5, 3]) * rng.normal(size=2)
        return {"x0": np.append(current, rng.integers(-1, 2, 3)), "phase": np.array(phase)}

    def times(self, d):
        return self.STEP * np.arange(4)

    def factors(self, d):
        return np.tile([[-1.0], [0], [1]], (3, 1, 1))

    def velocity(self, xp, d, t, x, u):
        return (xp.concatenate([self.DECAY * x[..., :2] + u @ self.PUSH.T, u], -1) - x) / self.STEP

    def running_cost(self, xp, d, t, x, u):
        return (self.terminal_cost(xp, d, t, x) + 0.5 * ((u - x[..., 2:]) ** 2).sum(-1)) / self.STEP

    def terminal_cost(self, xp, d, t, x):
        angle = 100 * np.pi * t + d["phase"]
        return ((x[..., :2] - 20 * xp.stack([xp.cos(angle), xp.sin(angle)])) ** 2).sum(-1)


class Tank(Family):
    """A pump that is on or off delivers all it can, yet must leave a tank at a low level that no plan hits.

    The outflow is NaN below empty while the cost stays finite, so the search must discard such candidates.
    The horizon is long, since the compiler treats large reductions differently, and is not enumerated.
    """

    def draw(self, rng):
        return {
            "x0": rng.uniform(0.2, 1, 1),
            "end": rng.uniform(0.002, 0.02, 1),
            "outflow": rng.uniform(0.8, 1.5),
        }

    def times(self, d):
        return np.linspace(0, 5, 101)

    def factors(self, d):
        return np.array([[[0.0], [1]]])

    def velocity(self, xp, d, t, x, u):
        return u - d["outflow"] * xp.sqrt(x)

    def running_cost(self, xp, d, t, x, u):
        return -u[..., 0]

    def terminal_cost(self, xp, d, t, x):
        return 0.0

    def optimum(self, d):
        return np.nan


ON_GRID = ("Search", "SumUp", "Nearest")
FAMILIES: dict[str, Family] = {
    "size-1": Linear(steps=1, states=1, shape=(1, 1, 1)),
    "product-2": Linear(steps=2, states=2, shape=(2, 2, 1), eager=("SumUp", "Nearest")),
    "product-3": Linear(
        steps=3, states=3, shape=(3, 3, 1), batched=("solve", *METHODS), eager=("SumUp", "Nearest")
    ),
    "product-4": Decoupled(steps=4, states=4, shape=(4, 4, 1)),
    "joint-2": Linear(steps=2, states=2, shape=(1, 2, 2), bounded=False),
    "joint-3": Linear(steps=3, states=3, shape=(1, 3, 3), bounded=False),
    "joint-4": Linear(steps=4, states=4, shape=(1, 4, 4)),
    "inverter": Inverter(),
    "off-or-range": OffOrRange(steps=4, states=2, shape=(1, 2, 1)),
    "tank": Tank(methods=ON_GRID),
}
