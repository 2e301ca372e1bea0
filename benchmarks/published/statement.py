"""A problem in scalar arithmetic, which JAX and CasADi can both trace. The scheme is always RK4."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

INF, PI = np.inf, np.pi
#: Bounds on components of the state, by index: a pair, or one number for an equality.
Bounds = dict[int, float | tuple[float, float]]


@dataclasses.dataclass(frozen=True)
class Statement:
    source: str
    #: The functions take the mathematics' namespace first: `jax.numpy` or `casadi`.
    dynamics: Callable
    x0: Sequence[float]
    horizon: float
    steps: int
    #: The guess: states on a line from `x0` to here, or a function of the fraction of the horizon; and a
    #: constant control.
    towards: Sequence[float] | Callable
    control: Sequence[float]
    #: The control is one of `points`, followed by a point of `box`, and then by a unit vector of size `unit`.
    points: Sequence | None = None
    box: Sequence[tuple[float, float]] = ()
    unit: int = 0
    running: Callable = lambda m, x, u: 0.0
    terminal: Callable = lambda m, x: 0.0
    bounds: Bounds = dataclasses.field(default_factory=dict)
    ends: Bounds = dataclasses.field(default_factory=dict)
    final_time: tuple[float, float] | None = None
    #: At least zero at every node, as a function of `(t, x)`; or on every step, of `(x, u)`.
    clearance: Callable | None = None
    mixed: Callable | None = None
    #: Zero at the last node.
    arrival: Callable | None = None
    #: The first three states lie within this angle of the first axis.
    cone: float | None = None

    def guessed_states(self) -> np.ndarray:
        if callable(self.towards):
            return np.array([self.towards(s) for s in np.linspace(0, 1, self.steps + 1)], float)
        return np.linspace(np.array(self.x0, float), np.array(self.towards, float), self.steps + 1)


def sides(bounds: Bounds) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The indices, and their lower and upper bounds."""
    pairs = np.array([np.broadcast_to(bound, 2) for bound in bounds.values()], float).reshape(-1, 2)
    return list(bounds), *pairs.T


def at(*values: float) -> Bounds:
    return dict(enumerate(values))


def duration(m, x, u) -> float:
    return 1.0


def _is_casadi(m) -> bool:
    return m.__name__ == "casadi"


def lookup(m, x, knots: Sequence[float], values: Sequence[float]):
    if _is_casadi(m):
        return m.pw_lin(m.fmin(m.fmax(x, knots[0]), knots[-1]), m.DM(knots), m.DM(values))
    return m.interp(x, np.array(knots, float), np.array(values, float))


def where(m, condition, then, otherwise):
    return (m.if_else if _is_casadi(m) else m.where)(condition, then, otherwise)


def linear_solve(m, matrix: Sequence[Sequence], right: Sequence):
    if _is_casadi(m):
        return m.solve(m.blockcat(matrix), m.vertcat(*right))
    return m.linalg.solve(m.array(matrix), m.array(right))


def rescaled(s: Statement, factors: np.ndarray) -> Statement:
    """The same problem, with each state multiplied by its factor. A cone's three must be equal."""

    def of_state(function, place):
        def in_old_units(*arguments):
            return function(*arguments[:place], arguments[place] / factors, *arguments[place + 1 :])

        return function and in_old_units

    def scaled(bounds):
        return {i: tuple(np.broadcast_to(bound, 2) * factors[i]) for i, bound in bounds.items()}

    def dynamics(m, t, x, u):
        return [rate * factor for rate, factor in zip(s.dynamics(m, t, x / factors, u), factors, strict=True)]

    towards = s.towards
    return dataclasses.replace(
        s,
        dynamics=dynamics,
        x0=np.multiply(s.x0, factors),
        towards=(lambda share: towards(share) * factors) if callable(towards) else towards * factors,
        running=of_state(s.running, 1),
        terminal=of_state(s.terminal, 1),
        bounds=scaled(s.bounds),
        ends=scaled(s.ends),
        clearance=of_state(s.clearance, 2),
        mixed=of_state(s.mixed, 1),
        arrival=of_state(s.arrival, 1),
    )
