"""Piecewise-affine models stay exact, however they are written."""

import dataclasses
import itertools
import pickle
import warnings

import highspy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mixed import large
from mixed.large_for_laxjax import case_of
from scenarios import base, central_difference

import laxjax as lj
from laxjax.analysis.binding import bind
from laxjax.analysis.exactness import analysed
from laxjax.solving.entry import prepare
from laxjax.solving.treatment import described

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

METERS = {
    "price": lambda z, buy, sell: jnp.where(z > 0, buy, sell) * z,
    "branches": lambda z, buy, sell: jnp.where(z <= 0, sell * z, z * buy),
    "hinges": lambda z, buy, sell: buy * jnp.maximum(z, 0) - sell * jnp.maximum(-z, 0),
    "minimum": lambda z, buy, sell: buy * jax.nn.relu(z) + sell * jnp.minimum(0, z),
    "abs": lambda z, buy, sell: (buy + sell) / 2 * z + (buy - sell) / 2 * jnp.abs(z),
    "masks": lambda z, buy, sell: (z > 0) * buy * z + (z < 0) * sell * z,
    "sign": lambda z, buy, sell: ((buy + sell) + (buy - sell) * jnp.sign(z)) * z / 2,
    "clip": lambda z, buy, sell: sell * z + (buy - sell) * jnp.clip(z, min=0),
}
BUY = np.array([1.0, 0.3, 1.4, 0.2])


def metered(meter):
    """A store that leaks into the meter, and two switches."""
    return lj.Problem(
        dynamics=lambda t, x, u, p: 0.8 * x + u[0] - 0.7 * u[1],
        controls=lj.Product(lj.Finite([0, 1]), lj.Finite([0, 1])),
        running_cost=lambda t, x, u, p: meter(0.5 * x[0] + u[0] - u[1] - 0.2, p["buy"], p["sell"]),
        terminal_cost=lambda t, x, p: -0.9 * x[0],
        times=np.arange(5),
        scheme=lj.Discrete(),
    )


def enumerated(problem, x0, params, controls):
    """The least cost of all feasible sequences of these controls."""
    sequences = np.array(list(itertools.product(controls, repeat=len(problem.times) - 1)), float)
    runs = jax.vmap(lambda u: lj.simulate(problem, x0, u, params))(sequences)
    return np.where(runs.violation <= 1e-9, runs.cost, np.inf).min()


def atoms(problem, x0, params=None):
    """The numbers of epigraphs, of choices, and of products."""
    kinks = next(analysed(bind(problem, x0, params)[0], np.size(x0))).model.kinks
    families = [own for site in kinks.sites for own in site.families]
    epigraphs = sum(np.prod(own.shape) for own in families if own.is_epigraph)
    choices = len(kinks.choices)
    return epigraphs, choices, sum(np.prod(own.shape) for own in families) - epigraphs - choices


@pytest.mark.parametrize("name", METERS)
def test_a_meter_is_one_epigraph_or_one_choice_in_any_spelling(name):
    problem = metered(METERS[name])
    assert atoms(problem, 0.1, {"buy": lj.PerStep(BUY), "sell": 0.1}) == (1, 0, 0)
    assert atoms(problem, 0.1, {"buy": lj.PerStep(BUY), "sell": 0.5}) == (0, 1, 0)


def test_convexity_may_depend_on_the_data_and_on_what_is_traced():
    problem, corners = metered(METERS["price"]), list(itertools.product([0, 1], repeat=2))
    compiled = jax.jit(lambda params: lj.solve(problem, 0.1, params))
    for sell in (0.1, 0.5):
        params = {"buy": lj.PerStep(BUY), "sell": sell}
        eager, traced = lj.solve(problem, 0.1, params), compiled(params)
        assert (
            eager.is_global
            and eager.exact_hull
            and traced.value == pytest.approx(float(eager.value), abs=1e-7)
        )
        assert jax.tree.map(np.shape, eager.weights) == jax.tree.map(np.shape, traced.weights)
        plan = lj.synthesize(problem, pickle.loads(pickle.dumps(traced)), lj.Exact(progress=False))
        assert plan.optimal and plan.cost == pytest.approx(enumerated(problem, 0.1, params, corners))


def test_the_value_has_the_slopes_of_its_differences_also_through_the_bounds():
    problem = metered(METERS["hinges"])

    def value(data):
        return lj.value(problem, data["x0"], {"buy": lj.PerStep(data["buy"]), "sell": data["sell"]})

    # On the last step the two prices are equal, so the kink has none of its own.
    data = {"x0": np.array([0.1]), "buy": np.array([1.0, 0.3, 1.4, 0.5]), "sell": np.array(0.5)}
    found = jax.jit(jax.value_and_grad(value))
    slopes = found(data)[1]
    for name, direction in (("x0", np.ones(1)), ("buy", np.array([0.3, -1, 0.5, 0]))):
        move = jax.tree.map(np.zeros_like, data) | {name: direction}
        expected = central_difference(lambda own: found(own)[0], data, move, 1e-4)
        assert slopes[name] @ direction == pytest.approx(float(expected), abs=1e-4)
    dearer = data | {"buy": data["buy"] + [0, 0, 0, 1e-3]}
    assert slopes["buy"][3] == pytest.approx(float(found(dearer)[0] - found(data)[0]) / 1e-3, abs=1e-3)
    solution = lj.solve(problem, data["x0"], {"buy": lj.PerStep(data["buy"]), "sell": 0.5})
    np.testing.assert_allclose(solution.costates[0], slopes["x0"], atol=1e-5)


@pytest.mark.parametrize("scheme", [lj.Euler(), lj.RK4(), lj.Radau()], ids=lambda own: type(own).__name__)
def test_a_convex_kink_in_the_state_is_as_its_norm(scheme):
    plain = base(8, running_cost=lambda t, x, u, p: jnp.abs(x[0] - t / 3), scheme=scheme)
    norm = base(8, running_cost=lj.Norm(lambda t, x, u, p: x - t / 3), scheme=scheme)
    solution = lj.solve(plain, 0.52)
    assert solution.is_global and solution.value == pytest.approx(float(lj.value(norm, 0.52)), abs=1e-7)


def test_the_square_of_a_hinge_needs_no_choice():
    problem = base(10, running_cost=lambda t, x, u, p: jnp.maximum(x[0] - 0.1, 0) ** 2)
    assert atoms(problem, 0.52) == (1, 0, 0)
    expected = (np.maximum(0.42 - np.arange(10) / 10, 0) ** 2).mean()
    assert lj.value(problem, 0.52) == pytest.approx(expected, abs=1e-7)


def test_the_work_is_additive_in_the_devices():
    sizes = np.arange(1.0, 31)
    problem = base(
        3,
        dynamics=lambda t, x, u, p: 0 * x,
        controls=lj.Product(*[lj.Finite([0, 1])] * 30),
        running_cost=lambda t, x, u, p: jnp.abs(sizes @ u - 100) + 1e-3 * u.sum(),
    )
    whole, *_, kinks = described(prepare(problem, 0.0).stage).splitlines()
    assert "weights: 30 x 2" in whole and "running_cost" in kinks and "epigraphs: 1" in kinks
    plan = lj.plan(problem, 0.0, method=lj.Highs())
    assert plan.optimal and plan.cost == pytest.approx(0.004)


def test_a_norm_of_the_state_and_a_mode_is_exact():
    problem = base(4, running_cost=lj.Norm(lambda t, x, u, p: x - 0.2 * u))
    plan = lj.plan(problem, 0.3, method=lj.Highs())
    assert plan.optimal and plan.cost == pytest.approx(enumerated(problem, 0.3, None, [[-1], [1]]))


@pytest.mark.parametrize("test", [jnp.greater, jnp.greater_equal, jnp.equal, jnp.not_equal])
def test_a_state_that_lands_on_a_threshold_is_on_the_side_that_is_written(test):
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: x + u,
        controls=lj.Finite([-1, 0, 1]),
        running_cost=lambda t, x, u, p: jnp.where(test(x[0], 1), p, 0) - x[0] + 0.1 * u[0],
        times=np.arange(5),
        scheme=lj.Discrete(),
    )
    fees = lj.PerStep([0, 3.0, -2.5, 4])
    plan = lj.plan(problem, 0.0, fees, lj.Highs())
    assert plan.optimal and plan.cost == pytest.approx(enumerated(problem, 0.0, fees, [[-1], [0], [1]]))


def test_a_plan_keeps_clear_of_a_fee_that_rounding_would_bring():
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: 0.9 * x + u.sum() / 3,
        controls=lj.Box([0, 0], [1, 1]),
        running_cost=lambda t, x, u, p: 5.0 * (x[0] >= 0.7) - x[0],
        times=np.arange(7),
        scheme=lj.Discrete(),
    )
    plan = lj.plan(problem, 0.1, method=lj.Highs())
    assert plan.optimal and plan.cost == pytest.approx(-0.1 - 5 * 0.7, abs=1e-4)


def test_bounds_stay_moderate_where_the_dynamics_rotate():
    turn = np.array([[np.cos(0.7), np.sin(0.7)], [-np.sin(0.7), np.cos(0.7)]])
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: turn @ x + np.array([0, 0.1]) * u,
        controls=lj.Finite([-1, 1]),
        running_cost=lambda t, x, u, p: -jnp.abs(x[0]),
        times=np.arange(61),
        scheme=lj.Discrete(),
    )
    (site,) = prepare(problem, [0.0, 0.0]).stage.model.kinks.sites
    reach = np.cumsum([0, *(0.1 * abs(np.sin(0.7 * k)) for k in range(59))])
    highest = site.families[0].spans[:, 0, 0, 0, -1]
    assert (highest >= reach - 1e-12).all() and (highest <= 1.5 * reach + 1e-12).all()


def test_a_nonconvex_kink_of_what_has_no_bound_is_named():
    problem = base(
        4,
        controls=lj.Box(-np.inf, np.inf),
        running_cost=lambda t, x, u, p: u[0] ** 2 + p * jnp.abs(x[0]),
    )
    with pytest.warns(UserWarning, match="`running_cost`.*bounded"):
        prepare(problem, 0.5, -1.0)
    found = jax.jit(jax.vmap(lambda price: lj.solve(problem, 0.5, price)))(np.array([-1.0, 1.0]))
    assert found.status.tolist() == [lj.Status.NONSMOOTH, lj.Status.SOLVED] and found.is_global[1]


TABLE = np.array([[1.0, 2, 3, 4], [2, 2.5, 4, 7]])
CURVES = {
    "each": lambda u: sum(u[2 * i] * jnp.interp(u[2 * i + 1], TABLE[0], (1 + i) * TABLE[1]) for i in (0, 1)),
    "mapped": lambda u: (
        u[::2] @ jax.vmap(jnp.interp, (0, None, 0))(u[1::2], TABLE[0], np.outer([1, 2], TABLE[1]))
    ),
    "vector": lambda u: (
        u[::2] * jnp.array([1.0, 2]) * jnp.interp(u[1::2], jnp.linspace(1, 4, 4), TABLE[1])
    ).sum(),
}


@pytest.mark.parametrize("name", CURVES)
def test_a_convex_cost_curve_adds_no_binary(name, tmp_path):
    plant = lj.Union(lj.Finite([[0, 0]]), lj.Product(lj.Finite([1]), lj.Box(1, 4)))
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: x,
        controls=lj.Product(plant, plant),
        running_cost=lambda t, x, u, p: CURVES[name](u),
        constraints=lj.Constraint(lambda t, x, u, p: u[1] + u[3] - p, lj.Box(0, 0)),
        times=np.arange(3),
        scheme=lj.Discrete(),
    )
    demand = lj.PerStep([2.5, 5.5])
    plan = lj.plan(problem, 0.0, demand, lj.Highs())
    assert plan.optimal and plan.cost == pytest.approx(3.25 + 10.5)
    lj.write_mps(tmp_path / "plants.mps", problem, 0.0, demand)
    reader = highspy.Highs()
    reader.readModel(str(tmp_path / "plants.mps"))
    assert reader.getLp().integrality_.count(highspy.HighsVarType.kInteger) == 4


def test_interpolation_keeps_the_values_and_the_slopes_of_jax():
    points = np.array([-np.inf, 0.5, 1, 1.5, 2, 3.7, 4, 9, np.nan])
    model = bind(base(running_cost=lambda t, x, u, p: jnp.interp(x[0], *TABLE)), 0.0)[0]
    ours = jax.vmap(jax.value_and_grad(lambda x: model.running_cost(0.0, x[None], np.ones(1))))(points)
    theirs = jax.vmap(jax.value_and_grad(lambda x: jnp.interp(x, *TABLE)))(points)
    np.testing.assert_array_equal(ours[0], theirs[0])
    np.testing.assert_array_equal(ours[1][1:-1], theirs[1][1:-1])


def test_traced_knots_that_do_not_increase_are_invalid():
    problem = base(
        3, controls=lj.Box(1, 4), running_cost=lambda t, x, u, p: jnp.interp(u[0], p, TABLE[1]) - u[0]
    )
    found = jax.jit(jax.vmap(lambda knots: lj.solve(problem, 0.0, knots)))(np.array([TABLE[0], [1, 2, 2, 4]]))
    assert found.value[0] == pytest.approx(0.5) and found.status[1] == lj.Status.INVALID_INPUT


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, on, power: jnp.abs(power - 2) + jnp.maximum(x, 2),
        lambda x, on, power: jnp.minimum(power, 2) + jnp.minimum(x, 2),
        lambda x, on, power: 1.0 * (on == 1) - on * jnp.minimum(x + power, 3),
    ],
    ids=["cells", "concave", "flag"],
)
def test_a_kink_of_the_state_stands_beside_those_of_a_plant(cost):
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: x + u[1] - 1,
        controls=lj.Union(lj.Finite([[0, 0]]), lj.Product(lj.Finite([1]), lj.Box(1, 3))),
        running_cost=lambda t, x, u, p: cost(x[0], *u),
        constraints=lj.Constraint(lambda t, x, p: x, lj.Box(0, 5)),
        times=np.arange(5),
        scheme=lj.Discrete(),
    )
    plan = lj.plan(problem, 1.0, method=lj.Highs())
    # Every kink and every bound lies on a whole number.
    optimum = enumerated(problem, 1.0, None, [[0, 0], [1, 1], [1, 2], [1, 3]])
    assert plan.optimal and plan.cost == pytest.approx(optimum)


def saturated():
    """A valve passes at most what the level allows, and a fee is paid for a low level."""
    return lj.Problem(
        dynamics=lambda t, x, u, p: x + 0.6 * u[1] - jnp.minimum(u[0], 0.5 * x),
        controls=lj.Product(lj.Box(0, 1), lj.Finite([0, 1])),
        running_cost=lambda t, x, u, p: p * u[1] + 0.1 * u[0] ** 2 - jnp.minimum(u[0], 0.5 * x[0]),
        times=np.arange(5),
        scheme=lj.Discrete(),
    )


@pytest.mark.parametrize("method", [lj.SumUp(), lj.Nearest(), lj.Nearest(delta=0.5), lj.Search(nodes=0)])
def test_every_method_gives_controls_of_the_stated_set(method):
    problem = saturated()
    plan, best = (lj.plan(problem, 1.3, 0.25, own) for own in (method, lj.Scip()))
    assert plan.controls.shape == (4, 2) and plan.feasible and best.optimal
    assert plan.lower_bound <= best.cost + 1e-7 <= plan.cost + 1e-5
    assert plan.cost == pytest.approx(float(lj.simulate(problem, 1.3, plan.controls, 0.25).cost))


def test_a_controller_starts_outside_the_bounds_and_counts_changes_from_its_last_control():
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: x + u,
        controls=lj.Box(-2, 2),
        running_cost=lambda t, x, u, p: p * jnp.minimum(jnp.abs(x[0]), 5),
        constraints=lj.Constraint(lambda t, x, p: x, lj.Box(-3, 3)),
        change_constraints=lj.Constraint(lambda t, before, u, p: jnp.abs(u - before), lj.Box(0.5, np.inf)),
        times=np.arange(4),
        scheme=lj.Discrete(),
    )
    controller = lj.Controller(problem, lj.Highs(), recover=False)
    memory, step, x, controls = controller.start(4.5, 1.0), jax.jit(controller.step), np.array([4.5]), []
    for _ in range(3):
        memory, decision = step(memory, x, 1.0)
        assert decision.solution.is_global
        x = x + decision.control
        controls.append(float(decision.control[0]))
    assert (np.abs(np.diff(controls)) >= 0.5 - 1e-7).all()
    np.testing.assert_allclose(controls, [-2, -1.5, -1], atol=1e-6)


@pytest.mark.parametrize("solver", [lj.ADMM(newton=False), lj.ProjectedGradient()], ids=["admm", "gradient"])
def test_the_first_order_solvers_take_lifted_kinks(solver):
    problem, params = metered(METERS["abs"]), {"buy": lj.PerStep(BUY), "sell": 0.5}
    expected = float(lj.value(problem, 0.1, params))
    assert lj.value(problem, 0.1, params, solver=solver) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("stop", ["best", "worst"])
def test_a_nonconvex_terminal_cost_counts_at_every_stop(stop):
    def distance(t, x, p):
        return jnp.minimum(jnp.abs(x[0] - 0.7), jnp.abs(x[0] + 0.4) + 0.05)

    problem = base(4, running_cost=lambda t, x, u, p: 0.1 + 0.02 * u[0], terminal_cost=distance, stop=stop)
    solution, optimum = lj.solve(problem, 0.1), enumerated(problem, 0.1, None, [[-1], [1]])
    plan = lj.synthesize(problem, solution, lj.SumUp() if stop == "best" else lj.Highs())
    assert solution.is_global and plan.lower_bound <= optimum + 1e-7 <= plan.cost + 2e-7
    assert stop == "best" or plan.optimal


def test_single_precision():
    problem, params = metered(METERS["branches"]), {"buy": lj.PerStep(BUY), "sell": 0.5}
    expected = enumerated(problem, 0.1, params, list(itertools.product([0, 1], repeat=2)))
    with jax.enable_x64(False), warnings.catch_warnings(action="error", category=RuntimeWarning):
        plan = lj.plan(problem, 0.1, params, lj.Highs())
    assert plan.optimal and plan.cost == pytest.approx(expected, abs=1e-5)


def test_many_curves_that_read_the_state_do_not_stall_the_last_steps():
    plants = large.plants(10, seed=5)
    problem, _, params, _ = case_of(plants)

    def fuel(t, x, u, p):
        curves = zip(plants.outputs, plants.costs, strict=True)
        return sum(u[2 * i] * jnp.interp(u[2 * i + 1] + x[0], *curve) for i, curve in enumerate(curves))

    problem = dataclasses.replace(problem, running_cost=fuel, dynamics=lambda t, x, u, p: 0.8 * x)
    solution = lj.solve(problem, [1.0], params)
    by_highs = lj.Highs().relaxed(prepare(problem, [1.0], params, None))
    assert solution.ok and float(solution.value) == pytest.approx(float(by_highs.value), rel=1e-6)
