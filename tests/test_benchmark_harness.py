"""The benchmarks' bookkeeping: what is loaded when, and that a failed run never counts as a time."""

import os
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest

if sys.platform != "linux":
    pytest.skip("The benchmarks need Linux.", allow_module_level=True)

from harness.page import speed
from harness.processes import measure
from peers.integer import Answer
from sections import mixed_integer, published
from sections.mixed_integer import Found
from sections.published import Outcome


def _in_worker(name: str):
    """Runs one of the functions below in a measuring process, which does not have the tests on its path."""
    return measure(eval, f"__import__('runpy').run_path({__file__!r})[{name!r}]()")


def _threads_started_by_blas() -> int:
    from harness.processes import all_cores

    before = len(os.listdir("/proc/self/task"))
    with all_cores():
        import scipy.linalg

        scipy.linalg.cholesky(np.eye(300))
    return len(os.listdir("/proc/self/task")) - before


def _peer_that_is_lost_from_one_start() -> list[list[tuple]]:
    def outcomes(fault) -> list[tuple]:
        def solve(guessed: bool):
            return SimpleNamespace(value=1.0, steps=3) if guessed else fault()

        peer = SimpleNamespace(start=lambda guessed: guessed, solve=solve)
        sys.modules["peers.shooting"] = SimpleNamespace(Shooting=lambda *_, **__: peer)
        return [published.cells(one)[:2] for one in published.by_peer("fatrop", "shuttle")]

    published._PEER_LIMIT = 3
    return [outcomes(lambda: time.sleep(600)), outcomes(lambda: os._exit(1))]


def test_a_blas_that_loads_while_compiling_starts_no_threads():
    assert _in_worker("_threads_started_by_blas") == 0


def test_a_hang_or_a_crash_from_one_start_leaves_the_other():
    assert _in_worker("_peer_that_is_lost_from_one_start") == [[("1", 3), ("**no answer**", "")]] * 2


def test_a_solve_that_misses_the_accuracy_has_no_time():
    assert speed(2.0, 1.0, np.array([1e-7])) == ("2 s", "2×")
    for error in (1e-3, np.inf):
        assert speed(2.0, 1.0, np.array([1e-7, error])) == ("not solved", "")


def test_a_failed_nonlinear_solve_has_no_time():
    solved, failed = Outcome(1.0, 5, 1.0, 1.0, 0), Outcome(np.nan, 1000, 1.0, 99.0, 0)
    assert published.cells(failed) == ("**failed**", 1000, "")
    summary = published.summary([(solved, solved, solved), (solved, failed, failed)])
    assert summary.count("takes 1× as long") == 2


@pytest.mark.parametrize(
    ("default", "exact", "peer", "cells", "ahead"),
    [
        (1.0, True, True, ["1 s", "2×", "1 s", "4 s", "4×"], (1, 1)),
        (1.0, False, True, ["1 s", "2×", "1 of 2", "4 s", ""], (1, 0)),
        (1.0, True, False, ["1 s", "2×", "1 s", "1 of 2", ""], (1, 1)),
        (1.5, True, True, ["1 s", "", "1 s", "4 s", "4×"], (0, 1)),
        (np.inf, True, True, ["1 of 2", "", "1 s", "4 s", "4×"], (0, 1)),
    ],
)
def test_a_search_that_gave_up_has_no_time(default, exact, peer, cells, ahead):
    good, answer = Found(1.0, 1.0, True, 1.0), Answer(1.0, 1.0, 4.0, [(2.0, 1.0)])
    found = mixed_integer._compared(
        (1.0, [good, good._replace(cost=default, proved=False)]),
        (1.0, [good, good._replace(proved=exact)]),
        [answer, answer._replace(proved=peer)],
    )
    row = mixed_integer._speeds("thruster", found)
    assert [str(row[column]) for column in (2, 5, 6, 7, 8)] == cells
    expected = "ahead on {} in coming within 1%, and on {} in proving".format(*ahead)
    assert expected in mixed_integer._summary({"thruster": found})
