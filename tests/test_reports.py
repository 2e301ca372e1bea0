"""Names, tables, and what a failure says."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scenarios import Compilations, base, state

import laxjax as lj
from laxjax.solvers.solver import solve_program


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
    assert solution.status == lj.Status.INFEASIBLE and "find_misses" in solution.message
    # Going faster than 0.5 misses the one constraint by just what it gains on the other.
    misses = {miss.constraint: miss for miss in lj.find_misses(problem, solution)}
    assert set(misses) <= {"constraints[0]", "constraints[2]"}
    assert (
        misses["constraints[2]"].time == 0.5 and 1.5 - 1e-6 <= misses["constraints[2]"].amount <= 1.75 + 1e-6
    )


def test_an_edited_cost_and_the_default_plan_reuse_the_solver():
    problem = lj.problems.gear(steps=7)
    lj.solve(problem, np.zeros(4))
    compiled = solve_program._cache_size()
    edited = dataclasses.replace(problem, running_cost=lambda t, x, u, p: 2 * u[1] + x[1] ** 2)
    solution = lj.solve(edited, np.zeros(4))
    assert solution.ok and lj.synthesize(edited, solution).ok
    assert solve_program._cache_size() == compiled
    with Compilations() as again:
        lj.synthesize(edited, lj.solve(edited, np.full(4, 0.001)))
    assert again.count == 0
