"""Seeded problems for the sweep of derivatives.

To add a control set, describe it in `hulls.py` and name a `Tracking` of it in `FAMILIES`. For another kind of
problem, subclass `Family`.
"""

import abc
import dataclasses
from collections.abc import Callable

import casadi as ca
import jax.numpy as jnp
import numpy as np

import laxjax as lj

from . import hulls
from .nlp import Program

Data = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Family(abc.ABC):
    """Problems that share a compilation. They are differentiated in `x0`, `params` and `set`."""

    controls: hulls.Controls
    x64: bool = True
    #: Whether to run it under `vmap`, and under `disable_jit`, too. Each costs as much as the first run.
    batched: bool = False
    eager: bool = False

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator) -> Data: ...

    @abc.abstractmethod
    def problem(self, d: Data) -> lj.Problem: ...

    @abc.abstractmethod
    def reference(self, example: Data) -> Callable[[Data], np.ndarray]:
        """Maps data shaped like `example` to the optimal value, followed by the states, flattened."""

    def presses_bound(self, d: Data, outputs: np.ndarray) -> bool:
        """Whether a state constraint is active in the reference's outputs."""
        return False

    def draw_set(self, rng: np.random.Generator) -> np.ndarray:
        return self.controls.numbers + hulls.JITTER * rng.uniform(-1, 1, len(self.controls.numbers))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tracking(Family):
    """Two states are drawn to a target, the first under a ceiling. The cost makes the trajectory unique.

    `params` holds the target, the running cost's weight, the control's gain, a drift and the ceiling.
    """

    steps: int
    #: The size of a sine in the dynamics. It is small enough to leave one local optimum.
    bend: float = 0.0
    #: Makes the running cost's target and weight constants. With any traced number in it, laxjax cannot see
    #: that the cost is concave in the control, and takes the control as a variable of a local solve.
    fixed_running_cost: bool = False

    def state_cost(self, p, x):
        offset, weight = (x, 0.5) if self.fixed_running_cost else (x - p[:2], p[2])
        return weight * (offset[0] ** 2 + offset[1] ** 2)

    def draw(self, rng):
        x0, lengths = 0.5 * rng.normal(size=2), np.exp(0.3 * rng.normal(size=self.steps)) / self.steps
        target = x0 + rng.choice([0.5, 2]) * rng.normal(size=2)
        d = {
            "x0": x0,
            "set": self.draw_set(rng),
            "times": np.append(0, np.cumsum(lengths)),
            "A": 0.5 * rng.normal(size=(2, 2)),
            "B": np.eye(2, self.controls.dim) + 0.3 * rng.normal(size=(2, self.controls.dim)),
        }
        weight, gain, drift = rng.uniform(0.5, 2), rng.uniform(0.7, 1.5), 0.2 * rng.normal()
        d["params"] = np.array([*target, weight, gain, drift, 0])
        # The ceiling clears the trajectory without control. In half the problems the target lies above it.
        idle = [x0]
        for dt in lengths:
            idle.append(
                idle[-1] + dt * self.velocity(np, d, d["params"], idle[-1], np.zeros(self.controls.dim))
            )
        d["params"][5] = np.max(idle, axis=0)[0] + rng.uniform(0.02, 0.2)
        if rng.random() < 0.5:
            d["params"][0] = d["params"][5] + rng.uniform(0.5, 2)
        else:
            d["params"][5] += 10
        return d

    def velocity(self, xp, d, p, x, u):
        linear = d["A"] @ x + p[3] * (d["B"] @ u) + p[4]
        return linear + self.bend * xp.sin(2 * x) if self.bend else linear

    def problem(self, d):
        return lj.Problem(
            dynamics=lambda t, x, u, p: self.velocity(jnp, d, p, x, u),
            controls=self.controls.set(d["set"]),
            times=d["times"],
            running_cost=lambda t, x, u, p: self.state_cost(p, x) + self.controls.cost(u),
            terminal_cost=lambda t, x, p: jnp.sum((x - p[:2]) ** 2),
            constraints=lj.Constraint(lambda t, x, p: x[0], lj.Box(-jnp.inf, d["params"][5])),
        )

    def reference(self, example):
        d, program = {name: ca.SX.sym(name, *a.shape) for name, a in example.items()}, Program()
        p, states, cost = d["params"], [d["x0"]], 0
        for dt in ca.vertsplit(ca.diff(d["times"])):
            u, effort = self.controls.hull(program, d["set"])
            cost += dt * (self.state_cost(p, states[-1]) + effort)
            states.append(states[-1] + dt * self.velocity(ca, d, p, states[-1], u))
            program.require_nonnegative(p[5] - states[-1][0])
        cost += ca.sumsqr(states[-1] - p[:2])
        return program.minimiser(cost, ca.vertcat(cost, *states), d)

    def presses_bound(self, d, outputs):
        return outputs[1::2].max() > d["params"][5] - 1e-8


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reach(Family):
    """One step of `x' = u` towards `params`, on a ball or sphere about the origin. It has a closed form."""

    #: (distance to the target, radius) -> the length of the optimal mean control, and its cost.
    best: Callable[[float, float], tuple[float, float]]

    def draw(self, rng):
        x0 = rng.normal(size=2) * rng.integers(2)
        return {
            "x0": x0,
            "params": x0 + rng.choice([0.7, 3]) * rng.normal(size=2),
            "set": self.draw_set(rng)[2:],
        }

    def problem(self, d):
        return lj.Problem(
            dynamics=lambda t, x, u, p: u,
            controls=self.controls.set(jnp.append(jnp.zeros(2), d["set"])),
            times=np.array([0.0, 1]),
            running_cost=lambda t, x, u, p: self.controls.cost(u),
            terminal_cost=lambda t, x, p: jnp.sum((x - p) ** 2),
        )

    def reference(self, example):
        def closed_form(d):
            offset = d["params"] - d["x0"]
            distance = np.linalg.norm(offset)
            length, effort = self.best(distance, d["set"][0])
            return np.array(
                [effort + (distance - length) ** 2, *d["x0"], *(d["x0"] + length * offset / distance)]
            )

        return closed_form


def _on_sphere(distance: float, radius: float) -> tuple[float, float]:
    return min(distance, radius), radius**2


def _shrunk(distance: float, radius: float) -> tuple[float, float]:
    length = np.clip(distance - 0.5, 0, radius)
    return length, length


@dataclasses.dataclass(frozen=True, kw_only=True)
class Convoy(Family):
    """A state keeps pace with a fast target, so the costs far from the trajectory dwarf those along it."""

    steps: int = 20

    def draw(self, rng):
        d = {"x0": rng.uniform(-3, 3, 1), "params": rng.uniform(0.1, 0.5, 1), "set": self.draw_set(rng)}
        d["speed"] = rng.choice([0.0, 30, 100, 300], 1)
        # Both sides get numbers that float32 holds.
        return {name: a.astype(np.float32).astype(float) for name, a in d.items()}

    def problem(self, d):
        return lj.Problem(
            dynamics=lambda t, x, u, p: d["speed"] + u,
            controls=self.controls.set(d["set"]),
            times=np.arange(self.steps + 1.0),
            running_cost=lambda t, x, u, p: (
                jnp.sum((x - d["speed"] * t) ** 2) + p[0] * u[0] + self.controls.cost(u)
            ),
        )

    def reference(self, example):
        d, program = {name: ca.SX.sym(name, *a.shape) for name, a in example.items()}, Program()
        leads, cost = [d["x0"]], 0
        for _ in range(self.steps):
            u, effort = self.controls.hull(program, d["set"])
            cost += leads[-1] ** 2 + d["params"] * u + effort
            leads.append(leads[-1] + u)
        states = ca.vertcat(*leads) + d["speed"] * ca.DM(range(self.steps + 1))
        return program.minimiser(cost, ca.vertcat(cost, states), d)


FAMILIES: dict[str, Family] = {
    "finite": Tracking(controls=hulls.FINITE, steps=4),
    "box-corners": Tracking(controls=hulls.BOX_CORNERS, steps=2, fixed_running_cost=True),
    "box-variable": Tracking(controls=hulls.BOX_VARIABLE, steps=1, eager=True),
    "box-refined": Tracking(controls=hulls.BOX_DOUBLE_WELL, steps=3),
    "ball-variable": Tracking(controls=hulls.BALL_VARIABLE, steps=5),
    "ball-concave": Tracking(controls=hulls.BALL_CONCAVE, steps=3, fixed_running_cost=True),
    "ball-norm": Reach(controls=hulls.BALL_NORM, best=_shrunk),
    "sphere-affine": Tracking(controls=hulls.SPHERE_AFFINE, steps=2, batched=True),
    "sphere-refined": Reach(controls=hulls.SPHERE_SQUARE, best=_on_sphere),
    "polytope": Tracking(controls=hulls.POLYTOPE, steps=3),
    "union": Tracking(controls=hulls.UNION, steps=4),
    "product": Tracking(controls=hulls.PRODUCT, steps=6),
    "nonlinear": Tracking(controls=hulls.FINITE, steps=5, bend=0.2),
    "convoy-float32": Convoy(controls=hulls.INTERVAL, x64=False),
}
