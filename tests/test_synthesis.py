"""The methods on the reference problems, each plan checked against a simulation in NumPy."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scenarios import base

import laxjax as lj
from laxjax import problems

NET = np.array([[gear, torque] for gear in (1, 2) for torque in np.linspace(0, 1, 50)])


def integrate(field, x0, plan, rk4=False):
    """The states and the running cost, which `field(x, u)` appends to the velocity."""
    path = [np.append(x0, 0.0)]
    for h, u in zip(np.diff(plan.times), np.asarray(plan.controls), strict=True):
        y = path[-1]
        slope = field(y[:-1], u)
        if rk4:
            second = field((y + h / 2 * slope)[:-1], u)
            third = field((y + h / 2 * second)[:-1], u)
            slope = (slope + 2 * second + 2 * third + field((y + h * third)[:-1], u)) / 6
        path.append(y + h * slope)
    return np.array(path)[:, :-1], path[-1][-1]


def gear_field(x, u):
    push = u[1] / (1 + 3 * u[0] ** 2)
    return np.array([x[1], push, x[3], -u[0] * push, u[1]])


@functools.cache
def gear():
    problem = problems.gear()
    return problem, lj.solve(problem, np.zeros(4))


@pytest.mark.parametrize("method", [lj.Nearest(NET), lj.Split(), lj.SumUp(), None])
def test_figures_are_those_of_the_controls(method):
    problem, solution = gear()
    plan = lj.synthesize(problem, solution, method)
    states, running = integrate(gear_field, np.zeros(4), plan)
    gears, torques = np.asarray(plan.controls).T
    assert set(gears) <= {1, 2} and torques.min() >= 0 and torques.max() <= 1
    np.testing.assert_allclose(plan.states, states, atol=1e-12)
    assert plan.cost == pytest.approx(running + 1000 * states[-1, 2], abs=1e-9)
    assert plan.gap == plan.cost - solution.value
    assert plan.violation == pytest.approx(max(np.abs(states[:, 1]).max() - 0.1, 0), abs=1e-12)
    assert plan.feasible == (plan.violation < 1e-8)
    assert plan.switches == np.count_nonzero(np.diff(gears[np.diff(plan.times) > 0]))
    nodes = states[:: len(gears) // 100]
    assert plan.deviation == pytest.approx(np.linalg.norm(nodes - solution.states, axis=1).max(), abs=1e-12)


def test_default_finds_the_best_admissible_gear_plan():
    plan = lj.synthesize(*gear())
    assert plan.ok and plan.violation <= 1e-6 and plan.switches == 1
    assert plan.cost == pytest.approx(-91.359808, rel=1e-6)


@pytest.mark.parametrize(
    ("steps", "scheme", "optimum"),
    [
        (20, lj.Euler(), -88.445192),
        (100, lj.RK4(), -92.072308),
    ],
)
def test_default_is_the_mixed_integer_optimum_on_other_grids(steps, scheme, optimum):
    problem = problems.gear(steps=steps, scheme=scheme)
    plan = lj.synthesize(problem, lj.solve(problem, np.zeros(4)))
    assert plan.ok and plan.cost == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("method", [lj.SumUp(), lj.Search(width=1)], ids=["sum-up", "search"])
def test_an_admissible_relaxed_optimum_is_the_plan(method):
    """Staying put is optimal, but its weight is spread evenly over the three modes."""
    problem = base(6, controls=lj.Finite([-1, 0, 1]), terminal_cost=lambda t, x, p: x[0] ** 2)
    solution = lj.solve(problem, 0.0)
    assert solution.weights.max() < 0.9
    assert not lj.synthesize(problem, solution, method).controls.any()


def test_nearest_is_the_papers_rule():
    problem, solution = gear()
    plan = lj.synthesize(problem, solution, lj.Nearest(NET))
    assert plan.cost == pytest.approx(-91.2815, abs=1e-4)
    for x, velocity, u in zip(
        *map(np.asarray, (solution.states, solution.velocities, plan.controls)), strict=False
    ):
        distances = [np.linalg.norm(gear_field(x, a)[:4] - velocity) for a in (u, *NET)]
        assert distances[0] <= min(distances) + 1e-9


def test_nearest_stays_within_a_multiple_of_delta():
    """Proposition 2 and Corollary 1: the deviation and the gap are of first order in δ."""
    problem, solution = gear()
    # A net of cell centres, unlike delta_net's, misses the optimal torques by as much as it may.
    counts, errors = np.array([2, 4, 8, 16]), []
    for cells in counts:
        torques = (np.arange(cells) + 0.5) / cells
        net = np.resize([[gear, torque] for gear in (1, 2) for torque in torques], NET.shape)
        plan = lj.synthesize(problem, solution, lj.Nearest(net))
        errors.append([plan.deviation, plan.gap])
    orders = np.polyfit(np.log(1 / counts), np.log(errors), 1)[0]
    np.testing.assert_allclose(orders, 1, atol=0.25)
    assert abs(lj.synthesize(problem, solution, lj.Nearest(delta=0.02)).gap) < errors[-1][1]


def test_plan_is_solve_and_synthesize_in_one_call():
    problem, solution = gear()
    for method in (None, lj.SumUp(max_switches=1)):
        found = lj.plan(problem, solution.states[0], None, method)
        np.testing.assert_allclose(
            found.controls, lj.synthesize(problem, solution, method).controls, atol=1e-9
        )
    with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
        assert not lj.plan(
            problem, solution.states[0], None, lj.SumUp(), solver=lj.ADMM(max_steps=1)
        ).feasible


def test_split_shares_each_step_by_weight():
    problem, solution = gear()
    plan = lj.synthesize(problem, solution, lj.Split())
    np.testing.assert_allclose(np.diff(plan.times).reshape(100, -1), solution.weights / 100, atol=1e-7)


def test_sum_up_does_not_switch_between_tied_gears():
    assert lj.synthesize(*gear(), lj.SumUp()).switches == 1


def test_a_rounding_of_continuous_controls_refuses_a_derivative():
    solution = gear()[1]
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda bound: lj.synthesize(problems.gear(bound=bound), solution, lj.SumUp()).violation)(0.1)


@pytest.mark.parametrize(
    "method, error, match",
    [
        (lambda: lj.Nearest(NET, min_dwell=0.1), TypeError, "min_dwell"),
        (lambda: lj.Split(min_dwell=0.1), TypeError, "min_dwell"),
        (lambda: lj.SumUp, TypeError, "parentheses"),
        (lambda: lj.Nearest(NET + 0.5), ValueError, "outside `controls`"),
        (lambda: lj.Nearest([1, 2]), ValueError, "`net` has shape"),
        (lambda: lj.SumUp(min_dwell=-1), ValueError, "min_dwell"),
        (lambda: lj.SumUp(max_switches=1.5), ValueError, "max_switches"),
        (lambda: lj.SumUp(elapsed=1), ValueError, "previous"),
        (lambda: lj.Search(previous=[0, 0]), ValueError, "not in `controls`"),
        (lambda: lj.Search(previous=1), ValueError, "`previous` has shape"),
        (lambda: lj.Search(tolerance=np.nan), ValueError, "tolerance"),
        (lambda: lj.Search(width=0), ValueError, "width"),
    ],
)
def test_bad_settings_are_refused(method, error, match):
    with pytest.raises(error, match=match):
        lj.synthesize(*gear(), method())


def test_a_solution_of_another_problem_is_refused():
    with pytest.raises(ValueError, match="problem that was solved"):
        lj.synthesize(problems.gear(steps=20), gear()[1])


def test_hold_converges_where_nearest_does_not():
    rates = []
    # A longer horizon makes the steps coarser without compiling again.
    for horizon in (8, 2):
        problem = dataclasses.replace(problems.hold(scheme=lj.RK4()), times=np.linspace(0, horizon, 101))
        solution = lj.solve(problem, 0.52)
        plan = lj.synthesize(problem, solution)
        rates.append(plan.gap / horizon)
    assert plan.cost == pytest.approx(integrate(lambda x, u: np.append(u, x**2), [0.52], plan, True)[1])
    assert plan.cost <= 0.0475 and 0 < rates[1] < rates[0] / 4
    assert lj.synthesize(problem, solution, lj.Nearest()).cost == pytest.approx(1.127467, abs=1e-6)


def test_fishing_with_six_switches():
    def field(x, u):
        return np.array(
            [x[0] * (1 - x[1] - 0.4 * u[0]), x[1] * (x[0] - 1 - 0.2 * u[0]), ((x - 1) ** 2).sum()]
        )

    problem = problems.fishing(steps=100)
    plan = lj.synthesize(problem, lj.solve(problem, [0.5, 0.7]), lj.Search(max_switches=6))
    on = np.asarray(plan.controls[:, 0])
    assert np.count_nonzero(np.diff(plan.controls[:, 0])) <= 6
    assert plan.cost == pytest.approx(integrate(field, [0.5, 0.7], plan, True)[1], rel=1e-10)
    # No switch is better placed one step earlier or later.
    for k in np.flatnonzero(np.diff(on)):
        for step, value in ((k, on[k + 1]), (k + 1, on[k])):
            moved = np.where(np.arange(100) == step, value, on)
            assert lj.simulate(problem, [0.5, 0.7], moved).cost >= plan.cost


def test_a_stack_of_masses_with_failures_among_them():
    problem = problems.masses()
    x0s = np.random.default_rng(0).uniform(-1, 1, (6, 8)) * np.repeat([0.4, 0.25], 4)
    x0s[0, 4], x0s[1, 0] = 5, np.nan
    solutions = jax.vmap(lambda x0: lj.solve(problem, x0))(x0s)
    plans = lj.synthesize(problem, solutions, lj.Search(nodes=0))
    assert plans.ok.tolist() == [False] * 2 + [True] * 4
    assert np.isnan(plans.cost[:2]).all() and np.isnan(plans.controls[:2]).all()
    assert np.abs(plans.states[2:, :, [4, 7]]).max() <= 0.3 + 1e-7
    assert (plans.gap[2:] > 0).all()
