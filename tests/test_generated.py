"""Seeded random problems: agreement with an outside solver, and properties that every value function has."""

import functools

import generated
import jax
import numpy as np
import pytest

import laxjax as lj

COUNT = 32
FAMILY = generated.Family(states=3, modes=4, steps=16, rows=2)
CONIC = generated.Family(states=2, modes=3, steps=8, rows=1, direct=True, conic=True)
SPARSE = generated.Family(states=9, modes=3, steps=8, rows=2, direct=True, sparse=True)


@functools.cache
def problems(family):
    drawn = [generated.draw(family, seed) for seed in range(COUNT)]
    return generated.stacked(drawn), [generated.reference(family, d) for d in drawn]


@functools.partial(jax.jit, static_argnums=0)
def solve(family, data):
    return jax.vmap(functools.partial(generated.solve, family))(data)


@pytest.fixture
def data():
    return problems(FAMILY)[0]


def values(data):
    return np.asarray(solve(FAMILY, data).value) / data["cost_unit"]


@pytest.mark.parametrize(("family", "x64"), [(FAMILY, True), (FAMILY, False), (CONIC, True), (SPARSE, True)])
def test_agrees_with_clarabel(family, x64):
    data, answers = problems(family)
    with jax.enable_x64(x64):
        solution = jax.device_get(solve(family, data))
    found = zip(answers, solution.status, solution.value / data["cost_unit"], strict=True)
    verdicts = [generated.verdict(answer, status, value, x64) for answer, status, value in found]
    assert set(verdicts) == {"solved", "certified"}


def test_units_and_the_order_of_modes_do_not_matter(data):
    plain = data | {name: np.ones_like(data[name]) for name in ("units", "row_units", "cost_unit")}
    np.testing.assert_allclose(
        values(plain | {"points": data["points"][:, ::-1]}), values(data), rtol=1e-6, atol=1e-9
    )


def test_value_is_convex_in_the_state(data):
    shift = 0.05 * np.random.default_rng(0).normal(size=data["x0"].shape)
    left, middle, right = (values(data | {"x0": data["x0"] + side * shift}) for side in (-1, 0, 1))
    assert np.isfinite(left + right).sum() >= 3
    assert (middle <= (left + right) / 2 + 1e-7).all()


def test_batched_equals_single_and_no_admissible_control_is_cheaper(data):
    together = solve(FAMILY, data)
    alone = jax.jit(functools.partial(generated.solve, FAMILY))

    @jax.jit
    def simulate(d, choices):
        problem = generated.problem_of(FAMILY, d)
        return jax.vmap(lambda choice: lj.simulate(problem, d["x0"] * d["units"], d["points"][choice]))(
            choices
        )

    choices, compared = np.random.default_rng(0).integers(FAMILY.modes, size=(200, FAMILY.steps)), 0
    for index in range(COUNT):
        d = jax.tree.map(lambda a, index=index: a[index], data)
        single, runs = alone(d), simulate(d, choices)
        assert single.status == together.status[index]
        np.testing.assert_allclose(single.value, together.value[index], rtol=1e-6, atol=1e-9 * d["cost_unit"])
        costs = np.asarray(runs.cost)[np.asarray(runs.violation) == 0]
        assert (costs >= single.value - 1e-6 * abs(single.value) - 1e-9 * d["cost_unit"]).all()
        compared += len(costs)
    assert compared > 100


def test_dynamic_programming_principle(data):
    # With room in the bounds, since the tail starts from a state that meets them only to the tolerance.
    data = data | {name: data[name] + sign * 0.02 for name, sign in [("end_lower", -1), ("end_upper", 1)]}
    whole, half = jax.device_get(solve(FAMILY, data)), FAMILY.steps // 2
    x, dt = whole.states / data["units"][:, None], np.diff(data["times"])
    rate = (np.einsum("bij,bkj->bki", data["Q"], x[:, :-1]) ** 2).sum(2) + np.einsum(
        "bj,bkj->bk", data["q"], x[:, :-1]
    )
    rate += np.einsum("bkm,bmj,bj->bk", whole.weights, np.abs(data["points"]), data["r"])
    tail = values(data | {"times": data["times"][:, half:], "x0": x[:, half]})
    ok = whole.status == lj.Status.SOLVED
    spent = (dt * rate)[:, :half].sum(1)
    np.testing.assert_allclose(
        (spent + tail)[ok], (whole.value / data["cost_unit"])[ok], rtol=2e-6, atol=1e-8
    )
