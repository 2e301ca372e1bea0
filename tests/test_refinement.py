"""Curved control sets, against closed forms and against the same problems written in a convex form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import laxjax as lj
from laxjax.relaxation.hamiltonian import pricing
from laxjax.solving.entry import prepare

TIMES = np.linspace(0, 1, 5)


def steering(limit):
    """Unit speed, at a heading within `limit` of the first axis, towards the origin."""
    return lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([jnp.cos(u[0]), jnp.sin(u[0])]),
        controls=lj.Box(-limit, limit),
        terminal_cost=lambda t, x, p: x @ x / 2,
        times=TIMES,
    )


def free_heading(z):
    return (jnp.linalg.norm(z[:2]) - 1) ** 2 / 2


def held_heading(z):
    return ((z[0] + jnp.cos(z[2])) ** 2 + (z[1] + jnp.sin(z[2])) ** 2) / 2


@jax.jit
def steering_derivatives(z):
    def slope(z):
        value, gradient = jax.value_and_grad(lambda z: lj.value(steering(z[2]), z[:2]))(z)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(z)
    return value, gradient, hessian


@pytest.mark.parametrize(
    ("z", "exact"),
    [
        ([2.0, 1.3, np.pi], free_heading),
        ([2.0, 0.0, np.pi], free_heading),  # both ends of the box, and neither is a real bound
        ([-1.0, -2.0, 0.5], held_heading),
        ([0.3, 0.2, np.pi], lambda z: 0 * z[0]),
    ],
)
def test_value_gradient_and_hessian_are_those_of_the_circle(z, exact):
    z = jnp.array(z)
    value, gradient, hessian = steering_derivatives(z)
    np.testing.assert_allclose(value, exact(z), rtol=1e-6, atol=1e-10)
    np.testing.assert_allclose(gradient, jax.grad(exact)(z), atol=1e-6)
    np.testing.assert_allclose(hessian, jax.hessian(exact)(z), atol=1e-5)


def hidden_abs(z):
    """Its argument is not seen to be affine, so the control is refined."""
    return jnp.abs(jnp.log(jnp.exp(z)))


def test_trajectory_follows_a_kink_that_moves():
    def outputs(z):
        problem = lj.Problem(
            dynamics=lambda t, x, u, p: u,
            controls=lj.Box(-1, 2),
            running_cost=lambda t, x, u, p: hidden_abs(u[0] - z[1]) + u[0] ** 2 / 2,
            terminal_cost=lambda t, x, p: x @ x / 2,
            times=TIMES[::2],
        )
        solution = lj.solve(problem, z[:1])
        return (jnp.stack([solution.controls[0, 0], solution.states[-1, 0]]),) * 2

    # While |x0 + 2c| < 1 the control rests on c. Beyond, it is -(x0 + 1)/2.
    jacobian = jax.jit(jax.jacfwd(outputs, has_aux=True))
    slopes, found = jacobian(jnp.array([-0.4, 0.13]))
    np.testing.assert_allclose(found, [0.13, -0.27], atol=1e-5)
    np.testing.assert_allclose(slopes, [[0, 1], [1, 1]], atol=1e-5)
    np.testing.assert_allclose(jacobian(jnp.array([-2.5, 0.13]))[0], [[-0.5, 0], [0.5, 0]], atol=1e-5)


def thruster(t, x, u, p):
    return jnp.concatenate([u[0] * u[1:3], u[3:]])


#: A throttle times a direction, and beside it an actuator that is off or between two levels.
MIXED = lj.Problem(
    dynamics=thruster,
    controls=lj.Product(lj.Box(0.5, 1), lj.Sphere([0, 0], 1), lj.Union(lj.Finite([0]), lj.Box(1, 2))),
    running_cost=lambda t, x, u, p: u[0] + u[3] ** 2,
    terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box(0, 0)),
    times=TIMES,
)


def test_mixed_groups_feasibility_and_warm_starts():
    # The second state is out of reach of the first sample, and the last out of reach of the set.
    states = np.array([[0.5, 0.4, -0.3], [0.92, 0.38, -1.37], [0.1, 0.1, -2.0], [0.93, 0.38, -1.0]])
    solve = jax.jit(jax.vmap(lambda x0, warm: lj.solve(MIXED, x0, warm_start=warm)))
    shapes = jax.eval_shape(jax.vmap(lambda x0: lj.solve(MIXED, x0)), states)
    failed = jax.tree.map(lambda s: jnp.ones(s.shape, s.dtype), shapes)
    solution = solve(states, failed)

    assert solution.status.tolist() == [lj.Status.SOLVED] * 3 + [lj.Status.INFEASIBLE]
    speed, push = np.linalg.norm(states[:3, :2], axis=1), -states[:3, 2]
    exact = np.maximum(speed, 0.5) + np.maximum(push, push**2)
    np.testing.assert_allclose(solution.value[:3], exact, rtol=1e-6)
    assert (solution.value[:3] - exact <= solution.duality_gap[:3] + 1e-8).all()
    assert not solution.exact_hull.any()
    first, second = np.split(np.asarray(solution.vertices), 2, axis=2)
    assert jax.vmap(MIXED.controls.distance)((first + second).reshape(-1, 4)).max() < 1e-12

    again = solve(states, solution)
    assert again.iterations[:3].tolist() == [0, 0, 0]
    np.testing.assert_allclose(again.value, solution.value, rtol=1e-7)


def test_nonlinear_path_in_float32():
    # In y = log x this is a straight run at the speed sinh(u), so the control is constant.
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: x * jnp.sinh(u),
        controls=lj.Box(-2, 2),
        running_cost=lambda t, x, u, p: jnp.sinh(u[0]) ** 2,
        terminal_cost=lambda t, x, p: jnp.log(x[0]) ** 2,
        times=TIMES,
    )
    speeds = np.linspace(-1, 1, 200_001)
    exact = (speeds**2 + (np.log(3) + 4 * np.log1p(speeds / 4)) ** 2).min()
    with jax.enable_x64(False):
        solution = lj.solve(problem, [3.0])
        assert solution.ok
        assert solution.value.dtype == jnp.float32
    np.testing.assert_allclose(solution.value, exact, rtol=1e-3)


def test_what_cannot_be_right_is_refused():
    with pytest.raises(ValueError, match="smoothing"):
        lj.solve(steering(1.0), [1.0, 1.0], smoothing=0.1)
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: u,
        controls=lj.Box(-1, 1),
        running_cost=lambda t, x, u, p: hidden_abs(u[0] - x[0]),
        times=TIMES[::4],
        scheme=lj.RK4(),
    )
    with pytest.raises(NotImplementedError, match="kink"):
        jax.eval_shape(jax.grad(lambda x0: lj.value(problem, x0)), jnp.ones(1))


def test_landing_reaches_its_lossless_convexification():
    # From Clarabel, on the second-order cone program with a slack for the thrust.
    solution = lj.solve(lj.problems.landing(), lj.problems.initial_state("landing"))
    assert solution.ok
    assert float(solution.value) == pytest.approx(76.1033, rel=2e-6)


@pytest.mark.parametrize("scheme", [lj.Euler(), lj.RK4(2), lj.Radau(2)])
@pytest.mark.parametrize("x0", [[0.4, -0.7], [0.0, 0.0]])  # At rest, evaluations share their states.
def test_a_price_is_the_slope_of_the_hamiltonian_in_a_weight(scheme, x0):
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([x[1] * jnp.cos(u[0]), t * jnp.sin(u[0] * (1 + x[0])) - x[0]]),
        controls=lj.Finite([0, 0.8, -1.3]),
        running_cost=lambda t, x, u, p: (x[0] + 1) ** 2 * jnp.exp(u[0]),
        constraints=lj.Constraint(lambda t, x, u, p: jnp.exp(x[0] * u) + u, lj.Box(-5, 5)),
        times=TIMES,
        scheme=scheme,
    )

    @jax.jit
    def both(stage):
        interval = jax.tree.map(lambda a: a[1], stage.intervals())
        vector = jnp.concatenate([stage.x0, jnp.array([0.2, 0.3]) * stage.x0.any()])
        rows = stage.running(interval, vector)[0].rows
        duals = (jnp.array([0.7, -1.1]), tuple(1.0 + jnp.arange(len(block)) for block in rows), 1.0)
        prices = jax.vmap(pricing(stage, interval, vector, duals))(interval.vertices[0])
        return prices[1:] - prices[0], jax.grad(lambda s: stage.running(interval, s)[0].lagrangian(*duals))(
            vector
        )[2:]

    np.testing.assert_allclose(*both(prepare(problem, x0, None).stage), rtol=1e-10)


def test_a_copy_at_the_wrong_end_of_its_range_is_moved():
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([jnp.cos(u[0]), jnp.sin(u[0])]),
        controls=lj.Box(0, 2 * np.pi),
        terminal_cost=lambda t, x, p: x @ x / 2,
        times=TIMES,
    )
    z = jnp.array([-2.0, -1.3])
    solution = lj.solve(problem, z, guess=lj.Guess(controls=np.full((4, 1), 6.2)))
    assert solution.ok and solution.iterations < 40
    np.testing.assert_allclose(solution.value, free_heading(z), rtol=1e-6)
