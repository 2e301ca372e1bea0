"""A sample of the sweep's families of features: values and gradients against textbook formulations."""

import pytest
from sweeps import features

SEEDS = range(6)
OTHER_SUBJECTS = {
    "forecast": ["splitting", "gradient"],
    "mixed": ["splitting", "gradient"],
    "outages": ["plan"],
    "switching": ["plan"],
    "periodic": ["plan", "gradient"],
    "best-stop": ["plan"],
}


# `commitment` compiles slowly, and test_scheduling.py has its like.
@pytest.mark.parametrize("name", [name for name in features.FAMILIES if name != "commitment"])
def test_agrees_with_the_textbook(name):
    subjects = ["ADMM", "derivative", *OTHER_SUBJECTS.get(name, [])]
    outcomes = list(features.judge(name, SEEDS, subjects))
    # An infeasible or unbounded problem has no slope to compare.
    assert not [o for o in outcomes if o.verdict != "right" and o[2:4] != ("derivative", "no reference")]
    assert sum(o.verdict == "right" for o in outcomes if o.subject == "derivative") >= 2
