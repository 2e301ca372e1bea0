"""What the families of features share."""

import numpy as np

import laxjax as lj

from . import textbook
from .textbook import Formulation

K, DT = 8, 0.25
TIMES = DT * np.arange(K + 1)
LEVELS = np.array([-1.0, 0, 1])


def within(lower, upper):
    return lj.Constraint(lambda t, x, p: x[0], lj.Box(lower, upper))


class Family:
    #: Whether laxjax's relaxation is the textbook's. Otherwise it lies between that and the optimum.
    is_textbook = True

    def draw(self, rng: np.random.Generator) -> dict:
        """Every number is traced, and differentiated."""
        scalars = {"limit": rng.uniform(0.3, 1.5), "fee": rng.uniform(0.05, 0.5)}
        arrays = {"A": (2, 2), "B": 2, "x0": 2, "load": K, "price": K, "target": 2}
        d = scalars | {name: rng.normal(size=shape) for name, shape in arrays.items()}
        return d | {"x0": 0.3 * d["x0"], "load": 0.4 * d["load"], "previous": rng.uniform(-1, 1, 1)}

    def params(self, d: dict) -> dict:
        return {"load": lj.PerStep(d["load"]), "price": lj.PerStep(d["price"])}

    def problem(self, d: dict) -> lj.Problem:
        raise NotImplementedError

    def formulations(self, d: dict, integer: bool) -> list[Formulation]:
        """The optimum is the least of theirs."""
        f = Formulation(K, len(d["x0"]), self.problem(d).controls.dim, integer)
        self.formulate(f, d)
        return [f]

    def formulate(self, f: Formulation, d: dict) -> None:
        raise NotImplementedError

    def linear(self, d: dict, **arguments) -> lj.Problem:
        """`x' = A x + B u + load`, at a price for `u`."""
        defaults = {
            "dynamics": lambda t, x, u, p: d["A"] @ x + d["B"] * u[0] + p["load"],
            "running_cost": lambda t, x, u, p: p["price"] * u[0],
            "times": TIMES,
        }
        return lj.Problem(**(defaults | arguments))

    def linear_flow(self, f: Formulation, d: dict, tableau=textbook.EULER) -> list[tuple]:
        f.rows.append(f.x[0] == d["x0"])
        f.cost += DT * d["price"] @ f.u[:, 0]
        return f.flow(d["A"], f.u @ d["B"][None] + np.tile(d["load"][:, None], 2), DT, tableau)
