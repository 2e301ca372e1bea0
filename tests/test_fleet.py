"""Fleets against HiGHS and SCS on the whole problem, differences, and a simulation in NumPy.

Run as a script, it is one host of `test_two_hosts`.
"""

import os
import socket
import subprocess
import sys

import fleets
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import laxjax as lj

STEPS = 12
PUMPS = fleets.heat_pumps(20, STEPS)


def solve(devices, **changes):
    return devices.fleet(**changes).solve(**devices.arguments())


def check_plan(devices, plan):
    cost, total, miss = devices.simulated(plan.members.controls)
    assert plan.feasible and plan.members.feasible.all() and miss < 1e-5
    assert np.all((devices.lower - 1e-6 <= total) & (total <= devices.upper + 1e-6))
    np.testing.assert_allclose(plan.usage[:, 0], total, atol=1e-9)
    assert plan.cost == pytest.approx(cost, rel=1e-12) and plan.lower_bound <= plan.cost


@pytest.mark.parametrize("kind", [fleets.heat_pumps, fleets.cars, fleets.batteries])
def test_the_relaxed_value_is_that_of_highs(kind):
    devices = kind(20, STEPS)
    solution = solve(devices)
    assert solution.ok and np.abs(solution.prices).max() > 1e-3
    assert solution.value == pytest.approx(fleets.relaxed_by_highs(devices), rel=1e-7)
    cost, total, _ = devices.simulated(solution.members.controls)
    np.testing.assert_allclose(solution.usage[:, 0], total, atol=1e-6)
    assert solution.members.value.sum() == pytest.approx(cost) == float(solution.value)
    # A member's part bounds none of its plans.
    assert solution.members.ok.all() and not solution.members.is_global.any()


def test_lower_limits_and_equalities():

    floored = PUMPS._replace(lower=25.0, upper=np.inf)
    solution = solve(floored)
    assert solution.value == pytest.approx(fleets.relaxed_by_highs(floored), rel=1e-7)
    assert solution.prices.min() < -1e-3 and solution.prices.max() < 1e-8

    profile = (np.asarray(solve(PUMPS).usage[:, 0]) + np.asarray(solution.usage[:, 0])) / 2
    solution = solve(PUMPS, lower=profile, upper=profile)
    np.testing.assert_allclose(solution.usage[:, 0], profile, atol=1e-6)
    assert solution.value == pytest.approx(profile @ PUMPS.price, rel=1e-7)


def test_the_gradient_matches_differences_of_highs():
    names = ("upper", "x0s", "gain", "draw", "price")

    def solution(*numbers):
        return solve(PUMPS._replace(**dict(zip(names, numbers, strict=True))))

    numbers, random = [getattr(PUMPS, name) for name in names], np.random.default_rng(0)
    gradients = jax.grad(lambda *own: solution(*own).value, range(len(names)))(*numbers)
    for name, number, gradient in zip(names, numbers, gradients, strict=True):
        step = 1e-6 * random.normal(size=np.shape(number))
        ends = [fleets.relaxed_by_highs(PUMPS._replace(**{name: number + s * step})) for s in (-1, 1)]
        assert np.sum(gradient * step) == pytest.approx((ends[1] - ends[0]) / 2, rel=1e-4)
    assert gradients[0] == pytest.approx(-float(solve(PUMPS).prices.sum()))


def test_other_derivatives_are_nan():
    def solution(upper):
        return solve(PUMPS, upper=upper)

    assert np.isnan(jax.grad(lambda upper: solution(upper).usage.sum())(PUMPS.upper))
    assert np.isnan(jax.grad(jax.grad(lambda upper: solution(upper).value))(PUMPS.upper))


def test_two_states_two_rows_a_free_start_and_a_shared_cost():
    import cvxpy as cp

    count, random = 6, np.random.default_rng(1)
    weights, x0s = random.uniform(0.5, 2, count), random.normal(size=(count, 2))
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([x[0] + 0.3 * x[1] + 0.1 * u[1], 0.9 * x[1] + 0.4 * u[0]]),
        controls=lj.Product(lj.Box(-1, 1), lj.Finite([0, 1])),
        running_cost=lambda t, x, u, p: p * jnp.sum(x**2) + 0.1 * u[0] ** 2 + 0.2 * u[1],
        free_initial=[1],
        times=np.arange(STEPS + 1),
        scheme=lj.Discrete(),
    )
    fleet = lj.Fleet(
        problem,
        lambda t, x, u, p: jnp.array([u[0] + 0.5 * u[1], x[0] + 0.2 * x[1]]),
        lower=[-0.5, 0.5],
        upper=[0.3, np.inf],
        cost=lambda t, total: jnp.exp(total[0]) + 0.1 * total[1] ** 2,
    )
    push, on = cp.Variable((count, STEPS), bounds=[-1, 1]), cp.Variable((count, STEPS), bounds=[0, 1])
    place, speed = cp.Variable((count, STEPS + 1)), cp.Variable((count, STEPS + 1))
    first, second = cp.sum(push + 0.5 * on, 0), cp.sum(place + 0.2 * speed, 0)[:-1]
    cost = sum(cp.sum_squares(np.diag(weights**0.5) @ own[:, :-1]) for own in (place, speed))
    cost += 0.1 * cp.sum_squares(push) + 0.2 * cp.sum(on)
    rows = [
        place[:, 0] == x0s[:, 0],
        place[:, 1:] == place[:, :-1] + 0.3 * speed[:, :-1] + 0.1 * on,
        speed[:, 1:] == 0.9 * speed[:, :-1] + 0.4 * push,
        *(first >= -0.5, first <= 0.3, second >= 0.5),
    ]
    optimum = cp.Problem(
        cp.Minimize(cost + cp.sum(cp.exp(first)) + 0.1 * cp.sum_squares(second)), rows
    ).solve(solver=cp.SCS, eps=1e-9)
    assert fleet.solve(x0s, weights, batched_params=True).value == pytest.approx(optimum, rel=1e-6)

    weights[2] = -1
    with pytest.raises(ValueError, match="cost of member 2 is not convex"):
        fleet.solve(x0s, weights, batched_params=True)


def test_a_limit_that_cannot_be_met_names_its_step():
    lower = np.where(np.arange(STEPS) == 4, PUMPS.draw.sum() + 2, -np.inf)
    solution = solve(PUMPS, lower=lower, upper=np.inf)
    assert solution.status == lj.Status.INFEASIBLE and solution.value == np.inf
    np.testing.assert_allclose(solution.excess[:, 0], -2 * (np.arange(STEPS) == 4), atol=1e-5)
    assert "2 below `lower` on step 4, at t = 8" in solution.message

    plan = PUMPS.fleet(lower=lower, upper=np.inf).plan(**PUMPS.arguments())
    assert not plan.feasible and plan.lower_bound == np.inf and plan.message.startswith(solution.message)


def test_the_nearest_plans_are_sought_under_a_limit_that_cannot_be_met():
    devices = PUMPS._replace(upper=0.3 * PUMPS.draw.sum())
    least_miss = solve(devices).excess.sum()
    plan = devices.fleet().plan(**devices.arguments())
    _, total, own_miss = devices.simulated(plan.members.controls)
    assert not plan.feasible and own_miss < 1e-5 and "The total of these plans is" in plan.message
    assert least_miss <= np.maximum(total - devices.upper, 0).sum() <= 1.5 * least_miss


@pytest.mark.parametrize(
    ("field", "number", "status"),
    [("x0s", np.nan, "INVALID_INPUT"), ("x0s", 25, "INFEASIBLE"), ("target", 23, "INFEASIBLE")],
)
def test_a_member_at_fault_is_named(field, number, status):
    devices = PUMPS._replace(**{field: np.where(np.arange(20) == 7, number, getattr(PUMPS, field))})
    solution = solve(devices)
    assert solution.status == lj.Status[status] and not np.isfinite(solution.value)
    assert np.flatnonzero(~solution.members.ok) == [7] and f"{status}: member 7," in solution.message
    plan = devices.fleet().plan(**devices.arguments())
    assert not plan.feasible and "member 7," in plan.message
    assert plan.members.solve_status[7] == lj.Status[status]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(lower=2, upper=1), "`lower` is above `upper`"),
        (dict(upper=np.nan), "`upper` holds NaN"),
        (dict(upper=np.ones(5)), r"`upper` has shape \(5,\)"),
        (dict(usage=lambda t, x, u, p: x * u), "`usage` is not affine"),
        (dict(usage=lambda t, x, u, p: x**2), "`usage` is not affine"),
        (dict(usage=lambda x, u: u), "`usage` must take"),
        (dict(cost=lambda total: total), "`cost` must take"),
        (dict(cost=lambda t, total: jnp.sin(total[0])), "`cost` is not proved convex"),
        (dict(problem=PUMPS.problem(dynamics=lambda t, x, u, p: jnp.sin(x) + u)), "takes convex members"),
        (dict(problem=PUMPS.problem(stop="best")), "chooses its own end"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(PUMPS, **changes)


def test_what_plan_refuses():
    fleet, arguments = PUMPS.fleet(), PUMPS.arguments()
    with pytest.raises(TypeError, match="`method` is"):
        fleet.plan(**arguments, method=lj.Split())
    with pytest.raises(ValueError, match="leading axis of 3"):
        fleet.plan(**arguments | {"x0s": PUMPS.x0s[:3]})
    with pytest.raises(ValueError, match=r"at `params\['price'\]"):
        fleet.plan(**arguments | {"batched_params": True})
    with pytest.raises(ValueError, match=r"the keys \['decay', 'draw'"):
        fleet.plan(**arguments | {"batched_params": {"price": False}})
    with pytest.raises(ValueError, match="cannot run under"):
        jax.jit(lambda x0s: fleet.plan(**arguments | {"x0s": x0s}))(PUMPS.x0s)


@pytest.mark.parametrize("seed", range(3))
def test_no_bound_is_above_the_optimum_of_highs(seed):
    devices = fleets.heat_pumps(3, STEPS, seed)
    devices = devices._replace(upper=0.9 * devices.draw.sum())
    plan = devices.fleet().plan(**devices.arguments(), gap=0)
    check_plan(devices, plan)
    optimum = fleets.planned_by_highs(devices)[0]
    assert fleets.relaxed_by_highs(devices) * 1.01 < plan.lower_bound <= optimum * (1 + 1e-9)
    assert optimum * (1 - 1e-9) <= plan.cost <= 1.05 * optimum


def test_members_that_share_nothing_are_proved_optimal():
    devices = PUMPS._replace(upper=1.01 * PUMPS.draw.sum())
    plan = devices.fleet().plan(**devices.arguments(), gap=0)
    check_plan(devices, plan)
    assert plan.cost == pytest.approx(fleets.planned_by_highs(devices)[0], rel=1e-9)
    assert plan.lower_bound == pytest.approx(float(plan.cost), rel=1e-4)


def test_identical_members_take_turns():
    fields = ("x0s", "decay", "gain", "drift", "draw")
    devices = PUMPS._replace(**{name: np.repeat(getattr(PUMPS, name)[:1], 20, 0) for name in fields})
    devices = devices._replace(upper=0.7 * devices.draw.sum())
    check_plan(devices, devices.fleet().plan(**devices.arguments()))


def test_dwell_times_hold_for_each_member():
    devices = PUMPS._replace(upper=0.7 * PUMPS.draw.sum())
    plan = devices.fleet().plan(**devices.arguments(), method=lj.Search(min_dwell=4))
    check_plan(devices, plan)
    switches = np.diff(plan.members.controls[..., 0]) != 0
    assert switches.any() and not (switches[:, 1:] & switches[:, :-1]).any()


def test_a_time_limit_ends_the_rounds(capsys):
    plan = PUMPS.fleet().plan(**PUMPS.arguments(), time_limit=0, progress=True)
    assert plan.timed_out and plan.rounds == 1 and "time_limit" in plan.message
    assert plan.feasible == (PUMPS.simulated(plan.members.controls)[1].max() <= PUMPS.upper)
    assert "Fleet" in capsys.readouterr().err


def test_cars_charge_at_zero_or_within_their_range():
    devices = fleets.cars(20, STEPS)
    plan = devices.fleet().plan(**devices.arguments())
    check_plan(devices, plan)
    assert plan.lower_bound <= fleets.planned_by_highs(devices)[0] * (1 + 1e-9)
    assert plan.cost <= 1.01 * plan.lower_bound


def demand_charge(devices, knee, slope):
    return devices.fleet(upper=np.inf, cost=lambda t, total: slope * jnp.maximum(total[0] - knee, 0))


def test_a_demand_charge_is_solved_though_a_members_factors_break_down():
    import cvxpy as cp

    for seed, slope in [(1, 0.3), (2, 0.3), (3, 3.0)]:
        cars = fleets.cars(100, 48, seed)
        rates = cp.Variable(cars.most.shape, bounds=[0, cars.most])
        charges, total = cars.x0s + cp.multiply(cars.gain[:, 0], cp.sum(rates, 1)), cp.sum(rates, 0)
        cost = cars.price @ total + slope * cp.sum(cp.pos(total - 120))
        optimum = cp.Problem(cp.Minimize(cost), [charges >= cars.target, charges <= 60]).solve(cp.HIGHS)
        solution = demand_charge(cars, 120.0, slope).solve(**cars.arguments())
        assert solution.ok and solution.value == pytest.approx(optimum, rel=1e-6)


def test_prices_that_must_rise_together_prove_a_tight_bound():
    devices = fleets.heat_pumps(100, 48, seed=1)
    fleet = demand_charge(devices, 0.5 * devices.draw.sum(), 0.3)
    plan = fleet.plan(**devices.arguments(), method=lj.Search(min_dwell=1.0))
    assert plan.feasible and plan.lower_bound <= plan.cost <= 1.015 * plan.lower_bound


HUNDRED = fleets.heat_pumps(100, STEPS)


def test_two_hosts(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    hosts = [
        subprocess.Popen(
            [sys.executable, __file__, address, str(rank), tmp_path / f"{rank}.npz"], env=environment
        )
        for rank in range(2)
    ]
    try:
        assert [host.wait(timeout=400) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    first, second = (np.load(tmp_path / f"{rank}.npz") for rank in range(2))
    for name in first:
        np.testing.assert_array_equal(first[name], second[name])
    assert first["devices"] == 2
    assert first["value"] == pytest.approx(fleets.relaxed_by_highs(HUNDRED), rel=1e-7)
    cost, total, miss = HUNDRED.simulated(first["controls"])
    assert miss < 1e-5 and total.max() <= HUNDRED.upper and first["bound"] <= cost <= 1.01 * first["bound"]


def host(address, rank, out):
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    jax.config.update("jax_enable_x64", True)
    value = solve(HUNDRED).value
    plan = HUNDRED.fleet().plan(**HUNDRED.arguments(), time_limit=1000)
    np.savez(
        out, devices=jax.device_count(), value=value, bound=plan.lower_bound, controls=plan.members.controls
    )


if __name__ == "__main__":
    host(*sys.argv[1:])
