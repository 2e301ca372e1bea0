"""`solve` and `value`."""

import warnings
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..analysis.binding import as_states, bind, cast
from ..backend.arrays import as_floats, is_concrete, precise, require
from ..problem import Problem, freeze
from ..problem.precision import lost_to_rounding
from ..relaxation.preparation import stage_of
from ..solvers.admm import Automatic
from ..solvers.solver import Solver
from ..solvers.status import Status
from .diagnosis import diagnosis_for
from .explanation import Diagnosis, attach, explain
from .pipeline import solution_of, value_and_status
from .request import Request
from .solution import Solution
from .starting import Guess, check_warm_start
from .treatment import described, warn_of_kinks

T = TypeVar("T")

DEFAULT_SOLVER = Automatic()
_UNCONVERGED = (Status.MAX_STEPS, Status.STALLED, Status.NONSMOOTH)


def as_solver(solver: Any) -> Solver:
    if solver is None:
        return DEFAULT_SOLVER
    if not isinstance(solver, Solver):
        raise TypeError(
            f"`solver` is {solver!r}. Pass None, or ADMM(), InteriorPoint() or ProjectedGradient(), "
            "with the parentheses."
        )
    return solver


@precise
def prepare(
    problem: Problem,
    x0: Any,
    params: Any = None,
    solver: Solver | None = None,
    warm_start: Solution | None = None,
    guess: Guess | None = None,
    smoothing: Any = 0.0,
    verbose: bool = False,
    *,
    checks_start: bool = True,
    origin: Array | None = None,
) -> Request:
    """Checks the arguments, traces the user's functions afresh, and finds their structure."""
    solver = as_solver(solver)
    if guess is not None and not isinstance(guess, Guess):
        raise TypeError(f"`guess` is a {type(guess).__name__}. Pass Guess(states=..., controls=...).")
    model, state = bind(problem, x0, params, origin)
    lost = None
    if state.dtype != np.float64:
        lost = lost_to_rounding(as_states(problem, x0, "x0").reshape(-1), state.dtype)
    smoothing = cast(as_floats(smoothing, "smoothing", 0), state.dtype)
    require(~(smoothing < 0), "`smoothing` is negative. Pass zero or a positive number.")
    stage = stage_of(model, state, smoothing, checks_start)
    warn_of_kinks(stage)
    if verbose:
        print(described(stage), flush=True)
    if warm_start is not None:
        check_warm_start(stage, warm_start)
        warm_start = eqx.tree_at(lambda s: s.carried.params, warm_start, freeze(None))
    return Request(stage, freeze(params), solver, lost, guess, warm_start, bool(verbose))


def report(result: T, status: Array, throw: bool, diagnosis: Diagnosis | None = None) -> T:
    """Raises on any failure if asked to. Otherwise warns, where it can, of a solve that did not converge."""
    failures = [code for code in Status if code != Status.SOLVED]
    if is_concrete(status):
        for code in failures:
            if (np.asarray(status) == code).any():
                if throw:
                    raise RuntimeError(explain(code, diagnosis))
                if code in _UNCONVERGED:
                    warnings.warn(explain(code, diagnosis), RuntimeWarning, stacklevel=3)
    elif throw:
        texts = [explain(code) for code in Status]
        return eqx.branched_error_if(result, status != Status.SOLVED, jax.lax.stop_gradient(status), texts)
    if diagnosis is not None and isinstance(result, Solution):
        attach(result, diagnosis)
    return result


def solve(
    problem: Problem,
    x0: Any,
    params: Any = None,
    *,
    solver: Solver | None = None,
    warm_start: Solution | None = None,
    guess: Guess | None = None,
    smoothing: Any = 0.0,
    throw: bool = False,
    verbose: bool = False,
) -> Solution:
    """Solves the relaxed problem from `x0`. Works under `jit`, `vmap` and differentiation.

    Args:
        problem: The problem.
        x0: The state at `problem.times[0]`.
        params: Any pytree; the problem's functions receive it as `p`.
        solver: `ADMM()`, `InteriorPoint()` or `ProjectedGradient()`. None chooses by the problem and batch.
        warm_start: An earlier solution on a grid of the same length. A failed one is ignored.
        guess: Where a nonlinear problem starts, when there is no usable `warm_start`.
        smoothing: A cost per unit time that pulls the `M` weights `w` towards equal shares, so that they
            respond to small changes and have useful gradients. It adds `smoothing / 2 * ∫ |w - 1/M|² dt`.
        throw: Whether any status but `SOLVED` raises an error.
        verbose: Whether to print how the problem is treated, and then a line for each iteration.
    """
    request = prepare(problem, x0, params, solver, warm_start, guess, smoothing, verbose)
    solution = solution_of(request)
    return report(solution, solution.status, throw, diagnosis_for(request, solution.status))


def value(
    problem: Problem,
    x0: Any,
    params: Any = None,
    *,
    solver: Solver | None = None,
    warm_start: Solution | None = None,
    guess: Guess | None = None,
    smoothing: Any = 0.0,
    throw: bool = False,
    verbose: bool = False,
) -> Float[Array, ""]:
    """The optimal cost of the relaxed problem from `x0`. The arguments are those of `solve`.

    It is `+inf` if the problem is infeasible, `-inf` if it is unbounded, and NaN after any other failure.
    """
    request = prepare(problem, x0, params, solver, warm_start, guess, smoothing, verbose)
    found, status = value_and_status(request)
    return report(found, status, throw, diagnosis_for(request, status))
