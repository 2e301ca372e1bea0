"""The plans that need no further solve: roundings, beam searches, and a local search on the best of them."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..backend.executables import compiled
from ..backend.staging import quickly_compiled, when
from ..mip.heuristics.beam import beam
from ..mip.heuristics.shifting import can_shift_all, shift_switches
from ..mip.heuristics.sum_up import sum_up_modes
from ..mip.heuristics.table import ModeTable
from ..mip.incumbent import NEAREST, Candidate, Proposal, best_of
from .beams.cost_to_go import Strategy, cost_to_go
from .beams.least_cost import least_cost
from .evaluator import Evaluator
from .mode_table import realise, tabulate_modes
from .nearest import nearest_vertices
from .sum_up import SUM_UP_WIDTH

# One search trusts later steps to mend errors, one hardly does, and one keeps clear of the constraints.
_RECOVERY, _CAUTION = (1.0, 0.02, 0.3), (0.0, 1e-3, 1.0)
_ROUNDINGS = 2
# Under limits sum-up is a beam search, which is worth optimising from so many decisions on.
_LONG_ROUNDING = 1000


def candidate_count(width: int | None) -> int:
    """The best after the local search, one from each beam search, and the roundings."""
    return _ROUNDINGS if width is None else 1 + len(_RECOVERY) + _ROUNDINGS


def as_proposals(evaluator: Evaluator, controls: Float[Array, "count K m"]) -> Proposal:
    mixture = evaluator.mixture
    sequences = jnp.full((*controls.shape[:2], mixture.modes.groups), NEAREST, jnp.int32)
    return Proposal(controls, sequences, jnp.tile(mixture.x0[None], (len(controls), 1)))


def _roundings(evaluator: Evaluator) -> tuple[ModeTable, Proposal]:
    """Those of `SumUp` and `Nearest()`."""
    mixture = evaluator.mixture
    table = tabulate_modes(mixture)
    summed = realise(mixture, table, sum_up_modes(table, evaluator.limits, SUM_UP_WIDTH))
    return table, as_proposals(evaluator, jnp.stack([summed, nearest_vertices(mixture)]))


_short_roundings, _long_roundings = quickly_compiled(_roundings), compiled(_roundings)


@functools.partial(quickly_compiled, static=["count"])
def _repeated(roundings: Candidate, count: int) -> Candidate:
    """The first stands in for the plans of the searches."""
    return jax.tree.map(lambda a: jnp.concatenate([*[a[:1]] * (count - _ROUNDINGS), a]), roundings)


def _beam_searches(evaluator: Evaluator, table: ModeTable, width: int) -> Int[Array, "searches K G"]:
    model, future = evaluator.mixture.model, cost_to_go(evaluator.mixture, table)
    lenient = jnp.array([model.controls.freedom > 0 or bool(model.free_initial), False, False])
    recovery, caution = jnp.array([_RECOVERY, _CAUTION], evaluator.cost_scale.dtype)

    def search(strategy: Strategy) -> Array:
        return beam(evaluator.limits, table.offered, least_cost(evaluator, table, future, strategy), width)

    return lax.map(search, Strategy(recovery, caution, lenient))


@functools.partial(compiled, static=["width"])
def _searched(evaluator: Evaluator, table: ModeTable, roundings: Candidate, width: int) -> Candidate:
    mixture = evaluator.mixture
    sequences = _beam_searches(evaluator, table, width)
    found = jax.vmap(lambda sequence: evaluator.candidate(realise(mixture, table, sequence)))(sequences)
    found = jax.tree.map(lambda *both: jnp.concatenate(both), found, roundings)

    # The table's controls lie in their modes already.
    evaluate = jax.vmap(lambda proposal: evaluator.candidate(*proposal))
    shift = functools.partial(shift_switches, evaluate, table.controls, mixture.modes.owner)
    best = best_of(found)
    if evaluator.limits.restrictive:
        # Where limits leave few switches their timing matters most, and every candidate is worth improving.
        wanted = jax.vmap(lambda own: can_shift_all(own.sequence) | ~best.beats(own))(found)
        shifted = best_of(lax.map(lambda own: shift(*own), (found, wanted)))
    else:
        shifted = shift(best, jnp.array(True))
    # Shifting judges modes by controls that may be about to change, so the originals stay in.
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), shifted, found)


def candidates(
    evaluator: Evaluator, width: int | None, searches: Array | bool = True
) -> tuple[ModeTable, Candidate]:
    """With no `width`, only the roundings."""
    steps, groups, _ = evaluator.mixture.weights.shape
    is_long = evaluator.limits.restrictive and steps * groups > _LONG_ROUNDING
    table, proposals = (_long_roundings if is_long else _short_roundings)(evaluator)
    roundings = evaluator.evaluate(proposals)
    if width is None:
        return table, roundings
    unsearched = _repeated(roundings, candidate_count(width))
    if table.shares.shape[2] == 1:
        return table, unsearched
    return table, when(searches, lambda: _searched(evaluator, table, roundings, width), unsearched)
