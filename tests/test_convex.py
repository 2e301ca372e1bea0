"""Convex problems against reference values, closed forms and Clarabel."""

import dataclasses

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import base, state

import laxjax as lj
from laxjax import problems

# From HiGHS and Clarabel on the same grids.
EULER = {"gear": -91.362735, "masses": 4.4460609, "hold": 0.049608}


def solve(name, **options):
    return lj.solve(getattr(problems, name)(), problems.initial_state(name), **options)


@pytest.mark.parametrize("name", EULER)
@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-6), (False, 1e-3)])
def test_reference_values(name, x64, tol):
    with jax.enable_x64(x64):
        solution = solve(name)
        assert solution.ok and solution.is_global and solution.exact_hull
    assert solution.value.dtype == (np.float64 if x64 else np.float32)
    assert float(solution.value) == pytest.approx(EULER[name], rel=tol)


@pytest.mark.parametrize("name", EULER)
def test_projected_gradient(name):
    solution = solve(name, solver=lj.ProjectedGradient())
    assert solution.ok
    assert solution.value == pytest.approx(EULER[name], rel=1e-4)


@pytest.mark.parametrize(
    "solver", [lj.ADMM(newton=False), lj.ProjectedGradient()], ids=["splitting", "gradient"]
)
def test_first_order_methods_solve_and_certify(solver):
    problem = problems.gear(steps=20)
    x0s = np.array([[0, 0, 0, 0], [0, 0.2, 0, 0], [0, 0, 0, 0], [np.nan, 0, 0, 0]])

    def run(x0, goal):
        reach = lj.Constraint(lambda t, x, p: x[0], lj.Box(goal, np.inf))
        return lj.solve(dataclasses.replace(problem, terminal_constraints=[reach]), x0, solver=solver)

    solution = jax.jit(jax.vmap(run))(x0s, np.array([-1, -1, 0.2, -1]))
    expected = [lj.Status.SOLVED, lj.Status.INFEASIBLE, lj.Status.INFEASIBLE, lj.Status.INVALID_INPUT]
    assert solution.status.tolist() == expected
    assert solution.value[0] == pytest.approx(-88.512821, rel=solver.tolerance(np.float64))


def test_solution_is_a_trajectory_of_the_relaxed_system():
    problem, solution = problems.gear(), solve("gear")
    assert solution.vertices.tolist() == [[1, 0], [1, 1], [2, 0], [2, 1]]
    assert solution.weights.min() >= 0
    np.testing.assert_allclose(solution.weights.sum(1), 1, atol=1e-12)
    field = jax.vmap(jax.vmap(lambda x, u: problem.dynamics(0.0, x, u, None), (None, 0)), (0, None))
    mixed = np.einsum("km,kmn->kn", solution.weights, field(solution.states[:-1], solution.vertices))
    np.testing.assert_allclose(solution.velocities, mixed, atol=1e-8)
    assert np.abs(solution.states[:, 1]).max() <= 0.1 + 1e-9
    assert solution.duality_gap <= 1e-6 * abs(solution.value)


@pytest.mark.parametrize(
    ("name", "steps", "expected", "tol"),
    [
        ("gear", 100, -92.073846, 1e-6),
        ("hold", 100, 0.0468693, 2e-6),
        ("bryson_denham", 180, 4, 1e-3 / 4),
        ("minimum_fuel", 300, 1.5 - 0.1**0.5, 1e-4),
    ],
)
def test_fourth_order_values(name, steps, expected, tol):
    problem = getattr(problems, name)(steps=steps, scheme=lj.RK4())
    assert lj.value(problem, problems.initial_state(name)) == pytest.approx(expected, rel=tol)


@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-6), (False, 1e-3)])
def test_a_huge_control_box_changes_nothing(x64, tol):
    def value(bound):
        problem = dataclasses.replace(problems.bryson_denham(steps=30), controls=lj.Box(-bound, bound))
        return lj.value(problem, [0, 1])

    with jax.enable_x64(x64):
        snug, huge = jax.jit(jax.vmap(value))(np.array([20, 1e6])).tolist()
    assert snug == pytest.approx(4, rel=1e-2)
    assert huge == pytest.approx(snug, rel=tol)


def test_time_varying_data_is_integrated_to_fourth_order():
    problem = base(
        steps=5,
        dynamics=lambda t, x, u, p: -t * x + t * u,
        running_cost=lambda t, x, u, p: jnp.cos(t) * u[0],
        terminal_cost=lambda t, x, p: x[0],
        scheme=lj.RK4(2),
    )
    assert lj.value(problem, 1.0) == pytest.approx(2 * np.exp(-0.5) - 1 - np.sin(1), rel=1e-6)


STEPS = 12
POINTS = np.array([[1.0, 0.2], [-0.6, 1.0], [-0.3, -1.0], [0.0, 0.0]])
X0, GOAL = np.array([0.1, 0.3]), np.array([1.5, 1.0])
FACES, OFFSETS = np.array([[1.0, 2.0], [1.0, -1.0], [-1.0, 0.0]]), np.array([1.0, 0.5, 1.0])
TRAPEZOID = np.r_[0.5, np.ones(STEPS - 1), 0.5] / STEPS


def planar(**changes):
    arguments = dict(
        dynamics=lambda t, x, u, p: u + 0.3 * x[::-1],
        controls=lj.Finite(POINTS),
        running_cost=lambda t, x, u, p: jnp.sum((x - GOAL) ** 2),
    )
    return base(STEPS, **(arguments | changes))


def tracking(x):
    return cp.sum_squares(x[:-1] - np.tile(GOAL, (STEPS, 1))) / STEPS


def clarabel(model):
    x, w = cp.Variable((STEPS + 1, 2)), cp.Variable((STEPS, len(POINTS)), nonneg=True)
    cost, constraints = model(x)
    constraints += [
        x[0] == X0,
        x[1:] == x[:-1] + (w @ POINTS + 0.3 * x[:-1, ::-1]) / STEPS,
        cp.sum(w, axis=1) == 1,
    ]
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)


def soft_polytope(x, size):
    inside = cp.Variable(x.shape)
    cost = tracking(x) + 0.8 * TRAPEZOID @ cp.norm(x - inside, axis=1)
    return cost, [inside @ FACES.T <= np.tile(size * OFFSETS, (STEPS + 1, 1))]


CONIC = {
    "ball and polytope": (
        lambda s: planar(
            constraints=[
                lj.Constraint(
                    lambda t, x, p: jnp.tile(x, 2),
                    lj.Product(lj.Ball([0, 0], 0.6 * s), lj.Polytope(FACES, OFFSETS)),
                )
            ]
        ),
        lambda x, s: (
            tracking(x),
            [cp.norm(x, axis=1) <= 0.6 * s, x @ FACES.T <= np.tile(OFFSETS, (STEPS + 1, 1))],
        ),
    ),
    "cone": (
        lambda s: planar(constraints=[lj.Constraint(state, lj.Cone([0, 1], 0.6 * s))]),
        lambda x, s: (tracking(x), [cp.abs(x[:, 0]) <= np.tan(0.6 * s) * x[:, 1]]),
    ),
    "norms": (
        lambda s: planar(
            running_cost=[
                lj.Norm(lambda t, x, u, p: x - 0.35 * s, 1),
                lj.Norm(lambda t, x, u, p: x - GOAL, 2, s),
            ],
            terminal_cost=lj.Norm(lambda t, x, p: x - GOAL, np.inf, 0.5),
        ),
        lambda x, s: (
            (
                cp.sum(cp.abs(x[:-1] - 0.35 * s))
                + s * cp.sum(cp.norm(x[:-1] - np.tile(GOAL, (STEPS, 1)), axis=1))
            )
            / STEPS
            + 0.5 * cp.norm(x[-1] - GOAL, "inf"),
            [],
        ),
    ),
    "soft polytope": (
        lambda s: planar(constraints=[lj.Constraint(state, lj.Polytope(FACES, s * OFFSETS), penalty=0.8)]),
        soft_polytope,
    ),
    "log-sum-exp": (
        lambda s: planar(
            running_cost=lambda t, x, u, p: jax.nn.logsumexp(8 * s * jnp.append(x - 0.4, -x.sum()))
        ),
        lambda x, s: (
            cp.sum(
                cp.log_sum_exp(
                    8 * s * cp.hstack([x[:-1] - 0.4, -cp.sum(x[:-1], axis=1, keepdims=True)]), axis=1
                )
            )
            / STEPS,
            [],
        ),
    ),
}


@pytest.mark.parametrize("name", CONIC)
def test_conic_problems_and_their_gradients(name):
    build, model = CONIC[name]

    def value(size):
        solution = lj.solve(build(size), X0)
        return solution.value, solution.is_global

    (found, is_global), slope = jax.jit(jax.value_and_grad(value, has_aux=True))(1.0)
    behind, expected, ahead = (clarabel(lambda x, s=s: model(x, s)) for s in (0.999, 1.0, 1.001))
    assert is_global
    assert found == pytest.approx(expected, rel=1e-6)
    assert slope == pytest.approx((ahead - behind) / 0.002, rel=1e-3)


def test_soft_values_rise_to_the_hard_value():
    def value(penalty):
        return lj.value(planar(constraints=[lj.Constraint(state, lj.Ball([0, 0], 0.6), penalty)]), X0)

    soft = jax.jit(jax.vmap(value))(np.array([0.0, 0.3, 1, 1e3]))
    assert (np.diff(soft) > 1e-4).all()
    assert soft[-1] == pytest.approx(clarabel(lambda x: (tracking(x), [cp.norm(x, axis=1) <= 0.6])), rel=1e-6)


def test_convexity_of_a_quadratic_is_checked_on_the_numbers():
    def solve_weighted(weight):
        return lj.solve(base(running_cost=lambda t, x, u, p: weight * x[0] ** 2), 0.0)

    solution = jax.jit(jax.vmap(solve_weighted))(np.array([1.0, -1.0]))
    assert solution.ok.all()
    assert solution.is_global.tolist() == [True, False]
    np.testing.assert_allclose(solution.value, [0, -sum((k / 20) ** 2 for k in range(20)) / 20], atol=1e-7)


def test_a_kink_of_a_curve_is_solved_also_where_the_optimum_rests_on_it():
    problem = base(running_cost=lambda t, x, u, p: jnp.abs(jnp.sinh(x[0])))
    with pytest.warns(UserWarning, match="kink"):
        solutions = {x0: jax.jit(lj.solve)(problem, x0) for x0 in (1.52, 0.52)}
    for x0, solution in solutions.items():
        states = np.maximum(x0 - np.arange(20) / 20, 0)
        assert solution.ok and solution.value == pytest.approx(np.sinh(states).mean(), rel=1e-6)


def test_convexity_can_be_declared():
    def cost(t, x, u, p):
        return x[0] ** 2 + jnp.cos(x[0])

    assert lj.solve(base(running_cost=cost, convex=True), 0.52).is_global
