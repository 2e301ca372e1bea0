"""The default method."""

import numbers
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..backend.arrays import Numbers, is_concrete, require
from ..backend.executables import is_eager
from ..backend.executables.waiting import is_watched
from ..relaxation.stage import Stage
from .dwell import Dwell
from .mixture import Mixture
from .plan import Method, Schedule
from .progress import Deadline
from .restriction import Restriction, restriction_of
from .searching import NODES, Effort, search
from .sum_up import Limited
from .switching import SwitchLimits, as_limit


def as_count(value: Any, name: str) -> int:
    valid = isinstance(value, numbers.Real) and 0 <= value < 2**26 and value == int(value)  # type: ignore[call-overload, operator]
    require(valid, f"`{name}` is {value!r}. Pass a whole Python number, from 0 to {2**26 - 1:,}.")
    return int(value)


def as_seconds(time_limit: Any) -> float | None:
    valid = time_limit is None or (isinstance(time_limit, numbers.Real) and float(time_limit) >= 0)
    require(valid, f"`time_limit` is {time_limit!r}. Pass seconds as a Python number, or None for no limit.")
    return None if time_limit is None else float(time_limit)


class Search(Limited):
    """Chooses the modes with the cost and the constraints in view, and the continuous controls to suit them.

    It prefers a plan that meets the constraints, then one within `tolerance`, then the cheapest, and among
    equals the one with fewest switches. While its plan misses a constraint or is far from the lower bound, it
    goes on by dives and short runs of branch and bound.

    Args:
        min_dwell: The least time between switches. The end of the horizon may cut the last mode short.
        max_switches: The most switches, one away from `previous` included.
        previous: The control that was applied just before the horizon; by default, `previous_control`.
        tolerance: The distance from the relaxed trajectory to stay within, the paper's ε.
        elapsed: How long the mode of `previous` has been active. By default, long enough to leave it.
        width: The number of paths that each beam search keeps.
        dwell: `Dwell`s, which limit how long single modes of single factors last.
        nodes: The effort of branch and bound, which solves up to about `9 * nodes` relaxed problems, and
            `16 * nodes` more while there is no feasible plan. A large problem gets fewer, in
            proportion. With 0 it does not run.
        time_limit: The seconds after which branch and bound ends, with its best plan so far. Compiling does
            not count. It is refused under `jit` and `vmap`.
    """

    tolerance: Numbers | None
    nodes: int = eqx.field(static=True)
    time_limit: Numbers | None

    searches: ClassVar[bool] = True

    def __init__(
        self,
        min_dwell: Any = None,
        max_switches: Any = None,
        previous: Any = None,
        tolerance: Any = None,
        *,
        elapsed: Any = None,
        width: int = 64,
        dwell: Dwell | Sequence[Dwell] | None = None,
        nodes: int = NODES,
        time_limit: float | None = None,
    ):
        self.limits = SwitchLimits.checked(min_dwell, max_switches, previous, elapsed, dwell)
        self.width = width
        self.tolerance = as_limit(tolerance, "tolerance")
        self.nodes = as_count(nodes, "nodes")
        self.time_limit = as_seconds(time_limit)

    @property
    def allowed_deviation(self) -> Numbers:
        return jnp.inf if self.tolerance is None else self.tolerance

    def prepared(self, stage: Stage) -> tuple[Method, Restriction | None]:
        return super().prepared(stage)[0], restriction_of(stage, self.limits, self.nodes > 0)

    @property
    def effort(self) -> Effort:
        return Effort(self.width, self.nodes, is_watched(), Deadline.after(self.time_limit))

    def schedule(self, mixture: Mixture, restriction: Restriction | None) -> Schedule:
        require(
            self.time_limit is None or (is_eager() and is_concrete(self, mixture)),
            "`time_limit` reads a clock, which a search under `jit`, `vmap` or `grad` cannot. Limit its "
            "nodes instead, or use Highs().",
        )
        outcome = search(self.effort, mixture, restriction, self.limits, self.tolerance)
        return Schedule(mixture.model.times, outcome.incumbent.controls, outcome=outcome)
