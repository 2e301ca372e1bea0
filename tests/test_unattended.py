"""A controller that is left alone: after a bad start, a lock-out, an outage, an override, and years."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import laxjax as lj

ROOM = lj.Problem(
    dynamics=lambda t, x, u, p: (2 - x) / 30 + 1.2 * u,
    controls=lj.Finite([0, 1]),
    running_cost=lambda t, x, u, p: u[0],
    constraints=[
        lj.Constraint(lambda t, x, p: x, lj.Box(20, 22.5)),
        lj.Constraint(lambda t, x, u, p: p - u, lj.Box(0, 1)),
    ],
    times=np.arange(9) / 4,
)
ALLOWED = lj.PerStep(np.ones(8))


@functools.cache
def heating(recover):
    controller = lj.Controller(ROOM, lj.Search(previous=0, nodes=0), recover=recover)
    return controller, jax.jit(controller.step)


def heated(x, allowed, recover=True):
    """The last temperature and the controls. A lock-out is learnt of only as it begins."""
    controller, step = heating(recover)
    memory, applied = controller.start(x, ALLOWED), []
    for now in allowed:
        memory, decision = step(memory, np.array([x]), lj.PerStep(np.full(8, now)))
        applied.append(float(decision.control[0]))
        x += ((2 - x) / 30 + 1.2 * applied[-1]) / 4
    return x, np.array(applied)


def test_a_cold_room_is_heated():
    end, applied = heated(19.5, np.ones(48))
    assert end >= 20 and applied[:4].all() and not applied.all()
    assert not heated(19.5, np.ones(48), recover=False)[1].any()


@pytest.mark.parametrize("recover", [True, False])
def test_a_lock_out_holds_whatever_the_last_plan_says(recover):
    end, applied = heated(20.2, np.r_[np.ones(4), np.zeros(12), np.ones(24)], recover)
    assert not applied[4:16].any() and (end >= 20) == recover


def test_recovery_weighs_no_unit_above_another():
    def first_control(joules):
        """Heating mends a room that is far too cold, and overdraws a store a little."""
        problem = lj.Problem(
            dynamics=lambda t, x, u, p: jnp.array([u[0], -joules * u[0] + 0.9 * joules]),
            controls=lj.Finite([0, 1]),
            constraints=lj.Constraint(lambda t, x, p: x, lj.Box([20, 0], [25, 100 * joules])),
            times=np.arange(4),
        )
        controller = lj.Controller(problem, lj.SumUp())
        decision = controller.step(controller.start([10, 0]), [10, 0])[1]
        assert decision.solution.status == lj.Status.INFEASIBLE and not decision.plan.ok
        return decision.control.tolist()

    assert first_control(1e-3) == first_control(3.6e6) == [1]


def test_a_stale_continuous_control_keeps_its_limits():
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: u[:1] + u[1],
        controls=lj.Box([0, 0], [1, 1000]),
        running_cost=lambda t, x, u, p: -x[0] - u[0] - u[1],
        constraints=lj.Constraint(lambda t, x, u, p: u[0] + u[1] / 1000 - p, lj.Box(-np.inf, 0)),
        change_constraints=lj.Constraint(lambda t, before, u, p: u[0] - before[0], lj.Box(-0.25, 0.25)),
        times=np.arange(4),
    )
    controller = lj.Controller(problem, lj.Nearest())
    step = jax.jit(controller.step)
    memory, first = step(controller.start(0.0, 2.0), 0.0, 2.0)
    np.testing.assert_allclose(first.control, [1, 1000], rtol=1e-3)
    # The sensor fails just as the supply falls.
    u = step(memory, np.nan, 0.9)[1].control
    assert u[0] >= first.control[0] - 0.25 - 1e-6 and 0.8 < u[0] + u[1] / 1000 <= 0.9 + 1e-6 and u[1] >= 0


def test_many_stale_switches_keep_a_shared_limit():
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: u.sum(keepdims=True),
        controls=lj.Product(*[lj.Finite([0, 1])] * 12),
        running_cost=lambda t, x, u, p: -u.sum(),
        constraints=lj.Constraint(lambda t, x, u, p: u.sum() - p, lj.Box(-np.inf, 0)),
        times=np.arange(3),
    )
    controller = lj.Controller(problem, lj.SumUp())
    memory, first = controller.step(controller.start(0.0, 12.0), 0.0, 12.0)
    assert first.control.sum() == 12 and controller.step(memory, np.nan, 4.5)[1].control.sum() == 4


CHATTER = lj.Problem(
    dynamics=lambda t, x, u, p: 10 * u,
    controls=lj.Finite([-1, 1]),
    running_cost=lambda t, x, u, p: x @ x,
    times=np.arange(9) / 100,
)


def test_single_precision_keeps_its_steps_and_its_clock_for_years():
    def run(taken, time):
        memory, x, applied = (
            controller.start(1.0)._replace(taken=jnp.int32(taken), time=jnp.float32(time)),
            1,
            [],
        )
        for _ in range(400):
            memory, decision = step(memory, np.float32(x))
            applied.append(float(decision.control[0]))
            x += 0.1 * applied[-1]
        assert abs(float(memory.time) + float(memory.time_error) - time - 4) < 1e-3 and memory.taken > 0
        assert decision.plan.ok and abs(decision.plan.times[0] - memory.time) <= max(0.02, 2e-7 * time)
        return applied

    with jax.enable_x64(False):
        controller = lj.Controller(CHATTER, lj.SumUp(min_dwell=0.05, width=8))
        step = jax.jit(controller.step)
        young = run(1, 0)
        assert np.diff(np.flatnonzero(np.diff(young))).min() >= 5
        assert run(8_640_000, 86_400) == run(2**31 - 100, 2.0**27) == young


@functools.cache
def follower():
    """It wants the control that the forecast names. On lasts from three steps to four."""
    problem = dataclasses.replace(
        CHATTER,
        controls=lj.Finite([0, 1]),
        running_cost=lambda t, x, u, p: (u[0] - p) ** 2 + t,
        times=np.arange(5.0),
    )
    controller = lj.Controller(problem, lj.Search(dwell=lj.Dwell(0, 1, 3, 4), nodes=0))
    step = jax.jit(controller.step)

    def run(wanted, moments):
        """`moments` are the time of each step, and what was applied before it."""
        forecast = lj.PerStep(np.resize(np.array(wanted, float), 40))
        memory, decisions = controller.start(0.0, forecast), []
        for time, applied in moments:
            memory, decision = step(memory, 0.0, forecast, time=float(time), applied=float(applied))
            decisions.append(decision)
        return [int(decision.control[0]) for decision in decisions], decisions[-1]

    return run


def test_an_outage_moves_the_clock_the_forecast_and_the_dwell_times():
    wanted = [1, 1, 1] + [0] * 37
    controls, last = follower()(wanted, [(0, 0), (10, 1)])
    assert controls == [1, 0] and last.solution.times[0] == 10
    assert float(last.plan.cost) == pytest.approx(10 + 11 + 12 + 13)
    assert follower()(wanted, [(0, 0), (38, 1)])[1].solution.status == lj.Status.INVALID_INPUT


def test_an_override_counts_towards_the_dwell_times():
    # Switched on by hand, it must run for three steps.
    assert follower()([0], [(0, 0), (1, 1), (2, 1), (3, 1)])[0] == [0, 1, 1, 0]
    # Kept on by hand past its four steps, it is no younger for that.
    assert follower()([1], [(0, 0), (1, 1), (2, 1), (3, 1), (4, 1), (5, 1)])[0][4:] == [0, 0]


def test_a_time_or_a_control_that_is_not_finite_spoils_one_step():
    for bad in [(np.nan, 1), (1, np.nan)]:
        controls, last = follower()([1], [(0, 0), bad])
        assert controls == [1, 1] and last.solution.status == lj.Status.INVALID_INPUT
        assert follower()([1], [(0, 0), bad, (2, 1)])[1].plan.ok
