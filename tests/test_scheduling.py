"""Forecasts, discrete time, constraints on controls, changes, free starts and stops, as users meet them."""

import dataclasses

import casadi as ca
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
import scheduling
from scenarios import base, state
from sweeps import textbook

import laxjax as lj

matplotlib.use("Agg")

# The values of the textbook relaxations, in closed form or from Clarabel.
TEXTBOOK = {
    "two_units": 6152.0,
    "signed_battery": -1.9 / 1.81,
    "grid_limit": 3.5656311,
    "hourly_prices": 11.0,
    "heat_pump": 10.5378492,
    "float_switch": 1.08197902,
    "inverter": 20.9215827,
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_relaxed_values_bound_the_optimum(name):
    problem, x0, params, _, optimum = getattr(scheduling, name)()
    solution = lj.solve(problem, x0, params)
    assert solution.is_global and solution.exact_hull
    assert solution.value <= optimum + 1e-6 * abs(optimum)
    assert solution.value >= TEXTBOOK[name] - 1e-6 * abs(optimum)


def test_rayleigh_with_its_real_constraint_and_no_bound():
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([x[1], -x[0] + x[1] * (1.4 - 0.14 * x[1] ** 2) + 4 * u[0]]),
        controls=lj.Box(-np.inf, np.inf),
        running_cost=lambda t, x, u, p: u[0] ** 2 + x[0] ** 2,
        constraints=lj.Constraint(lambda t, x, u, p: u + x[0] / 6, lj.Box(-np.inf, 0)),
        times=np.linspace(0, 4.5, 101),
        scheme=lj.RK4(),
    )
    opti, dt = ca.Opti(), 0.045
    x, u = opti.variable(2, 101), opti.variable(1, 100)

    def field(y):
        return ca.vertcat(y[1, :], -y[0, :] + y[1, :] * (1.4 - 0.14 * y[1, :] ** 2) + 4 * u)

    stages = [x[:, :-1]]
    for share in (0.5, 0.5, 1):
        stages.append(x[:, :-1] + share * dt * field(stages[-1]))
    weighted = list(zip((dt * textbook.RK4[1]).tolist(), stages, strict=True))
    opti.subject_to(ca.vec(x[:, 1:] - x[:, :-1] - sum(b * field(y) for b, y in weighted)) == 0)
    opti.subject_to([x[:, 0] == -5, u + x[0, :-1] / 6 <= 0])
    opti.set_initial(x, np.linspace([-5, -5], [0, 0], 101).T)
    cost = dt * ca.sumsqr(u) + sum(b * ca.sumsqr(y[0, :]) for b, y in weighted)
    np.testing.assert_allclose(lj.value(problem, [-5, -5]), ipopt(opti, cost), rtol=1e-6)


def ipopt(opti, cost):
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    return opti.solve().value(cost)


def test_a_stiff_reactor_under_radau_matches_collocation():
    """A <-> B is 10,000 times faster than B -> C, which the heating `u` drives."""

    def rates(a, b, u):
        return 1e4 * (b**2 - a), 1e4 * (a - b**2) - (0.2 + u) * b

    problem = lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array(rates(*x, u[0])),
        controls=lj.Box(0, 2),
        running_cost=lambda t, x, u, p: 0.3 * u[0] ** 2,
        terminal_cost=lambda t, x, p: x.sum(),
        times=np.linspace(0, 2, 11),
        scheme=lj.Radau(),
    )
    opti = ca.Opti()
    x, inner, u = opti.variable(2, 11), opti.variable(2, 10), opti.variable(1, 10)
    stages = (inner, x[:, 1:])
    slopes = [ca.vertcat(*rates(y[0, :], y[1, :], u)) for y in stages]
    for y, (first, second) in zip(stages, textbook.RADAU[0].tolist(), strict=True):
        opti.subject_to(ca.vec(y - x[:, :-1] - 0.2 * (first * slopes[0] + second * slopes[1])) == 0)
    opti.subject_to([x[:, 0] == 1, opti.bounded(0, u, 2)])
    opti.set_initial(x, 1)
    opti.set_initial(inner, 1)
    expected = ipopt(opti, 0.06 * ca.sumsqr(u) + ca.sum1(x[:, -1]))
    np.testing.assert_allclose(lj.value(problem, [1, 1]), expected, rtol=1e-6)


def priced(**changes):
    """A store of at most 1.5 that is filled at a price for each step."""
    arguments = {
        "dynamics": lambda t, x, u, p: x + u - 0.5,
        "controls": lj.Finite([0, 1]),
        "running_cost": lambda t, x, u, price: jnp.where(u[0] > 0, price, 0),
        "constraints": lj.Constraint(state, lj.Box(0, 1.5)),
        "times": np.arange(5),
        "scheme": lj.Discrete(),
    }
    return lj.Problem(**(arguments | changes))


@pytest.mark.parametrize("convert", [list, np.array, pd.Series])
def test_any_column_of_numbers_is_data(convert):
    np.testing.assert_allclose(lj.value(priced(), 0, lj.PerStep(convert([2.0, 5, 1, 4]))), 3, rtol=1e-6)


def test_a_batch_of_forecasts_with_one_that_is_bad():
    prices = lj.PerStep([[2.0, 5, 1, 4], [1, np.nan, 1, 1], [np.inf, 1, 1, 1], [1, 2, np.inf, np.inf]])
    batch = lj.solve_batch(priced(), np.zeros((4, 1)), prices, batched_params=True, keep=["value"])
    np.testing.assert_allclose(batch.value, [3, np.nan, np.inf, 3], rtol=1e-6)


def test_simulation_counts_changes_and_constraints_on_the_control():
    problem = priced(
        constraints=lj.Constraint(lambda t, x, u, p: x + u, lj.Box(0, 1.25)),
        change_cost=lambda t, before, u, p: 10 * jnp.maximum(u[0] - before[0], 0),
        previous_control=0,
    )
    prices = lj.PerStep([2.0, 5, 1, 4])
    run = lj.simulate(problem, 0, [1, 1, 0, 1], prices)
    assert (run.cost, run.violation) == (31, 0.25)
    assert (
        lj.simulate(dataclasses.replace(problem, previous_control=None), 0, [1, 1, 0, 1], prices).cost == 21
    )


def test_a_controller_slides_along_a_forecast_and_remembers_its_control():
    problem = priced(
        controls=lj.Box(0, 1),
        running_cost=lambda t, x, u, price: price * u[0],
        constraints=(),
        change_constraints=lj.Constraint(lambda t, before, u, p: u - before, lj.Box(-0.25, 0.25)),
        previous_control=0,
        times=np.arange(2),
    )
    controller, prices = lj.Controller(problem, lj.SumUp()), lj.PerStep([-1.0, -1, -1, 1, -1])
    loop = controller.rollout(0, 5, prices)
    np.testing.assert_allclose(loop.controls[:, 0], [0.25, 0.5, 0.75, 0.5, 0.75], atol=1e-6)
    assert loop.violation < 1e-7

    step, memory, decisions = jax.jit(controller.step), controller.start(0, prices), []
    for x in loop.states:
        memory, decision = step(memory, x, prices)
        decisions.append(decision)
    np.testing.assert_allclose([d.control for d in decisions[:5]], loop.controls, atol=1e-6)
    assert decisions[5].solution.status == lj.Status.INVALID_INPUT
    with pytest.raises(ValueError, match="give it 6"):
        controller.rollout(0, 6, prices)


def test_the_least_distance_over_time_and_its_plot():
    problem = base(
        dynamics=lambda t, x, u, p: jnp.array([x[1], u[0]]),
        running_cost=None,
        terminal_cost=lj.Norm(lambda t, x, p: x[0]),
        times=np.linspace(0, 2, 9),
        scheme=lj.RK4(),
        stop="best",
    )
    # It runs from the target too fast to come back, so the start is the nearest; or it needs all its time.
    solutions = jax.vmap(lambda x0: lj.solve(problem, x0))(jnp.array([[1.0, 3], [5, 0]]))
    np.testing.assert_allclose(solutions.value, [1, 3], rtol=1e-6)
    np.testing.assert_array_equal(solutions.stop_time, [0, 2])
    assert solutions.is_global.all()
    solution = jax.tree.map(lambda a: a[1], solutions)
    plan = lj.synthesize(problem, solution, lj.SumUp())
    assert plan.cost == pytest.approx(3) and plan.stop_time == 2
    assert len(lj.plot.compare(problem, solution, plan).axes) >= 3


FOUR = lj.PerStep(np.ones(4))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lj.solve(priced(), 0, {"price": lj.PerStep([1, 2])}), r"params\['price'\].*4 rows"),
        (lambda: lj.PerStep(1.0), "row for each step"),
        (lambda: priced(final_time=lj.Box(1, 9)), "Discrete"),
        (lambda: base(final_time=lj.Box(1, 9), stop="best"), "both choose the end"),
        (lambda: base(stop="first"), "`stop`"),
        (lambda: base(previous_control=[1, 1]), "previous_control"),
        (lambda: lj.solve(base(free_initial=1), 0), "free_initial"),
        (lambda: base(controls=lj.Union(lj.Finite([0]), lj.Box(1, np.inf))), "unbounded"),
        (lambda: lj.simulate(priced(), 0, np.ones(4), FOUR, refine=2), "Discrete"),
        (lambda: lj.value_function(priced(scheme=lj.Euler()), 0, 0, FOUR), "PerStep"),
        (lambda: lj.value_function(base(free_initial=0), 0, 0), "free_initial"),
        (lambda: lj.hamiltonian(base(scheme=lj.Discrete()), 0, 0, 1), "Discrete"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, words):
    with pytest.raises(ValueError, match=words):
        call()
