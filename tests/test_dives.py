"""Plans of problems that are too large for a tree, against enumeration and HiGHS."""

import itertools

import jax
import numpy as np
import pytest
from mixed import KINDS, large
from mixed.for_laxjax import dwell_of, params_of, problem_of
from mixed.large_for_laxjax import case_of
from peers import integer, schedules
from test_dwell import keeps

import laxjax as lj
from laxjax.mip import schedule
from laxjax.synthesis import searching


@pytest.fixture
def without_tree(monkeypatch):
    """Nodes count as dear, so the dives go first, and no tree follows them."""
    monkeypatch.setattr(schedule, "affordable_share", lambda program: 0.5)
    monkeypatch.setattr(searching._GlobalSearch, "by_tree", lambda self, *given: given[-1])


def rooms(houses, controls):
    """After each step, for controls with any leading axes."""
    room, path = np.full(controls.shape[-1], 21.0), []
    for outside, on in zip(houses.outside, np.moveaxis(controls, -2, 0), strict=True):
        room = room + (outside - room) / houses.time_constants + 1.6 * on
        path.append(room)
    return np.stack(path, -2)


def test_a_fleet_keeps_its_rooms_its_shared_limit_and_its_dwell_times():
    houses = large.houses(8, 96)._replace(most_running=5)
    problem, x0, params, limits = case_of(houses)
    plan = lj.plan(problem, x0, params, lj.Search(nodes=8, **limits))
    controls = np.asarray(plan.controls)
    assert plan.feasible and plan.nodes <= 48
    assert np.abs(rooms(houses, controls) - 21).max() <= 2 and controls.sum(1).max() == 5
    assert keeps(controls, np.arange(97.0), limits["dwell"], limits["previous"], np.inf)
    assert plan.cost == pytest.approx(houses.price @ controls.sum(1))


def test_houses_that_share_no_limit_each_come_near_their_own_optimum(without_tree):
    houses = large.houses(3, 12)._replace(most_running=3)
    problem, x0, params, limits = case_of(houses)
    dwell = [lj.Dwell(0, 0, at_least=2), lj.Dwell(0, 1, at_least=2, at_most=3, max_starts=3)]
    each = [lj.Dwell(i, d.mode, d.at_least, d.at_most, d.max_starts) for i in range(3) for d in dwell]
    plan = lj.plan(problem, x0, params, lj.Search(nodes=16, dwell=each, previous=limits["previous"]))

    sequences = np.array(list(itertools.product([0, 1], repeat=12)))[..., None]
    is_legal = np.array([keeps(own, np.arange(13.0), dwell, [0], np.inf) for own in sequences])
    is_legal &= (np.diff(sequences[..., 0], prepend=0) > 0).sum(1) <= 3
    is_warm = (np.abs(rooms(houses, np.tile(sequences, 3)) - 21) <= 2).all(1)
    costs = np.where(is_legal[:, None] & is_warm, (sequences[..., 0] @ houses.price)[:, None], np.inf)
    # The rounding merges paths whose states are near, which over twelve steps can cost an hour's shift.
    assert plan.feasible and 1 - 1e-9 <= plan.cost / costs.min(0).sum() <= 1.03


def test_the_default_is_within_a_hundredth_of_a_model_written_for_highs():
    numbers = large.square()
    problem, x0, params, limits = case_of(numbers)
    plan = lj.plan(problem, x0, params, lj.Search(**limits))
    optimum, is_proved = schedules.solve(numbers, time_limit=600)
    assert is_proved and plan.feasible and plan.lower_bound <= optimum * (1 + 1e-6)
    assert optimum * (1 - 2e-4) <= plan.cost <= 1.01 * optimum


def test_dives_under_jit_and_in_single_precision_find_as_good_a_plan():
    problem, x0, params, limits = case_of(large.houses(1, 200))
    method = lj.Search(nodes=4, **limits)
    eager = lj.plan(problem, x0, params, method)
    with jax.enable_x64(False):
        traced = jax.jit(lambda x0: lj.plan(problem, x0, params, method))(x0.astype(np.float32))
    assert eager.feasible and traced.feasible and eager.nodes > 0
    assert float(traced.cost) == pytest.approx(float(eager.cost), rel=0.01)


def test_a_dive_settles_continuous_controls_near_the_optimum(without_tree):
    kind = KINDS["commitment"]
    kind = kind._replace(plant=kind.plant._replace(steps=8))
    numbers = kind.numbers(2)
    problem = problem_of(kind.plant, numbers)
    plan = lj.plan(problem, numbers.x0, params_of(numbers), lj.Search(nodes=4, dwell=dwell_of(kind.plant)))
    assert plan.feasible and 1 - 2e-4 <= plan.cost / integer.solve(kind.plant, numbers).cost <= 1.01
