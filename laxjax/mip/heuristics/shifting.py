"""Local search on the switching times, by simulating every move."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend.arrays import either
from ...backend.staging import long_loop
from ..incumbent import Candidate, Evaluate, Proposal, best_of

# Each round moves switches within one window of consecutive ones.
_WINDOW, _ROUNDS = 8, 40
_STRIDE = _WINDOW - 2
# A shift this long removes the run that it crosses.
_WHOLE_RUN = 1 << 20

#: A control for each step and mode.
Controls = Float[Array, "K C m"]


@functools.cache
def _moves() -> np.ndarray:
    """Shifts of one switch, of any two, and of three or four in a row."""
    unit = np.eye(_WINDOW, dtype=np.int32)
    moves = [sign * length * row for row in unit for length in (1, 2, 5, _WHOLE_RUN) for sign in (-1, 1)]
    chosen = [list(pair) for pair in itertools.combinations(range(_WINDOW), 2)]
    chosen += [list(range(start, start + size)) for size in (3, 4) for start in range(_WINDOW - size + 1)]
    moves += [signs @ unit[rows] for rows in chosen for signs in itertools.product((-1, 1), repeat=len(rows))]
    return np.array(moves, np.int32)


def with_modes(candidate: Candidate, table: Controls, owners: np.ndarray, sequence: Array) -> Proposal:
    """The candidate's controls, replaced from the `table` where `sequence` differs.

    `owners` has the simplex of each component.
    """
    changed = (sequence != candidate.sequence)[:, owners]
    offered = jnp.take_along_axis(table, sequence[:, None, owners], 1)[:, 0]
    return Proposal(jnp.where(changed, offered, candidate.controls), sequence, candidate.states[0])


def _shifted(sequence: Array, starts: Array, first: Array, shifts: Array) -> Array:
    """Run `i` begins at `starts[i]`; the runs from `first` on begin `shifts` later."""
    steps, runs = len(sequence), first + jnp.arange(_WINDOW)
    begin, before, after = (starts.at[runs + i].get(mode="fill", fill_value=steps) for i in (0, -1, 1))
    moved = jnp.where(begin < steps, jnp.clip(begin + shifts, before, after), steps)
    k, source = jnp.arange(steps)[:, None], jnp.arange(steps)
    earlier, later = (k >= moved[None]) & (k < begin[None]), (k >= begin[None]) & (k < moved[None])
    source = jnp.where(earlier.any(1), begin[earlier.argmax(1)], source)
    return sequence[jnp.where(later.any(1), before[later.argmax(1)], source)]


def _swapped(sequence: Array, switches: Array) -> Array:
    """Exchanges a step beside each switch with one across it, which is a finer move than any shift."""
    k = jnp.arange(len(sequence))

    def swap(a: Array, b: Array) -> Array:
        a, b = jnp.clip(a, 0, len(k) - 1), jnp.clip(b, 0, len(k) - 1)
        return sequence[jnp.where(k == a, b, jnp.where(k == b, a, k))]

    before = switches[:, None] - np.array([[1, 1, 1, 2, 4]])
    after = switches[:, None] + np.array([[0, 1, 3, 0, 0]])
    return jax.vmap(swap)(before.reshape(-1), after.reshape(-1))


class _State(NamedTuple):
    best: Candidate
    rounds: Array
    #: The rounds since the last gain.
    idle: Array
    is_running: Array


def can_shift_all(sequence: Array) -> Array:
    """Whether the rounds reach every switch."""
    return (jnp.diff(sequence, axis=0) != 0).any(1).sum() <= _ROUNDS * _STRIDE


def shift_switches(
    evaluate: Evaluate, table: Controls, owners: np.ndarray, start: Candidate, wanted: Array
) -> Candidate:
    steps = len(start.sequence)

    def search(state: _State) -> _State:
        best = state.best
        begins = jnp.append(True, (jnp.diff(best.sequence, axis=0) != 0).any(1))
        starts = jnp.sort(jnp.where(begins, jnp.arange(steps), steps))
        windows = 1 + jnp.maximum(begins.sum() - 2 - _WINDOW + _STRIDE, 0) // _STRIDE
        first = 1 + state.rounds % windows * _STRIDE

        shifted = jax.vmap(lambda shifts: _shifted(best.sequence, starts, first, shifts))(_moves())
        swapped = _swapped(best.sequence, starts[first + jnp.arange(_WINDOW)])
        propose = jax.vmap(functools.partial(with_modes, best, table, owners))
        found = best_of(evaluate(propose(jnp.concatenate([shifted, swapped]))))
        gained = found.beats(best) & (found.sequence != best.sequence).any()
        idle, rounds = jnp.where(gained, 0, state.idle + 1), state.rounds + 1
        return _State(either(gained, found, best), rounds, idle, (idle < windows) & (rounds < _ROUNDS))

    zero = jnp.array(0)
    return long_loop(lambda state: state.is_running, search, _State(start, zero, zero, wanted)).best
