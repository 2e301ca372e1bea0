import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

from laxjax import problems
from laxjax.problem import RK4, Constraint, Norm, Problem, bind, freeze, simulate
from laxjax.sets import Box, Cone, Finite, Polytope, Union


def base(**changes):
    fields = {"dynamics": lambda t, x, u, p: u, "controls": Finite([-1, 1]), "times": [0, 1, 2]}
    return Problem(**fields | changes)


@pytest.mark.parametrize("name", problems.CATALOGUE)
@pytest.mark.parametrize("x64", [True, False])
def test_ready_made_problems_keep_their_precision(name, x64):
    with jax.enable_x64(x64):
        problem = problems.CATALOGUE[name].build(steps=4)
        controls = np.repeat(problem.controls.sample(8)[:1], 4, axis=0)
        x0 = problems.initial_state(name).astype(np.float32)
        result = jax.eval_shape(lambda: simulate(problem, x0, controls))
    assert result.states.shape == (5, len(x0))
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(result)} == {8 if x64 else 4}


def test_rk4_matches_an_adaptive_integrator():
    problem = base(
        dynamics=lambda t, x, u, p: u[0] * jnp.sin(t) - x[0] ** 2,
        running_cost=lambda t, x, u, p: t * x,
        scheme=RK4(substeps=20),
    )
    result = simulate(problem, 1, [1, 1], refine=3)
    exact = solve_ivp(lambda t, y: [np.sin(t) - y[0] ** 2, t * y[0]], (0, 2), [1, 0], rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose([result.states[-1, 0], result.cost], exact.y[:, -1], rtol=1e-7)


def test_costs_penalties_and_violation_by_hand():
    problem = base(
        running_cost=[lambda t, x, u, p: p["table"][t.astype(int)], Norm(lambda t, x, u, p: [x, u], 1, 2)],
        terminal_cost=Norm(lambda t, x, p: [3, 2 * x[0]]),
        constraints=[Constraint(lambda t, x, p: x, Box(-1, 0.5), penalty=10)],
        terminal_constraints=[Constraint(lambda t, x, p: [x[0], -x[0]], Box(-5, 1.75))],
    )
    result = simulate(problem, 0, [1, -1, 1], {"table": np.array([1, 2])}, times=[0, 1, 1, 2])
    assert result.cost == pytest.approx(3 + 6 + 5 + 10 * (0.5 + 0.75))
    assert result.violation == pytest.approx(0.25)
    assert np.isnan(simulate(base(), np.nan, [1, 1]).violation)


def test_problems_pass_through_transformations():
    problem = base(
        dynamics=jax.tree_util.Partial(lambda gain, t, x, u, p: gain * u, jnp.array(3.0)),
        terminal_cost=lambda t, x, p: x[0],
    )
    slopes = jax.jit(jax.grad(lambda problem: simulate(problem, 0, [1, 1]).cost))(problem)
    assert jax.tree.leaves(slopes.dynamics) == [2]
    np.testing.assert_allclose(slopes.times, [-3, 0, 3])
    cost = jax.vmap(lambda times: simulate(dataclasses.replace(problem, times=times), 0, [1, 1]).cost)
    np.testing.assert_allclose(cost(np.array([[0, 1, 4], [0, 2, 1]])), [12, np.nan])


def test_new_numbers_reuse_a_compilation():
    traces = []

    @jax.jit
    def acceleration(model, x):
        traces.append(None)
        return model.dynamics(0.0, x, jnp.ones(2))[1]

    for ratio in 1.0, 2.0, 3.0:
        model, x0 = bind(problems.gear(bound=ratio), [0, 0, 0, 0], {"ratio": ratio})
        assert acceleration(model, x0) == pytest.approx(1 / (1 + ratio))
    assert len(traces) == 1


def test_frozen_params_cross_jit():
    thawed = jax.jit(lambda frozen: frozen)(freeze({"name": "a", "count": 2, "gain": 0.5})).thaw()
    assert thawed == {"name": "a", "count": 2, "gain": 0.5} and type(thawed["count"]) is int


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0, 1, 1]}, "`times` does not increase"),
        ({"controls": Union(Box(0, 1e20))}, "`controls` is unbounded"),
        ({"controls": Cone([1])}, "`controls` is unbounded"),
        ({"controls": Polytope([[1]], [1])}, "`controls` is unbounded"),
        ({"dynamics": lambda t, x, u: u}, r"`dynamics` must take the arguments \(t, x, u, p\)"),
        ({"dynamics": lambda t, x, u, p: [1, 2]}, "`dynamics` returns shape"),
        ({"dynamics": lambda t, x, u, p: None}, "dynamics"),
        ({"running_cost": lambda t, x, u, p: np.sin(x)}, "`running_cost`.*jnp"),
        ({"terminal_cost": lambda t, x, p: 1 if x[0] > 0 else 0}, "`terminal_cost`.*jnp.where"),
        ({"constraints": [Constraint(lambda t, x, p: x, Box([0, 0], 1))]}, r"`constraints\[0\].fn`"),
    ],
)
def test_mistakes_name_the_argument(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.jit(lambda x0: bind(base(**changes), x0))(0.0)


@pytest.mark.parametrize(
    ("name", "value"), [("fishing", 1.34413441), ("double_tank", 4.73131483), ("catalyst", -0.0480556155)]
)
def test_nonlinear_problems_have_their_known_optimum(name, value):
    """Each is affine in its control, so the relaxed optimum is a bound-constrained minimum."""
    problem, x0 = problems.CATALOGUE[name].build(), problems.initial_state(name)
    cost = jax.jit(jax.value_and_grad(lambda controls: simulate(problem, x0, controls).cost))
    levels, steps = problem.controls.points[:, 0], len(problem.times) - 1
    options = {"ftol": 1e-13, "gtol": 1e-10, "maxiter": 300}
    best = minimize(cost, np.full(steps, levels.mean()), jac=True, bounds=[levels] * steps, options=options)
    assert best.fun == pytest.approx(value, rel=1e-5)
