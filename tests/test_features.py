"""A sample of the sweep's families of features: values and gradients against textbook formulations."""

import pytest
from sweeps import features

SEEDS = range(6)
# Compiling dominates, so each family has a few subjects. test_scheduling.py has the likes of the others.
SUBJECTS = {
    "forecast": ["derivative"],
    "outages": ["plan"],
    "mixed": ["gradient"],
    "unbounded": ["ADMM"],
    "ramps": ["derivative"],
    "interlock": ["ADMM"],
    "periodic": ["ADMM"],
    "best-stop": ["ADMM"],
    "worst-stop-squared": ["splitting"],
}


@pytest.mark.parametrize("name", SUBJECTS)
def test_agrees_with_the_textbook(name):
    outcomes = list(features.judge(name, SEEDS, SUBJECTS[name]))
    # An infeasible problem has no slope to compare.
    compared = [o for o in outcomes if (o.subject, o.verdict) != ("derivative", "no reference")]
    assert len(compared) >= len(outcomes) - 2
    assert not [o for o in compared if o.verdict != "right"]
