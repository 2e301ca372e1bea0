"""The default method."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..backend.arrays import Numbers
from ..backend.serial import one_by_one_on_cpu
from ..relaxation.stage import Stage
from .beam import beam
from .cost_to_go import Stance, cost_to_go
from .dwell import Dwell
from .judging import Judge, Trial, best_of
from .least_cost import least_cost
from .mixture import Mixture
from .mode_table import ModeTable, realise, tabulate_modes
from .nearest import nearest_vertices
from .plan import Method, Schedule
from .polishing import polish, restriction
from .shifting import shift_switches
from .sum_up import SUM_UP_WIDTH, Limited, sum_up_modes
from .switching import SwitchLimits, as_limit

# One search trusts later steps to mend errors, one hardly does, and one keeps clear of the constraints.
_RECOVERY, _CAUTION = (1.0, 0.02, 0.3), (0.0, 1e-3, 1.0)


def _ahead_of(trial: Trial, others: Trial) -> Trial:
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), trial, others)


class Search(Limited):
    """Chooses the modes with the cost and the constraints in view, then re-optimises the continuous controls.

    The plans of `SumUp` and `Nearest()` are among its candidates. It prefers one that meets the constraints,
    then one within `tolerance`, then the cheapest, and among equals the one with fewest switches.

    Args:
        min_dwell, max_switches, previous, elapsed, dwell: As for `SumUp`.
        tolerance: The distance from the relaxed trajectory to stay within, the paper's ε.
        width: The number of paths that each beam search keeps.
    """

    tolerance: Numbers | None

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
    ):
        self.limits = SwitchLimits.checked(min_dwell, max_switches, previous, elapsed, dwell)
        self.width = width
        self.tolerance = as_limit(tolerance, "tolerance")

    @property
    def allowed_deviation(self) -> Numbers:
        return jnp.inf if self.tolerance is None else self.tolerance

    def prepared(self, stage: Stage) -> tuple[Method, Stage | None]:
        continuous = stage.model.controls.freedom or stage.model.free_initial
        return super().prepared(stage)[0], restriction(stage) if continuous else None

    def schedule(self, mixture: Mixture, restricted: Stage | None) -> Schedule:
        controls, start = one_by_one_on_cpu(Search._best)(self, mixture, restricted)
        return self.reviewed(mixture, controls, start if mixture.model.free_initial else None)

    def _best(self, mixture: Mixture, restricted: Stage | None) -> tuple[Array, Array]:
        """The controls and the first state."""
        table, judge = tabulate_modes(mixture), Judge.of(mixture, self.limits, self.allowed_deviation)
        discrete = table.shares.shape[2] > 1
        sequences = sum_up_modes(mixture, table, self.limits, SUM_UP_WIDTH)[None]
        if discrete:
            sequences = jnp.concatenate([self._searched(judge, table), sequences])
        controls = jax.vmap(lambda sequence: realise(mixture, table, sequence))(sequences)
        trials = jax.vmap(judge.trial)(jnp.concatenate([controls, nearest_vertices(mixture)[None]]))
        best = self._shifted(judge, table, trials) if discrete else best_of(trials)
        if restricted is not None:
            # Shifting judges modes by controls that are about to change, so the originals stay in.
            best = polish(judge, table, restricted, _ahead_of(best, trials))
        # Whatever those steps did, no candidate is better than the plan.
        best = best_of(_ahead_of(best, trials))
        return best.controls, best.states[0]

    def _searched(self, judge: Judge, table: ModeTable) -> Int[Array, "searches K G"]:
        mixture, future = judge.mixture, cost_to_go(judge.mixture, table)
        lenient = jnp.array(
            [mixture.model.controls.freedom > 0 or bool(mixture.model.free_initial), False, False]
        )
        recovery, caution = jnp.array([_RECOVERY, _CAUTION], judge.scale.dtype)
        return lax.map(
            lambda stance: beam(
                mixture, table, self.limits, least_cost(judge, table, future, stance), self.width
            ),
            Stance(recovery, caution, lenient),
        )

    def _shifted(self, judge: Judge, table: ModeTable, trials: Trial) -> Trial:
        """Limits leave few switches, whose timing matters most; then every candidate is worth improving."""
        if self.limits.restrictive:
            return best_of(lax.map(lambda trial: shift_switches(judge, table, trial), trials))
        return shift_switches(judge, table, best_of(trials))
