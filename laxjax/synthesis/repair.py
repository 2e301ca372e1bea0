"""Improves a plan by a sequence of short runs of branch and bound, each within a neighbourhood."""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..analysis.model import hard
from ..backend.staging import light, repeat, when
from .branching.tree import Budget, Space, Tree, explored, planted
from .candidates import CANDIDATES, candidates
from .judging import OPTIMAL, Findings, Trial
from .restriction import is_continuous

#: A plan is far from the bound beyond this relative gap.
FAR = 3e-3
# The first run closes nodes only at this gap, and goes on for this many before it settles for less.
_EXACT, _PATIENCE = 1e-7, 12
# So many windows overlap by half, and cover the horizon. None is shorter than the second.
_WINDOWS, _SHORTEST_WINDOW = 7, 4


class _Kind(enum.IntEnum):
    #: The whole problem: by dives, by a sweep in time, and by dives for as long as there is no plan.
    DIVES = 0
    SWEEP = 1
    LAST_RESORT = 2
    #: The modes of one candidate are fixed.
    CANDIDATE = 3
    #: The best plan's modes are fixed outside a window of steps.
    WINDOW = 4
    #: They are all fixed, so that its continuous controls end up optimal for them.
    SETTLE = 5


class _Run(NamedTuple):
    kind: _Kind
    #: Its budget, as a multiple of the method's `nodes`. With none, it solves one node.
    effort: float = 0
    #: The number of the candidate, or the first step of the window; and the step after the window.
    first: int = 0
    end: int = 0


def _runs(space: Space) -> list[np.ndarray]:
    """Each field of `_Run` as an array, with the runs in order."""
    stage = space.root.stage
    steps, continuous = stage.steps, is_continuous(stage)
    length = max(-(-2 * steps // (_WINDOWS + 1)), _SHORTEST_WINDOW)
    # From the end, where a miss of the terminal constraints is mended.
    firsts = range(steps - length, -length // 2, -(length // 2)) if steps > length else ()
    # The beam searches choose discrete controls well, unless they must hit a target.
    if not continuous and not hard(stage.model.terminal_constraints + stage.model.boundary_constraints):
        runs = [_Run(_Kind.WINDOW, 1 / 16, k, k + length) for k in firsts]
        runs += [_Run(_Kind.DIVES, 1 / 8), _Run(_Kind.LAST_RESORT, 16)]
    else:
        windows = [_Run(_Kind.WINDOW, 1 / 6, k, k + length) for k in firsts]
        runs = [
            _Run(_Kind.DIVES, 1 / 2),
            *(_Run(_Kind.CANDIDATE, 0, i) for i in range(CANDIDATES * continuous)),
        ]
        runs += [_Run(_Kind.SWEEP, 5), *windows, _Run(_Kind.DIVES, 2), _Run(_Kind.LAST_RESORT, 16)]
    return list(map(np.array, zip(*runs, *[_Run(_Kind.SETTLE)] * continuous, strict=True)))


class _State(NamedTuple):
    found: Findings
    sequences: Int[Array, "candidates K G"]
    run: Array
    #: Whether the candidates are due before this run, and the beam searches among them.
    proposes: Array
    searches: Array
    going: Array


@light
def _with_candidates(state: _State, trials: Trial) -> _State:
    return state._replace(found=state.found.with_trials(trials), sequences=trials.sequence)


@functools.partial(light, static=["nodes"])
def _planted(space: Space, state: _State, nodes: int) -> Tree:
    judge, best, count = space.judge, state.found.best, space.choices.members.shape[3]
    kind, effort, first, end = (jnp.asarray(column)[state.run] for column in _runs(space))
    sequence = jnp.where(kind == _Kind.CANDIDATE, state.sequences[first], best.sequence)
    steps = jnp.arange(len(sequence))[:, None, None]
    free = (kind <= _Kind.LAST_RESORT) | ((steps >= first) & (steps < end))
    allowed = free | (sequence[..., None] == np.arange(count)[None, None])

    repeated = (state.sequences == sequence[None]).all((1, 2)) & (jnp.arange(CANDIDATES) < first)
    wanted = ~judge.is_within(state.found, FAR) & ~((kind == _Kind.CANDIDATE) & repeated.any())
    wanted = jnp.where(
        kind == _Kind.LAST_RESORT, ~best.is_feasible, wanted | (state.run == 0) | (kind == _Kind.SETTLE)
    )
    budget = Budget(
        nodes=wanted * jnp.maximum(effort * nodes, 1),
        gap=jnp.where((state.run == 0) | (effort == 0), _EXACT, OPTIMAL),
        patience=jnp.where(kind == _Kind.LAST_RESORT, nodes, _PATIENCE),
        good_enough=jnp.where(kind == _Kind.LAST_RESORT, 1e9, FAR / 2),
        sweeps=kind == _Kind.SWEEP,
    )
    return planted(space, state.found, allowed, budget, lanes=1, places=8 * nodes)


@light
def _after(space: Space, state: _State, tree: Tree) -> _State:
    judge, kinds, run = space.judge, jnp.asarray(_runs(space)[0]), state.run + 1
    whole = kinds[state.run] <= _Kind.LAST_RESORT
    found = state.found.with_bound(jnp.where(whole, tree.bound, -jnp.inf))._replace(best=tree.best)
    far, optimal = ~judge.is_within(found, FAR), judge.is_within(found, OPTIMAL)
    # A plan within the gap skips to the last run, which needs no candidates.
    run = jnp.where(optimal, jnp.maximum(run, len(kinds) - 1), run)
    going = (run < len(kinds)) & ~judge.is_within(found, 2 * _EXACT)
    return _State(found, state.sequences, run, (run == 1) & ~optimal, far, going)


@light
def _first(found: Findings) -> _State:
    sequences, no = jnp.tile(found.best.sequence[None], (CANDIDATES, 1, 1)), jnp.array(False)
    return _State(found, sequences, jnp.int32(0), no, no, ~no)


def repaired(space: Space, found: Findings, nodes: int, width: int) -> Findings:
    """`nodes` is the unit of the runs' budgets. With continuous controls, the candidates follow the first."""

    def run(state: _State) -> _State:
        def proposed() -> _State:
            return _with_candidates(before, candidates(space.judge, width, before.searches)[1])

        before = state
        if is_continuous(space.root.stage):
            state = when(before.proposes, proposed, before)
        return _after(space, state, explored(space, _planted(space, state, nodes)))

    return repeat(lambda state: state.going, run, _first(found)).found
