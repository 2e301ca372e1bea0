"""Which heuristics and which tree a search uses, and in what order."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..analysis.model import hard
from ..backend.executables import compiled
from ..backend.staging import quickly_compiled, when
from ..mip import schedule
from ..mip.cuts import with_cuts
from ..mip.heuristics.table import ModeTable
from ..mip.incumbent import Candidate, Outcome, Proposal, accept, best_of, is_far
from ..mip.settings import OPTIMAL, SCHEDULE
from ..mip.tree import Oracle
from ..relaxation.stage import Stage
from .admissible import are_relaxed_optimum
from .candidates import as_proposals, candidate_count, candidates
from .dynamic_programming.labels import by_paths, suits_paths
from .encode import encode, node_solver
from .evaluator import Evaluator
from .local.fixed_modes import settled
from .local.polishing import polish
from .mixture import Mixture
from .progress import Deadline, watching
from .restriction import Restriction, is_continuous
from .switching import SwitchLimits

# Dynamic programming follows this many paths for each node of effort; and in a proof of as many nodes, these.
_PATHS_PER_NODE, _PROOF_PATHS = 8, 8192
# Where the beam searches are at their best, it takes this effort for each decision to do as well without.
_NODES_TO_MATCH_BEAMS = 4


class Effort(NamedTuple):
    """All that tells `Exact` from `Search`."""

    #: The paths of a beam search, and the unit of the runs of branch and bound.
    width: int
    nodes: int
    shows_progress: bool
    deadline: Deadline | None
    #: The relative gap to prove, and the nodes to spend on that after the runs.
    gap: float = OPTIMAL
    proof_nodes: int = 0


@quickly_compiled
def _evaluator_of(
    mixture: Mixture, limits: SwitchLimits, tolerance: Array | None
) -> tuple[Evaluator, Proposal]:
    """The first proposal is the relaxed optimum."""
    automaton = limits.automaton(mixture.modes, mixture.model.times)
    evaluator = Evaluator(mixture, automaton, tolerance, mixture.cost_scale)
    return evaluator, as_proposals(evaluator, jnp.stack([mixture.means] * 2))


@quickly_compiled
def _as_outcome(evaluator: Evaluator, found: Candidate) -> tuple[Outcome, Array]:
    mixture, first = evaluator.mixture, best_of(found)
    is_done = first.is_admissible & are_relaxed_optimum(mixture, first.controls, first.cost)
    outcome = Outcome(first, mixture.lower_bound, mixture.resolution, jnp.int32(0), jnp.array(False))
    return outcome, mixture.ok & evaluator.limits.valid & ~is_done


def first_outcome(
    mixture: Mixture, limits: SwitchLimits, tolerance: Array | None
) -> tuple[Evaluator, Outcome, Array]:
    """That of the relaxed optimum, moved into the set; and whether to go on."""
    evaluator, proposals = _evaluator_of(mixture, limits, tolerance)
    return evaluator, *_as_outcome(evaluator, evaluator.evaluate(proposals))


def search(
    effort: Effort,
    mixture: Mixture,
    restriction: Restriction | None,
    limits: SwitchLimits,
    tolerance: Array | None,
) -> Outcome:
    evaluator, first, goes_on = first_outcome(mixture, limits, tolerance)
    if restriction is not None and restriction.branches:
        return when(goes_on, lambda: _global_search(effort, evaluator, restriction, first), first)
    return when(goes_on, lambda: _local_search(effort, evaluator, restriction, first), first)


@compiled
def _polished(
    evaluator: Evaluator, restriction: Restriction, outcome: Outcome, table: ModeTable, found: Candidate
) -> Outcome:
    return outcome.with_candidate(polish(evaluator, table, restriction, found)).with_candidates(found)


def _local_search(
    effort: Effort, evaluator: Evaluator, restriction: Restriction | None, outcome: Outcome
) -> Outcome:
    table, found = candidates(evaluator, effort.width)
    if restriction is None:
        return accept(outcome, found)
    outcome = _polished(evaluator, restriction, outcome, table, found)
    return settled(evaluator, restriction, outcome) if restriction.is_curved else outcome


def _decisions(evaluator: Evaluator) -> float:
    """As many binary ones as the sequence of modes holds."""
    return len(evaluator.mixture.weights) * np.log2(evaluator.mixture.modes.counts).sum()


def _suits_beams(stage: Stage) -> bool:
    """The beam searches choose discrete controls well, unless they must hit a target."""
    return not (
        is_continuous(stage) or hard(stage.model.terminal_constraints + stage.model.boundary_constraints)
    )


def _beam_width(effort: Effort, evaluator: Evaluator, restriction: Restriction) -> int | None:
    """None for a problem so small that the beam searches, which take long to compile, would add nothing."""
    by_table = suits_paths(restriction)
    counts = evaluator.limits.limits_switches or evaluator.limits.limits_starts
    # A node's relaxation knows nothing of a tolerance, of such counts, or of a stop other than its own.
    if evaluator.tolerance is not None or (counts and not by_table) or restriction.stage.model.stop == "best":
        return effort.width
    nodes_each = _NODES_TO_MATCH_BEAMS if by_table or _suits_beams(restriction.stage) else 1
    return effort.width if nodes_each * _decisions(evaluator) > effort.nodes else None


@quickly_compiled
def _is_unproved(can_be_proved: Array, outcome: Outcome, gap: float) -> Array:
    return can_be_proved & ~outcome.is_within(gap) & ~outcome.timed_out


def _global_search(effort: Effort, evaluator: Evaluator, restriction: Restriction, first: Outcome) -> Outcome:
    width = _beam_width(effort, evaluator, restriction)
    by_tree = functools.partial(_by_tree, effort, evaluator, restriction, width)
    if is_continuous(restriction.stage):
        return by_tree(first)

    def by_heuristics(outcome: Outcome) -> Outcome:
        return accept(outcome, candidates(evaluator, width)[1])

    if not suits_paths(restriction):
        rounded = by_heuristics(first)
        gap = min(effort.gap, SCHEDULE.far) if effort.proof_nodes else SCHEDULE.far
        return when(is_far(rounded, gap), lambda: by_tree(rounded), rounded)

    by_table = functools.partial(by_paths, evaluator, restriction, OPTIMAL, _PATHS_PER_NODE * effort.nodes)
    # Over a short horizon the table mostly proves its plan, and nothing else need compile or run.
    if _decisions(evaluator) <= effort.nodes:
        outcome = by_table(first)
        outcome = when(is_far(outcome, OPTIMAL), functools.partial(by_heuristics, outcome), outcome)
    else:
        outcome = by_heuristics(first)
        outcome = when(is_far(outcome, SCHEDULE.far), functools.partial(by_table, outcome), outcome)

    provers = [functools.partial(by_tree, searches=False)] if effort.proof_nodes else []
    if effort.proof_nodes >= _PROOF_PATHS:
        provers.insert(0, functools.partial(by_paths, evaluator, restriction, effort.gap, _PROOF_PATHS))
    for prove in provers:
        is_unproved = _is_unproved(evaluator.mixture.bounds_plans, outcome, effort.gap)
        outcome = when(is_unproved, functools.partial(prove, outcome), outcome)
    return outcome


_with_cuts = quickly_compiled(with_cuts, static=["holds"])


def _by_tree(
    effort: Effort,
    evaluator: Evaluator,
    restriction: Restriction,
    width: int | None,
    outcome: Outcome,
    searches: bool = True,
) -> Outcome:
    """The runs of a search, if it `searches`, and then the proof."""
    program, reference = encode(evaluator, restriction.stage)
    if program.limits.dwells is not None:
        program = _with_cuts(program, restriction.holds[1:])
    relax, main = node_solver(restriction, program, reference), None

    if searches:
        count = candidate_count(width)
        heuristics = schedule.Heuristics(lambda is_far: candidates(evaluator, width, is_far)[1], count)
        is_brief = width is not None and _suits_beams(restriction.stage)
        runs = schedule.runs_for(program, effort.nodes, 0 if width is None else count, is_brief)
        with watching("Search", effort.shows_progress, effort.deadline, is_whole=False) as watch:
            main = schedule.search(
                program,
                Oracle(relax, evaluator.evaluate, watch),
                outcome,
                runs,
                heuristics if program.is_continuous else None,
                places=SCHEDULE.places_per_node * effort.nodes,
                gap=effort.gap,
            )
        outcome = main.outcome
    if not effort.proof_nodes:
        return outcome

    def proved() -> Outcome:
        with watching("Exact", effort.shows_progress, effort.deadline, is_whole=True) as watch:
            oracle = Oracle(relax, evaluator.evaluate, watch)
            return schedule.prove(program, oracle, outcome, main, effort.gap, effort.proof_nodes)

    return when(_is_unproved(evaluator.mixture.bounds_plans, outcome, effort.gap), proved, outcome)
