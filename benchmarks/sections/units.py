"""Whether the units of the states change the solves of the published problems."""

import numpy as np
from harness.page import Run, ratio
from harness.processes import measure
from published import PROBLEMS
from published.for_laxjax import guess_of, problem_of
from published.statement import rescaled

import laxjax as lj

PACKAGES = ()
_DRAWS = 3


def solves(name: str) -> list[tuple[float, int]]:
    """The value and the steps in the source's units, and then in random ones. They share a compilation."""
    statement = PROBLEMS[name]
    factors = 10 ** np.random.default_rng(0).uniform(-4, 4, (1 + _DRAWS, len(statement.x0)))
    factors[0] = 1
    if statement.cone:
        factors[:, :3] = factors[:, :1]
    restated = [rescaled(statement, own) for own in factors]
    found = [lj.solve(problem_of(own), own.x0, guess=guess_of(own)) for own in restated]
    return [(float(own.value) if own.ok else np.nan, int(own.iterations)) for own in found]


def report(run: Run) -> str:
    found = np.array([measure(solves, name) for name in (["pendulum"] if run.quick else PROBLEMS)])
    values, steps = found[:, 1:].transpose(2, 0, 1) / found[:, :1].transpose(2, 0, 1)
    changes = np.abs(np.log(steps))
    return (
        f"Of {values.size} solves, {np.isfinite(values).sum()} succeed, and "
        f"{(np.abs(values - 1) <= 1e-6).sum()} reach the same value. The steps change, up or down, by "
        f"{ratio(np.exp(changes.mean()))} in geometric mean, and by {ratio(np.exp(changes.max()))} at most."
    )
