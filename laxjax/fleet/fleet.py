"""`Fleet`."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Numbers, as_floats, is_concrete, precise, require
from ..backend.executables import is_eager
from ..backend.executables.waiting import is_watched
from ..problem import Norm, PerStep, Problem
from ..problem.frozen import as_function
from ..problem.tables import as_array
from ..problem.terms import Cost, as_cost
from ..solvers.admm import InteriorPoint
from ..solving.entry import report
from ..synthesis.plan import Method
from ..synthesis.progress import Deadline
from ..synthesis.search import Search, as_seconds
from ..synthesis.sum_up import Limited
from . import planning, solving
from .members import Parties, as_limits, hub_of, members_of
from .relaxation import obstacle
from .results import FleetPlan, FleetSolution


class Fleet(eqx.Module):
    """Many members of one problem that share something, such as a transformer or a market.

    Args:
        problem: Each member's. They differ in their first states and their `params`.
        usage: `(t, x, u, p) -> r numbers`, what a member uses on a step. Like a constraint on the control, it
            is evaluated at the start of the step. It must be affine in the state and the continuous controls.
        lower: The least that the members' total may be on each step. It broadcasts to `(K, r)`.
        upper: The most.
        cost: `(t, total) -> scalar`, a `Norm`, or a list of these, paid once a step. It must be convex.
        convex: Declares `cost` convex, where that cannot be proved from its code. It is not checked.
    """

    problem: Problem
    usage: Callable
    lower: Numbers
    upper: Numbers
    cost: Cost | None
    convex: bool = eqx.field(static=True)

    def __init__(
        self,
        problem: Problem,
        usage: Callable,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        cost: Callable | Sequence[Callable] | None = None,
        *,
        convex: bool = False,
    ):
        if not isinstance(problem, Problem):
            raise TypeError(f"`problem` is a {type(problem).__name__}. Pass a Problem.")
        require(
            problem.final_time is None and problem.stop == "end",
            "`problem` chooses its own end, but members share their steps. Drop `final_time` and `stop`.",
        )
        self.problem = problem
        self.usage = as_function(usage, "usage")
        self.lower = _as_limit(lower, "lower", np.inf)
        self.upper = _as_limit(upper, "upper", -np.inf)
        self.cost = as_cost(cost, "cost")
        self.convex = bool(convex)
        for term in () if self.cost is None else self.cost.terms:
            _check_signature((term.fn if isinstance(term, Norm) else term).frozen.thaw())  # type: ignore[attr-defined]
        if np.shape(self.lower) == np.shape(self.upper) or 1 in (self.lower.size, self.upper.size):
            _check_order(self.lower, self.upper)

    def _task(
        self, x0s: Any, params: Any, batched_params: Any, tol: float | None, devices: Sequence[Any] | None
    ) -> solving.Task:
        solver, dtype = InteriorPoint(tol), jnp.result_type(float)
        members = members_of(self.problem, self.usage, x0s, params, batched_params, solver, devices)
        shape = (len(self.problem.times) - 1, members.common.usage.shape[0])
        lower = as_limits(self.lower, "lower", *shape).astype(dtype)
        upper = as_limits(self.upper, "upper", *shape).astype(dtype)
        _check_order(lower, upper)
        hub = hub_of(self.problem.times, lower, upper, self.cost, self.convex, solver)
        require(
            obstacle(hub.common) is None and not hub.common.stage.structure.controls.choices,
            "`cost` is not proved convex in the total. Write its kinks as maxima or Norm terms; or, if it is "
            "smooth and convex, pass `convex=True` to Fleet.",
        )
        return solving.Task(Parties(members, hub), (lower, upper), solver.tolerance(dtype))

    @precise
    def solve(
        self,
        x0s: Any,
        params: Any = None,
        *,
        batched_params: Any = False,
        tol: float | None = None,
        devices: Sequence[Any] | None = None,
    ) -> FleetSolution:
        """The relaxed optimum of the whole fleet, for convex members. Works under `jit` and `grad`.

        Under `jax.distributed`, every process makes the same call and gets the whole result.

        Args:
            x0s: The members' first states, shape `(N, n)`.
            params: The parameters.
            batched_params: Which of them have a row for each member, as for `solve_batch`.
            tol: The relative accuracy of the value. By default 1e-6 in float64 and 1e-3 in float32.
            devices: The devices to use. By default all of them, on every host.
        """
        task = self._task(x0s, params, batched_params, tol, devices)
        if (reason := obstacle(task.groups.members.common)) is not None:
            raise ValueError(
                f"`Fleet.solve` takes convex members, and `problem` has {reason}. `Fleet.plan` takes any."
            )
        solution = solving.solve(task)
        return report(solution, solution.status, throw=False)

    @precise
    def plan(
        self,
        x0s: Any,
        params: Any = None,
        method: Method | None = None,
        *,
        batched_params: Any = False,
        gap: float = 0.01,
        time_limit: float | None = None,
        progress: bool | None = None,
        devices: Sequence[Any] | None = None,
    ) -> FleetPlan:
        """A plan for each member, such that together they keep the limits. Not under `jit` or `grad`.

        Args:
            x0s: As for `solve`.
            params: As for `solve`.
            method: `Search()`, the default; `Exact()`, `Highs()`, `Scip()` or `SumUp()`. Its dwell times and
                limits on switching hold for each member.
            batched_params: As for `solve`.
            gap: The search ends once the cost is within this of the bound, relative, or its rounds are spent.
            time_limit: The seconds after which no new round begins; by default, that of a `Search`.
                Compiling does not count.
            progress: Whether to show a progress bar. By default it is shown in a terminal or a notebook.
            devices: As for `solve`.
        """
        method = Search() if method is None else method
        if not isinstance(method, Limited):
            raise TypeError(f"`method` is {method!r}. Pass Search(), Exact(), Highs(), Scip() or SumUp().")
        require(
            is_eager() and is_concrete(self, x0s, params, method),
            "`Fleet.plan` cannot run under `jit`, `vmap` or `grad`. Call it outside, or use `Fleet.solve`.",
        )
        require(
            np.isinf(method.allowed_deviation),
            "`method` has a `tolerance`, which a fleet's plans do not keep. Drop it, or state a constraint.",
        )
        require(isinstance(gap, int | float) and gap >= 0, f"`gap` is {gap!r}. Pass a number of at least 0.")
        seconds = as_seconds(time_limit)
        if isinstance(method, Search) and method.time_limit is not None:
            seconds = float(method.time_limit) if seconds is None else seconds
            method = eqx.tree_at(lambda own: own.time_limit, method, None)
        settings = planning.Settings(
            gap, Deadline.after(seconds), is_watched() if progress is None else progress
        )
        task = self._task(x0s, params, batched_params, None, devices)
        return planning.plan(task, self.problem, self.cost, cast(Limited, method), settings)


def _as_limit(limit: Any, name: str, impossible: float) -> Numbers:
    limit = as_floats(limit.values if isinstance(limit, PerStep) else as_array(limit), name)
    require(
        (limit == limit) & (limit != impossible),
        f"`{name}` holds NaN or {impossible}. Pass numbers, or {-impossible} for no limit.",
    )
    return limit


def _check_order(lower: Numbers, upper: Numbers) -> None:
    is_crossed = np.ravel(lower > upper) if is_concrete(lower, upper) else np.zeros(0, bool)
    require(
        not is_crossed.any(),
        "`lower` is above `upper` on some step, which no total can meet. Swap or widen them.",
    )


def _check_signature(cost: Callable) -> None:
    try:
        inspect.signature(cost).bind(None, None)
    except ValueError:  # a builtin with no signature to inspect
        return
    except TypeError as error:
        raise TypeError(f"`cost` must take the arguments (t, total): {error}.") from error
