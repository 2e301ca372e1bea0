"""Nonlinear problems with hundreds of vertices, against the same hull stated with few, and a closed form."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import central_difference

import laxjax as lj

X0 = np.array([1.0, -0.5])
GRID = np.array(list(itertools.product(np.linspace(-1, 1, 17), repeat=2)))


def drifting(points):
    return lj.Problem(
        dynamics=lambda t, x, u, p: u + jnp.array([jnp.sin(x[1]), -0.5 * x[0] * x[1]]),
        controls=lj.Finite(points),
        running_cost=lambda t, x, u, p: x @ x + 0.1 * u[0],
        terminal_cost=lambda t, x, p: x @ x,
        times=np.linspace(0, 1, 9),
    )


def test_the_corners_of_a_grid_give_its_value_states_and_slopes():
    grid, corners, direction = drifting(GRID), drifting(GRID[(np.abs(GRID) == 1).all(1)]), np.ones(2)
    solution, slopes = jax.jvp(lambda x0: lj.solve(grid, x0), (X0,), (direction,))
    expected = lj.solve(corners, X0)
    assert solution.ok
    assert np.count_nonzero(solution.weights, axis=1).max() <= 64
    np.testing.assert_allclose(solution.value, expected.value, rtol=1e-7)
    np.testing.assert_allclose(solution.states, expected.states, atol=1e-5)
    differences = central_difference(lambda x0: lj.solve(corners, x0).states, X0, direction, 1e-4)
    np.testing.assert_allclose(slopes.states, differences, atol=1e-4)


def test_few_steps_all_go_to_the_whole_stage():
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    circle = drifting(np.stack([np.cos(angles), np.sin(angles)], 1))
    assert lj.solve(circle, [2, -0.5], solver=lj.ADMM(max_steps=20)).ok


@pytest.fixture(scope="module")
def to_the_edge():
    """Each of 400 headings is a corner, and only that of the target reaches it within the time."""
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    headings = np.stack([np.cos(angles), np.sin(angles)], 1)

    def solve(heading, latest, smoothing):
        problem = lj.Problem(
            dynamics=lambda t, x, u, p: u,
            controls=lj.Finite(headings),
            running_cost=lambda t, x, u, p: 1.0,
            terminal_constraints=[lj.Constraint(lambda t, x, p: x - p, lj.Box(0, 0))],
            times=np.linspace(0, 1, 5),
            final_time=lj.Box(0.5, latest),
        )
        return lj.solve(problem, np.zeros(2), heading, smoothing=smoothing)

    return functools.partial(jax.jit(jax.vmap(solve, (0, None, None))), headings[:8])


@pytest.mark.parametrize("latest", [2.0, 1 + 1e-5])
def test_a_vertex_off_the_shortlist_is_found(to_the_edge, latest):
    solutions = to_the_edge(latest, 0.0)
    assert solutions.ok.all()
    np.testing.assert_allclose(solutions.value, 1, rtol=1e-6)


def test_an_unreachable_target_is_not_solved(to_the_edge):
    assert (to_the_edge(0.99, 0.0).status == lj.Status.LOCALLY_INFEASIBLE).all()


def test_smoothing_spreads_over_all_the_vertices(to_the_edge):
    solutions = to_the_edge(2.0, 100.0)
    assert solutions.ok.all()
    assert np.count_nonzero(solutions.weights > 1e-4, axis=2).min() > 64
