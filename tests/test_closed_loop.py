import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import laxjax as lj

# Follows a moving target, so a horizon that did not advance would show.
PROBLEM = lj.Problem(
    dynamics=lambda t, x, u, p: u,
    controls=lj.Finite([-1, 1]),
    running_cost=lambda t, x, u, p: (x[0] - 0.3 * t) ** 2,
    constraints=lj.Constraint(lambda t, x, p: x, lj.Box(-1, 2)),
    times=np.linspace(0, 1, 11),
)
STEPS = 40


@jax.jit
def run(x0, dwell, kick):
    def plant(t, dt, x, u):
        return x + dt * u + jnp.where(jnp.abs(t - 1.5) < 0.01, kick, 0)

    return lj.Controller(PROBLEM, lj.SumUp(min_dwell=dwell)).rollout(x0, STEPS, plant=plant)


def runs(loop):
    return np.diff(np.flatnonzero(np.diff(loop.controls[:, 0])), prepend=-1)


def test_it_follows_a_moving_target():
    loop = run(0.5, 0.0, 0.0)
    assert loop.ok.all() and loop.violation == 0
    np.testing.assert_allclose(loop.times, 0.1 * np.arange(STEPS + 1), atol=1e-12)
    np.testing.assert_allclose(np.diff(loop.states, axis=0), 0.1 * loop.controls, atol=1e-12)
    assert np.abs(loop.states[10:, 0] - 0.3 * loop.times[10:]).max() < 0.2
    assert loop.switches == len(runs(loop)) and runs(loop).min() == 1


def test_warm_starts_save_iterations():
    loop = run(0.5, 0.0, 0.0)
    assert loop.iterations[1:].mean() < loop.iterations[0]


def test_dwell_holds_across_steps():
    assert runs(run(0.5, 0.3, 0.0)).min() == 3


def test_it_recovers_from_just_outside_the_constraints():
    loop = run(2.05, 0.0, 0.0)
    assert (loop.status == lj.Status.SOLVED).all() and loop.ok.tolist() == [False] + [True] * (STEPS - 1)
    assert loop.violation == pytest.approx(0.05)


def test_failed_solves_fall_back_on_the_last_plan():
    loop, calm = run(0.5, 0.3, -1.9), run(0.5, 0.3, 0.0)
    assert (loop.status[:16] == lj.Status.SOLVED).all() and loop.status[16] == lj.Status.INFEASIBLE
    assert not loop.ok[16] and loop.violation > 0.1
    assert set(loop.controls[:, 0].tolist()) == {-1, 1} and runs(loop).min() >= 3
    np.testing.assert_array_equal(loop.controls[:16], calm.controls[:16])


def test_a_plant_that_breaks_is_not_reported_as_safe():
    loop = run(0.5, 0.0, np.nan)
    assert not loop.ok[16:].any() and np.isnan(loop.violation) and np.isfinite(loop.controls).all()


def test_what_cannot_run_in_a_loop_is_refused():
    with pytest.raises(TypeError, match="one control"):
        lj.Controller(PROBLEM, lj.Split())
    with pytest.raises(ValueError, match="final_time"):
        lj.Controller(dataclasses.replace(PROBLEM, final_time=lj.Box(1, 2)))
    with pytest.raises(ValueError, match="steps"):
        lj.Controller(PROBLEM).rollout(0.5, 0)
