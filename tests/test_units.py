"""No unit or origin buys a plan any slack, and a plan that cannot be right is never called feasible."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import base

import laxjax as lj
from laxjax.synthesis import mixture

PRICES = np.array([0.2, 0.2, 0.25, 0.3, 0.4, 0.4, 0.3, 0.2, 0.2, 0.3, 0.4, 0.4])
BOX = lj.Box([293, 0], [295, 1e8])
SETS = {
    "box": BOX,
    "product": lj.Product(lj.Ball([294], 1), lj.Box(0, 1e8)),
    "polytope": lj.Polytope(np.vstack([np.eye(2), -np.eye(2)]), [295, 1e8, -293, 0]),
}


def room_and_store(limits):
    """A room in kelvin and a store in joules."""
    return lj.Problem(
        dynamics=lambda t, x, u, p: x + jnp.array([(278 - x[0]) / 20 + 1.6 * u[0], -3.6e6 * u[0]]),
        controls=lj.Finite([0, 1]),
        running_cost=lambda t, x, u, p: 3 * p * u[0],
        constraints=lj.Constraint(lambda t, x, p: x, limits),
        times=np.arange(13),
        scheme=lj.Discrete(),
    )


def least_bill():
    plans = np.array(list(itertools.product([0, 1], repeat=12)))
    room, kept = np.full(len(plans), 294.0), np.ones(len(plans), bool)
    for on in plans.T:
        room = room + (278 - room) / 20 + 1.6 * on
        kept &= np.abs(room - 294) <= 1
    return (3 * plans[kept] @ PRICES).min()


@pytest.mark.parametrize("name", SETS)
def test_joules_lend_kelvin_no_slack(name):
    problem = room_and_store(SETS[name])
    plan = lj.synthesize(problem, lj.solve(problem, [294, 5e7], lj.PerStep(PRICES)), lj.Exact())
    assert plan.optimal and plan.violation == 0
    assert float(plan.cost) == pytest.approx(least_bill()) == 4.95


def test_a_plan_below_the_relaxed_value_is_not_feasible_whatever_the_cause(monkeypatch):
    problem = room_and_store(BOX)
    solution = lj.solve(problem, [294, 5e7], lj.PerStep(PRICES))
    true = mixture.allowances_along
    monkeypatch.setattr(mixture, "allowances_along", lambda *a: jax.tree.map(lambda own: own + 10, true(*a)))
    jax.clear_caches()
    plan = lj.synthesize(problem, solution, lj.Search(nodes=0))
    jax.clear_caches()
    assert plan.cost < solution.value / 2 and not plan.misses
    assert not (plan.feasible or plan.ok or plan.optimal) and plan.lower_bound == -np.inf
    assert "less than the relaxed value" in plan.message


def test_an_offset_buys_no_slack():
    def plan(origin):
        # No sequence of steps of 0.05 ends within 0.02 of this target.
        target = lj.Constraint(lambda t, x, p: x, lj.Box(origin + 0.52, origin + 0.53))
        problem = base(running_cost=lambda t, x, u, p: u[0], terminal_constraints=target)
        return lj.synthesize(problem, lj.solve(problem, origin), lj.SumUp())

    for found in map(plan, (0.0, 1e7)):
        assert not found.feasible and found.misses[0].amount == pytest.approx(0.02, abs=1e-6)


def test_a_large_output_does_not_make_a_forbidden_mode_available():
    limits = lj.Constraint(lambda t, x, u, p: jnp.array([1e-6, 1e12]) * u[0], lj.Box(-np.inf, [0, 1e13]))
    solution = lj.solve(base(4, constraints=limits), -1.0)
    np.testing.assert_allclose(solution.controls, -1, atol=1e-6)


def test_the_last_state_is_judged_in_each_unit():
    problem = base(2, terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box(0, [1e-6, 1e12])))
    problem = dataclasses.replace(problem, dynamics=lambda t, x, u, p: jnp.array([u[0], u[0]]))
    assert lj.value_function(problem, [2e-6, 1e11], 1.0) == np.inf


@pytest.mark.parametrize("method", [lj.Search, lj.SumUp])
def test_limits_hold_up_to_the_stop_of_the_plan(method):
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: x + u - 0.2,
        controls=lj.Finite([0, 1]),
        running_cost=lambda t, x, u, p: 0.1 * u[0] + 0.05,
        terminal_cost=lambda t, x, p: (x[0] - 4) ** 2,
        times=np.arange(9),
        scheme=lj.Discrete(),
        stop="best",
    )
    limited = method(dwell=[lj.Dwell(0, 1, 1, 2), lj.Dwell(0, 0, 2, 3)])
    plan = lj.synthesize(problem, lj.solve(problem, [0]), limited)
    applied = np.asarray(plan.controls)[: int(plan.stop_time), 0]
    runs = [(on, len(list(run))) for on, run in itertools.groupby(applied)]
    assert plan.feasible and plan.switches == len(runs) - 1
    assert all(length <= 2 if on else length <= 3 for on, length in runs)
    assert all(on or length >= 2 for on, length in runs[:-1])
    # The least cost of any legal plan, by enumeration.
    assert float(plan.cost) == pytest.approx(2.14) if method is lj.Search else plan.cost >= 2.14 - 1e-9


def test_a_plan_is_solved_with_the_solver_that_is_given():
    problem = base(
        6,
        controls=lj.Union(lj.Finite([0]), lj.Box(-1, -0.5)),
        running_cost=lambda t, x, u, p: x[0] ** 2 - 0.2 * u[0],
    )
    solution = lj.solve(problem, 0.6)
    plan = lj.synthesize(problem, solution, lj.Exact())
    starved = lj.synthesize(problem, solution, lj.Exact(max_nodes=50), solver=lj.ADMM(max_steps=1))
    assert plan.optimal and not starved.optimal and starved.lower_bound < plan.lower_bound
    with pytest.raises(TypeError, match="solver"):
        lj.synthesize(problem, solution, solver=lj.ADMM)


@pytest.mark.parametrize("seed", [1, 22])
def test_the_size_of_a_big_m_changes_no_proof(seed):
    """An electrolyser in pascals, kelvin and watts. Off, it draws nothing, so `M` changes no plan."""

    def limits(t, x, u, p):
        derated = u[1] - 1e5 * (x[1] - 273.15) + 0.2 * x[0] - p["M"] * (1 - u[0])
        return jnp.array([u[1] - 5e6 * u[0], 1e6 * u[0] - u[1], derated])

    def cost(t, x, u, p):
        return p["price"] * (u[1] + 8e4 * u[0]) / 3.6e9 + jnp.where(u[1] + p["base"] > 4.5e6, 35 / 1800, 0)

    problem = lj.Problem(
        dynamics=lambda t, x, u, p: [6e-5 * u[1] - p["draw"], (0.2 * u[1] - 12e3 * (x[1] - 293.15)) / 9e7],
        controls=lj.Product(lj.Finite([0, 1]), lj.Box(0, 5e6)),
        running_cost=cost,
        constraints=[
            lj.Constraint(lambda t, x, p: x, lj.Box([1e6, 280], [3e6, 348.15])),
            lj.Constraint(limits, lj.Box(-np.inf, 0)),
        ],
        terminal_constraints=lj.Constraint(lambda t, x, p: x[0], lj.Box(2e6, np.inf)),
        times=1800 * np.arange(13),
    )
    rng = np.random.default_rng(seed)
    series = {
        "price": (90 + 50 * np.sin(np.arange(12) / 2) + rng.normal(0, 15, 12)).astype(int),
        "base": 100_000 * rng.integers(5, 20, 12),
        "draw": rng.integers(60, 170, 12),
    }
    params = {name: lj.PerStep(rows) for name, rows in series.items()}
    small, large = (lj.plan(problem, [2e6, 303.15], params | {"M": M}) for M in (1e6, 1e8))
    assert small.feasible and large.feasible
    assert max(small.lower_bound, large.lower_bound) <= min(small.cost, large.cost) * (1 + 1e-7)
    assert float(small.cost) == pytest.approx(float(large.cost), rel=3e-3)
