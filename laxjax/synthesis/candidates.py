"""The plans that need no further solve: roundings, beam searches, and a local search on the best of them."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..backend.executables import compiled
from ..backend.staging import light, when
from .beam import beam
from .cost_to_go import Stance, cost_to_go
from .judging import Judge, Trial, best_of, stacked
from .least_cost import least_cost
from .mode_table import ModeTable, realise, tabulate_modes
from .nearest import nearest_vertices
from .shifting import shift_switches
from .sum_up import SUM_UP_WIDTH, sum_up_modes

# One search trusts later steps to mend errors, one hardly does, and one keeps clear of the constraints.
_RECOVERY, _CAUTION = (1.0, 0.02, 0.3), (0.0, 1e-3, 1.0)
#: The best after the local search, one from each beam search, and the plans of `SumUp` and `Nearest()`.
CANDIDATES = 1 + len(_RECOVERY) + 2


@light
def _rounded(judge: Judge) -> tuple[ModeTable, Trial]:
    """The plan of `SumUp` stands in for those of the searches."""
    mixture = judge.mixture
    table = tabulate_modes(mixture)
    summed = realise(mixture, table, sum_up_modes(mixture, table, judge.limits, SUM_UP_WIDTH))
    trials = jax.vmap(judge.trial)(jnp.stack([summed, nearest_vertices(mixture)]))
    return table, jax.tree.map(lambda a: a[(jnp.arange(CANDIDATES) == CANDIDATES - 1).astype(int)], trials)


def _beam_searches(judge: Judge, table: ModeTable, width: int) -> Int[Array, "searches K G"]:
    mixture, future = judge.mixture, cost_to_go(judge.mixture, table)
    lenient = jnp.array(
        [mixture.model.controls.freedom > 0 or bool(mixture.model.free_initial), False, False]
    )
    recovery, caution = jnp.array([_RECOVERY, _CAUTION], judge.scale.dtype)
    return lax.map(
        lambda stance: beam(mixture, table, judge.limits, least_cost(judge, table, future, stance), width),
        Stance(recovery, caution, lenient),
    )


@functools.partial(compiled, static=["width"])
def _searched(judge: Judge, table: ModeTable, rounded: Trial, width: int) -> Trial:
    sequences = _beam_searches(judge, table, width)
    found = jax.vmap(lambda sequence: judge.trial(realise(judge.mixture, table, sequence)))(sequences)
    trials = jax.tree.map(lambda a, b: jnp.concatenate([a, b[-2:]]), found, rounded)
    # Limits leave few switches, whose timing matters most; then every candidate is worth improving.
    if judge.limits.restrictive:
        shifted = best_of(lax.map(lambda trial: shift_switches(judge, table, trial), trials))
    else:
        shifted = shift_switches(judge, table, best_of(trials))
    # Shifting judges modes by controls that may be about to change, so the originals stay in.
    return stacked(shifted, trials)


def candidates(judge: Judge, width: int, searches: Array | bool = True) -> tuple[ModeTable, Trial]:
    table, rounded = _rounded(judge)
    if table.shares.shape[2] == 1:
        return table, rounded
    return table, when(searches, lambda: _searched(judge, table, rounded, width), rounded)
