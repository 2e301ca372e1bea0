"""The convex benchmark problems, by name and size, and their seeded initial states."""

from typing import NamedTuple

import numpy as np

# The centre and the half-width of the box that states are drawn from.
_BOXES = {
    "gear": (np.zeros(4), 0.09),
    "masses": (np.zeros(8), np.repeat([0.4, 0.25], 4)),
    "formation": (np.zeros(12), np.tile([1.5, 1.5, 0.3, 0.3], 3)),
}


class Case(NamedTuple):
    name: str
    steps: int
    #: For `gear`, the number of gears between 1 and 2. Each brings two vertices.
    gears: int = 2
    #: For `chain`, the number of masses. Every other one has an actuator.
    masses: int = 0
    #: For `gear`, whether the peers get only the state that laxjax's presolve leaves.
    presolved: bool = False

    def states(self, count: int) -> np.ndarray:
        """A smaller count gives the first of the same states."""
        chain = np.zeros(2 * self.masses), np.repeat([0.25, 0.2], self.masses)
        centre, width = chain if self.masses else _BOXES[self.name]
        return centre + width * np.random.default_rng(0).uniform(-1, 1, (count, len(centre)))

    def __str__(self) -> str:
        name = f"chain of {2 * self.masses} states" if self.masses else self.name
        return f"{name}, K = {self.steps:,}"


GEAR, LONG_GEAR = Case("gear", 100), Case("gear", 1000)
MASSES, FORMATION = Case("masses", 40), Case("formation", 40)
CHAINS = [Case("chain", 40, masses=masses) for masses in (4, 8, 16, 32)]
