"""The method that proves its plan optimal."""

import numbers
from collections.abc import Sequence
from typing import Any

import equinox as eqx

from ..backend.arrays import require
from ..mip.settings import OPTIMAL
from .dwell import Dwell
from .search import Search, as_count
from .searching import NODES, Effort


def as_gap(gap: Any) -> float:
    valid = isinstance(gap, numbers.Real) and 0 <= float(gap) < 1
    require(valid, f"`gap` is {gap!r}. Pass a Python number from 0 up to 1, such as 1e-4.")
    return float(gap)


class Exact(Search):
    """Proves its plan optimal, or says how far it got: see `Plan.optimal` and `Plan.lower_bound`.

    It begins as `Search` does, and goes on by branch and bound on the modes. If no plan exists and it proves
    that, the bound is `+inf`. Only a relaxation that is global and exact gives a proof.

    Args:
        gap: The relative distance from the lower bound within which a plan is optimal.
        max_nodes: The most relaxations to solve, beyond those of `Search`.
        min_dwell: The least time between switches.
        max_switches: The most switches, one away from `previous` included.
        previous: The control that was applied just before the horizon; by default, `previous_control`.
        tolerance: The distance from the relaxed trajectory to stay within.
        elapsed: How long the mode of `previous` has been active. By default, long enough to leave it.
        width: The number of paths that each beam search keeps.
        dwell: `Dwell`s, which limit how long single modes of single factors last.
        progress: Whether a run outside `jit` shows a progress bar, once it has taken a few seconds.
        time_limit: As for `Search`.
    """

    gap: float = eqx.field(static=True)
    max_nodes: int = eqx.field(static=True)
    progress: bool = eqx.field(static=True)

    def __init__(
        self,
        gap: float = OPTIMAL,
        max_nodes: int = 100_000,
        min_dwell: Any = None,
        max_switches: Any = None,
        previous: Any = None,
        tolerance: Any = None,
        *,
        elapsed: Any = None,
        width: int = 64,
        dwell: Dwell | Sequence[Dwell] | None = None,
        progress: bool = True,
        time_limit: float | None = None,
    ):
        self.gap = as_gap(gap)
        self.max_nodes = as_count(max_nodes, "max_nodes")
        self.progress = bool(progress)
        limits, nodes = (min_dwell, max_switches, previous, tolerance), min(NODES, self.max_nodes)
        super().__init__(
            *limits, elapsed=elapsed, width=width, dwell=dwell, nodes=nodes, time_limit=time_limit
        )

    @property
    def allowed_gap(self) -> float:
        return self.gap

    @property
    def effort(self) -> Effort:
        return super().effort._replace(shows_progress=self.progress, gap=self.gap, proof_nodes=self.max_nodes)
