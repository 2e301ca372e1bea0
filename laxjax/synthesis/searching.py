"""Which heuristics and which tree a search uses, and in what order."""

import contextlib
import enum
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..analysis.model import hard
from ..backend.arrays import either, is_concrete
from ..backend.executables import compiled
from ..backend.serial import one_by_one_on_cpu, otherwise_in_batches
from ..backend.staging import quickly_compiled, when
from ..mip import diving, schedule
from ..mip.cuts import with_cuts
from ..mip.heuristics.rigid import most_states_moved
from ..mip.heuristics.table import ModeTable
from ..mip.incumbent import Candidate, Outcome, Proposal, accept, best_of, is_far
from ..mip.program import ModeProgram
from ..mip.settings import OPTIMAL, SCHEDULE
from ..mip.tree import Oracle, Tree
from ..relaxation.stage import Stage
from ..solvers.program import Point
from .admissible import are_relaxed_optimum
from .candidates import as_proposals, candidate_count, candidates
from .dynamic_programming.labels import by_paths, suits_few_paths, suits_paths, suits_unbounded_paths
from .encode import encode, node_solver
from .evaluator import Evaluator
from .local.fixed_modes import settled
from .local.polishing import polish
from .mixture import Mixture
from .progress import Deadline, watching
from .restriction import Restriction, is_continuous
from .switching import SwitchLimits

# The default effort.
NODES = 128
# Dynamic programming follows this many paths for each node of effort; and in a proof of as many nodes, these.
_PATHS_PER_NODE, _PROOF_PATHS = 8, 8192
# On a long horizon it follows fewer: so many paths times steps, for each node of effort.
_PATH_STEPS_PER_NODE = 16_000
# And so many where no table bounds them.
_UNBOUNDED_PATH_STEPS_PER_NODE = 80_000
# Past so many steps times simplices, the beam searches take too long.
_BEAM_STEPS = 2000
# In a batch it first follows this many, for so many instances at once.
_FEW_PATHS, _TILE = 64, 32
# With this gap the tree runs only while there is no plan at all.
_ANY_GAP = 1e9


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
    switching = None if mixture.model.final_time is None else limits
    evaluator = Evaluator(mixture, automaton, tolerance, mixture.cost_scale, switching)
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
    def alone(restriction: Restriction | None, *given: Any) -> Outcome:
        return _continued(effort, restriction, *first_outcome(*given))

    arguments = (restriction, mixture, limits, tolerance)
    if is_concrete(arguments):
        return alone(*arguments)
    if restriction is None or not (
        restriction.branches and suits_few_paths(restriction) and tolerance is None
    ):
        return one_by_one_on_cpu(alone)(*arguments)
    opened = otherwise_in_batches(lambda _, *given: first_outcome(*given), _by_few_paths, _TILE)(*arguments)
    return one_by_one_on_cpu(functools.partial(_continued, effort))(restriction, *opened)


def _by_few_paths(restriction: Restriction, *given: Any) -> tuple[Evaluator, Outcome, Array]:
    """As `first_outcome`. A coarse table and a few paths settle most instances, and the others go on."""
    evaluator, first, goes_on = first_outcome(*given)
    found = by_paths(evaluator, restriction, 0.0, _FEW_PATHS, first)
    is_settled = goes_on & evaluator.mixture.bounds_plans & ~is_far(found, 0.0)
    return evaluator, either(is_settled, found, first), goes_on & ~is_settled


def _continued(
    effort: Effort, restriction: Restriction | None, evaluator: Evaluator, first: Outcome, goes_on: Array
) -> Outcome:
    if restriction is not None and restriction.branches:
        tools = _GlobalSearch(effort, evaluator, restriction)
        route = tools.with_table if suits_paths(restriction) else tools.with_tree
        return when(goes_on, lambda: route(first), first)
    return when(goes_on, lambda: _local_search(effort, evaluator, restriction, first), first)


@compiled
def _polished(
    evaluator: Evaluator,
    restriction: Restriction,
    outcome: Outcome,
    table: ModeTable,
    found: Candidate,
    moves: int,
) -> Outcome:
    return outcome.with_candidate(polish(evaluator, table, restriction, found, moves)).with_candidates(found)


def _local_search(
    effort: Effort, evaluator: Evaluator, restriction: Restriction | None, outcome: Outcome
) -> Outcome:
    table, found = candidates(evaluator, effort.width)
    if restriction is None:
        return accept(outcome, found)
    outcome = _polished(evaluator, restriction, outcome, table, found, effort.nodes)
    return settled(evaluator, restriction, outcome) if restriction.needs_settling else outcome


def _length(evaluator: Evaluator, effort: Effort) -> float:
    """The binary decisions in the sequence of modes, for each node of effort.

    Nodes beyond the default do not count, so that asking for more takes no tool away.
    """
    decisions = len(evaluator.mixture.weights) * np.log2(evaluator.mixture.modes.counts).sum()
    return decisions / min(effort.nodes, NODES)


@quickly_compiled
def _is_unproved(can_be_proved: Array, outcome: Outcome, gap: float) -> Array:
    return can_be_proved & ~outcome.is_within(gap) & ~outcome.timed_out


def _suits_beams(stage: Stage) -> bool:
    """The beam searches choose discrete controls well, unless they must hit a target."""
    return not (
        is_continuous(stage) or hard(stage.model.terminal_constraints + stage.model.boundary_constraints)
    )


class _Tool(enum.Enum):
    """What finds plans beside the tree. Each takes long to compile, so a problem gets one."""

    ROUNDINGS = enum.auto()
    BEAMS = enum.auto()
    DIVES = enum.auto()
    PATHS = enum.auto()


class _GlobalSearch(NamedTuple):
    """Of a problem that can be branched on. Each tool takes an outcome, and returns a better one."""

    effort: Effort
    evaluator: Evaluator
    restriction: Restriction

    def with_table(self, first: Outcome) -> Outcome:
        effort, evaluator, restriction = self

        def by_dive(outcome: Outcome) -> Outcome:
            return self.by_dives(*encode(evaluator, restriction.stage), 0, outcome)

        def by_heuristics(outcome: Outcome) -> Outcome:
            if evaluator.tolerance is not None:
                return accept(outcome, candidates(evaluator, effort.width)[1])
            # One dive gives the table a cost to beat.
            return by_dive(outcome) if is_long else accept(outcome, candidates(evaluator, None)[1])

        def by_tree(outcome: Outcome) -> Outcome:
            program, reference = encode(evaluator, restriction.stage)
            return self.proved(self.with_cuts(program), reference, None, outcome)

        is_long = _length(evaluator, effort) > 1 / 2
        paths = effort.nodes * min(_PATHS_PER_NODE, max(_PATH_STEPS_PER_NODE // restriction.stage.steps, 1))
        by_table = functools.partial(by_paths, evaluator, restriction, OPTIMAL, paths)
        # Over a short horizon the table mostly proves its plan, and nothing else need compile or run.
        first_tool, second_tool = (by_heuristics, by_table) if is_long else (by_table, by_heuristics)
        outcome = first_tool(first)
        is_open = is_far(outcome, SCHEDULE.far if is_long else OPTIMAL)
        outcome = when(is_open, functools.partial(second_tool, outcome), outcome)
        if not is_long and len(restriction.stage.x0) > 1 and evaluator.tolerance is None:
            # Over two states the table is coarse, and its paths can all miss a narrow target.
            outcome = when(is_far(outcome, _ANY_GAP), functools.partial(by_dive, outcome), outcome)

        provers = [by_tree] if effort.proof_nodes else []
        if effort.proof_nodes >= _PROOF_PATHS:
            provers.insert(0, functools.partial(by_paths, evaluator, restriction, effort.gap, _PROOF_PATHS))
        for prove in provers:
            outcome = when(self.is_unproved(outcome), functools.partial(prove, outcome), outcome)
        return outcome

    def with_tree(self, first: Outcome) -> Outcome:
        effort, evaluator, restriction = self
        program, reference = encode(evaluator, restriction.stage)
        share = schedule.affordable_share(program)
        tool, nodes = self.first_tool(program, is_dear=share < 1), effort.nodes
        if tool in (_Tool.DIVES, _Tool.PATHS):
            nodes = max(int(share * nodes), 1)
        by_tree = functools.partial(self.by_tree, program, reference, tool, nodes)

        if tool is _Tool.PATHS:
            paths = effort.nodes * max(_UNBOUNDED_PATH_STEPS_PER_NODE // restriction.stage.steps, 1)
            outcome = accept(first, candidates(evaluator, None)[1])
            outcome, gap = by_paths(evaluator, restriction, OPTIMAL, paths, outcome), _ANY_GAP
        elif tool is _Tool.DIVES and (share < 1 or not program.is_continuous):
            outcome = self.by_dives(program, reference, effort.nodes, first)
            gap = _ANY_GAP if share < 1 else SCHEDULE.far
            by_tree = functools.partial(self.by_tree, program, reference, _Tool.ROUNDINGS, nodes)
        elif program.is_continuous:
            # The tree's first run often proves its plan, and then the tool need not compile.
            return by_tree(first)
        else:
            outcome, gap = accept(first, candidates(evaluator, self.width_of(tool))[1]), SCHEDULE.far
        gap = min(effort.gap, SCHEDULE.far) if effort.proof_nodes else gap
        return when(is_far(outcome, gap), functools.partial(by_tree, outcome), outcome)

    def first_tool(self, program: ModeProgram, is_dear: bool) -> _Tool:
        effort, evaluator, restriction = self
        stage, modes, limits = restriction.stage, evaluator.mixture.modes, evaluator.limits
        length = _length(evaluator, effort)
        if length > 1 / 2 and evaluator.tolerance is None and suits_unbounded_paths(restriction, modes):
            return _Tool.PATHS
        # A node's relaxation knows nothing of a tolerance, of counted switches, or of another stop.
        if evaluator.tolerance is not None or limits.limits_switches or stage.model.stop == "best":
            return _Tool.BEAMS

        # A dive rounds a simplex well if that moves few states. The weights of kinks' choices tell it little.
        has_small_devices = most_states_moved(program.relaxation) <= 2
        is_beams_best = (
            _suits_beams(stage) and not has_small_devices and stage.steps * modes.groups <= _BEAM_STEPS
        )
        if program.is_quadratic and not is_beams_best and (is_dear or (length > 1 and not modes.choices)):
            return _Tool.DIVES
        # Where the beam searches are at their best, it takes four nodes for each decision to do as well.
        is_long = length > (1 / 4 if _suits_beams(stage) else 1)
        return _Tool.BEAMS if is_long or limits.limits_starts else _Tool.ROUNDINGS

    def width_of(self, tool: _Tool) -> int | None:
        return self.effort.width if tool is _Tool.BEAMS else None

    @contextlib.contextmanager
    def oracle(self, program: ModeProgram, reference: Point, is_proof: bool = False) -> Iterator[Oracle]:
        with watching(self.effort.shows_progress, self.effort.deadline, is_proof) as watch:
            yield Oracle(node_solver(self.restriction, program, reference), self.evaluator.evaluate, watch)

    def with_cuts(self, program: ModeProgram) -> ModeProgram:
        return program if program.limits.dwells is None else _with_cuts(program, self.restriction.holds[1:])

    def is_unproved(self, outcome: Outcome) -> Array:
        return _is_unproved(self.evaluator.mixture.bounds_plans, outcome, self.effort.gap)

    def by_dives(self, program: ModeProgram, reference: Point, nodes: int, outcome: Outcome) -> Outcome:
        # Under limits sum-up is a beam search, which takes longer than the dives and does worse.
        if not program.limits.restrictive:
            outcome = accept(outcome, candidates(self.evaluator, None)[1])
        with self.oracle(program, reference) as oracle:
            return diving.search(program, oracle, outcome, nodes)

    def by_tree(
        self, program: ModeProgram, reference: Point, tool: _Tool, nodes: int, outcome: Outcome
    ) -> Outcome:
        """The runs of a search, and then the proof. With continuous controls the `tool` follows one."""
        tightened, width = self.with_cuts(program), self.width_of(tool)

        def by_tool(outcome: Outcome, is_far: Array) -> tuple[Outcome, Candidate]:
            if tool is _Tool.DIVES:
                by_dives = functools.partial(self.by_dives, program, reference, nodes, outcome)
                outcome = when(is_far, by_dives, outcome)
            return outcome, candidates(self.evaluator, width, is_far)[1]

        count, is_brief = candidate_count(width), width is not None and _suits_beams(self.restriction.stage)
        heuristics = schedule.Heuristics(by_tool, count) if program.is_continuous else None
        # The cuts can make a node a hundred times dearer than a dive's.
        afforded = schedule.affordable_share(tightened) if tool is _Tool.DIVES else 1.0
        runs = schedule.runs_for(program, nodes, 0 if width is None else count, is_brief, afforded)
        with self.oracle(tightened, reference) as oracle:
            places = SCHEDULE.places_per_node * nodes
            main = schedule.search(tightened, oracle, outcome, runs, heuristics, places, self.effort.gap)
        if not self.effort.proof_nodes:
            return main.outcome
        prove = functools.partial(self.proved, tightened, reference, main, main.outcome)
        return when(self.is_unproved(main.outcome), prove, main.outcome)

    def proved(self, program: ModeProgram, reference: Point, main: Tree | None, outcome: Outcome) -> Outcome:
        with self.oracle(program, reference, is_proof=True) as oracle:
            return schedule.prove(program, oracle, outcome, main, self.effort.gap, self.effort.proof_nodes)


_with_cuts = quickly_compiled(with_cuts, static=["holds"])
