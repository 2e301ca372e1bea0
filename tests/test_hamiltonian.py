"""H, its conjugate, and the value function as a solution of the Hamilton-Jacobi equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import laxjax as lj

GEAR = lj.problems.gear(steps=10)
X = np.array([0.3, 0.05, -0.2, -0.02])


def minus_velocity(first, second):
    """`b` for the given shares of full torque in each gear."""
    return -np.array([X[1], first / 4 + second / 13, X[3], -first / 4 - 2 * second / 13])


conjugate = jax.jit(lambda b: lj.lagrangian(GEAR, 0.0, X, b))


@pytest.mark.parametrize("shares", [(0, 0), (1, 0), (0, 1), (0.3, 0.7), (0, 0.4), (0.2, 0.3)])
def test_gear_conjugate_is_the_papers_on_the_hull(shares):
    b = minus_velocity(*shares)
    np.testing.assert_allclose(conjugate(b), 5 * b[1] + 9 * b[3], atol=1e-7)


@pytest.mark.parametrize(
    "b",
    [minus_velocity(0.6, 0.401), minus_velocity(-1e-4, 0.3), minus_velocity(0.2, 0.3) + np.eye(4)[0] / 1e4],
)
def test_conjugate_is_infinite_outside_the_hull(b):
    assert conjugate(b) == np.inf


def test_conjugating_twice_gives_the_hamiltonian():
    grid = np.array([minus_velocity(i / 3, j / 3) for i in range(-1, 5) for j in range(-1, 5)])
    costs = np.array([conjugate(b) for b in grid])
    costates = 10 * np.random.default_rng(0).normal(size=(20, 4))
    values, slopes = jax.vmap(jax.value_and_grad(lambda p: lj.hamiltonian(GEAR, 0.0, X, p)))(costates)
    gains = costates @ grid.T - costs[None]
    np.testing.assert_allclose(values, gains.max(1), atol=1e-6)
    np.testing.assert_allclose(slopes, grid[gains.argmax(1)], atol=1e-12)


def test_hamiltonian_with_a_direct_control_a_norm_and_a_soft_constraint():
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: u + t * x,
        controls=lj.Ball([0, 0], 2),
        running_cost=lj.Norm(lambda t, x, u, p: u),
        constraints=lj.Constraint(lambda t, x, p: x[0], lj.Box(-1, 1), penalty=3),
        times=[0, 1],
    )
    x = np.array([1.5, -1.0])
    for costate in np.array([[3.0, -4.0], [0.3, 0.1]]):
        exact = 2 * max(np.linalg.norm(costate) - 1, 0) - 0.5 * costate @ x - 3 * 0.5
        np.testing.assert_allclose(lj.hamiltonian(problem, 0.5, x, costate), exact, rtol=1e-6)


def drifting(times):
    return lj.Problem(
        dynamics=lambda t, x, u, p: x / 2 + (1 + t) * u,
        controls=lj.Finite([-1, 1]),
        running_cost=lambda t, x, u, p: x @ x,
        terminal_cost=lambda t, x, p: x @ x,
        times=times,
    )


@jax.jit
def residual(times, x, t):
    problem = drifting(times)
    value, (costate, rate) = jax.value_and_grad(lambda x, t: lj.value_function(problem, x, t), (0, 1))(x, t)
    return value, (-rate + lj.hamiltonian(problem, t, x, costate)) / jnp.abs(rate)


def test_hamilton_jacobi_residual_shrinks_with_the_step():
    x = jnp.array([3.0])
    coarse, fine = (abs(residual(np.linspace(0, 1, steps + 1), x, 0.3)[1]) for steps in (10, 80))
    assert fine < coarse / 6
    assert fine < 0.1


def test_value_function_at_and_past_the_end():
    times, x = np.linspace(0, 1, 11), jnp.array([3.0])
    value, error = residual(times, x, 1.0)
    assert value == 9
    assert abs(error) < 1e-3
    assert np.isnan(residual(times, x, 1.1)[0])


def test_feedback_is_admissible_and_keeps_to_the_bound():
    law = jax.jit(lambda x, t: lj.feedback(GEAR, x, t))
    x, cost = np.zeros(4), 0.0
    for t in np.arange(10) / 10:
        u = np.asarray(law(x, t))
        assert GEAR.controls.distance(u) == 0
        x, cost = x + 0.1 * np.asarray(GEAR.dynamics(t, x, u, None)), cost + 0.1 * u[1]
        assert x[1] <= 0.1 + 1e-6
    assert cost + 1000 * x[2] < -75
    np.testing.assert_allclose(law(np.array([0, 0.1, 0, 0]), 0.0)[1], 0, atol=1e-6)
