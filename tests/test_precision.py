"""Numbers that the working precision can barely hold, or cannot."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import base, state

import laxjax as lj


def drifting(cost):
    return lj.Problem(
        dynamics=lambda t, x, u, speed: speed + 2 * u - 1,
        controls=lj.Box(0, 1),
        running_cost=lambda t, x, u, speed: cost(x[0] - speed * t, u[0]),
        times=np.arange(21.0),
    )


@pytest.mark.parametrize(("x64", "speeds"), [(False, [30, 100, 300, 3000]), (True, [300, 3e4, 3e6])])
def test_a_fast_drift_does_not_change_the_value(x64, speeds):
    problem = drifting(lambda lead, u: lead**2 + 0.1 * u)
    with jax.enable_x64(x64):
        values = [float(lj.value(problem, 0.0, float(speed))) for speed in speeds]
    np.testing.assert_allclose(values, 0.949375, rtol=1e-6 if x64 else 1e-3)


def test_a_fast_drift_under_an_exponential_cost():
    problem = drifting(lambda lead, u: jnp.exp(-lead) + u)
    at_rest, *moving = (float(lj.value(problem, 0.0, speed)) for speed in (0.0, 4.0, 300.0))
    np.testing.assert_allclose(moving, at_rest, rtol=1e-6)


def test_a_vertex_is_priced_beside_a_huge_cost_of_the_state():
    """The constant part is spent whatever the control, which only the weights show."""
    problem = base(running_cost=lambda t, x, u, p: 3 * (1e9 + x[0] * 1e-9 - 0.01 * u[0]) - 3e9)
    with jax.enable_x64(False):
        np.testing.assert_allclose(lj.solve(problem, 0.0).controls, 1, atol=1e-3)


def test_a_grid_far_from_zero():
    problem = base(times=1767225600 + np.array([0.0, 300]), running_cost=lambda t, x, u, p: 1.0)
    assert lj.value(problem, 0.0) == pytest.approx(300)
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"`times`.*float32.*Subtract"):
            lj.value(problem, 0.0)
        with pytest.raises(ValueError, match=r"`times`.*float32"):
            lj.simulate(base(1), 0.0, [1], times=problem.times)
        assert lj.simulate(base(100_000), 0.0, np.ones(100_000)).states[-1, 0] == pytest.approx(1, rel=1e-2)


def test_controls_that_single_precision_cannot_tell_apart():
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"`controls`.*float32"):
        lj.value(base(controls=lj.Finite([1e9, 1e9 + 1])), 0.0)


def offset(bound=-np.inf):
    return base(
        controls=lj.Finite([-1, 0, 1]),
        running_cost=lambda t, x, u, origin: (x[0] - origin) ** 2 + jnp.abs(u[0]),
        terminal_constraints=lj.Constraint(state, lj.Box(bound, np.inf)),
    )


def test_a_state_that_single_precision_cannot_hold():
    with jax.enable_x64(False):
        solution = lj.solve(offset(), 1e9 + 0.5, 1e9)
        assert solution.status == lj.Status.INVALID_INPUT and "float32" in solution.message
        assert lj.value(offset(), 300.1, 300.0) == pytest.approx(0.01, rel=1e-3)
        batch = lj.solve_batch(offset(), [1e9, 1e9 + 0.5], 1e9, chunk_size=2)
    assert batch.status.tolist() == [lj.Status.SOLVED, lj.Status.INVALID_INPUT]


@pytest.mark.parametrize(
    "times",
    [
        np.arange(3) * np.timedelta64(15, "m"),
        np.datetime64("2026-01-01") + np.arange(3),
        [datetime.timedelta(hours=hour) for hour in range(3)],
    ],
    ids=["durations", "dates", "python"],
)
def test_clock_times_are_refused(times):
    with pytest.raises(TypeError, match=r"`times` holds dates or durations.*Convert"):
        base(times=times)


def test_pandas_times_are_refused():
    pandas = pytest.importorskip("pandas")
    for times in (pandas.to_timedelta([0, 1], "h"), pandas.date_range("2026-01-01", periods=2, tz="UTC")):
        with pytest.raises(TypeError, match="Convert"):
            base(times=times)


def test_a_bound_that_single_precision_cannot_hold_is_reported():
    problem = base(
        running_cost=None,
        terminal_cost=lambda t, x, p: 1e9 - x[0],
        terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box(-np.inf, 1e9 + 0.5)),
    )
    with jax.enable_x64(False):
        assert lj.solve(problem, 1e9).status == lj.Status.INVALID_INPUT
