"""A seeded sample of the sweep under XLA's default flags, and checks that its judges can fail."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from sweeps import derivatives, enumeration, plan_families, plans

ROOT = Path(__file__).parents[1]


def sweep(part, family, count, *options):
    """The family's row of the first table, by column. The sweep must find nothing wrong."""
    arguments = ["--only", part, "--families", family, "--count", str(count), *options]
    result = subprocess.run(
        [sys.executable, ROOT / "benchmarks" / "sweep.py", *arguments],
        env=os.environ | {"XLA_FLAGS": ""},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    heading, _, row, *_ = (line.split("|")[2:-1] for line in result.stdout.splitlines() if line[:1] == "|")
    return {name.strip(): float(cell.replace(",", "")) for name, cell in zip(heading, row, strict=True)}


def test_plans_where_all_sizes_are_three_also_batched_and_eager():
    tally = sweep("plans", "product-3", 40)
    assert tally["Judged"] == 160
    assert tally["Unsolved"] == 0
    assert tally["Optimal"] >= 40


def test_plans_whose_rivals_turn_nan():
    tally = sweep("plans", "tank", 8)
    assert tally["Judged"] == 24
    assert tally["Unsolved"] == 0


@pytest.mark.parametrize("family", ["sphere-refined", "convoy-float32"])
def test_derivatives_are_right_and_none_is_refused(family):
    tally = sweep("derivatives", family, 16, "--no-twins")
    assert tally["Right"] == tally["Judged"] == 96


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
