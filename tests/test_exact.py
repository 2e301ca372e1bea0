"""Plans and proofs, against HiGHS, SCIP and enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scheduling
from mixed import KINDS
from mixed.for_laxjax import dwell_of, params_of, problem_of
from peers import integer
from scenarios import base
from test_dwell import keeps

import laxjax as lj
from laxjax.mip.propagation import propagated
from laxjax.synthesis.modes import Modes

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "name",
    ["two_units", "signed_battery", "hourly_prices"]
    + [pytest.param(name, marks=slow) for name in ("heat_pump", "float_switch")],
)
def test_the_default_is_near_the_optimum_of_a_schedule_and_exact_proves_it(name):
    problem, x0, params, limits, optimum = getattr(scheduling, name)()
    solution = lj.solve(problem, x0, params)
    default, exact = (lj.synthesize(problem, solution, kind(**limits)) for kind in (lj.Search, lj.Exact))
    assert default.feasible and default.cost <= optimum + 0.005 * abs(optimum)
    assert exact.optimal and exact.cost == pytest.approx(optimum, rel=1e-4)
    assert max(default.lower_bound, exact.lower_bound) <= optimum + 1e-7 * abs(optimum)


@slow
def test_exact_agrees_with_the_outside_solver():
    """Some seeds have no plan, though the relaxation has a solution."""
    kind = KINDS["thruster"]
    kind = kind._replace(plant=kind.plant._replace(steps=8))
    problem = problem_of(kind.plant, kind.numbers(0))
    for numbers in map(kind.numbers, range(6)):
        optimum = integer.solve(kind.plant, numbers).cost
        solution = lj.solve(problem, numbers.x0, params_of(numbers))
        plan = lj.synthesize(problem, solution, lj.Exact(dwell=dwell_of(kind.plant)))
        assert plan.optimal == plan.feasible == np.isfinite(optimum)
        assert plan.lower_bound == pytest.approx(optimum, rel=2e-4)
        assert not plan.feasible or plan.cost == pytest.approx(optimum, rel=2e-4)


def test_it_proves_that_no_plan_exists():
    problem = base(4, terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box(0.1, 0.2)))
    plan = lj.synthesize(problem, lj.solve(problem, 0.0), lj.Exact())
    assert not plan.feasible and not plan.optimal and plan.lower_bound == np.inf
    assert plan.misses == [("terminal_constraints[0]", 1.0, pytest.approx(0.1))]
    assert "missed by 0.1 at time 1" in plan.message and "no plan" in plan.message


@slow
def test_many_nodes_together_under_jit_and_vmap_and_a_budget_that_ends():
    pushes = np.array([[1.0, 0.3, -0.5], [-0.4, 1, 0.7]])
    problem = base(
        4,
        dynamics=lambda t, x, u, p: u @ pushes,
        controls=lj.Product(lj.Finite([-1, 1]), lj.Finite([-1, 1])),
        running_cost=lambda t, x, u, p: x @ x,
        terminal_cost=lambda t, x, p: x @ x,
    )
    x0s = np.vstack([np.random.default_rng(0).uniform(-0.3, 0.3, (3, 3)), np.full(3, np.nan)])
    moves = np.array(list(itertools.product([-1, 1], repeat=8))).reshape(-1, 4, 2) @ pushes / 4
    squares = ((x0s[:3, None, None] + np.pad(moves.cumsum(1), ((0, 0), (1, 0), (0, 0)))) ** 2).sum(3)
    optima = (squares @ np.append(np.full(4, 0.25), 1)).min(1)

    plans = jax.jit(jax.vmap(lambda x0: lj.synthesize(problem, lj.solve(problem, x0), lj.Exact())))(x0s)
    assert plans.optimal.tolist() == [True, True, True, False]
    np.testing.assert_allclose(plans.lower_bound[:3], optima, rtol=1.01e-4)
    np.testing.assert_allclose(plans.cost[:3], optima, rtol=1e-4)
    brief = lj.synthesize(problem, lj.solve(problem, x0s[0]), lj.Exact(max_nodes=0))
    assert brief.feasible and not brief.optimal and 0 < brief.lower_bound < optima[0]


@slow
def test_a_kink_that_stops_the_solve_leaves_a_plan_and_no_proof():
    # A kink that comes from sorting is not rounded.
    problem = base(6, running_cost=lambda t, x, u, p: jnp.sort(jnp.sinh(x[0] - 0.05) * np.array([1, -1]))[1])
    solution = jax.jit(lambda x0: lj.solve(problem, x0))(0.3)
    assert solution.status == lj.Status.NONSMOOTH
    plan = lj.synthesize(problem, solution, lj.Exact())
    moves = np.array(list(itertools.product([-1, 1], repeat=6))) / 6
    assert plan.feasible and plan.lower_bound == -np.inf and not plan.optimal
    assert plan.cost == pytest.approx(np.abs(np.sinh(0.25 + moves.cumsum(1) - moves)).mean(1).min())


def test_propagation_keeps_every_sequence_that_meets_the_limits_and_no_single_one_that_breaks_them():
    rng, sequences = np.random.default_rng(0), np.array(list(itertools.product(range(3), repeat=6)))
    modes = Modes(lj.Finite([0, 1, 2]), (0,), 1)
    narrow = jax.jit(
        jax.vmap(
            lambda limits, times, mask: propagated(limits.automaton(modes, times), mask), (None, None, 0)
        )
    )
    for _ in range(12):
        times, least = np.append(0, rng.uniform(0.7, 1.3, 6).cumsum()), rng.uniform(0, 2.5, 3)
        dwell = [lj.Dwell(0, 1, least[0], least[0] + 1.5), lj.Dwell(0, 0, least[1])]
        previous, elapsed, most = rng.integers(3, size=1), rng.uniform(0, 2), rng.integers(1, 5)
        changed = np.diff(sequences, prepend=previous[0]) != 0
        valid = np.array(
            [
                keeps(sequence[:, None], times, dwell, previous, elapsed)
                and own.sum() <= most
                and (np.diff(np.append(-elapsed, times[:-1][own])) >= least[2]).all()
                for sequence, own in zip(sequences, changed, strict=True)
            ]
        )
        limits = lj.Search(least[2], most, previous, elapsed=elapsed, dwell=dwell).limits
        singles, masks = np.eye(3, dtype=bool)[sequences], rng.uniform(size=(20, 6, 3)) < 0.8
        left = np.asarray(narrow(limits, times, np.concatenate([singles, masks])[:, :, None]))[:, :, 0]
        assert (left[: len(singles)].any(2).all(1) == valid).all()
        for mask, kept in zip(masks, left[len(singles) :], strict=True):
            assert (singles[valid & (singles <= mask).all((1, 2))] <= kept).all()


@slow
def test_a_plan_with_continuous_controls_has_the_derivative_of_the_solve_that_remains():
    """Two of three steps cover the distance. The second is held at its floor."""

    def figures(numbers):
        distance, floor, price = numbers
        problem = lj.Problem(
            dynamics=lambda t, x, u, p: u,
            controls=lj.Union(lj.Finite([0]), lj.Box(floor, 1.8)),
            running_cost=lambda t, x, u, p: (price * t + 1) * u[0],
            terminal_constraints=lj.Constraint(lambda t, x, p: x - distance, lj.Box(0, 0)),
            times=np.arange(4),
        )
        plan = lj.synthesize(problem, lj.solve(problem, 0.0), lj.Search(nodes=8))
        return jnp.append(plan.controls[:, 0], plan.cost)

    def expected(numbers):
        distance, floor, price = numbers
        u = jnp.array([distance - floor, floor, 0])
        return jnp.append(u, (price * jnp.arange(3) + 1) @ u)

    numbers, direction = jnp.array([2.6, 1.0, 0.3]), jnp.array([1.0, 0.7, -0.4])
    found = jax.jit(lambda numbers: jax.jvp(figures, (numbers,), (direction,)))(numbers)
    np.testing.assert_allclose(found, jax.jvp(expected, (numbers,), (direction,)), atol=1e-6)


@pytest.mark.parametrize("settings", [{"gap": -1}, {"gap": np.nan}, {"max_nodes": 1.5}, {"max_nodes": -1}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        lj.Exact(**settings)


@slow
def test_a_bound_holds_where_the_reachable_states_run_away():
    """They double on every step, beyond what a grid can tell apart. Only pushing towards zero holds on."""
    problem = base(60, dynamics=lambda t, x, u, p: 2 * x + u, scheme=lj.Discrete())
    plan = lj.synthesize(problem, lj.solve(problem, 0.375), lj.Search(nodes=8))
    x, optimum = 0.375, 0
    for _ in range(60):
        x, optimum = 2 * x - np.copysign(1, x), optimum + x**2
    assert plan.cost == pytest.approx(optimum) and plan.lower_bound <= optimum


def test_a_proof_where_reduced_costs_leave_one_sequence_that_breaks_a_limit():
    """The relaxed optimum switches twice, and any other mode on any step costs as much as the best plan."""
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: u,
        controls=lj.Union(lj.Finite([0.0]), lj.Box(1.0, 2.0)),
        running_cost=lambda t, x, u, p: 1 + p * u[0],
        constraints=[lj.Constraint(lambda t, x, p: x, lj.Box(-9.0, 9.0))],
        times=np.arange(4.0),
    )
    solution = lj.solve(problem, 0.0, lj.PerStep(np.array([1.0, -0.5, 1.0])))
    plan = lj.synthesize(problem, solution, lj.Exact(max_switches=1))
    assert plan.ok and plan.optimal
    assert float(plan.lower_bound) == pytest.approx(3, rel=2e-4)


@slow
@pytest.mark.parametrize(("steps", "goal", "nodes"), [(40, 600, 256), (32, 500, 128)])
def test_a_train_stops_in_a_narrow_window_whatever_the_effort(steps, goal, nodes):
    """Dynamic programming alone misses the window. The controls are an acceleration and its energy."""

    def dynamics(t, x, u, slope):
        acceleration = u[0] - 0.004 * x[1] - slope
        return jnp.array([x[0] + 4 * x[1] + 8 * acceleration, x[1] + 4 * acceleration])

    train = lj.Problem(
        dynamics=dynamics,
        controls=lj.Finite([[-0.6, 0.01], [0, 0], [0.25, 0.21], [0.5, 0.5]]),
        running_cost=lambda t, x, u, p: u[1],
        constraints=lj.Constraint(lambda t, x, p: x[1], lj.Box(-0.3, 12)),
        terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box([goal - 5, -0.3], [goal + 5, 0.3])),
        times=4 * np.arange(steps + 1),
        scheme=lj.Discrete(),
    )
    slopes = lj.PerStep(0.03 * np.sin(np.arange(steps) / 5 + 2))
    plan = lj.plan(train, np.zeros(2), slopes, lj.Search(nodes=nodes))
    assert plan.feasible and plan.nodes > 0


@pytest.mark.parametrize("method", [lj.Search(), lj.Highs()], ids=["Search", "Highs"])
def test_a_plan_says_how_its_solve_failed(method):
    ending = lj.Constraint(lambda t, x, p: x, lj.Box(0.0, 0.0))
    problem = base(4, running_cost=lambda t, x, u, p: x[0], terminal_constraints=ending)
    solved, too_far, invalid = (lj.plan(problem, x0, method=method) for x0 in (0.0, 5.0, np.nan))
    assert solved.solve_status == lj.Status.SOLVED and "relaxed solve" not in solved.message
    assert too_far.solve_status == lj.Status.INFEASIBLE and "call `solve`" in too_far.message
    assert invalid.solve_status == lj.Status.INVALID_INPUT and "INVALID_INPUT" in invalid.message
    assert "switching" not in invalid.message
