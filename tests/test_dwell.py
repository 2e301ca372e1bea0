"""Dwell times of single devices, against enumeration; and the bound that a plan reports."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import base

import laxjax as lj

STEPS = 6
PUSHES = np.array([1.0, -0.6])
SEQUENCES = np.array(list(itertools.product([0, 1], repeat=2 * STEPS))).reshape(-1, STEPS, 2)


def two_devices(times):
    return lj.Problem(
        dynamics=lambda t, x, u, p: PUSHES @ u - 0.2,
        controls=lj.Product(lj.Finite([0, 1]), lj.Union(lj.Finite([0]), lj.Finite([1]))),
        running_cost=lambda t, x, u, p: x[0] ** 2 + 0.01 * u.sum(),
        times=times,
    )


def keeps(controls, times, dwell, previous, elapsed):
    for item in dwell:
        on = np.concatenate(
            [[False, previous[item.factor] == item.mode], controls[:, item.factor] == item.mode, [False]]
        )
        edges = np.append(times[0] - elapsed, times)[np.flatnonzero(np.diff(on))]
        for start, end in edges.reshape(-1, 2):
            too_short = end - start < item.at_least - 1e-9 and end < times[-1]
            if too_short or (end - start > item.at_most + 1e-9 and end > times[0]):
                return False
    return True


@pytest.mark.parametrize("seed", range(6))
def test_plans_keep_each_dwell_time_and_the_default_is_the_best(seed):
    rng = np.random.default_rng(seed)
    times, x0 = np.append(0, np.cumsum(rng.uniform(0.7, 1.3, STEPS))), rng.uniform(-1, 1)
    least, previous, elapsed = rng.uniform(0.5, 2.5, 3), rng.integers(2, size=2), rng.uniform(0, 1.5)
    dwell = [
        lj.Dwell(0, 1, least[0], least[0] + 1.5),
        lj.Dwell(0, 0, least[1]),
        lj.Dwell(1, 0, at_most=1 + least[2]),
    ]
    problem = two_devices(times)
    solution = lj.solve(problem, x0)
    best, rounded = (
        lj.synthesize(problem, solution, kind(previous=previous, elapsed=elapsed, dwell=dwell))
        for kind in (lj.Search, lj.SumUp)
    )
    for plan in (best, rounded):
        assert plan.ok and keeps(np.asarray(plan.controls), times, dwell, previous, elapsed)
    allowed = SEQUENCES[[keeps(controls, times, dwell, previous, elapsed) for controls in SEQUENCES]]
    moves = (allowed @ PUSHES - 0.2) * np.diff(times)
    costs = ((x0 + np.cumsum(moves, 1) - moves) ** 2 + 0.01 * allowed.sum(2)) @ np.diff(times)
    np.testing.assert_allclose(best.cost, costs.min(), rtol=1e-7)
    assert best.lower_bound <= costs.min()


def test_devices_with_dwell_times_are_rounded_as_if_each_were_alone():
    def rounded(shares):
        count = shares.shape[1]
        problem = lj.Problem(
            dynamics=lambda t, x, u, p: u - p,
            controls=lj.Product(*[lj.Finite([0, 1])] * count),
            constraints=lj.Constraint(lambda t, x, p: x, lj.Box(0, 0)),
            times=np.arange(len(shares) + 1),
        )
        dwell = [lj.Dwell(i, mode, at_least=3 - mode) for i in range(count) for mode in (0, 1)]
        return lj.plan(problem, np.zeros(count), lj.PerStep(shares), lj.SumUp(dwell=dwell, width=4)).controls

    shares = np.random.default_rng(0).uniform(0.1, 0.9, (20, 6))
    np.testing.assert_array_equal(rounded(shares), np.hstack([rounded(own[:, None]) for own in shares.T]))


def test_dwell_times_hold_across_the_steps_of_a_controller():
    dwell = [lj.Dwell(0, 1, at_least=2), lj.Dwell(1, 0, at_most=3), lj.Dwell(1, 1, at_least=3)]
    controller = lj.Controller(two_devices(np.arange(3)), lj.SumUp(previous=[0, 0], elapsed=1, dwell=dwell))
    loop = controller.rollout(0.0, 24)
    assert loop.ok.all() and loop.switches > 6
    assert keeps(np.asarray(loop.controls), np.asarray(loop.times), dwell, [0, 0], 1)


def test_a_mode_that_is_cut_into_pieces_is_one_run():
    problem = base(
        8,
        controls=lj.Union(lj.Finite([-1]), lj.Box(0.2, 1)),
        running_cost=lambda t, x, u, p: 100 * x[0] ** 2 + jnp.abs(u[0] - 0.5),
    )
    plan = lj.synthesize(problem, lj.solve(problem, 0.0), lj.SumUp(dwell=lj.Dwell(0, 1, at_most=0.25)))
    on = np.asarray(plan.controls[:, 0] > 0).astype(int)
    assert np.convolve(on, np.ones(3), "valid").max() == 2


def test_a_plan_is_optimal_only_beside_a_proved_bound():
    problem = base(constraints=lj.Constraint(lambda t, x, p: x, lj.Box(-5, 5)))

    def plan(x0, smoothing):
        return lj.synthesize(problem, lj.solve(problem, x0, smoothing=smoothing), lj.SumUp())

    # It runs flat out; it must chatter; it is smoothed; it starts outside the constraint.
    plans = jax.jit(jax.vmap(plan))(jnp.array([2.0, 0.22, 2, 9]), jnp.array([0, 0, 0.1, 0]))
    assert plans.optimal.tolist() == [True, False, False, False]
    assert 0 < plans.lower_bound[1] < plans.cost[1]
    assert plans.lower_bound[2:].tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize(
    ("dwell", "words"),
    [
        (lambda: lj.Dwell(2, 0), "Dwell.factor"),
        (lambda: lj.Dwell(0, 2), "Dwell.mode"),
        (lambda: lj.Dwell(0, -1), "Dwell.mode"),
        (lambda: lj.Dwell(0, 1, at_least=2, at_most=1), "at_least"),
    ],
)
def test_a_bad_dwell_is_named(dwell, words):
    problem = two_devices(np.arange(STEPS + 1))
    with pytest.raises(ValueError, match=words):
        lj.synthesize(problem, lj.solve(problem, 0.0), lj.SumUp(dwell=dwell()))
