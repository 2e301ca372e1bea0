"""`Highs`, `Scip` and `write_mps`, against enumeration and against models written by hand."""

import itertools
import re
import sys

import highspy
import jax
import jax.numpy as jnp
import numpy as np
import pyscipopt
import pytest
import scipy.linalg
from mixed import KINDS
from mixed.for_laxjax import dwell_of, params_of, problem_of
from peers import integer
from scenarios import base
from test_dwell import keeps

import laxjax as lj
from laxjax.backend import executables


def shortened(name, steps):
    kind = KINDS[name]
    return kind._replace(plant=kind.plant._replace(steps=steps))


def tank(times, **changes):
    """A pump with three speeds and a small one, against a drain."""
    arguments = dict(
        dynamics=lambda t, x, u, p: u.sum() - 1.1,
        controls=lj.Product(lj.Finite([0, 1, 2.2]), lj.Finite([0, 0.4])),
        running_cost=lambda t, x, u, p: p @ u,
        constraints=lj.Constraint(lambda t, x, p: x, lj.Box(-1.5, 1.5)),
        times=times,
    )
    return lj.Problem(**(arguments | changes))


@pytest.mark.parametrize("method", [lj.Highs, lj.Scip, lj.Exact])
def test_every_limit_on_switching_against_enumeration(method):
    rng, outcomes = np.random.default_rng(0), set()
    points = np.array(list(itertools.product([0, 1, 2.2], [0, 0.4])))
    modes = np.array(list(itertools.product(range(3), range(2))))
    choices = np.array(list(itertools.product(range(6), repeat=5)))
    for trial in range(16):
        times, prices = np.append(0, rng.uniform(0.95, 1.05, 5).cumsum()), rng.uniform(-1, 2, (5, 2))
        least, elapsed, first = rng.choice([0.5, 1.5], 3), rng.choice([0.2, 3]), rng.integers(6)
        most_switches, most_starts = rng.integers(1, 6), rng.integers(0, 3)
        dwell = [
            lj.Dwell(0, 1, least[0], least[0] + rng.choice([1, 9])),
            lj.Dwell(0, 0, least[1]),
            lj.Dwell(1, 1, max_starts=most_starts),
        ]
        lengths, controls = np.diff(times), points[choices]
        levels = np.cumsum((controls.sum(2) - 1.1) * lengths, 1)
        costs = (controls * prices * lengths[:, None]).sum((1, 2))
        changed = np.diff(choices, prepend=first) != 0
        starts = (np.diff(modes[choices][..., 1], prepend=modes[first, 1]) > 0).sum(1)
        possible = (
            (np.abs(levels) <= 1.5).all(1) & (changed.sum(1) <= most_switches) & (starts <= most_starts)
        )
        legal = (
            costs[i]
            for i in np.flatnonzero(possible)[np.argsort(costs[possible])]
            if (np.diff(np.append(-elapsed, times[:-1][changed[i]])) >= least[2]).all()
            and keeps(modes[choices[i]], times, dwell, modes[first], elapsed)
        )
        optimum = next(legal, np.inf)

        limits = dict(min_dwell=least[2], max_switches=most_switches, previous=points[first], elapsed=elapsed)
        plan = lj.plan(tank(times), 0.0, lj.PerStep(prices), method(dwell=dwell, **limits))
        assert plan.optimal == np.isfinite(optimum), trial
        assert plan.lower_bound == pytest.approx(optimum, rel=2e-4, abs=1e-7), trial
        assert not plan.optimal or plan.cost == pytest.approx(optimum, rel=1e-4, abs=1e-7), trial
        outcomes.add(bool(plan.optimal))
    assert outcomes == {True, False}


def optimum_by_scip(path):
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(path)
    scip.optimize()
    return scip.getObjVal()


def solved_by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(path)
    highs.run()
    values = dict(zip(highs.allVariableNames(), highs.allVariableValues(), strict=True))
    return highs.getObjectiveValue(), values


@pytest.mark.parametrize(
    ("method", "name", "steps"),
    [(lj.Highs, "storage", 8), (lj.Highs, "furnace", 12), (lj.Scip, "springs", 5)],
)
def test_plans_and_files_have_the_optimum_of_a_model_written_by_hand(method, name, steps, tmp_path):
    kind, path = shortened(name, steps), str(tmp_path / "plant.mps")
    problem, method = problem_of(kind.plant, kind.numbers(0)), method(dwell=dwell_of(kind.plant))
    for numbers in map(kind.numbers, range(3)):
        optimum = integer.solve(kind.plant, numbers).cost
        plan = lj.plan(problem, numbers.x0, params_of(numbers), method)
        assert plan.optimal == np.isfinite(optimum) and plan.lower_bound == pytest.approx(optimum, rel=2e-4)
        if not plan.optimal:
            continue
        assert plan.cost == pytest.approx(optimum, rel=2e-4)

        lj.write_mps(path, problem, numbers.x0, params_of(numbers), method)
        assert optimum_by_scip(path) == pytest.approx(optimum, rel=2e-4)
        if not kind.plant.weight:
            found, values = solved_by_highs(path)
            assert found == pytest.approx(optimum, rel=2e-4) and values["x0[0]"] == numbers.x0[0]
            assert values[f"x0[{steps}]"] == pytest.approx(numbers.goal[0])


def test_a_file_in_joules_has_the_optimum_of_one_in_kilowatt_hours(tmp_path):
    def store(unit):
        """The second heater may run only while the store is under half full."""
        return lj.Problem(
            dynamics=lambda t, x, u, p: unit * (np.array([900, 1300]) @ u - 1000) - 0.01 * x,
            controls=lj.Product(lj.Finite([0, 1]), lj.Finite([0, 1])),
            running_cost=lambda t, x, u, p: (2 + jnp.sin(t)) * u[0] + 2.5 * u[1],
            constraints=[
                lj.Constraint(lambda t, x, p: x, lj.Box(0, 3000 * unit)),
                lj.Constraint(lambda t, x, u, p: u[1] * (1500 * unit - x), lj.Box(0, np.inf)),
            ],
            times=np.arange(13),
            state_names={"stored heat": "J"},
        )

    path, optimum = str(tmp_path / "store.mps"), float(lj.plan(store(1.0), 800, method=lj.Scip()).cost)
    lj.write_mps(path, store(3.6e6), 800 * 3.6e6)
    found, values = solved_by_highs(path)
    assert [found, optimum_by_scip(path)] == pytest.approx([optimum] * 2, rel=2e-4)
    ((name, first),) = [own for own in values.items() if re.fullmatch(r"stored_heat/1e\d+\[0\]", own[0])]
    assert first * float(name.split("/")[1].removesuffix("[0]")) == pytest.approx(800 * 3.6e6)


def dosing(unit=1.0, money=1.0, origin=0.0, **changes):
    """Two of three steps deliver `p[0]`, and the dearer one is held at its floor `p[1]`."""
    arguments = dict(
        dynamics=lambda t, x, u, p: unit * u,
        controls=lj.Union(lj.Finite([0]), lj.Box(1, 1.8)),
        running_cost=lambda t, x, u, p: money * (p[1] * t + 1) * u[0],
        terminal_constraints=lj.Constraint(lambda t, x, p: x - origin - unit * p[0], lj.Box(0, 0)),
        constraints=lj.Constraint(lambda t, x, p: x - origin, lj.Box(-1e9 * unit, 1e9 * unit)),
        times=np.arange(4),
    )
    return lj.Problem(**(arguments | changes))


@pytest.mark.parametrize("method", [lj.Highs, lj.Scip])
@pytest.mark.parametrize(
    ("unit", "money", "origin"), [(1, 1, 0), (3.6e9, 1e-8, 0), (1e-7, 1e9, 0), (1, 1, 1e5)]
)
def test_units_change_nothing(method, unit, money, origin):
    plan = lj.plan(dosing(unit, money, origin), origin, np.array([2.6, 0.3]), method())
    assert plan.optimal and plan.cost == pytest.approx(2.9 * money, rel=1e-6)
    np.testing.assert_allclose(plan.controls[:, 0], [1.6, 1, 0], atol=1e-6)


def test_the_tiny_entries_of_a_matrix_exponential_do_not_spoil_the_scaling():
    n = 12
    flow = scipy.linalg.expm(0.02 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)))
    prices, floor = 1.2 + np.sin(np.arange(6)), 293.2
    rod = lj.Problem(
        dynamics=lambda t, x, u, p: 293 + flow @ (x - 293) + flow[:, 0] * u[0] / 1000,
        controls=lj.Finite([0, 900]),
        running_cost=lambda t, x, u, p: p * u[0],
        terminal_constraints=lj.Constraint(lambda t, x, p: x.mean(), lj.Box(floor, np.inf)),
        times=np.arange(7),
        scheme=lj.Discrete(),
    )
    plan = lj.plan(rod, np.full(n, 293.0), lj.PerStep(prices), lj.Highs())
    gains = [np.linalg.matrix_power(flow, 6 - k)[:, 0].mean() / 1000 for k in range(6)]
    powers = np.array(list(itertools.product([0, 900], repeat=6)))
    assert plan.optimal and plan.cost == pytest.approx((powers @ prices)[293 + powers @ gains >= floor].min())


def test_under_jit_and_vmap_with_a_derivative_and_bad_neighbours():
    def cost(params):
        plan = lj.plan(dosing(), 0.0, params, lj.Highs())
        return plan.cost, plan

    params = np.array([[2.6, 0.3], [0.5, 0.3], [np.nan, 0.3], [9, 0.3]])
    slopes, plans = jax.jit(jax.vmap(jax.grad(cost, has_aux=True)))(params)
    assert plans.optimal.tolist() == [True, False, False, False]
    assert plans.lower_bound.tolist()[1:] == [np.inf, -np.inf, np.inf]
    np.testing.assert_allclose(slopes[0], [1, 1], atol=1e-6)


def test_a_plan_by_highs_compiles_no_solver_of_ours(monkeypatch):
    names, compile_step = [], executables._compiled
    monkeypatch.setattr(
        executables, "_compiled", lambda f, *rest: names.append(f.__name__) or compile_step(f, *rest)
    )
    plan = lj.plan(dosing(times=np.arange(6)), 0.0, np.array([2.6, 0.3]), lj.Highs())
    assert (
        plan.optimal and plan.gap == pytest.approx(0.06) and "posed" in names and "solve_program" not in names
    )


def test_a_problem_that_is_infeasible_invalid_or_unbounded_has_no_plan():
    free = base(
        3,
        controls=lj.Product(lj.Finite([0, 1]), lj.Box(0, np.inf)),
        dynamics=lambda t, x, u, p: u[:1],
        running_cost=lambda t, x, u, p: -u[1],
    )
    cases = [
        (dosing(), 0.0, np.array([9, 0.3]), np.inf),
        (dosing(), 2e9, np.array([2.6, 0.3]), np.inf),
        (dosing(), np.nan, np.array([2.6, 0.3]), -np.inf),
        (free, 0.0, None, -np.inf),
    ]
    for problem, x0, params, bound in cases:
        plan = lj.plan(problem, x0, params, lj.Highs())
        assert not plan.feasible and np.isnan(plan.cost) and plan.lower_bound == bound


@pytest.mark.parametrize("method", [lj.Highs, lj.Scip, lj.Search, lj.Exact])
def test_with_no_time_there_is_still_a_plan_and_a_valid_bound(method):
    kind = KINDS["building"]
    numbers = kind.numbers(0)
    problem = problem_of(kind.plant, numbers)
    plan = lj.synthesize(problem, lj.solve(problem, numbers.x0, params_of(numbers)), method(time_limit=0))
    assert plan.timed_out and plan.nodes <= 2 and not plan.optimal and "time_limit" in plan.message
    assert np.isfinite(plan.cost) and 0 < plan.lower_bound < integer.solve(kind.plant, numbers).cost


def test_a_search_refuses_a_time_limit_under_jit():
    with pytest.raises(ValueError, match="time_limit"):
        jax.jit(lambda x0: lj.plan(base(), x0, method=lj.Search(time_limit=1))).trace(0.5)


def test_a_controller_keeps_its_dwell_times_across_steps():
    problem = tank(np.arange(6.0))
    dwell = [lj.Dwell(0, mode, at_least=2) for mode in range(3)]
    controller = lj.Controller(problem, lj.Highs(dwell=dwell), recover=False)
    run = controller.rollout(-0.9, 10, np.array([1.0, 9.0]))
    assert run.ok.all() and run.violation < 1e-9
    switches = np.flatnonzero(np.diff(run.controls[:, 0]))
    assert len(switches) > 0 and (np.diff(switches, prepend=-1) >= 2).all()


def test_scip_takes_a_cone():
    problem = base(
        3,
        dynamics=lambda t, x, u, p: u,
        controls=lj.Product(lj.Finite([-1, 1]), lj.Finite([-1, 1])),
        running_cost=None,
        terminal_cost=lj.Norm(lambda t, x, p: x, 2),
    )
    plan = lj.plan(problem, np.array([0.1, 0.2]), method=lj.Scip())
    assert plan.optimal and plan.cost == pytest.approx(np.hypot(0.1 - 1 / 3, 0.2 - 1 / 3))
    with pytest.raises(ValueError, match=r"Highs.*Euclidean norm"):
        lj.plan(problem, np.array([0.1, 0.2]), method=lj.Highs())


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({}, "quadratic cost.*Scip"),
        ({"bend": 0.1}, "not affine"),
        ({"final_time": lj.Box(0.5, 2)}, "final_time"),
        ({"stop": "best"}, "stop='best'"),
        ({"running_cost": lambda t, x, u, p: jnp.exp(x[0])}, "neither linear nor quadratic"),
    ],
)
def test_what_highs_cannot_take_is_named(changes, text):
    with pytest.raises(ValueError, match=text):
        lj.plan(base(4, **changes), 0.5, method=lj.Highs())


def test_bad_settings_and_a_missing_package_are_named(monkeypatch):
    for settings in ({"gap": 2}, {"time_limit": -1}, {"time_limit": "soon"}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            lj.Highs(**settings)
    with pytest.raises(ValueError, match="max_starts"):
        lj.Dwell(0, 1, max_starts=1.5)
    for method in (lj.Highs, lj.Scip):
        with pytest.raises(ValueError, match="no_such"):
            lj.plan(dosing(), 0.0, np.array([2.6, 0.3]), method(options={"no_such": 1}))
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(ImportError, match="pip install highspy"):
        lj.Highs()
