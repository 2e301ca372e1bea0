"""A seeded sample of the sweep under XLA's default flags, and checks that its judges can fail."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from sweeps import derivatives, enumeration, kinked, plan_families, plans, restated

import laxjax as lj

ROOT = Path(__file__).parents[1]


def sweep(part, family, count, *options):
    """The rows of the tables, by their first cell and by column. The sweep must find nothing wrong."""
    arguments = ["--only", part, "--families", family, "--count", str(count), *options]
    result = subprocess.run(
        [sys.executable, ROOT / "benchmarks" / "sweep.py", *arguments],
        env=os.environ | {"XLA_FLAGS": ""},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    rows = {}
    for table in result.stdout.split("\n\n|")[1:]:
        heading, _, *lines = (line.strip("| ").split(" | ") for line in table.split("\n\n")[0].splitlines())
        for name, *cells in lines:
            rows[name] = dict(zip(heading[1:], (float(cell.replace(",", "")) for cell in cells), strict=True))
    return rows


def test_plans_where_all_sizes_are_three():
    rows = sweep("plans", "product-3", 40, "--no-twins")
    assert (rows["product-3"]["Judged"], rows["product-3"]["Unsolved"]) == (160, 0)
    # The default may stop short of the optimum, but seldom, and never short of a feasible plan.
    assert rows["Search"]["Infeasible"] == 0 and rows["Search"]["Optimal"] >= 0.95 * 40


def test_plans_whose_rivals_turn_nan():
    tally = sweep("plans", "tank", 8)["tank"]
    assert tally["Judged"] == 24
    assert tally["Unsolved"] == 0


def test_derivatives_are_right_and_none_is_refused():
    tally = sweep("derivatives", "convoy-float32", 16, "--no-twins")["convoy-float32"]
    assert tally["Right"] == tally["Judged"] == 96


def test_a_restated_problem_keeps_its_value_its_plan_and_its_proof():
    rows = sweep("restated", "integers", 10, "--no-twins")
    assert rows["value"]["Right"] == rows["Exact"]["Right"] == 10
    assert rows["Search"]["Infeasible"] == 0


@pytest.mark.parametrize(
    ("change", "replay", "reason"),
    [
        ({}, (5, 0), ""),
        ({}, (5, 0.01), "misses"),
        ({}, (6, 0), "it costs"),
        ({"lower_bound": 5.1}, (5, 0), "its bound"),
        ({"cost": 5.1}, (5.1, 0), "optimal at"),
    ],
)
def test_a_false_proof_is_wrong(change, replay, reason):
    plan = SimpleNamespace(**{"cost": 5, "lower_bound": 5, "feasible": True, "optimal": True} | change)
    word, found = restated.plan_verdict(plan, 1, replay, 5, proves=True)
    assert word == ("wrong" if reason else "right") and reason in found


def test_enumerating_by_factors_finds_the_joint_optimum():
    family = plan_families.Decoupled(steps=3, states=2, shape=(2, 3, 1))
    for seed in range(10):
        d = family.draw(np.random.default_rng(seed))
        assert family.optimum(d) == pytest.approx(plan_families.Family.optimum(family, d), rel=1e-12)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({}, ""),
        ({"controls": np.full((2, 2), 9.0)}, "outside the set"),
        ({"cost": 1e6}, "`cost`"),
        ({"states": np.zeros((3, 2))}, "`states`"),
        ({"violation": 0.1}, "`violation`"),
        ({"feasible": False}, "called infeasible"),
    ],
)
def test_a_misreported_plan_is_wrong(change, reason):
    family = plan_families.FAMILIES["joint-2"]
    d = family.draw(np.random.default_rng(0))
    controls = d["factors"][0]
    path = enumeration.simulate(family, d, d["times"], controls)
    solution = SimpleNamespace(
        ok=True, is_global=False, value=path.cost, states=path.states, controls=controls
    )
    fields = path._asdict() | {"times": d["times"], "controls": controls, "gap": 0, "feasible": True}
    plan = SimpleNamespace(**fields | change)
    word, found = plans.verdict(family, d, solution, {"Search": plan}, "Search", family.optimum(d))
    assert (word == "wrong") == bool(change)
    assert reason in found


@pytest.mark.parametrize(
    ("forward", "reverse", "right", "expected"),
    [
        (1, 1, 1, "right"),
        (1.1, 1, 1, "wrong"),
        (1, 1.1, 1, "wrong"),
        (1, np.inf, 1, "wrong"),
        (np.nan, 1.1, 1, "wrong"),
        (np.nan, np.nan, 1, "refused"),
        (1, 1, 2, "kink"),
        (1, 1, np.nan, "no reference"),
    ],
)
def test_verdicts_on_a_slope_of_one(forward, reverse, right, expected):
    one = np.ones(1)
    result = derivatives.Result(True, True, True, one, forward * one, reverse * one)
    family = derivatives.FAMILIES["finite"]
    assert derivatives.verdict(family, result, (slice(None),), one, one, right * one)[0] == expected


def test_a_plan_that_lies_on_a_threshold_keeps_its_side():
    plant = kinked.draw_plant(kinked.FAMILIES["kinks-16"], np.random.default_rng(1001))
    plan = lj.plan(*kinked.problem(plant), lj.Exact())
    assert plan.optimal and plan.cost == pytest.approx(kinked.least_cost(plant), abs=1e-6)
