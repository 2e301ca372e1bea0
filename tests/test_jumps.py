"""However a jump is spelt, and wherever its threshold lies, the value is that of the function as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import laxjax as lj

UNLESS_ZERO = {
    "abs": lambda u: jnp.where(jnp.abs(u) > 0, 1.0, 0.0),
    "nested": lambda u: jnp.where(u > 0, 1 + u, jnp.where(u < 0, 1 - u, 0)),
    "both": lambda u: 1.0 - ((u >= 0) & (u <= 0)),
    "maximum": lambda u: 1.0 * (jnp.maximum(u, -2 * u) > 0),
    "shifted": lambda u: 1.0 * (jnp.abs((u - 0.3) / 7) > 0),
}


def four_steps(cost, controls):
    return lj.Problem(
        dynamics=lambda t, x, u, p: u,
        controls=controls,
        running_cost=lambda t, x, u, p: cost(u[0], p),
        times=np.arange(5),
    )


@pytest.mark.parametrize("name", UNLESS_ZERO)
def test_a_fee_that_one_control_escapes(name):
    solution = lj.solve(four_steps(lambda u, p: UNLESS_ZERO[name](u), lj.Box(-1, 1)), [0])
    assert solution.is_global and abs(solution.value) < 1e-6


FAR = {
    "sum": lambda u, p: p + u >= jnp.ceil(p),
    "difference": lambda u, p: (p + u) - jnp.ceil(p) > 0,
    "scaled": lambda u, p: ~(3 * (p + u) < 3 * jnp.ceil(p)),
}


@pytest.mark.parametrize("name", FAR)
def test_a_threshold_far_from_the_control(name):
    problem = four_steps(lambda u, p: jnp.where(FAR[name](u, p), 5.0, 0.0) - u, lj.Box(0, 1))
    for level in (99.7, 1e4 + 0.7, 1e7 + 0.7):
        solution = lj.solve(problem, [0], level)
        plan = lj.synthesize(problem, solution, lj.Nearest())
        np.testing.assert_allclose([solution.value, plan.cost], -1.2, atol=1e-5)


def test_a_far_threshold_moves_the_value_and_holds_in_single_precision():
    problem = four_steps(lambda u, p: jnp.where(p + u >= 100, 5.0, 0.0) - u, lj.Box(0, 1))
    assert float(jax.grad(lambda p: lj.value(problem, [0], p))(99.7)) == pytest.approx(4, rel=1e-5)
    with jax.enable_x64(False):
        assert float(lj.value(problem, [0], 99.7)) == pytest.approx(-1.2, abs=3e-3)
