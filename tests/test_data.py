"""Data is read as the user means it: large integers, masked arrays, and labelled tables."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scenarios import base

import laxjax as lj


def store(demand=lambda p: p):
    """Four days of 5e9 J cost 300."""
    return lj.Problem(
        dynamics=lambda t, x, u, p: x + 6e9 * u - demand(p),
        controls=lj.Box(0, 1),
        running_cost=lambda t, x, u, p: 100 * u[0],
        constraints=lj.Constraint(lambda t, x, p: x, lj.Box(0, 2e10)),
        times=np.arange(5),
        scheme=lj.Discrete(),
    )


LARGE = np.full(4, 5_000_000_000)


@pytest.mark.parametrize(
    "params",
    [
        lambda: lj.PerStep(LARGE),
        lambda: lj.PerStep(LARGE.tolist()),
        lambda: lj.PerStep(pd.Series(LARGE)),
        LARGE.max,
    ],
    ids=["array", "list", "column", "scalar"],
)
def test_integers_beyond_32_bits(params):
    with jax.enable_x64(False):
        solution = lj.solve(store(), [2e9], params())
        assert solution.ok and float(solution.value) == pytest.approx(300, rel=2e-3)
        assert float(lj.synthesize(store(), solution, lj.Nearest()).cost) == pytest.approx(300, rel=2e-3)


def test_a_batch_of_integers_beyond_32_bits():
    with jax.enable_x64(False):
        found = lj.solve_batch(
            store(), [2e9] * 2, LARGE[:2] - [0, 1_500_000_000], batched_params=True, chunk_size=2
        )
    np.testing.assert_allclose(found.value, [300, 200], rtol=2e-3)


@pytest.mark.parametrize(
    "demand",
    [
        lambda p: 5 * p[0],
        lambda p: p.sum(),
        lambda p: (10 * p)[1] // 2,
        lambda p: jnp.where(3 * p[0] > 0, 5e9, 0),
        lambda p: jnp.array([0, 5e9])[p[0] + 1 - p[1]],
        lambda p: 5e9 * ((p[0] + 1) - p[1]),
    ],
    ids=["product", "sum", "quotient", "comparison", "index", "difference"],
)
def test_arithmetic_on_integer_data_neither_wraps_nor_rounds(demand):
    def spent(p):
        return lj.simulate(store(demand), [2e10], np.zeros(4), p).states[-1, 0]

    with jax.enable_x64(False):
        data = np.full(5, 1_000_000_000)
        np.testing.assert_allclose([spent(data), jax.jit(spent)(data)], 0, atol=1e4)


def test_a_solve_with_arithmetic_that_would_wrap():
    with jax.enable_x64(False):
        solution = lj.solve(store(lambda p: 5 * p), [2e9], lj.PerStep(LARGE // 5))
    assert solution.is_global and float(solution.value) == pytest.approx(300, rel=2e-3)


def test_what_is_masked_is_missing():
    demand = np.ma.masked_equal([5e9, -9999, 5e9, 5e9], -9999)
    for x0, params in [
        ([2e9], lj.PerStep(demand)),
        ([2e9], lj.PerStep(demand.astype(int))),
        ([2e9], lj.PerStep(list(demand))),
        (np.ma.masked_equal([2e9], 2e9), lj.PerStep(demand.filled(5e9))),
    ]:
        assert lj.solve(store(), x0, params).status == lj.Status.INVALID_INPUT
    assert lj.solve(store(lambda p: p[1]), [2e9], demand).status == lj.Status.INVALID_INPUT
    assert float(lj.value(store(), [2e9], lj.PerStep(np.ma.array(LARGE * 1.0)))) == pytest.approx(300)
    with pytest.raises(ValueError, match="NaN"):
        lj.Box(demand, 1e10)


CART = base(
    4,
    dynamics=lambda t, x, u, p: jnp.array([x[1], u[0]]),
    state_names={"position": "m", "speed": "m/s"},
)


def test_labelled_states_are_read_by_name():
    expected = lj.value(CART, [1.0, 0.0])
    for labels in (["speed", "position"], ["speed [m/s]", "position [m]"]):
        assert lj.value(CART, pd.Series([0.0, 1.0], labels)) == expected
    assert lj.value(CART, pd.Series([1.0, 0.0])) == expected
    table = pd.DataFrame({"speed": [0.0, 0.0], "position": [1.0, 1.0]})
    np.testing.assert_allclose(lj.solve_batch(CART, table, chunk_size=2).value, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="labelled"):
        lj.value(CART, pd.Series([0.0, 1.0], ["speed", "place"]))


def test_labelled_controls_are_read_by_name():
    problem = dataclasses.replace(
        CART,
        dynamics=lambda t, x, u, p: u,
        controls=lj.Box([0, 0], [1, 1]),
        control_names=["a", "b"],
        previous_control=pd.Series({"b": 1.0, "a": 0.0}),
    )
    assert problem.previous_control.tolist() == [0, 1]
    path = lj.simulate(problem, [0, 0], pd.DataFrame({"b": np.ones(4), "a": np.zeros(4)}))
    np.testing.assert_allclose(path.states[-1], [0, 1])


@pytest.mark.parametrize("x64", [False, True])
def test_strict_promotion_of_types(x64):
    problem = base(4, dynamics=lambda t, x, u, p: u + p * jnp.sin(x))
    with jax.enable_x64(x64):
        expected = lj.value(problem, 0.5, lj.PerStep(np.full(4, 0.1)))
        with jax.numpy_dtype_promotion("strict"):
            solution = lj.solve(problem, 0.5, lj.PerStep(np.full(4, 0.1)))
            assert float(solution.value) == pytest.approx(float(expected), rel=1e-5)
            assert lj.synthesize(problem, solution, lj.SumUp()).feasible
