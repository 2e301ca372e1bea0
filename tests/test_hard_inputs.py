"""Inputs that trip solvers of this kind, on the convex and the nonlinear path."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import Compilations, base, base_value, full_speed, state

import laxjax as lj
from laxjax import Status

INF = np.inf
BEND = 0.5
paths = pytest.mark.parametrize("bend", [0.0, BEND], ids=["convex", "nonlinear"])
DEFAULTS = dict(
    x0=0.52,
    path=(-INF, INF),
    end=(-INF, INF),
    weight=1.0,
    unit=1.0,
    growth=0.0,
    constant=0.0,
    modes=(-1.0, 1.0),
)


def dynamics(bend, t, x, u, p):
    return p["unit"] * u + p["growth"] * x + (bend * p["unit"] * jnp.sin(x / p["unit"]) if bend else 0)


def general(bend, times=None, **changes):
    """The base problem with every number exposed, so that one compilation serves most cases."""
    d = DEFAULTS | changes
    problem = lj.Problem(
        dynamics=functools.partial(dynamics, bend),
        controls=lj.Finite(d["modes"]),
        running_cost=lambda t, x, u, p: p["weight"] * (x[0] / p["unit"]) ** 2 + p["constant"],
        constraints=[lj.Constraint(state, lj.Box(*d["path"]))] * 2,
        terminal_constraints=[lj.Constraint(state, lj.Box(*d["end"]))],
        times=np.linspace(0, 1, 21) if times is None else times,
    )
    return (
        problem,
        d["x0"],
        {name: jnp.asarray(d[name], float) for name in ("weight", "unit", "growth", "constant")},
    )


_solve = jax.jit(lambda problem, x0, params, warm: lj.solve(problem, x0, params, warm_start=warm))


@functools.cache
def _template(bend):
    problem, x0, params = general(bend)
    shapes = jax.eval_shape(lambda params: lj.solve(problem, x0, params), params)
    failed = jax.tree.map(lambda a: jnp.ones(a.shape, a.dtype), shapes)
    return jax.tree.structure(problem), failed


def run(bend, warm=None, **changes):
    """Solves under `jit`. With no warm start, a failed one stands in, and must be ignored."""
    structure, failed = _template(bend)
    problem, x0, params = general(bend, **changes)
    return _solve(
        structure.unflatten(jax.tree.leaves(problem)), jnp.asarray(x0, float), params, warm or failed
    )


@paths
def test_plain_answer(bend):
    solution = run(bend)
    assert solution.status == Status.SOLVED
    assert solution.value == pytest.approx(base_value(0.52, bend=bend), rel=1e-6)
    assert solution.is_global == (not bend)


@paths
@pytest.mark.parametrize("bad", [np.nan, INF])
@pytest.mark.parametrize("where", ["x0", "weight", "growth", "warm"])
def test_non_finite_input_ends_at_once(bend, bad, where):
    if where == "warm":
        good = run(bend)
        solution = run(bend, warm=eqx.tree_at(lambda s: s.states, good, good.states.at[3].set(bad)))
    else:
        solution = run(bend, **{where: bad})
    assert (solution.status, solution.iterations) == (Status.INVALID_INPUT, 0)
    assert np.isnan(solution.value)
    assert np.isfinite(solution.states).all()


@paths
@pytest.mark.parametrize("miss", [1e-1, 1e-2, 1e-3, 1e-4])
def test_target_just_out_of_reach(bend, miss):
    solution = run(bend, end=(full_speed(0.52, 1, bend=bend)[-1] + miss, INF))
    # A local method proves nothing.
    assert solution.status == (Status.LOCALLY_INFEASIBLE if bend else Status.INFEASIBLE)
    assert np.isfinite(solution.value) if bend else solution.value == INF


@paths
@pytest.mark.parametrize("miss", [0, -1e-3])
def test_target_just_in_reach(bend, miss):
    target = full_speed(0.52, 1, bend=bend)[-1] + miss
    solution = run(bend, end=(target, INF))
    assert solution.ok
    assert solution.states[-1, 0] == pytest.approx(target, abs=1e-7)


@paths
def test_first_state_outside_and_on_the_boundary(bend):
    assert run(bend, path=(-1, 0.5199)).status == Status.INFEASIBLE
    assert run(bend, path=(-1, 0.52)).value == pytest.approx(base_value(0.52, bend=bend), rel=1e-6)


@paths
def test_five_steps(bend):
    with pytest.warns(RuntimeWarning, match="MAX_STEPS.*max_steps"):
        solution = lj.solve(base(bend=bend), 0.52, solver=lj.ADMM(max_steps=5))
    assert solution.status == Status.MAX_STEPS
    assert solution.iterations == 5
    with pytest.raises(RuntimeError, match="MAX_STEPS"):
        lj.solve(base(bend=bend), 0.52, solver=lj.ADMM(max_steps=5), throw=True)


def test_a_tolerance_beyond_the_precision_stalls():
    with pytest.warns(RuntimeWarning, match="STALLED.*`tol`"):
        solution = lj.solve(
            base(running_cost=lambda t, x, u, p: (x[0] - 1e9) ** 4), 1e9 + 0.52, solver=lj.ADMM(tol=1e-15)
        )
    assert solution.status == Status.STALLED and not solution.is_global


def test_a_constraint_that_is_undefined_at_the_first_state():
    problem = base(constraints=lj.Constraint(lambda t, x, p: x + jnp.sqrt(t - p), lj.Box(-5, 5)))
    assert [lj.solve(problem, 0.52, start).status for start in (0.0, 0.01)] == [
        Status.SOLVED,
        Status.INVALID_INPUT,
    ]


def test_too_many_vertices_that_interact_with_the_state_are_refused():
    problem = base(
        1000,
        dynamics=lambda t, x, u, p: jnp.roll(x, 1) * u[0],
        controls=lj.Finite(np.linspace(-1, 1, 794)),
        final_time=lj.Box(0.5, 2),
        scheme=lj.RK4(),
    )
    with pytest.raises(ValueError, match=r"stages' derivatives.*above the limit.*interact with the state"):
        lj.solve(problem, np.zeros(6))


def test_value_is_nan_without_convergence_and_throw_works_under_jit():
    def value(x0, throw):
        return lj.value(base(), x0, solver=lj.ADMM(max_steps=5), throw=throw)

    assert np.isnan(jax.jit(value, static_argnums=1)(0.52, False))
    with pytest.raises(Exception, match="MAX_STEPS"):
        jax.jit(value, static_argnums=1)(0.52, True).block_until_ready()


@paths
@pytest.mark.parametrize(("unit", "weight"), [(1e-4, 1), (1e4, 1), (1, 1e-6), (1, 1e6), (1e4, 1e-6)])
def test_units_change_nothing(bend, unit, weight):
    plain = run(bend, path=(0.1, 2))
    scaled = run(bend, x0=0.52 * unit, unit=unit, weight=weight, path=(0.1 * unit, 2 * unit))
    assert scaled.ok
    assert scaled.value / weight == pytest.approx(float(plain.value), rel=1e-6)
    # The last state costs nothing, so a local method may leave it anywhere.
    nodes = slice(-1 if bend else None)
    np.testing.assert_allclose(scaled.states[nodes] / unit, plain.states[nodes], atol=1e-5)
    assert abs(scaled.iterations - plain.iterations) <= 2


@paths
def test_both_scales_in_one_system(bend):
    units = np.array([1e-4, 1e4])
    problem = base(
        dynamics=lambda t, x, u, p: units * (u + (bend * jnp.sin(x / units) if bend else 0)),
        controls=lj.Product(lj.Finite([-1, 1]), lj.Finite([-1, 1])),
        running_cost=lambda t, x, u, p: jnp.sum((x / units) ** 2),
    )
    assert lj.value(problem, 0.52 * units) == pytest.approx(2 * base_value(0.52, bend=bend), rel=1e-6)


@paths
def test_unstable_system_in_float32(bend):
    x, expected = 0.1, 0.0
    for _ in range(200):
        x, expected = max(x + 0.025 * (3 * x - 1 + bend * np.sin(x)), 0), expected + 0.025 * x**2
    with jax.enable_x64(False):
        problem, x0, params = general(bend, times=np.linspace(0, 5, 201), x0=0.1, growth=3.0)
        solution = lj.solve(problem, x0, params)
    assert solution.value.dtype == jnp.float32
    assert solution.ok
    assert solution.value == pytest.approx(expected, rel=1e-3)


def test_large_offset_in_float32():
    with jax.enable_x64(False):
        problem = base(steps=200, running_cost=lambda t, x, u, p: (x[0] - 1024) ** 2)
        assert lj.value(problem, 1024.5) == pytest.approx(base_value(0.5, 200), rel=1e-3)


@paths
def test_integer_and_boolean_inputs(bend):
    def build(kind):
        return base(
            dynamics=lambda t, x, u, p: (1 - 2 * u) / p["divisor"] + (bend * jnp.sin(x) / 4 if bend else 0),
            controls=lj.Finite(np.array([0, 1], kind)),
            constraints=[lj.Constraint(state, lj.Box(0, 3))],
            times=np.arange(5).astype(int if kind is bool else kind),
        )

    x, expected = 1.0, 0.0
    for _ in range(4):
        x, expected = max(x - 1 / 3 + bend * np.sin(x) / 4, 0), expected + x**2
    for kind, x0 in [
        (bool, [True]),
        (int, np.array([1])),
        (np.float32, jnp.ones(1, jnp.float32)),
        (float, 1),
    ]:
        assert lj.value(build(kind), x0, {"divisor": 3}) == pytest.approx(expected, rel=1e-6)


@paths
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (dict(path=(-1e20, 1e20)), lambda bend: base_value(0.52, bend=bend)),
        (dict(path=(0.52, 0.52)), 0.52**2),
        (dict(modes=(-1.0, -1.0)), lambda bend: (full_speed(0.52, -1, bend=bend)[:-1] ** 2).mean()),
        (dict(weight=0.0), 0.0),
        (dict(x0=0.0), 0.0),
        (dict(weight=0.0, constant=1.0, times=np.append(np.linspace(0, 0.5, 20), 1)), 1.0),
    ],
    ids=["huge bounds", "equal bounds", "equal modes", "zero cost", "zero value", "uneven grid"],
)
def test_edges(bend, changes, expected):
    solution = run(bend, **changes)
    assert solution.ok
    expected = expected(bend) if callable(expected) else expected
    assert solution.value == pytest.approx(expected, rel=1e-6, abs=1e-10)


@paths
def test_one_step_and_one_mode(bend):
    problem = base(steps=1, bend=bend, controls=lj.Finite([-1]), terminal_cost=lambda t, x, p: x[0] ** 2)

    def outputs(x0):
        solution = lj.solve(problem, x0)
        return jnp.stack([solution.value, solution.states[1, 0]])

    found, slope = jax.jit(lambda x0: jax.jvp(outputs, (x0,), (1.0,)))(0.52)
    end, gain = -0.48 + bend * np.sin(0.52), 1 + bend * np.cos(0.52)
    np.testing.assert_allclose(found, [0.52**2 + end**2, end], rtol=1e-6)
    np.testing.assert_allclose(slope, [2 * 0.52 + 2 * end * gain, gain], rtol=1e-6)


def test_empty_batch():
    assert jax.vmap(lambda x0: lj.value(base(), x0))(jnp.zeros((0, 1))).shape == (0,)


@paths
def test_warm_starts(bend):
    first = run(bend, path=(0.1, 2))
    again = run(bend, warm=first, path=(0.1, 2))
    assert (again.status, again.iterations) == (Status.SOLVED, 0)
    assert again.value == pytest.approx(float(first.value), rel=1e-9)
    nearby = run(bend, warm=first, path=(0.1, 2), x0=0.51)
    cold = run(bend, path=(0.1, 2), x0=0.51)
    assert nearby.value == pytest.approx(float(cold.value), rel=1e-6)
    assert nearby.iterations < cold.iterations
    after_failure = run(bend, warm=run(bend, end=(5, 6)))
    assert after_failure.value == pytest.approx(base_value(0.52, bend=bend), rel=1e-6)
    assert not run(bend, warm=first, end=(5, 6)).ok


@paths
def test_rebuilding_compiles_once_and_is_never_stale(bend):
    captured = np.ones(1)

    def value(index):
        speed = 1 + index / 100
        problem = base(
            dynamics=lambda t, x, u, p: speed * u + (bend * speed * jnp.sin(x / speed) if bend else 0),
            running_cost=lambda t, x, u, p: jnp.sum(captured * x**2),
        )
        captured[0] = 1 + index
        assert lj.value(problem, 0.52 * speed) == pytest.approx(
            (1 + index) * speed**2 * base_value(0.52, bend=bend), rel=1e-6
        )

    value(1)
    with Compilations() as compilations:
        for index in range(2, 52):
            value(index)
    assert compilations.count == 0


@paths
def test_program_size_does_not_grow(bend):
    def size(steps, modes):
        problem = base(steps, bend, controls=lj.Finite(np.linspace(-1, 1, modes)))
        return jax.jit(lambda x0: lj.value(problem, x0)).lower(0.52).as_text().count("\n")

    assert size(2000, 255) < 1.2 * size(20, 2)
    # From 256 vertices on, a nonlinear problem has one more loop, over a shortlist.
    assert size(2000, 4096) < 1.2 * size(20, 256)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: lj.solve(base(), [[0.5], [0.4]]), ValueError, "`x0`.*solve_batch"),
        (lambda: lj.solve(base(), 0.5, solver=lj.ADMM), TypeError, "`solver`.*parentheses"),
        (lambda: lj.solve(base(), 0.5, smoothing=-1), ValueError, "`smoothing`"),
        (lambda: lj.solve(base(), 0.5, warm_start=np.zeros(3)), TypeError, "`warm_start`"),
        (lambda: lj.solve(base(10), 0.5, warm_start=_template(0.0)[1]), ValueError, "`warm_start`"),
        (
            lambda: lj.solve(base(), 0.5, guess=lj.Guess(states=np.zeros((3, 1)))),
            ValueError,
            "`guess.states`",
        ),
        (lambda: lj.ADMM(tol=0), ValueError, "`tol`"),
        (lambda: lj.ProjectedGradient(max_steps=0), ValueError, "`max_steps`"),
    ],
)
def test_usage_errors_name_the_argument(call, error, text):
    with pytest.raises(error, match=text):
        call()


def test_every_status_has_a_message_and_a_remedy():
    assert all(status.message and status.remedy for status in Status)
    solution = run(0.0, end=(5, 6))
    assert Status.INFEASIBLE.remedy in solution.message
    assert "INFEASIBLE" in repr(solution) and len(repr(solution)) < 120


def test_a_small_value_far_from_the_start_in_single_precision():
    problem = base(running_cost=None, terminal_cost=lambda t, x, p: 1e3 * x[0] ** 2 + 1e-3)
    with jax.enable_x64(False):
        assert float(lj.value(problem, 0.7)) == pytest.approx(1e-3, rel=1e-3)


def test_an_unmoved_state_within_rounding_of_a_moving_bound():
    problem = base(
        dynamics=lambda t, x, u, p: jnp.array([u[0], 0.0]),
        constraints=[lj.Constraint(lambda t, x, p: x[1] + t, lj.Box(-np.inf, np.nextafter(1.1, 0)))],
    )
    assert float(lj.value(problem, np.array([0.5, 0.1]))) == pytest.approx(base_value(0.5), rel=1e-6)


@pytest.mark.parametrize(
    ("final_cost", "x64", "offset", "expected"),
    [
        (lambda t, x, p: 1e4 * (x[0] - p - 0.3) ** 2, False, 1e5, 0.09 * 1e4 / (1 + 1e4)),
        (lambda t, x, p: p - x[0], False, 1e6, -0.25),
        (lj.Norm(lambda t, x, p: x - p - 0.3, 1, 1e3), False, 1e3, 0.09),
        (lj.Norm(lambda t, x, p: x - p - 0.3, 1, 1e3), True, 1e7, 0.09),
    ],
)
def test_the_value_survives_a_large_offset_in_the_state(final_cost, x64, offset, expected):
    problem = base(
        controls=lj.Box(-1, 1), running_cost=lambda t, x, u, p: u[0] ** 2, terminal_cost=final_cost
    )
    with jax.enable_x64(x64):
        assert float(lj.value(problem, offset, offset)) == pytest.approx(expected, rel=1e-6 if x64 else 1e-3)


@pytest.mark.parametrize(
    ("weight", "rows", "expected"),
    [
        (1, lambda u, p: (p - u[1], u[1] + 3), -6),
        (1, lambda u, p: (u[1] + 1e-16, 5 - u[1]), -24),
        (1, lambda u, p: (u[1] + 1e-16, 5 - u[0]), -np.inf),
        (0, lambda u, p: (p - u[1], u[1] - u[0]), -2),
    ],
)
def test_a_free_control_whose_nearest_limit_is_a_rounding_error_away(weight, rows, expected):
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: u[:1],
        controls=lj.Product(lj.Box(-1, 1), lj.Box(-np.inf, np.inf)),
        running_cost=lambda t, x, u, p: -u[0] - weight * u[1],
        constraints=lj.Constraint(lambda t, x, u, p: jnp.stack(rows(u, p)), lj.Box(0, np.inf)),
        times=np.arange(5),
    )
    limits = lj.PerStep(np.abs(np.sin(np.pi * np.arange(1, 5) / 2)))
    assert lj.value(problem, 0.0, limits) == pytest.approx(expected, rel=1e-6)
