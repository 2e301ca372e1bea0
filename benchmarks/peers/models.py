"""The convex problems as stage matrices, written from their definitions without laxjax.

Each has the fewest inputs that span its hull: the idle vertex gets no weight, and independent actuators
are not multiplied out.
"""

from typing import NamedTuple

import numpy as np
from harness.cases import Case


class Model(NamedTuple):
    """`x' = drift x + push w` under Euler, with `w >= 0`, `shares w <= 1` and `|x| <= limits`.

    The running cost is `|factor x - target|² + price·w`. The final cost is `final_weight` times that square,
    plus `final_price·x`. An input in no row of `shares` is at most 1.
    """

    dt: float
    drift: np.ndarray
    push: np.ndarray
    shares: np.ndarray
    limits: np.ndarray
    price: np.ndarray
    factor: np.ndarray
    target: np.ndarray
    final_weight: float
    final_price: np.ndarray
    #: Once presolved, the states that are kept, and the value's slope in all of them that the others account
    #: for. Then `price` has a row for each step.
    kept: slice = slice(None)
    first_price: np.ndarray | float = 0.0

    @property
    def transition(self) -> np.ndarray:
        return np.eye(len(self.drift)) + self.dt * self.drift

    @property
    def input_limits(self) -> np.ndarray:
        return np.where(self.shares.any(0), np.inf, 1)


def _gear(case: Case) -> Model:
    gears = np.linspace(1, 2, case.gears)
    return Model(
        dt=1 / case.steps,
        drift=np.diag([1.0, 0, 1], k=1),
        push=np.array([0 * gears, gears**0, 0 * gears, -gears]) / (1 + 3 * gears**2),
        shares=np.ones((1, case.gears)),
        limits=np.array([np.inf, 0.1, np.inf, np.inf]),
        price=np.ones(case.gears),
        factor=np.zeros((0, 4)),
        target=np.zeros(0),
        final_weight=0,
        final_price=np.array([0, 0, 1000.0, 0]),
    )


def _presolved_gear(case: Case) -> Model:
    """The speed alone. The load's final position is linear in the first state and the inputs."""
    model = _gear(case)
    remaining = model.dt * np.arange(case.steps)[::-1, None]
    return model._replace(
        drift=np.zeros((1, 1)),
        push=model.push[1:2],
        limits=model.limits[1:2],
        price=model.price + model.final_price[2] * remaining * model.push[3],
        factor=np.zeros((0, 1)),
        final_price=np.zeros(1),
        kept=slice(1, 2),
        first_price=model.final_price[2] * np.array([0, 0, 1, 1]),
    )


def _springs(case: Case, count: int, driven: list[int]) -> Model:
    springs = np.eye(count, k=-1) - 2 * np.eye(count) + np.eye(count, k=1)
    pushes = np.eye(2 * count)[:, count + np.array(driven)]
    return Model(
        dt=4 / case.steps,
        drift=np.block([[np.zeros((count, count)), np.eye(count)], [springs, -0.2 * np.eye(count)]]),
        push=np.hstack([pushes, -pushes]),
        shares=np.zeros((0, 2 * len(driven))),
        limits=np.where(pushes.any(1), 0.3, np.inf),
        price=np.full(2 * len(driven), 0.05),
        factor=np.eye(2 * count),
        target=np.zeros(2 * count),
        final_weight=5,
        final_price=np.zeros(2 * count),
    )


def _formation(case: Case) -> Model:
    agents, position, velocity = np.eye(3), np.eye(4)[:2], np.eye(4)[2:]
    angles = 2 * np.pi * np.arange(3) / 3
    ring = np.column_stack([np.cos(angles), np.sin(angles), np.zeros((3, 2))]).ravel()
    factor = np.vstack(
        [
            np.kron(agents - np.roll(agents, 1, axis=0), position),
            0.2**0.5 * np.kron(agents, position),
            0.1**0.5 * np.kron(agents, velocity),
        ]
    )
    return Model(
        dt=4 / case.steps,
        drift=np.kron(agents, position.T @ velocity),
        push=np.kron(agents, np.hstack([velocity.T, -velocity.T])),
        shares=np.kron(agents, np.ones((1, 4))),
        limits=np.tile([np.inf, np.inf, 0.5, 0.5], 3),
        price=np.full(12, 0.2),
        factor=factor,
        target=factor @ ring,
        final_weight=5,
        final_price=np.zeros(12),
    )


def model_of(case: Case) -> Model:
    if case.name == "gear":
        return _presolved_gear(case) if case.presolved else _gear(case)
    if case.name == "masses":
        return _springs(case, 4, [0, 3])
    return _springs(case, case.masses, list(range(0, case.masses, 2))) if case.masses else _formation(case)
