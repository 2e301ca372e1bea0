"""Derivatives against reference values, finite differences and jaxopt."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import base, base_value, central_difference, inner, random_like, state

import laxjax as lj

TIGHT = lj.ADMM(tol=1e-9)
paths = pytest.mark.parametrize("bend", [0.0, 1e-13], ids=["convex", "nonlinear"])


@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-5), (False, 1e-2)])
def test_gear_gradients(x64, tol):
    def value(x0, ratio, bound):
        solution = lj.solve(lj.problems.gear(bound=bound), x0, {"ratio": ratio})
        return solution.value, solution.costates[0]

    with jax.enable_x64(x64):
        (by_state, by_ratio, by_bound), costate = jax.jit(jax.grad(value, (0, 1, 2), has_aux=True))(
            np.zeros(4), 3.0, 0.1
        )
    np.testing.assert_allclose(by_state, [0, 422.2222, 1000, 1000], rtol=tol, atol=tol)
    np.testing.assert_allclose([by_ratio, by_bound], [13.83615, -422.2222], rtol=tol)
    np.testing.assert_allclose(costate, by_state, rtol=1e-6, atol=1e-6)


def random_numbers(seed):
    rng = np.random.default_rng(seed)
    return dict(
        x0=np.array([0.3, -0.2]) + 0.05 * rng.normal(size=2),
        times=np.linspace(0, 2, 11) + 0.02 * rng.normal(size=11),
        points=np.array([[1, 0], [-1, 1], [0, -1.0]]) + 0.1 * rng.normal(size=(3, 2)),
        matrix=0.4 * rng.normal(size=(2, 2)),
        goal=np.array([1.0, 0.8]) + 0.1 * rng.normal(size=2),
        bound=np.array(0.6),
        radius=np.array(0.8),
        reach=np.array(0.2),
        smoothing=np.array(0.05),
    )


def everything(d):
    """Every kind of number that defines a problem; `matrix` comes as `params`, `goal` by a closure."""
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: p @ x + jnp.cos(t / 3) * u[:2] + u[2],
        controls=lj.Product(lj.Finite(d["points"]), lj.Box(-d["reach"], d["reach"])),
        running_cost=lambda t, x, u, p: jnp.sum((x - d["goal"]) ** 2) + 0.1 * jnp.sum(u**2),
        constraints=[
            lj.Constraint(lambda t, x, p: x[0], lj.Box(-np.inf, d["bound"])),
            lj.Constraint(state, lj.Ball([0, 0], d["radius"])),
        ],
        times=d["times"],
        scheme=lj.RK4(),
    )
    solution = lj.solve(problem, d["x0"], d["matrix"], smoothing=d["smoothing"], solver=TIGHT)
    return solution.value, solution.states, solution.velocities, solution.weights, solution.controls


def test_every_number_in_both_modes():
    @jax.jit
    def both(d, direction, cotangent):
        outputs, linear = jax.linearize(everything, d)
        return outputs, linear(direction), jax.linear_transpose(linear, d)(cotangent)[0]

    cotangent = random_like(jax.eval_shape(everything, random_numbers(0)), 0)
    for seed in range(4):
        d = random_numbers(seed)
        direction = random_like(d, seed)
        _, forward, reverse = both(d, direction, cotangent)
        expected = central_difference(lambda d, v=direction: both(d, v, cotangent)[0], d, direction, 1e-4)
        assert forward[0] == pytest.approx(float(expected[0]), rel=1e-5)
        for found, wanted in zip(forward[1:], expected[1:], strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-3 * np.abs(wanted).max())
        assert inner(reverse, direction) == pytest.approx(inner(cotangent, forward), rel=1e-6)


def test_higher_orders_against_a_closed_form():
    # With x' = u in a wide box, cost u² and final cost a x², the value is a x0² / (1 + a).
    def value(z):
        problem = base(
            steps=4,
            controls=lj.Box(-5, 5),
            running_cost=lambda t, x, u, p: u[0] ** 2,
            terminal_cost=lambda t, x, p: z[1] * x[0] ** 2,
        )
        return lj.value(problem, z[0])

    def exact(z):
        return z[1] * z[0] ** 2 / (1 + z[1])

    def orders(function):
        return jax.jit(lambda z: jax.jvp(jax.hessian(function), (z,), (jnp.array([0.3, 1.0]),)))(
            jnp.array([0.7, 2.0])
        )

    np.testing.assert_allclose(orders(value), orders(exact), rtol=1e-5)


def test_trajectory_derivatives_match_jaxopt():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import jaxopt
    steps, points, smoothing = 5, jnp.array([-1.0, 0.2, 1.0]), 0.2

    def objective(w, x0):
        x = x0 + jnp.append(0, jnp.cumsum(w @ points))[:-1] / steps
        return (jnp.sum(x**2) + smoothing / 2 * jnp.sum((w - 1 / 3) ** 2)) / steps

    def theirs(x0):
        solver = jaxopt.ProjectedGradient(
            objective, lambda w, _: jax.vmap(jaxopt.projection.projection_simplex)(w), maxiter=5000, tol=1e-12
        )
        return solver.run(jnp.full((steps, 3), 1 / 3), None, x0).params

    def ours(x0):
        return lj.solve(base(steps, controls=lj.Finite(points)), x0, smoothing=smoothing).weights

    with jax.numpy_rank_promotion("allow"):
        expected = jax.jit(jax.jacrev(theirs))(0.52)
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(jax.jit(jax.jacrev(ours))(0.52), expected, atol=1e-4)


@paths
def test_failed_instances_cost_the_others_nothing(bend):
    problem = base(
        bend=bend,
        running_cost=lambda t, x, u, p: p * x[0] ** 2,
        terminal_constraints=[lj.Constraint(state, lj.Box(0, 0))],
    )

    def loss(weight, x0s):
        solution = jax.vmap(lambda x0: lj.solve(problem, x0, weight))(x0s)
        return jnp.where(solution.ok, solution.value + solution.states[:, 1, 0], 0).sum(), solution

    gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    infeasible = lj.Status.LOCALLY_INFEASIBLE if bend else lj.Status.INFEASIBLE
    for bad, status in [(5.0, infeasible), (np.nan, lj.Status.INVALID_INPUT)]:
        x0s = np.array([0.21, bad, -0.32])
        (by_weight, by_state), solution = gradient(1.0, x0s)
        assert solution.status.tolist() == [lj.Status.SOLVED, status, lj.Status.SOLVED]
        np.testing.assert_allclose(solution.value[::2], [base_value(0.21), base_value(0.32)], rtol=1e-6)
        assert by_weight == pytest.approx(base_value(0.21) + base_value(0.32), rel=1e-6)
        slopes = [1 + central_difference(base_value, x0, 1.0) for x0 in x0s[::2]]
        np.testing.assert_allclose(by_state, [slopes[0], 0, slopes[1]], rtol=1e-5)


@paths
def test_degenerate_optima_warm_starts_and_cotangents(bend):
    def solve(z, warm=None):
        x0, tilt, floor = z
        problem = base(
            bend=bend,
            controls=lj.Finite([[-1, 0], [-1, 1], [1, 0]]),
            dynamics=lambda t, x, u, p: u[:1] + (bend * jnp.sin(x) if bend else 0),
            running_cost=lambda t, x, u, p: x[0] ** 2 + tilt * u[1],
            constraints=[lj.Constraint(state, lj.Box(floor, 2))] * 2,
        )
        return lj.solve(problem, x0, warm_start=warm)

    @jax.jit
    def pull(z, warm, cotangent):
        def outputs(z):
            solution = solve(z, warm)
            return jnp.stack([solution.value, solution.states.sum()]), solution

        found, back, solution = jax.vjp(outputs, z, has_aux=True)
        return found, back(cotangent)[0], solution

    # The switch lands on a node, two modes tie, and the bound touches with no force.
    kink = np.array([0.5, 0.0, 0.0])
    cold = jax.tree.map(lambda a: jnp.ones(a.shape, a.dtype), jax.eval_shape(solve, kink))
    with jax.checking_leaks():
        at, slope, _ = pull(kink, cold, np.array([1.0, 0]))
    for axis, step in enumerate(1e-3 * np.eye(3)):
        sides = [
            sign * (pull(kink + sign * step, cold, np.zeros(2))[0][0] - at[0]) / 1e-3 for sign in (-1, 1)
        ]
        assert min(sides) - 1e-4 <= slope[axis] <= max(sides) + 1e-4
    by_state = pull(kink, cold, np.array([0, 1.0]))[1]
    assert np.isfinite(by_state).all()
    assert 10 - 1e-3 <= by_state[0] <= 11 + 1e-3

    regular = np.array([0.52, 0.1, 0.1])
    _, expected, solution = pull(regular, cold, np.ones(2))
    for size in (0, 1e-8, 1, 1e8):
        _, found, again = pull(regular, solution, size * np.ones(2))
        assert again.iterations == 0
        np.testing.assert_allclose(found, size * expected, rtol=1e-6, atol=1e-7 * size)


def test_smoothing_has_a_bounded_bias_and_wakes_the_gradient():
    def outputs(price, smoothing):
        solution = lj.solve(base(running_cost=lambda t, x, u, p: price * u[0]), 0.0, smoothing=smoothing)
        return jnp.stack([solution.value, solution.states[-1, 0]])

    def step(_, smoothing):
        return None, jax.jvp(lambda price: outputs(price, smoothing), (0.1,), (1.0,))

    found, slopes = jax.jit(lambda: jax.lax.scan(step, None, jnp.array([0.0, 1.0]))[1])()
    assert found[0, 0] < found[1, 0] <= found[0, 0] + 1.0 / 2
    # With weights (1 ∓ u) / 2, the smoothed cost is price u + u² / 4.
    np.testing.assert_allclose(slopes[:, 1], [0, -2], atol=1e-6)
