"""Functions and parameters as other libraries make them: custom rules, mutable modules, tables, pickles."""

import pickle
import subprocess
import sys

import cloudpickle
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from scipy.optimize import brentq
from test_tracing import with_slope

import laxjax as lj

LIMITS = lj.Box(-5, 5)


def velocity(t, x, u, p):
    return u


def effort(t, x, u, p):
    return u[0] ** 2


def one_step(terminal_cost=None, **changes):
    """`x(1) = x(0) + u`, at the cost `u²` and `terminal_cost`."""
    parts = {"dynamics": velocity, "controls": LIMITS, "running_cost": effort, "times": [0, 1]}
    return lj.Problem(terminal_cost=terminal_cost, **parts | changes)


def bisect(a):
    """The `y` with `y + y³ = a`."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        below = middle + middle**3 < a
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return jax.lax.fori_loop(0, 60, halve, (-10.0, 10.0))[0]


forward_root = jax.custom_jvp(bisect)
forward_root.defjvp(lambda xs, ts: (y := bisect(*xs), ts[0] / (1 + 3 * y**2)))
reverse_root = jax.custom_vjp(bisect)
reverse_root.defvjp(lambda a: (bisect(a),) * 2, lambda y, g: (g / (1 + 3 * y**2),))


def best_root(target):
    """The `y` that minimises `(y + y³)² + 10 (y - target)²`."""
    return brentq(lambda y: (y + y**3) * (1 + 3 * y**2) + 10 * (y - target), 0, 2, xtol=1e-15)


@pytest.mark.parametrize("root", [forward_root, reverse_root], ids=["jvp", "vjp"])
def test_a_rule_that_calls_its_raw_function(root):
    problem = one_step(lambda t, x, p: 10 * (root(x[0]) - p) ** 2)

    def end(target):
        solution = lj.solve(problem, 0.0, target)
        return solution.states[-1, 0], solution

    slope, solution = jax.grad(end, has_aux=True)(1.0)
    y, low, high = (best_root(target) for target in (1, 1 - 1e-6, 1 + 1e-6))
    assert solution.ok and not solution.is_global
    assert float(solution.value) == pytest.approx((y + y**3) ** 2 + 10 * (y - 1) ** 2, rel=1e-7)
    assert float(slope) == pytest.approx((1 + 3 * y**2) * (high - low) / 2e-6, rel=1e-5)


def test_a_rule_on_constants_is_never_differentiated():
    length = jax.custom_jvp(lambda y: jnp.linalg.norm(y))
    length.defjvp(lambda xs, ts: (length(*xs), jnp.zeros(())))
    problem = one_step(lambda t, x, p: (x[0] - reverse_root(p[0]) - length(p[1])) ** 2)
    slope = jax.grad(lambda x0: lj.value(problem, x0, (np.array(2.0), np.zeros(2))))(0.0)
    assert float(slope) == pytest.approx(-1, rel=1e-6)


def with_clipped_slope(body):
    f = jax.custom_jvp(body)
    f.defjvp(lambda xs, ts: (f(*xs), jnp.clip(jax.grad(body)(*xs), -1, 1) * ts[0]))
    return f


@pytest.mark.parametrize(
    "square",
    [with_clipped_slope(jnp.square), lambda e: with_slope(0.1, reverse=True)(e) ** 2],
    ids=["jvp", "vjp"],
)
def test_a_wrong_rule_on_a_plain_body_is_ignored(square):
    solution = lj.solve(one_step(lambda t, x, p: square(x[0] - 3)), 0.0)
    assert solution.is_global and float(solution.value) == pytest.approx(4.5, rel=1e-6)


@pytest.mark.parametrize("place", ["state", "declared", "control"])
def test_any_other_rule_is_not_global(place):
    bowl = with_clipped_slope(lambda e: 5 * jnp.sqrt(1 + e**2))
    if place == "control":
        problem = one_step(running_cost=lambda t, x, u, p: bowl(u[0] - 3) + u[0] ** 2 + jnp.sin(u[0]))
    else:
        problem = one_step(lambda t, x, p: bowl(x[0] - 3), convex=place == "declared")
    assert not lj.solve(problem, 0.0).is_global


def test_the_rules_of_jax_are_global():
    solution = lj.solve(one_step(lambda t, x, p: jax.nn.softplus(x[0]) - x[0] / 2), 0.0)
    assert solution.is_global and float(solution.value) == pytest.approx(np.log(2), rel=1e-6)


def test_a_diffrax_solve_in_the_dynamics():
    def dynamics(t, x, u, p):
        """`y' = -p y` for unit time, from `u`, in ten steps."""
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.1, u + x, p).ys[0]

    def exact(rate):
        """The least `w + 2 (w left - 1)²`, over the share `w` of the time that `u` is 1."""
        left = (1 - rate / 10) ** 10
        return 1 / left - 1 / left**2 / 8

    problem = one_step(lambda t, x, p: 2 * (x[0] - 1) ** 2, dynamics=dynamics, controls=lj.Finite([0, 1]))
    found = jax.value_and_grad(lambda rate: lj.value(problem, 0.0, rate))(0.2)
    np.testing.assert_allclose(found, jax.value_and_grad(exact)(0.2), rtol=1e-6)


def test_a_backward_pass_outside_jax_is_refused():
    def backward(x, g):
        return (jax.pure_callback(np.cos, x, x, vmap_method="expand_dims") * g,)

    f = jax.custom_vjp(lambda x: jnp.sinh(x))
    f.defvjp(lambda x: (f(x), x), backward)
    with pytest.raises(TypeError, match="backward pass of a custom_vjp"):
        lj.solve(one_step(lambda t, x, p: f(x[0])), 0.0)


def test_a_function_that_writes_to_a_ref_is_simulated_but_not_solved():
    def cost(t, x, p):
        ref = jax.new_ref(0.0)
        ref[...] = jnp.sin(x[0])
        return ref[...]

    assert float(lj.simulate(one_step(cost), 0.0, [1.0]).cost) == pytest.approx(1 + np.sin(1))
    with pytest.raises(TypeError, match=r"writes to a `jax\.Ref`"):
        lj.solve(one_step(cost), 0.0)


class Miss(nnx.Module):
    """With it as the terminal cost of `one_step`, the value at the origin is `w / (1 + w)`."""

    def __init__(self):
        self.w = nnx.Param(jnp.array(1.0))

    def __call__(self, t, x, p):
        return self.w[...] * (x[0] - 1) ** 2


def test_a_module_changed_in_place():
    miss = Miss()
    problem, indirect = one_step(miss), one_step(lambda t, x, p: p["miss"](t, x, None))
    compiled = jax.jit(lj.value)
    for weight in (1.0, 3.0):
        miss.w[...] = weight
        found = lj.value(problem, 0.0), compiled(problem, 0.0), lj.value(indirect, 0.0, {"miss": miss})
        np.testing.assert_allclose(found, weight / (1 + weight), rtol=1e-6)

    (slope,) = jax.tree.leaves(jax.grad(lj.value)(problem, 0.0).terminal_cost)
    assert float(slope) == pytest.approx(1 / 16, rel=1e-6)


def test_every_function_of_a_problem_sees_a_change_in_place():
    gain = {"value": np.array(1.0)}
    scaled = jax.tree_util.Partial(lambda gain, t, x, *rest: gain["value"] * x, gain)
    problem = one_step(
        lj.Norm(scaled), dynamics=scaled, running_cost=scaled, constraints=lj.Constraint(scaled, lj.Box(0, 0))
    )
    gain["value"] = np.array(2.0)
    path = lj.simulate(problem, 1.0, [0.0])
    np.testing.assert_allclose([path.states[-1, 0], path.cost, path.violation], [3, 2 + 6, 6])

    gains = jax.tree.map(lambda a: np.stack([a, a]), problem)
    assert jax.vmap(lambda one: lj.simulate(one, 1.0, [0.0]).cost)(gains).tolist() == [8, 8]


def tariff(t, x, u, p):
    k = t.astype(int)
    return p["price"][k] * u[0] + p["table"][k, 1] * x[0] ** 2


PRICED = one_step(running_cost=tariff, controls=lj.Finite([-1, 1]), times=[0, 1, 2, 3])
HOURS = pd.date_range("2030-01-01", periods=3, freq="h")
ARRAYS = {"price": np.array([1.0, -2.0, 0.5]), "table": np.array([[1, 0.5], [0, 1.5], [1, 2.0]])}
TABLES = {
    "price": pd.Series(ARRAYS["price"], HOURS),
    "table": pd.DataFrame({"open": [True, False, True], "weight": pd.array([0.5, 1.5, 2.0])}, HOURS),
}
USES = {
    "solve": lambda p: lj.solve(PRICED, 0.2, p).states,
    "solve_batch": lambda p: lj.solve_batch(PRICED, [0.2, 0.4], p, chunk_size=2).value,
    "synthesize": lambda p: lj.synthesize(PRICED, lj.solve(PRICED, 0.2, p), lj.Nearest()).cost,
    "simulate": lambda p: lj.simulate(PRICED, 0.2, [1, -1, 1], p).cost,
    "controller": lambda p: lj.Controller(PRICED, lj.Nearest()).rollout(0.2, 1, p).values,
}


@pytest.mark.parametrize("name", USES)
def test_tables_are_read_as_their_arrays(name):
    found = USES[name](TABLES)
    assert np.isfinite(found).all()
    np.testing.assert_array_equal(found, USES[name](ARRAYS))


def test_a_table_of_instances():
    problem = one_step(lambda t, x, p: p[0] * (x[0] - p[1]) ** 2)
    table = pd.DataFrame({"weight": [1.0, 3.0], "goal": [1, 2]})
    solution = lj.solve_batch(problem, [0.0, 0.0], table, batched_params=True, chunk_size=2)
    np.testing.assert_allclose(solution.value, [0.5, 3], rtol=1e-6)


def test_labels_are_refused_by_name():
    with pytest.raises(Exception, match="pandas Series or DataFrame"):
        lj.solve(one_step(lambda t, x, p: p["goal"] * x[0]), 0.0, pd.Series({"goal": 1.0}))


def simulated_cost(problem, x0):
    return float(lj.simulate(problem, x0, np.ones((len(problem.times) - 1, problem.controls.dim))).cost)


def test_problems_reach_a_fresh_process(tmp_path):
    weight = 3.0
    cases = [(entry.build(steps=2), entry.x0) for entry in lj.problems.CATALOGUE.values()]
    local = [(one_step(lambda t, x, p: weight * x[0], dynamics=lambda t, x, u, p: u, running_cost=None), 1.0)]
    # A problem that has passed through JAX holds its functions in another form.
    cases.append(jax.tree.map(lambda leaf: leaf, (lj.problems.vehicle(steps=2), np.ones(2))))
    (tmp_path / "plain").write_bytes(pickle.dumps(cases))
    (tmp_path / "local").write_bytes(cloudpickle.dumps(local))
    program = """
import pickle, sys
import jax, numpy as np, laxjax as lj
jax.config.update("jax_enable_x64", True)
for path in sys.argv[1:]:
    for problem, x0 in pickle.load(open(path, "rb")):
        print(lj.simulate(problem, x0, np.ones((len(problem.times) - 1, problem.controls.dim))).cost)
assert "pandas" not in sys.modules
"""
    command = [sys.executable, "-c", program, tmp_path / "plain", tmp_path / "local"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    expected = [simulated_cost(*case) for case in cases + local]
    np.testing.assert_allclose(np.array(result.stdout.split(), float), expected, rtol=1e-12)


def test_a_pickled_problem_keeps_its_structure():
    problem = one_step(Miss())
    loaded = pickle.loads(pickle.dumps(problem))
    assert jax.tree.structure(loaded) == jax.tree.structure(problem)
    assert float(lj.value(loaded, 0.0)) == pytest.approx(0.5, rel=1e-6)


def test_a_solution_with_a_function_in_its_params_can_be_pickled():
    solution = lj.solve(PRICED, 0.2, ARRAYS | {"unused": velocity})
    assert pickle.loads(pickle.dumps(solution)).carried.params.thaw()["unused"] is velocity
