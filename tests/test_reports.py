"""Names, tables, and what a failure says."""

import dataclasses
import gc
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scenarios import Compilations, base, state

import laxjax as lj
from laxjax.backend import executables
from laxjax.solvers.solver import solve_program
from laxjax.solving import diagnosis, explanation


def test_results_are_tables_under_their_names():
    problem = base(4, state_names={"level": "m"}, control_names=["valve"])
    solution = lj.solve(dataclasses.replace(problem, times=np.arange(5)), 9.0)
    table = pd.DataFrame(solution.to_columns())
    assert list(table) == ["time", "level [m]", "valve"]
    np.testing.assert_allclose(table[:3], [[0, 9, -1], [1, 8, -1], [2, 7, -1]], atol=1e-5)
    assert len(table) == 5 and np.isnan(table["valve"][4])
    plan = lj.synthesize(problem, lj.solve(problem, 9.0), lj.Nearest())
    batch = pd.DataFrame(jax.tree.map(lambda a: np.stack([a, a]), plan).to_columns())
    np.testing.assert_array_equal(batch["instance"], [0] * 5 + [1] * 5)
    np.testing.assert_array_equal(batch["level [m]"], np.tile(plan.states[:, 0], 2))


@pytest.mark.parametrize(
    "names, words",
    [
        ({"state_names": ["a", "b"]}, "`state_names` has 2"),
        ({"control_names": ["a", "b"]}, "`control_names` has 2"),
        ({"state_names": [1]}, "`state_names` is"),
        ({"state_names": "a", "control_names": "a"}, "twice"),
    ],
)
def test_bad_names_are_refused(names, words):
    with pytest.raises(ValueError, match=words):
        lj.solve(base(4, **names), 0.0)


def test_an_infeasible_problem_names_the_constraint_the_time_and_the_amount():
    constraints = [
        lj.Constraint(lambda t, x, u, p: u, lj.Box(-1, 0.5)),
        lj.Constraint(state, lj.Box(-9, 9), penalty=1),
        lj.Constraint(lambda t, x, floor: x - floor, lj.Box(0, np.inf)),
    ]
    problem = base(4, constraints=constraints)
    solution = lj.solve(problem, 0.0, lj.PerStep([-1, -1, 2, -1, -1]))
    assert solution.status == lj.Status.INFEASIBLE
    # Going faster than 0.5 misses the one constraint by just what it gains on the other.
    misses = {miss.constraint: miss for miss in lj.find_misses(problem, solution)}
    assert set(misses) <= {"constraints[0]", "constraints[2]"}
    assert (
        misses["constraints[2]"].time == 0.5 and 1.5 - 1e-6 <= misses["constraints[2]"].amount <= 1.75 + 1e-6
    )
    assert all(str(miss) in solution.message for miss in misses.values())


MISSED = "`terminal_constraints[0]` is missed by 2 at time 1."


def out_of_reach(target=lambda: 3.0, **changes):
    """From zero, the state gets as far as 1."""
    return base(4, terminal_constraints=lj.Constraint(lambda t, x, p: x - target(), lj.Box(0, 1)), **changes)


def test_the_message_is_about_the_problem_as_it_was_solved():
    target = np.array([3.0])
    solution = lj.solve(out_of_reach(lambda: target), 0.0)
    target[0] = 7
    with jax.enable_x64(False):
        assert solution.message.endswith(MISSED) and "find_misses" not in solution.message


@pytest.mark.parametrize("call", [lj.solve, lj.value])
def test_the_error_names_the_miss(call):
    with pytest.raises(RuntimeError, match="INFEASIBLE") as error:
        call(out_of_reach(), 0.0, throw=True)
    assert MISSED in str(error.value)


def test_a_rate_limit_or_the_target_is_named():
    limit = lj.Constraint(lambda t, before, u, p: 100 * (u - before), lj.Box(0, 0))
    problem = out_of_reach(controls=lj.Box(-9, 9), change_constraints=limit, previous_control=1.0)
    assert lj.solve(problem, 0.0).message.endswith(MISSED)


def test_a_locally_infeasible_solve_names_the_miss():
    solution = lj.solve(out_of_reach(bend=1e-6), 0.0)
    assert solution.status == lj.Status.LOCALLY_INFEASIBLE and solution.message.endswith(MISSED)


def test_a_failed_solution_is_a_plain_pytree_and_is_diagnosed_only_when_read(monkeypatch):
    calls = []

    def failing(*_):
        calls.append(None)
        raise RuntimeError

    monkeypatch.setattr(diagnosis, "_misses", failing)
    problem = out_of_reach()
    failed, solved = lj.solve(problem, 0.0), lj.solve(problem, 2.5)
    stack = jax.tree.map(lambda *both: np.stack(both), failed, solved)
    for copy in (stack, pickle.loads(pickle.dumps(failed))):
        assert "find_misses" in copy.message
    assert "INFEASIBLE" in repr(failed) and solved.ok and not calls
    assert "INFEASIBLE" in failed.message and "find_misses" in failed.message and len(calls) == 1
    key = id(failed)
    del failed
    gc.collect()
    assert key not in explanation._DIAGNOSES


def test_an_edited_cost_and_the_default_plan_reuse_the_solver():
    def compiled_solvers():
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            return sum(key[0] is solve_program for key in executables._loaded().by_call)

    problem = lj.problems.gear(steps=7)
    lj.solve(problem, np.zeros(4))
    compiled = compiled_solvers()
    edited = dataclasses.replace(problem, running_cost=lambda t, x, u, p: 2 * u[1] + x[1] ** 2)
    solution = lj.solve(edited, np.zeros(4))
    assert solution.ok and lj.synthesize(edited, solution).ok
    assert compiled_solvers() == compiled > 0
    with Compilations() as again:
        lj.synthesize(edited, lj.solve(edited, np.full(4, 0.001)))
    assert again.count == 0
