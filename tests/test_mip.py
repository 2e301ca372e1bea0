"""The parts of the search that see only arrays."""

import io
import itertools
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mixed import KINDS
from mixed.for_laxjax import params_of, problem_of
from peers import integer
from test_dwell import keeps

import laxjax as lj
from laxjax.mip import schedule
from laxjax.synthesis import progress
from laxjax.synthesis.modes import Modes


def test_the_automaton_reads_a_step_alike_at_once_and_a_simplex_at_a_time():
    rng = np.random.default_rng(1)
    modes = Modes.by_factor(lj.Product(lj.Finite([0, 1]), lj.Finite([0, 1])))
    sequences = np.array(list(itertools.product(range(2), repeat=8)), np.int32).reshape(-1, 4, 2)

    def in_turn(limits, sequence):
        history, allowed = limits.first, True
        for k, g in np.ndindex(sequence.shape):
            history, kept = limits.decide(history, jnp.int32(k), g, sequence[k, g])
            allowed &= kept
        return allowed, history.switches

    @jax.jit
    def read(limits, times):
        limits = limits.automaton(modes, times)
        at_once = jax.vmap(lambda own: (limits.hold(own)[-1], limits.count_switches(own)))(sequences)
        return at_once, jax.vmap(lambda own: in_turn(limits, own))(sequences)

    for _ in range(8):
        times, least = np.append(0, rng.uniform(0.7, 1.3, 4).cumsum()), rng.uniform(0, 2, 3)
        dwell = [lj.Dwell(0, 1, least[0], least[0] + 1.5), lj.Dwell(1, 0, least[1])]
        previous, elapsed, most = rng.integers(2, size=2), rng.uniform(0, 1.5), rng.integers(1, 4)
        before = np.broadcast_to(previous, (len(sequences), 1, 2))
        changed = (np.diff(sequences, axis=1, prepend=before) != 0).any(2)
        expected = [
            keeps(sequence, times, dwell, previous, elapsed)
            and own.sum() <= most
            and (np.diff(np.append(-elapsed, times[:-1][own])) >= least[2]).all()
            for sequence, own in zip(sequences, changed, strict=True)
        ]
        for allowed, switches in read(
            lj.Search(least[2], most, previous, elapsed=elapsed, dwell=dwell).limits, times
        ):
            assert allowed.tolist() == expected and (switches == changed.sum(1)).all()


@pytest.fixture(scope="module")
def lots():
    kind = KINDS["lots"]
    kind = kind._replace(plant=kind.plant._replace(steps=6))
    numbers = kind.numbers(1)
    problem = problem_of(kind.plant, numbers)
    return problem, lj.solve(problem, numbers.x0, params_of(numbers)), integer.solve(kind.plant, numbers).cost


@pytest.mark.slow
@pytest.mark.parametrize("gap", [0.05, 1e-4, 1e-7])
def test_a_proof_that_resumes_the_search_holds_at_any_gap(lots, gap):
    problem, solution, optimum = lots
    plan = lj.synthesize(problem, solution, lj.Exact(gap))
    assert plan.optimal and plan.lower_bound <= optimum * (1 + 1e-6)
    assert plan.cost * (1 - gap - 1e-9) <= plan.lower_bound


@pytest.mark.slow
def test_a_long_search_shows_its_progress_only_to_someone_who_watches(lots, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET", 0)
    for is_terminal in (True, False):
        stream = type("Stream", (io.StringIO,), {"isatty": lambda _, own=is_terminal: own})()
        monkeypatch.setattr(sys, "stderr", stream)
        lj.synthesize(*lots[:2])
        assert ("Search" in stream.getvalue() and "nodes" in stream.getvalue()) == is_terminal


def test_dear_nodes_shorten_every_run_but_the_last_resort():
    program = types.SimpleNamespace(choices=types.SimpleNamespace(members=np.ones(24)), is_continuous=False)
    whole, quarter = (schedule.runs_for(program, 192, 0, False, afforded) for afforded in (1, 0.25))
    is_last_resort = whole.kind == schedule.Kind.LAST_RESORT
    np.testing.assert_array_equal(quarter.nodes, np.where(is_last_resort, whole.nodes, whole.nodes // 4))
