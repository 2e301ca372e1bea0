"""Control sets whose relaxed solutions are not one plain simplex."""

import jax.numpy as jnp
import numpy as np
import pytest

import laxjax as lj
from laxjax import problems


def test_a_control_inside_a_sphere_becomes_points_on_it():
    problem = problems.hopf_lax(3, "sphere", steps=9)
    solution = lj.solve(problem, [0.3, 0.2, -0.1])
    for method, miss in [(lj.Split(), 1e-6), (lj.SumUp(), 1 / 9), (None, 1e-4)]:
        plan = lj.synthesize(problem, solution, method)
        np.testing.assert_allclose(np.linalg.norm(plan.controls, axis=1), 1)
        assert np.linalg.norm([0.3, 0.2, -0.1] + np.diff(plan.times) @ np.asarray(plan.controls)) <= miss
    with pytest.raises(ValueError, match="discrete mode"):
        lj.synthesize(problem, solution, lj.SumUp(min_dwell=0.2))


def test_independent_simplices_are_rounded_without_their_product():
    x0, problem = np.linspace(-1.97, 2.04, 40), problems.hopf_lax(40)
    solution = lj.solve(problem, x0)
    assert lj.synthesize(problem, solution, lj.Split()).cost == pytest.approx(float(solution.value), rel=1e-6)
    reachable = x0[:, None] + np.linspace(-1, 1, 11)
    best = (reachable**2).min(1).sum() / 2
    assert lj.synthesize(problem, solution, lj.SumUp()).cost == pytest.approx(best)
    plan = lj.synthesize(problem, solution, lj.SumUp(min_dwell=0.3, max_switches=2))
    (changes,) = np.nonzero(np.diff(plan.controls, axis=0).any(1))
    assert plan.ok and len(changes) <= 2 and (np.diff(changes, prepend=-1) >= 3).all()


def test_thrust_between_two_levels_is_repaired_to_an_equality():
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([x[1], u[0]]),
        controls=lj.Union(lj.Finite([0]), lj.Box(1, 2), lj.Box(-2, -1)),
        running_cost=lambda t, x, u, p: u[0] ** 2,
        terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box(0, 0)),
        times=np.linspace(0, 2, 31),
    )
    solution = lj.solve(problem, [0.7, 0])
    plan = lj.synthesize(problem, solution)
    thrust = np.asarray(plan.controls[:, 0])
    assert ((thrust == 0) | ((np.abs(thrust) >= 1) & (np.abs(thrust) <= 2))).all()
    speeds = np.cumsum(thrust) / 15
    np.testing.assert_allclose([0.7 + speeds[:-1].sum() / 15, speeds[-1]], 0, atol=1e-7)
    assert plan.ok and 0 < plan.gap < 0.05 * solution.value
