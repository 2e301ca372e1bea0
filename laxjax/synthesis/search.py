"""The default method."""

import numbers
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.arrays import Numbers, is_concrete, require
from ..backend.executables import compiled
from ..backend.serial import one_by_one_on_cpu
from ..backend.staging import light, when
from ..relaxation.stage import Stage
from .admissible import nearest_to_means
from .branching.tree import space_of
from .candidates import candidates
from .dwell import Dwell
from .held_modes import settled
from .judging import OPTIMAL, Findings, Judge, Trial
from .mixture import Mixture
from .mode_table import ModeTable
from .paths.labels import by_paths, suits_paths
from .plan import Method, Schedule
from .polishing import polish
from .repair import FAR, repaired
from .restriction import Restriction, is_continuous, restriction_of
from .sum_up import Limited
from .switching import SwitchLimits, as_limit

NODES = 128
# Where dynamic programming takes the place of branch and bound, it follows this many paths for each node.
_PATHS_PER_NODE = 8


def as_count(value: Any, name: str) -> int:
    valid = isinstance(value, numbers.Real) and 0 <= value < 2**26 and value == int(value)  # type: ignore[call-overload, operator]
    require(valid, f"`{name}` is {value!r}. Pass a whole Python number, from 0 to {2**26 - 1:,}.")
    return int(value)


class Search(Limited):
    """Chooses the modes with the cost and the constraints in view, and the continuous controls to suit them.

    It prefers a plan that meets the constraints, then one within `tolerance`, then the cheapest, and among
    equals the one with fewest switches. While its plan misses a constraint or is far from the lower bound, it
    repairs it by short runs of branch and bound.

    Args:
        min_dwell: The least time between switches. The end of the horizon may cut the last mode short.
        max_switches: The most switches, one away from `previous` included.
        previous: The control that was applied just before the horizon; by default, `previous_control`.
        tolerance: The distance from the relaxed trajectory to stay within, the paper's ε.
        elapsed: How long the mode of `previous` has been active. By default, long enough to leave it.
        width: The number of paths that each beam search keeps.
        dwell: `Dwell`s, which limit how long single modes of single factors last.
        nodes: The effort of repair, which solves up to about `9 * nodes` relaxed problems, and `16 * nodes`
            more while there is no feasible plan. With 0 there is no repair.
    """

    tolerance: Numbers | None
    nodes: int = eqx.field(static=True)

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
    ):
        self.limits = SwitchLimits.checked(min_dwell, max_switches, previous, elapsed, dwell)
        self.width = width
        self.tolerance = as_limit(tolerance, "tolerance")
        self.nodes = as_count(nodes, "nodes")

    @property
    def allowed_deviation(self) -> Numbers:
        return jnp.inf if self.tolerance is None else self.tolerance

    def prepared(self, stage: Stage) -> tuple[Method, Restriction | None]:
        return super().prepared(stage)[0], restriction_of(stage, self.limits, self.nodes > 0)

    def schedule(self, mixture: Mixture, restriction: Restriction | None) -> Schedule:
        arguments = (self, mixture, restriction)
        return _scheduled(*arguments) if is_concrete(arguments) else one_by_one_on_cpu(_scheduled)(*arguments)

    def improved(self, judge: Judge, restriction: Restriction | None, found: Findings) -> Findings:
        if restriction is None:
            return _with_candidates(judge, found, candidates(judge, self.width)[1])[0]
        if not restriction.branches:
            found = _polished(judge, restriction, found, *candidates(judge, self.width))
            return (
                settled(judge, restriction.stage, restriction.solver, found)
                if restriction.is_curved
                else found
            )

        def branched(found: Findings) -> Findings:
            return repaired(space_of(judge, restriction), found, self.nodes, self.width)

        if is_continuous(restriction.stage):
            return branched(found)
        found, far = _with_candidates(judge, found, candidates(judge, self.width)[1])
        if suits_paths(restriction):
            return when(
                far, lambda: by_paths(judge, restriction, found, OPTIMAL, _PATHS_PER_NODE * self.nodes), found
            )
        return when(far, lambda: branched(found), found)


@light
def _opened(method: Search, mixture: Mixture) -> tuple[Judge, Findings, Array]:
    """The first plan is the relaxed optimum, moved into the set. Also returns whether to go on."""
    judge = Judge.of(mixture, method.limits, method.allowed_deviation)
    controls, in_set, highest = nearest_to_means(mixture)
    trial = judge.trial(controls)
    done = in_set & trial.is_admissible & (trial.cost <= highest)
    usable = mixture.ok & method.limits.are_valid(mixture.modes)
    return judge, Findings(trial, mixture.lower_bound), usable & ~done


@light
def _with_candidates(judge: Judge, found: Findings, trials: Trial) -> tuple[Findings, Array]:
    """Also returns whether the best is far from the bound."""
    found = found.with_trials(trials)
    return found, ~judge.is_within(found, FAR)


@compiled
def _polished(
    judge: Judge, restriction: Restriction, found: Findings, table: ModeTable, trials: Trial
) -> Findings:
    return found.with_trial(polish(judge, table, restriction, trials)).with_trials(trials)


def _scheduled(method: Search, mixture: Mixture, restriction: Restriction | None) -> Schedule:
    judge, first, unfinished = _opened(method, mixture)
    found = when(unfinished, lambda: method.improved(judge, restriction, first), first)
    return Schedule(mixture.model.times, found.best.controls, findings=found)
