"""Spends a search's nodes: on one main tree, and between its runs on neighbourhoods of the incumbent."""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..backend.arrays import Numbers, either, stacked
from ..backend.staging import quickly_compiled, repeat, when
from . import tree as trees
from .incumbent import Candidate, Outcome
from .program import ModeProgram
from .settings import BRIEF, OPTIMAL, SCHEDULE, THOROUGH
from .tree import Budget, Oracle, Tree


class Kind(enum.IntEnum):
    #: The main tree: as it begins, and later for as long as there is no feasible plan.
    FIRST = 0
    LAST_RESORT = 1
    #: The whole problem again, in order of time.
    SWEEP = 2
    #: The modes of one of the heuristics' candidates are fixed.
    CANDIDATE = 3
    #: The incumbent's modes are fixed outside a window of steps.
    WINDOW = 4
    #: They are all fixed, so that its continuous controls end up optimal for them.
    SETTLE = 5


class Run(NamedTuple):
    kind: Numbers
    nodes: Numbers = 1
    #: The number of the candidate, or the first step of the window; and the step after the window.
    first: Numbers = 0
    end: Numbers = 0


class Heuristics(NamedTuple):
    """They follow the first run, unless that proves its plan optimal."""

    #: Given the outcome and whether it is far from the bound, improves it and returns so many `candidates`.
    call: Callable[[Outcome, Array], tuple[Outcome, Candidate]]
    candidates: int


def affordable_share(program: ModeProgram) -> float:
    """Of a search's usual nodes."""
    return min(SCHEDULE.dearest_node / program.node_work, 1)


def runs_for(program: ModeProgram, nodes: int, candidates: int, is_brief: bool, afforded: float) -> Run:
    """In order, along a leading axis. `nodes` is the unit of effort.

    Only the `afforded` share of it is spent, unless there is no feasible plan.
    """
    steps, effort = len(program.choices.members), BRIEF if is_brief else THOROUGH

    def share(fraction: float) -> int:
        return max(int(fraction * afforded * nodes), 1)

    runs = [Run(Kind.FIRST, share(effort.first))]
    if program.is_continuous:
        runs += [Run(Kind.CANDIDATE, first=index) for index in range(candidates)]
    if effort.sweep:
        runs.append(Run(Kind.SWEEP, share(effort.sweep)))
    length = max(-(-2 * steps // (SCHEDULE.windows + 1)), SCHEDULE.shortest_window)
    # From the end, where a miss of the terminal constraints is mended.
    firsts = range(steps - length, -length // 2, -(length // 2)) if steps > length else ()
    runs += [Run(Kind.WINDOW, share(effort.window), k, k + length) for k in firsts]
    runs.append(Run(Kind.LAST_RESORT, max(SCHEDULE.last_resort * nodes, 1)))
    if program.is_continuous:
        runs.append(Run(Kind.SETTLE))
    return stacked(runs)


class _State(NamedTuple):
    #: It holds the outcome and the pseudo-costs of all the runs.
    main: Tree
    #: Of the heuristics' candidates.
    sequences: Int[Array, "candidates K G"]
    #: The run that is next, and whether there is one.
    run: Array
    is_running: Array
    #: Whether the heuristics are due, and whether the incumbent is far from the bound.
    calls_heuristics: Array
    is_far: Array


def _waiting_for_run(runs: Run, main: Tree, sequences: Array, done: Array) -> _State:
    """The state in which the next run after number `done` is the first that is still of use."""
    outcome, kind = main.outcome, runs.kind
    is_far = ~outcome.is_within(SCHEDULE.far)
    repeats = jnp.tril((sequences[:, None] == sequences[None]).all((2, 3)), -1).any(1)
    useful = jnp.select(
        [(kind == Kind.FIRST) | (kind == Kind.SETTLE), kind == Kind.LAST_RESORT, kind == Kind.CANDIDATE],
        [
            jnp.broadcast_to(~outcome.is_within(2 * SCHEDULE.first_gap), kind.shape),
            jnp.broadcast_to(is_far & ~outcome.incumbent.is_feasible, kind.shape),
            is_far & ~repeats[runs.first % len(repeats)],
        ],
        is_far,
    )
    useful &= (jnp.arange(len(kind)) > done) & (~outcome.timed_out | (kind == Kind.SETTLE))
    no = jnp.array(False)
    return _State(main, sequences, useful.argmax().astype(jnp.int32), useful.any(), no, is_far)


@functools.partial(quickly_compiled, static=["places", "candidates"])
def _init(program: ModeProgram, runs: Run, outcome: Outcome, places: int, candidates: int) -> _State:
    main = trees.init(program, outcome, jnp.array(True), places)
    sequences = jnp.tile(outcome.incumbent.sequence[None], (max(candidates, 1), 1, 1))
    return _waiting_for_run(runs, main, sequences, jnp.int32(-1))


@quickly_compiled
def _tree_of_run(program: ModeProgram, runs: Run, state: _State, gap: Array | float) -> Tree:
    kind, nodes, first, end = jax.tree.map(lambda a: a[state.run], runs)
    main = state.main
    sequence = jnp.where(kind == Kind.CANDIDATE, state.sequences[first], main.outcome.incumbent.sequence)
    steps = jnp.arange(len(sequence))[:, None, None]
    is_free = (kind == Kind.SWEEP) | ((steps >= first) & (steps < end))
    allowed = is_free | (sequence[..., None] == np.arange(main.lanes.allowed.shape[3])[None, None])
    neighbourhood = trees.init(program, main.outcome, allowed, len(main.queue.bound))

    is_last_resort = kind == Kind.LAST_RESORT
    budget = Budget(
        nodes,
        gap=jnp.minimum(gap, jnp.where((kind == Kind.FIRST) | (nodes == 1), SCHEDULE.first_gap, OPTIMAL)),
        patience=jnp.where(is_last_resort, nodes // SCHEDULE.last_resort, SCHEDULE.patience),
        good_enough=jnp.where(is_last_resort, 1e9, SCHEDULE.far / 2),
        sweeps=kind == Kind.SWEEP,
    )
    tree = either(kind <= Kind.LAST_RESORT, main, neighbourhood._replace(pseudo_costs=main.pseudo_costs))
    return trees.with_budget(tree, budget)


@quickly_compiled
def _after_run(runs: Run, state: _State, tree: Tree) -> _State:
    kind = runs.kind[state.run]
    outcome = tree.outcome.with_bound(jnp.where(kind <= Kind.SWEEP, tree.bound, -jnp.inf))
    main = either(kind <= Kind.LAST_RESORT, tree, state.main)
    main = main._replace(outcome=outcome, pseudo_costs=tree.pseudo_costs)
    state = _waiting_for_run(runs, main, state.sequences, state.run)
    # With no plan, the heuristics still find one that misses little.
    is_optimal = outcome.is_within(OPTIMAL) & outcome.incumbent.is_admissible
    is_far = state.is_far | ~outcome.incumbent.is_admissible
    return state._replace(calls_heuristics=(kind == Kind.FIRST) & ~is_optimal, is_far=is_far)


@quickly_compiled
def _after_heuristics(runs: Run, state: _State, outcome: Outcome, candidates: Candidate) -> _State:
    main = state.main._replace(outcome=outcome.with_candidates(candidates))
    return _waiting_for_run(runs, main, candidates.sequence, jnp.int32(0))


def search(
    program: ModeProgram,
    oracle: Oracle,
    outcome: Outcome,
    runs: Run,
    heuristics: Heuristics | None,
    places: int,
    gap: float,
) -> Tree:
    """The main tree after the `runs`. It closes no node that a proof to the relative `gap` would need."""

    def step(state: _State) -> _State:
        after = _after_run(runs, state, trees.solve(program, oracle, _tree_of_run(program, runs, state, gap)))
        if heuristics is None:
            return after
        return when(
            after.calls_heuristics,
            lambda: _after_heuristics(runs, after, *heuristics.call(after.main.outcome, after.is_far)),
            after,
        )

    first = _init(program, runs, outcome, places, 0 if heuristics is None else heuristics.candidates)
    return repeat(lambda state: state.is_running, step, first).main


def settle(program: ModeProgram, oracle: Oracle, outcome: Outcome) -> Outcome:
    """With the continuous controls that are best for the incumbent's modes."""
    return search(program, oracle, outcome, stacked([Run(Kind.SETTLE)]), None, places=1, gap=OPTIMAL).outcome


@functools.partial(quickly_compiled, static=["nodes"])
def _tree_of_proof(program: ModeProgram, outcome: Outcome, main: Tree | None, gap: float, nodes: int) -> Tree:
    tree = trees.init(program, outcome, jnp.array(True), 1 if main is None else len(main.queue.bound))
    if main is not None:
        # A tree that has given up a node which the proof needs can only begin again.
        is_whole = main.closed >= outcome.cutoff(gap)
        tree = either(is_whole, main, tree._replace(pseudo_costs=main.pseudo_costs))
    tree = trees.widened(tree, SCHEDULE.proof_lanes, min(SCHEDULE.proof_places, 2 * nodes))
    return trees.with_budget(tree, Budget(nodes, gap))


@quickly_compiled
def _proved(tree: Tree) -> Outcome:
    return tree.outcome.with_bound(tree.bound)


def prove(
    program: ModeProgram, oracle: Oracle, outcome: Outcome, main: Tree | None, gap: float, nodes: int
) -> Outcome:
    """Goes on with the `main` tree of a search, many nodes at a time."""
    return _proved(trees.solve(program, oracle, _tree_of_proof(program, outcome, main, gap, nodes)))
