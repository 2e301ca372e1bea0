"""Derivatives on curved sets and at singular vertices, against closed forms; and those that are refused."""

import jax
import jax.numpy as jnp
import numpy as np
from scenarios import base
from sweeps import derivatives

import laxjax as lj
from laxjax.solvers.linalg import riccati


def across(p):
    """The Jacobian of `p / |p|`."""
    return (np.eye(2) - np.outer(p, p) / (p @ p)) / np.linalg.norm(p)


def test_one_step_towards_a_target_with_a_kink_at_rest():
    problem = base(
        1,
        controls=lj.Ball([0, 0], 1),
        running_cost=lambda t, x, u, p: jnp.linalg.norm(u),
        terminal_cost=lambda t, x, p: ((x - p) ** 2).sum(),
    )
    jacobian = jax.jit(jax.jacrev(lambda p: lj.solve(problem, np.zeros(2), p).states[-1]))
    for target in np.array([[3, 4], [1.7, -2.9]]):
        np.testing.assert_allclose(jacobian(target), across(target), atol=1e-7)
    np.testing.assert_allclose(jacobian(np.array([0.1, 0.2])), 0, atol=1e-5)
    inside = np.array([0.6, 0.7])
    np.testing.assert_allclose(jacobian(inside), np.eye(2) - across(inside) / 2, atol=1e-5)


def test_a_fixed_vertex_with_no_slope():
    """`x = speed * w` minimises `speed * w + (x - 0.8)²`, so it is 0.3 whatever the speed."""

    def solve(speed):
        problem = base(
            1,
            controls=lj.Finite(speed * jnp.array([[0.0, 0], [0.6, 0.8]])),
            dynamics=lambda t, x, u, p: u[:1] / 0.6,
            running_cost=lambda t, x, u, p: jnp.linalg.norm(u),
            terminal_cost=lambda t, x, p: (x[0] - 0.8) ** 2,
        )
        solution = lj.solve(problem, 0.0)
        return jnp.stack([solution.value, solution.weights[0, 1]])

    np.testing.assert_allclose(jax.jit(jax.jacrev(solve))(2.0), [0, -0.3 / 4], atol=1e-7)


def test_a_linear_solve_that_fails_gives_nan_and_spares_a_masked_instance(monkeypatch):
    def slope(weight):
        return jax.grad(lambda x0: weight * lj.solve(base(4), x0, smoothing=0.1).states[-1, 0])(0.52)

    assert np.isfinite(jax.jit(jax.vmap(slope))(np.array([0.0, 1.0]))).all()
    factorise = riccati.factorise

    def spoilt(program, penalties, damping):
        return factorise(program, penalties, damping._replace(weights=damping.weights + 30))

    monkeypatch.setattr(
        "laxjax.derivatives.equations.riccati", type("Spoilt", (), vars(riccati) | {"factorise": spoilt})
    )
    jax.clear_caches()
    masked, wanted = jax.jit(jax.vmap(lambda weight: slope(weight)))(np.array([0.0, 1.0]))
    jax.clear_caches()
    assert masked == 0
    assert np.isnan(wanted)


def test_weights_that_nearly_vanish():
    assert derivatives.run(["nonlinear"], range(1018, 1019), twins=False) == 0
