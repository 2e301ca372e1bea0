"""How each kind of control set enters the relaxation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import laxjax as lj
from laxjax.analysis.roles import Role
from laxjax.solving.entry import prepare

CORNERS, DIRECT, NET, CURVED = Role.CORNERS, Role.INPUT, Role.NET, Role.CURVED
TRIANGLE = lj.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
OFF_OR_ON = lj.Union(lj.Finite([0]), lj.Box(1, 2))
SQUARE, DISC, CIRCLE = lj.Box([-1, -1], [1, 1]), lj.Ball([0, 0], 1), lj.Sphere([0, 0], 1)


def integrator(controls, cost, motion=lambda u: u):
    return lj.Problem(
        dynamics=lambda t, x, u, p: motion(u),
        controls=controls,
        running_cost=lambda t, x, u, p: cost(u),
        terminal_cost=lambda t, x, p: x @ x / 2,
        times=[0, 0.5, 1],
    )


def relaxed(problem):
    return prepare(problem, np.ones(problem.controls.dim)).stage


@pytest.mark.parametrize(
    ("controls", "cost", "roles"),
    [
        (SQUARE, jnp.sum, (CORNERS, CORNERS)),
        (SQUARE, lambda u: u[0] * u[1], (CORNERS, CORNERS)),
        (SQUARE, lambda u: -(u @ u), (CORNERS, CORNERS)),
        (SQUARE, lambda u: u[0] ** 2 + u[1], (DIRECT, CORNERS)),
        (SQUARE, lambda u: jnp.abs(u[0]) ** 1.5 * u[0] + jnp.sin(u[1]), (CURVED, CURVED)),
        # The kink cuts the first factor into cells, which are two more factors.
        (SQUARE, lambda u: jnp.abs(u[0]) + jnp.sin(u[1]), (CORNERS, CURVED, CORNERS, CORNERS)),
        (SQUARE, lambda u: u @ u + 3 * u[0] * u[1], (CURVED, CURVED)),
        (lj.Box(-1, 1, points=5), lambda u: u @ u, (NET,)),
        (DISC, jnp.sum, (DIRECT,)),
        (DISC, lambda u: -(u @ u), (CURVED,)),
        (CIRCLE, jnp.sum, (DIRECT,)),
        (CIRCLE, lambda u: u[0] ** 2, (CURVED,)),
        (TRIANGLE, jnp.sum, (CORNERS,)),
        (TRIANGLE, lambda u: u @ u, (DIRECT,)),
        (OFF_OR_ON, jnp.sum, (CORNERS,)),
        (OFF_OR_ON, lambda u: u @ u, (CURVED,)),
        (lj.Union(lj.Finite([[0, 0]]), CIRCLE), jnp.sum, (CURVED,)),
    ],
)
def test_roles(controls, cost, roles):
    assert relaxed(integrator(controls, cost)).structure.controls.roles == roles


def test_sizes_of_simplices():
    switches = lj.Product(*[lj.Finite([0, 1])] * 40)
    assert relaxed(integrator(switches, jnp.sum)).vertices.shape == (40, 2, 40)
    assert relaxed(integrator(lj.Finite(np.arange(256)), jnp.sum)).vertices.shape == (1, 256, 1)
    coupled = relaxed(integrator(lj.Box(-np.ones(12), 1), lambda u: jnp.sin(u.sum())))
    assert coupled.vertices.shape[1] < 64
    with pytest.raises(ValueError, match="interact"):
        relaxed(integrator(switches, lambda u: u.sum() ** 2))


@pytest.mark.parametrize(("n", "controls"), [(64, "corners"), (16, "sphere")])
def test_hopf_lax_in_high_dimension(n, controls):
    x0 = 2 * np.random.default_rng(0).normal(size=n)
    solution = lj.solve(lj.problems.hopf_lax(n, controls, steps=2), x0)
    distances = np.abs(x0) if controls == "corners" else np.linalg.norm(x0)
    assert solution.exact_hull
    assert solution.is_global
    np.testing.assert_allclose(solution.value, (np.maximum(distances - 1, 0) ** 2).sum() / 2, rtol=1e-6)


def test_a_traced_weight_of_either_sign_gives_the_relaxed_value():
    solve = jax.jit(lambda weight: lj.solve(integrator(lj.Box(-1, 1), lambda u: weight * u[0] ** 2), [0.6]))
    convex, concave = solve(0.5), solve(-2.0)
    assert convex.exact_hull
    np.testing.assert_allclose(convex.value, 0.6**2 / 4, rtol=1e-6)
    # Chattering between the bounds earns the whole reward and still reaches the origin.
    np.testing.assert_allclose(concave.value, -2, rtol=1e-6)
