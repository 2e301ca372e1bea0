"""`SumUp`, and what the methods that honour limits on switching share."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..backend.arrays import Numbers, require
from ..mip.heuristics.sum_up import sum_up_modes
from ..relaxation.stage import Stage
from .dwell import Dwell
from .mixture import Mixture
from .mode_table import realise, tabulate_modes
from .plan import Method, Schedule
from .switching import SwitchLimits

SUM_UP_WIDTH = 128


class Limited(Method):
    """A method that honours limits on switching."""

    limits: SwitchLimits
    width: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        require(
            isinstance(self.width, int) and 1 <= self.width <= 4096,
            f"`width` is {self.width!r}. Pass a Python integer from 1 to 4096.",
        )

    def prepared(self, stage: Stage) -> tuple[Method, Any]:
        self.limits.check(stage.model.stated.controls)
        return self, None

    def after(self, previous: Numbers) -> "Limited":
        """With `previous` as the control before the horizon, unless it has its own."""
        if self.limits.previous is not None:
            return self
        limits = dataclasses.replace(self.limits, previous=previous, resumed=np.array(True))
        return eqx.tree_at(
            lambda method: method.limits, self, limits, is_leaf=lambda node: node is self.limits
        )

    def limits_hold(self, mixture: Mixture, times: Array, controls: Array) -> Array:
        sequence = jax.vmap(mixture.modes.of)(controls)
        return self.limits.automaton(mixture.modes, times).hold(sequence)


class SumUp(Limited):
    """Rounding that carries its error: each step takes the mode whose time is furthest behind its weights.

    Under limits, a beam search looks for the sequence with the smallest peak of that error. The cost and the
    constraints play no part.

    Args:
        min_dwell: The least time between switches. The end of the horizon may cut the last mode short.
        max_switches: The most switches, one away from `previous` included.
        previous: The control that was applied just before the horizon; by default, `previous_control`.
        elapsed: How long the mode of `previous` has been active. By default, long enough to leave it.
        width: The number of paths that the search keeps.
        dwell: `Dwell`s, which limit how long single modes of single factors last.
    """

    def __init__(
        self,
        min_dwell: Any = None,
        max_switches: Any = None,
        previous: Any = None,
        *,
        elapsed: Any = None,
        width: int = SUM_UP_WIDTH,
        dwell: Dwell | Sequence[Dwell] | None = None,
    ):
        self.limits = SwitchLimits.checked(min_dwell, max_switches, previous, elapsed, dwell)
        self.width = width

    def schedule(self, mixture: Mixture, restriction: object) -> Schedule:
        table = tabulate_modes(mixture)
        sequence = sum_up_modes(table, self.limits.automaton(mixture.modes, mixture.model.times), self.width)
        return Schedule(mixture.model.times, realise(mixture, table, sequence))
