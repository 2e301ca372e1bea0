"""The first-order solvers beside OSQP, at a loose accuracy and a tight one."""

import numpy as np
from harness.cases import FORMATION, GEAR, MASSES, Case
from harness.page import Run, speed, table, worst
from harness.processes import measure
from harness.timing import Timing, errors
from peers.reference import reference
from peers.tuning import tuned

PACKAGES = ("osqp",)
_STATES = 32
_SOLVERS = ("ADMM(newton=False)", "ProjectedGradient()")
# laxjax's `tol` bounds the error, which is far less. As for the peers, the loosest that will do is taken.
_TOLERANCES = {1e-3: (1e-2, 1e-3), 1e-6: (1e-4, 1e-5, 1e-6)}


def by_laxjax(name: str, case: Case, exact: np.ndarray, accuracy: float) -> tuple[Timing, float, float]:
    """The timing, the tolerance and the mean steps."""
    from harness.compiled import time_batch
    from harness.ours import problem_of

    import laxjax as lj

    for tol in _TOLERANCES[accuracy]:
        solver = lj.ADMM(tol, newton=False) if name.startswith("ADMM") else lj.ProjectedGradient(tol)

        def solved(x0, solver=solver):
            solution = lj.solve(problem_of(case), x0, solver=solver)
            return solution.value, solution.iterations

        timing = time_batch(solved, case.states(len(exact)))
        if errors(timing.values[0], exact).max() <= accuracy:
            break
    return timing._replace(values=timing.values[0]), tol, timing.values[1].mean()


def report(run: Run) -> str:
    rows = []
    for case in (GEAR, MASSES, FORMATION):
        exact = reference(case, run.count(_STATES)).values
        for accuracy in _TOLERANCES:
            found = {name: measure(by_laxjax, name, case, exact, accuracy) for name in _SOLVERS}
            peer, settings = measure(tuned, "OSQP", case, exact, accuracy)
            cells = {
                f"`{name}`": (timing, tol, f"{steps:,.0f}") for name, (timing, tol, steps) in found.items()
            }
            for name, (timing, tol, steps) in (cells | {"OSQP": (peer, settings.tol, "")}).items():
                error = errors(timing.values, exact)
                times = speed(timing.each, found[_SOLVERS[0]][0].each, error, accuracy)
                rows.append(
                    (
                        case,
                        f"{accuracy:.0e}",
                        name,
                        f"{tol:.0e}",
                        steps,
                        *times,
                        worst(error, accuracy),
                    )
                )
    return table(
        ("Problem", "Accuracy", "Solver", "Tolerance", "Mean steps", "Per solve", "÷ ADMM", "Error"), rows
    )
