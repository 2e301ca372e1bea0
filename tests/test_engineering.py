"""Nonlinear models in raw units, with tables, loops and a free final time."""

import engineered
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from published import PROBLEMS
from published.for_laxjax import problem_of
from published.statement import rescaled

import laxjax as lj

pytestmark = pytest.mark.filterwarnings("error")


def test_a_rocket_with_tables_climbs_as_high_as_under_ipopt_with_rounded_ones():
    problem, x0, _ = engineered.tables()
    solution = lj.solve(problem, x0)
    assert solution.ok and solution.value <= -15217.412
    assert lj.simulate(problem, x0, solution.controls).cost == pytest.approx(float(solution.value), rel=1e-7)


def test_an_estimation_through_a_loop_reaches_the_optimum_of_ipopt():
    solution = lj.solve(*engineered.estimation())
    assert solution.value == pytest.approx(0.0023818746, rel=1e-6)
    assert solution.ok and solution.iterations <= 26


def test_a_car_with_a_turbo_gets_a_plan_near_that_of_scip():
    problem, x0, _ = engineered.turbo()
    plan = lj.plan(problem, x0)
    assert plan.feasible and plan.cost <= 1.02 * 17.24419
    assert lj.simulate(problem, x0, plan.controls, times=plan.times).cost == pytest.approx(float(plan.cost))
    assert "above the relaxed value" in plan.message


def test_the_units_of_the_states_change_nothing():
    found = []
    for factors in ([1, 1, 1], [1e4, 1e-4, 3], [1e-3, 7e3, 1e-4]):
        statement = rescaled(PROBLEMS["moon_lander"], np.array(factors, float))
        found.append(lj.solve(problem_of(statement), statement.x0))
    np.testing.assert_allclose([own.value for own in found], -0.3953467, rtol=1e-6)
    assert np.ptp([own.iterations for own in found]) <= 1


def dash(steps):
    """Full thrust, and then a brake of half the force, to come to rest at least so far away."""
    return lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([x[1], u[0]]),
        controls=lj.Finite([2, -1]),
        running_cost=lambda t, x, u, p: 1.0,
        terminal_constraints=lj.Constraint(
            lambda t, x, p: x - p * np.array([1, 0]), lj.Box([0, -9], [np.inf, 0])
        ),
        times=np.linspace(0, 1, steps + 1),
        final_time=lj.Box(0.1, 20),
        scheme=lj.RK4(),
    )


def test_a_discrete_plan_has_its_own_final_time_and_the_derivative_of_that():
    def planned(distance, dwell):
        plan = lj.plan(dash(10), np.zeros(2), distance, lj.Search(min_dwell=dwell))
        return plan.cost, plan

    both = jax.jit(
        lambda distance, dwell: jax.jvp(lambda d: planned(d, dwell), (distance,), (1.0,), has_aux=True)
    )
    # Thrust on three steps of ten covers (2 * 0.3 * (1 - 0.15) - 0.7² / 2) T², and nothing else does as well.
    cost, slope, plan = both(1.0, 0.0)
    assert plan.feasible and plan.times[-1] == pytest.approx(float(cost))
    assert cost == pytest.approx(0.265**-0.5, rel=1e-6) and slope == pytest.approx(float(cost) / 2, rel=1e-5)
    # Those three steps must now last longer than the distance needs.
    cost, slope, plan = both(1.0, 0.6)
    assert plan.feasible and cost == pytest.approx(2, rel=1e-6) and slope == pytest.approx(0, abs=1e-5)
