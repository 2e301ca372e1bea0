"""Limits on switching, against enumeration of every control on a short horizon."""

import functools
import itertools

import jax
import numpy as np
import pytest

import laxjax as lj

STEPS, SPEEDS = 12, np.array([-1.0, 1.0])
SEQUENCES = np.array(list(itertools.product(range(2), repeat=STEPS)))


def line(times, end=(-np.inf, np.inf), speeds=SPEEDS):
    return lj.Problem(
        dynamics=lambda t, x, u, p: u,
        controls=lj.Finite(speeds),
        running_cost=lambda t, x, u, p: x @ x,
        terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box(*end)),
        times=times,
    )


def limited(kind, dwell=0.0, switches=STEPS, previous=1.0, elapsed=np.inf, tolerance=np.inf):
    """Always with every limit, so that the cases share one compilation."""
    return kind(dwell, switches, previous, *[tolerance] * (kind is lj.Search), elapsed=elapsed)


def allowed(modes, times, dwell, switches, previous, elapsed):
    changed = np.diff(modes, prepend=int(previous > 0)) != 0
    moments = np.append(times[0] - elapsed, times[:-1][changed])
    return changed.sum() <= switches and (np.diff(moments) >= dwell - 1e-12).all()


@functools.cache
def case(seed):
    rng = np.random.default_rng(seed)
    times = np.append(0, np.cumsum(rng.uniform(0.04, 0.16, STEPS)))
    limits = (
        rng.choice([0, 0.2, 0.33]),
        rng.integers(0, 6),
        rng.choice(SPEEDS),
        rng.choice([0, 0.1, np.inf]),
    )
    problem, x0 = line(times), rng.uniform(-0.4, 0.4)
    admissible = SEQUENCES[[allowed(modes, times, *limits) for modes in SEQUENCES]]
    return problem, x0, lj.solve(problem, x0), limits, admissible


def modes_of(plan):
    return (np.asarray(plan.controls[:, 0]) > 0).astype(int)


@pytest.mark.parametrize("seed", range(12))
def test_sum_up_has_the_least_peak_error(seed):
    problem, _, solution, limits, admissible = case(seed)
    modes = modes_of(lj.synthesize(problem, solution, limited(lj.SumUp, *limits)))
    assert allowed(modes, problem.times, *limits)
    errors = (np.vstack([modes, admissible]) - np.asarray(solution.weights[:, 1])) * np.diff(problem.times)
    peaks = np.abs(np.cumsum(errors, 1)).max(1)
    assert peaks[0] == pytest.approx(peaks[1:].min(), abs=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_search_has_the_least_cost(seed):
    problem, x0, solution, limits, admissible = case(seed)
    plan, lengths = lj.synthesize(problem, solution, limited(lj.Search, *limits)), np.diff(problem.times)
    assert allowed(modes_of(plan), problem.times, *limits)
    moves = SPEEDS[admissible] * lengths
    assert plan.cost == pytest.approx(((x0 + np.cumsum(moves, 1) - moves) ** 2 @ lengths).min(), rel=1e-6)


@pytest.mark.parametrize("x64, grid", [(True, np.float64), (True, np.float32), (False, np.float32)])
@pytest.mark.parametrize("step, dwell, count", [(0.01, 0.07, 7), (0.1, 0.8, 8)])
def test_dwell_in_steps_survives_rounding(x64, grid, step, dwell, count):
    with jax.enable_x64(x64):
        problem = line(np.linspace(0, STEPS * step, STEPS + 1, dtype=grid))
        # The relaxed control turns at once, so the plan turns as soon as it may.
        plan = lj.synthesize(problem, lj.solve(problem, 2.0), limited(lj.SumUp, dwell, elapsed=0))
        assert modes_of(plan).tolist() == [1] * count + [0] * (STEPS - count)


def test_a_miss_that_no_control_avoids_is_reported():
    problem = line(np.linspace(0, 1.2, STEPS + 1), end=(0.25, 0.25))
    plan = lj.synthesize(problem, lj.solve(problem, 0.5), limited(lj.Search))
    assert not plan.feasible and not plan.ok
    assert plan.violation == pytest.approx(0.05)


def test_tolerance_is_met_if_it_can_be_and_reported_if_not():
    problem = line(np.linspace(0, 1.2, STEPS + 1), speeds=[-1, 3])
    solution = lj.solve(problem, 0.33)
    free, tight, hopeless = (
        lj.synthesize(problem, solution, limited(lj.Search, previous=-1.0, tolerance=tolerance))
        for tolerance in (np.inf, 0.2, 0.01)
    )
    assert free.ok and tight.ok and tight.deviation <= 0.2 and tight.cost >= free.cost
    assert hopeless.feasible and not hopeless.within_tolerance and not hopeless.ok


def test_invalid_traced_limits_fail_the_plan():
    problem, _, solution, *_ = case(0)
    run = jax.vmap(lambda dwell, u: lj.synthesize(problem, solution, lj.SumUp(dwell, previous=u)))
    plans = run(np.array([0.2, np.nan, 0.2]), np.array([1, 1, 0.3]))
    assert plans.ok.tolist() == [True, False, False] and np.isnan(plans.cost[1:]).all()


def test_a_finite_plan_has_the_derivative_of_its_simulation():
    def cost(numbers):
        problem = line(np.linspace(0, 1.2, STEPS + 1), speeds=numbers[1:])
        return lj.synthesize(problem, lj.solve(problem, numbers[0]), lj.SumUp()).cost

    point = np.array([0.33, -1.0, 1.7])
    differences = [(cost(point + h) - cost(point - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(cost)(point), differences, rtol=1e-5)
