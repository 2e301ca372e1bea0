"""Batches whose instances share their matrices, and so ADMM's factors."""

import dataclasses

import generated
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness.cases import Case
from peers.reference import trajectory_slopes
from sweeps import runs

import laxjax as lj
from laxjax.backend import compaction, tiles
from laxjax.solvers import admm
from laxjax.solvers.shared import passes, sweep

MASSES, TIGHT = lj.problems.masses(steps=23), lj.InteriorPoint(1e-10)
X0S = np.random.default_rng(0).uniform(-1, 1, (80, 8)) * np.repeat([0.4, 0.25], 4)


def by_admm_alone(solutions):
    """Only a projection leaves a weight at exactly zero."""
    return solutions.ok & (solutions.weights.min((1, 2)) == 0)


def solved(problem, x0s, solver=None):
    return jax.jit(jax.vmap(lambda x0: lj.solve(problem, x0, solver=solver)))(x0s)


def test_values_derivatives_and_bad_neighbours():
    def run(solver):
        def one(x0):
            def states(x0):
                solution = lj.solve(MASSES, x0, solver=solver)
                return solution.states, solution

            return jax.jvp(states, (x0,), (jnp.linspace(-1, 1, 8),), has_aux=True)[1:]

        return jax.jit(jax.vmap(one))(x0s)

    x0s = X0S.copy()
    # Infeasible after some steps, infeasible at once, invalid, and at rest on the kink of the cost.
    x0s[[4, 9, 14, 19]] = [[0, 0, 0, 0, 0, 3, 3, 0], [0] * 7 + [1], [np.nan] * 8, [0] * 8]
    (slopes, found), (exact_slopes, exact) = run(None), run(TIGHT)
    assert list(found.status[np.array([4, 9, 14, 19])]) == [1, 1, 3, 0]
    np.testing.assert_array_equal(found.status, exact.status)
    assert by_admm_alone(found).sum() > 60
    np.testing.assert_allclose(found.value, exact.value, rtol=1e-6, atol=1e-12)
    for name in ("states", "controls", "costates"):
        np.testing.assert_allclose(getattr(found, name)[found.ok], getattr(exact, name)[found.ok], atol=1e-3)
    np.testing.assert_allclose(slopes, exact_slopes, atol=1e-5)


def test_a_trajectory_beside_a_kink_has_the_slope_of_its_own_side():
    """Many of these have a constraint whose slack and multiplier are both within the solver's error."""
    case, direction = Case("formation", 24), np.linspace(-1, 1, 12)

    def states(x0):
        return lj.solve(lj.problems.formation(steps=24), x0).states[1:]

    slopes = jax.jit(jax.vmap(lambda x0: jax.jvp(states, (x0,), (direction,))[1]))(case.states(64))
    np.testing.assert_allclose(slopes, trajectory_slopes(case, case.states(64), direction), atol=1e-5)


def test_generated_problems_against_clarabel():
    family = generated.Family(states=3, modes=36, steps=7, rows=1, direct=True, levels=True)

    def solve(d):
        problem = generated.problem_of(family, d)
        return runs.solve_across_starts(problem, d["x0"] * d["units"], units=d["units"])

    problems = [generated.draw(family, seed) for seed in range(16)]
    solutions = runs.singly(solve, problems)
    for d, found in zip(problems, solutions, strict=True):
        answer = generated.reference(family, d)
        verdict = generated.verdict(answer, found.status, found.value / d["cost_unit"], True)
        assert verdict in ("solved", "certified", "no reference")
    assert sum(found.ok and found.weights.min() == 0 for found in solutions) >= 5


def test_a_cone_an_equality_and_vertices_that_lie_on_no_line(monkeypatch):
    monkeypatch.setattr(passes, "_budget", lambda _: 2000)
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: 0.3 * u[:2] + u[2:] + jnp.array([x[1], -x[0]]),
        controls=lj.Product(lj.Finite([[0, 0], [1, 0], [0, 1], [-1, -1]]), lj.Ball(np.zeros(2), 0.5)),
        running_cost=lambda t, x, u, p: x @ x + 0.1 * u @ u,
        terminal_constraints=lj.Constraint(lambda t, x, p: x[0], lj.Box(0, 0)),
        times=np.linspace(0, 2, 7),
    )
    found, exact = (solved(problem, 3 * X0S[:16, :2], solver) for solver in (lj.ADMM(), TIGHT))
    assert found.ok.all() and by_admm_alone(found).sum() >= 10
    np.testing.assert_allclose(found.value, exact.value, rtol=1e-6)
    np.testing.assert_allclose(found.controls, exact.controls, atol=1e-3)


def test_a_free_start_prices_that_differ_and_a_loop_over_blocks(monkeypatch):
    monkeypatch.setattr(sweep, "_MOST_UNROLLED", 1)
    monkeypatch.setattr(sweep, "CPU_OVERHEAD", 20)
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([x[1] + 0.3 * u[0], u[0] - x[0] + p[0]]),
        # The second level is never worth its price.
        controls=lj.Finite([-1, 0.2, 0.5, 2]),
        running_cost=lambda t, x, u, p: x @ x + p[1] * (u[0] ** 2 + (u[0] == 0.2)),
        terminal_cost=lambda t, x, p: (x[0] - 1) ** 2,
        constraints=lj.Constraint(lambda t, x, p: x[1], lj.Box(-0.4, np.inf)),
        free_initial=[1],
        times=np.linspace(0, 2, 14),
    )
    params = np.random.default_rng(1).uniform([-0.3, 0.01], [0.3, 0.3], (16, 2))
    found, exact = (
        jax.jit(jax.vmap(lambda x0, p, solver=solver: lj.solve(problem, x0, p, solver=solver)))(
            X0S[:16, :2], params
        )
        for solver in (lj.ADMM(), TIGHT)
    )
    jax.clear_caches()
    assert found.ok.all() and by_admm_alone(found).sum() >= 10
    np.testing.assert_allclose(found.value, exact.value, rtol=1e-6)
    np.testing.assert_allclose(found.weights, exact.weights, atol=1e-4)


def test_a_closed_loop_shares_its_factors():
    controller = lj.Controller(MASSES, lj.SumUp())
    loops = jax.jit(jax.vmap(lambda x0: controller.rollout(x0, 3)))(0.5 * X0S[:64])
    exact = solved(MASSES, loops.states[:, 2], TIGHT)
    assert exact.ok.sum() > 32 and np.median(loops.iterations[:, 2]) > 30
    np.testing.assert_allclose(loops.values[exact.ok, 2], exact.value[exact.ok], rtol=1e-6)


def test_a_near_warm_start_saves_steps():
    earlier, x0s = solved(MASSES, X0S, TIGHT), 1.0001 * X0S
    run = jax.jit(jax.vmap(lambda x0, warm: lj.solve(MASSES, x0, warm_start=warm)))
    failed = dataclasses.replace(earlier, status=jnp.full_like(earlier.status, lj.Status.STALLED))
    warm, cold = run(x0s, earlier), run(x0s, failed)
    np.testing.assert_allclose(warm.value, cold.value, rtol=1e-6)
    assert np.median(warm.iterations) < 0.7 * np.median(cold.iterations)


def test_the_accelerators_program_in_single_precision(monkeypatch):
    exact = solved(MASSES, X0S, TIGHT)
    monkeypatch.setattr(tiles, "_tile_by_tile", tiles._all_at_once)
    with jax.enable_x64(False):
        found = jax.device_get(solved(MASSES, X0S.astype(np.float32)))
    jax.clear_caches()
    assert found.ok.all() and by_admm_alone(found).sum() > 70
    np.testing.assert_allclose(found.value, exact.value, rtol=1e-3)


def test_the_choice_of_route(monkeypatch):
    class SharedError(Exception):
        pass

    def refuse(*_):
        raise SharedError

    def shares(problem, count, solver=None, scaled=False):
        def value(x0, gain):
            dynamics = lambda *args: gain * problem.dynamics(*args)  # noqa: E731
            return lj.value(
                dataclasses.replace(problem, dynamics=dynamics) if scaled else problem, x0, solver=solver
            )

        try:
            jax.jit(jax.vmap(value)).lower(np.zeros((count, 8 if problem is MASSES else 4)), np.ones(count))
        except SharedError:
            return True
        return False

    monkeypatch.setattr(admm, "solve_together", refuse)
    jax.clear_caches()
    gear = lj.problems.gear(steps=4)
    assert shares(MASSES, 64) and shares(gear, 16, lj.ADMM())
    assert not shares(MASSES, 63) and not shares(gear, 64) and not shares(MASSES, 64, scaled=True)
    assert not shares(MASSES, 64, lj.InteriorPoint()) and not shares(MASSES, 64, lj.ADMM(max_steps=100))
    with pytest.raises(SharedError):
        lj.solve_batch(MASSES, X0S)


@pytest.mark.parametrize("width", [3, 10])
def test_only_the_chosen_instances_are_updated(width):
    chosen, numbers = np.arange(10) % 3 != 1, np.arange(10.0)

    def update(data, state, live):
        return state[0] + data[0] * data[1], state[1] + live

    data, state = (jnp.asarray(numbers), jnp.full(1, 2.0)), (jnp.ones(10), jnp.zeros(10, int))
    sums, visits = compaction.update_chosen(update, data, state, jnp.asarray(chosen), width)
    np.testing.assert_array_equal(sums, np.where(chosen, 1 + 2 * numbers, 1))
    np.testing.assert_array_equal(visits, chosen)
