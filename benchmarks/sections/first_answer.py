"""The wait for a first answer, and what a plan and another spelling cost beside a solve."""

import dataclasses
import os
import subprocess
import sys
import tempfile

from harness.cases import GEAR, MASSES
from harness.page import Run, duration, ratio, table
from harness.processes import measure
from harness.timing import in_turns, timed

PACKAGES = ()


def command_line() -> list[float]:
    """With an empty cache, and again."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"LAXJAX_CACHE": cache}
        command = [sys.executable, "-m", "laxjax", "gear"]
        return [
            timed(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))[1]
            for _ in range(2)
        ]


def edited_cost() -> list[float]:
    import laxjax as lj

    problem, x0 = lj.problems.gear(), GEAR.states(1)[0]
    edited = dataclasses.replace(problem, running_cost=lambda t, x, u, p: 2 * u[1] + x[1] ** 2)
    return [timed(lambda own=own: float(lj.solve(own, x0).value))[1] for own in (problem, edited)]


def solve_and_plan() -> list[float]:
    import jax
    from harness.compiled import compiled

    import laxjax as lj

    problem, x0 = lj.problems.gear(), jax.device_put(lj.problems.initial_state("gear"))
    solve = compiled(lambda x0: lj.solve(problem, x0), x0)[0]
    solution = solve(x0)
    plan = compiled(lambda solution: lj.synthesize(problem, solution), solution)[0]
    return list(
        in_turns(
            [lambda: jax.block_until_ready(solve(x0)), lambda: jax.block_until_ready(plan(solution))], 50
        )
    )


def spellings(count: int) -> list[float]:
    from harness.compiled import time_batches
    from harness.ours import masses_by_lookup, problem_of

    import laxjax as lj

    problems = (problem_of(MASSES), masses_by_lookup(MASSES))
    return [
        timing.each
        for timing in time_batches(
            [(lambda x0, own=own: lj.value(own, x0), MASSES.states(count)) for own in problems]
        )
    ]


def report(run: Run) -> str:
    pairs = {
        ("`python -m laxjax gear`, from cold", "A second run"): measure(command_line),
        ("The first eager solve of `gear`", "The next, with another cost"): measure(edited_cost),
        ("A compiled solve of `gear`", "Its default plan"): measure(solve_and_plan),
        ("`masses`, per solve in a batch", "With nine modes that index tables"): measure(
            spellings, run.count(256)
        ),
    }
    rows = [
        (first, duration(a), second, duration(b), ratio(b / a)) for (first, second), (a, b) in pairs.items()
    ]
    return table(("On one core", "Time", "Beside it", "Time", "Ratio"), rows)
