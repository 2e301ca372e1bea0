"""The cost of derivatives, as a multiple of the solve."""

import dataclasses
from typing import Any

import jax
import numpy as np
from harness.cases import GEAR, MASSES, Case
from harness.compiled import time_batches
from harness.ours import problem_of
from harness.page import Run, duration, megabytes, ratio, table, worst
from harness.processes import measure
from harness.timing import Timing, errors
from peers.program import Program
from peers.reference import reference, solved
from peers.tuning import trajectory_vjp

import laxjax as lj

from .throughput import best_of

PACKAGES = ("moreau", "qpax")
_FEW_STEPS = 200


def _with_params(case: Case) -> tuple[lj.Problem, dict[str, float]]:
    """`gear` has its ratio. `masses` gets a gain on its actuators."""
    problem = problem_of(case)
    if case.name == "gear":
        return problem, {"ratio": 3.0}

    def dynamics(t: jax.Array, x: jax.Array, u: jax.Array, p: Any) -> jax.Array:
        return problem.dynamics(t, x, p["gain"] * u, None)

    return dataclasses.replace(problem, dynamics=dynamics), {"gain": 1.0}


def derivatives(case: Case, count: int) -> dict[str, Timing]:
    (problem, params), cotangent = _with_params(case), Program(case).cotangent()

    def value(x0: jax.Array, p: Any) -> jax.Array:
        return lj.value(problem, x0, p)

    def vjp(solver: lj.ADMM) -> Any:
        return jax.grad(
            lambda x0, p: (cotangent * lj.solve(problem, x0, p, solver=solver).states[1:]).sum(), (0, 1)
        )

    functions = {"value": value, "gradient": jax.value_and_grad(value, (0, 1)), "vjp": vjp(lj.ADMM())}
    if case == GEAR:
        functions["few steps"] = vjp(lj.ADMM(max_steps=_FEW_STEPS))
    timings = time_batches([(function, case.states(count)) for function in functions.values()], params)
    return dict(zip(functions, timings, strict=True))


def _vjp_error(case: Case, gradients: np.ndarray, step: float = 1e-5) -> str:
    """The median, since a difference that straddles a kink is itself wrong."""
    x0s = case.states(min(len(gradients), 4))
    differences = [
        (solved(case, x0s + shift).losses - solved(case, x0s - shift).losses) / (2 * step)
        for shift in step * np.eye(x0s.shape[1])
    ]
    error = np.median(errors(gradients, np.transpose(differences)))
    return f"{error:.1e} (median)" if np.isfinite(error) else "**failed**"


def _row(name: str, timing: Timing, solve: Timing, error: str) -> tuple[str, ...]:
    return name, duration(timing.setup), duration(timing.each), ratio(timing.each / solve.each), error


def report(run: Run) -> str:
    count, parts = run.count(256), []
    for case in (GEAR, MASSES):
        own, exact = measure(derivatives, case, count), reference(case, count)
        value, gradient, vjp = own["value"], own["gradient"], own["vjp"]
        slope_errors = errors(gradient.values[1][0], exact.gradients)
        rows = [
            _row("laxjax, value", value, value, worst(errors(value.values, exact.values))),
            _row("laxjax, value and gradient", gradient, value, worst(slope_errors).replace("**", "")),
            _row("laxjax, trajectory VJP", vjp, value, _vjp_error(case, vjp.values[0])),
        ]
        for peer in ("Moreau", "qpax"):
            solve, settings = best_of(peer, case, run)
            both = measure(trajectory_vjp, peer, case, len(solve.values), settings)
            rows.append(_row(f"{peer}, value", solve, solve, worst(errors(solve.values, exact.values))))
            rows.append(_row(f"{peer}, trajectory VJP", both, solve, _vjp_error(case, both.values)))
        header = "Computed", "Compile or set-up", "Per state", "÷ its own solve", "Error"
        parts += [f"### {case}, {count} states, one core", table(header, rows)]
        if "few steps" in own:
            parts.append(
                f"The compiled VJP's buffers take {megabytes(own['few steps'].buffers)} with "
                f"`max_steps={_FEW_STEPS}`, and {megabytes(vjp.buffers)} with "
                f"`max_steps={lj.ADMM().max_steps}`."
            )
    return "\n\n".join(parts)
