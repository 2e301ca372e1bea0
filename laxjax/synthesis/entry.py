"""`synthesize`, and `plan`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..analysis.binding import bind, cast
from ..analysis.model import Model
from ..analysis.roles import ControlStructure
from ..backend.arrays import is_concrete, precise, require
from ..backend.staging import quickly_compiled
from ..derivatives.implicit import frozen_unless
from ..problem import Problem, freeze
from ..relaxation.preparation import stage_of
from ..relaxation.stage import Stage
from ..sets import Set
from ..solvers.admm import ADMM
from ..solvers.solver import Solver
from ..solvers.status import Status
from ..solving.entry import DEFAULT_SOLVER, as_solver, prepare, report
from ..solving.pipeline import solution_of
from ..solving.request import Request
from ..solving.solution import Solution
from ..solving.starting import Guess
from .admissible import unless_admissible
from .local.duration import on_own_grid, stretched
from .local.fixed_modes import optimal_in_modes
from .mixture import Mixture, as_mixture
from .plan import Method, Plan, Schedule, plan_of
from .restriction import Restriction, is_continuous
from .search import Search
from .smoothing import as_smoothing, check_smoothable, undifferentiated, with_smoothed_slopes
from .sum_up import Limited


@jax.custom_jvp
def _underived(tree: Any) -> Any:
    return tree


@_underived.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "This Plan has no derivative: its continuous controls or its switching times come from a rounding. "
        "Use Search() or Exact(), or differentiate the Solution."
    )


@functools.partial(quickly_compiled, static=("roles", "searches", "chooses_cells"))
def _as_mixture(
    model: Model,
    solution: Solution,
    restriction: Restriction | None,
    roles: ControlStructure,
    searches: bool,
    chooses_cells: bool,
) -> tuple[Model, Mixture, Restriction | None]:
    """The model and the restriction on the solution's grid, and the mixture that the method reads."""
    # A search judges by simulation, so where Newton steps stuck at a kink it starts from where they ended.
    usable = solution.ok | (searches & (solution.status == Status.NONSMOOTH))
    model = dataclasses.replace(model, times=solution.times)
    model, solution, restriction = frozen_unless(usable, (model, solution, restriction))
    searched = model if chooses_cells else model.stated
    if restriction is not None and model.final_time is not None:
        restriction = restriction.on_grid(solution.times)
    if model.stop == "best":
        assert solution.stop_time is not None
        # The methods plan up to the relaxed stop. The plan's own cost is that of its own best stop.
        node = (solution.times < solution.stop_time).sum()
        times = jnp.minimum(solution.times, solution.stop_time)
        searched = dataclasses.replace(searched, times=times, horizon=node, stop="end")
        restriction = restriction and restriction.until(node)
    return model, as_mixture(searched, roles, solution, usable), restriction


@quickly_compiled
def _rounded(mixture: Mixture, method: Method) -> Schedule:
    # A choice among finitely many controls is locally constant, so the simulation has the whole derivative.
    locally_constant = method.on_grid and not mixture.model.controls.freedom
    mixture, method = (lax.stop_gradient if locally_constant else _underived)((mixture, method))
    schedule = method.schedule(mixture, None)
    return unless_admissible(mixture, method, schedule) if method.on_grid else schedule


@quickly_compiled
def _finished(
    model: Model, mixture: Mixture, method: Method, restriction: Restriction | None, schedule: Schedule
) -> Plan:
    searched, controls, start = mixture.model, schedule.controls, mixture.x0
    times, found = model.times if method.on_grid else schedule.times, schedule.outcome
    if found is not None and restriction is not None and is_continuous(restriction.stage):
        assert isinstance(method, Limited)
        limits, modes, scale = lax.stop_gradient((method.limits, mixture.modes, mixture.cost_scale))
        stage = on_own_grid(restriction.stage, limits, modes, found.incumbent)
        stage = frozen_unless(found.incumbent.is_feasible, stage)
        controls, chosen, stretch = optimal_in_modes(stage, restriction.solver, modes, found.incumbent, scale)
        start, times = mixture.start_with(chosen), stretched(times, stretch)
    allowed = method.limits_hold(mixture, lax.stop_gradient(times), schedule.controls)
    if not searched.is_stated or (method.on_grid and not model.controls.freedom):
        steps = jnp.arange(len(controls)) // (len(controls) // len(mixture.weights))
        real = jax.vmap(lambda k, u: searched.at(k).real(u))(steps, controls)
        controls = jax.vmap(model.stated.controls.project)(real)
    schedule = schedule._replace(times=times, controls=controls)
    return plan_of(model.stated, mixture, method, schedule, start, allowed)


@precise
def _synthesized(
    model: Model, solution: Solution, method: Method, restriction: Restriction | None, roles: ControlStructure
) -> Plan:
    model, mixture, restriction = _as_mixture(
        model, solution, restriction, roles, method.searches, method.chooses_cells
    )
    if method.searches:
        given = (method, mixture, restriction)
        search, fixed, fixed_restriction = given if is_concrete(given) else lax.stop_gradient(given)
        schedule = search.schedule(fixed, fixed_restriction)
    else:
        schedule = _rounded(mixture, method)
    return _finished(model, mixture, method, restriction, schedule)


_synthesized_whole = jax.jit(_synthesized, static_argnames="roles")


def _as_method(method: Any) -> Method:
    if method is None:
        return Search()
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` is {method!r}. Pass Search(), Exact(), Highs(), SumUp() or another method, "
            "with parentheses."
        )
    return method


@precise
def plan(
    problem: Problem,
    x0: Any,
    params: Any = None,
    method: Method | None = None,
    *,
    solver: Solver | None = None,
    guess: Guess | None = None,
    smoothing: Any = 0.0,
) -> Plan:
    """Controls in the control set, by `solve` and `synthesize` in one call. Works under `jit` and `vmap`.

    Args:
        problem: The problem.
        x0: The state at `problem.times[0]`.
        params: Any pytree; the problem's functions receive it as `p`.
        method: `Search()`, the default; `Exact()`, `Highs()`, `Scip()`, `SumUp()`, `Nearest()` or `Split()`.
        solver: As for `solve`. A tolerance below the default also holds for the plan.
        guess: As for `solve`.
        smoothing: If it is not zero, the plan is the same, but its `controls`, `states` and `cost` have the
            derivatives of `solve` with this `smoothing` and the method's dwell times.
    """
    method, smoothing = _as_method(method), as_smoothing(smoothing)
    request = prepare(problem, x0, params, solver, guess=guess)
    stage, dtype = request.stage, request.stage.x0.dtype
    method = method_after(method, problem, dtype)
    if smoothing is not None:
        check_smoothable(stage, method)
        request, method = undifferentiated((request, method))
    solution = method.relaxed(request)
    found = plan_for(request.stage, solution, method, solver_of_plans(request.solver, dtype))
    if smoothing is not None:
        found = with_smoothed_slopes(found, stage, method, request.solver, smoothing)
    return report(found, solution.status, throw=False)


def solver_of_plans(solver: Solver, dtype: Any) -> Solver:
    """Continuous controls must meet the constraints, however loosely the relaxation is solved."""
    is_tighter = solver.is_second_order and solver.tolerance(dtype) < DEFAULT_SOLVER.tolerance(dtype)
    return ADMM(solver.tol) if is_tighter else DEFAULT_SOLVER


@precise
def synthesize(
    problem: Problem, solution: Solution, method: Method | None = None, *, solver: Solver | None = None
) -> Plan:
    """Turns a relaxed solution into controls that lie in the control set. Works under `jit` and `vmap`.

    Args:
        problem: The problem that was solved.
        solution: Its solution, or a stack of them, which gives a stack of plans.
        method: `Search()`, the default; `Exact()`, `Highs()`, `Scip()`, `SumUp()`, `Nearest()` or `Split()`.
        solver: Solves the nodes of a search, and the continuous controls once the modes are chosen. With a
            tolerance above the default, those controls may miss the constraints.
    """
    solver = as_solver(solver)
    method = _as_method(method)
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` is a {type(solution).__name__}. Pass the result of `solve`.")
    needed = (
        solution.times,
        solution.states,
        solution.costates,
        solution.weights,
        solution.vertices,
        solution.carried,
    )
    require(all(field is not None for field in needed), "`solution` has lost fields. Keep all of them.")
    if np.ndim(solution.status):
        return jax.vmap(lambda one: synthesize(problem, one, method, solver=solver))(solution)

    model, x0 = bind(problem, solution.carried.x0, solution.carried.params.thaw())
    require(
        solution.controls.shape == (len(model.times) - 1, model.controls.dim),
        "`solution` has other steps or controls than `problem`. Pass the problem that was solved.",
    )
    method = method_after(method, problem, x0.dtype)
    stage = stage_of(model, x0, np.zeros((), x0.dtype))
    if not _fits(stage, solution):
        solution = solution_of(
            Request(stage, solution.carried.params, solver, None, None, None, verbose=False)
        )
    return plan_for(stage, solution, method, solver)


def _fits(stage: Stage, solution: Solution) -> bool:
    """False for one whose kinks were treated otherwise, as by an earlier release."""
    controls, chosen = stage.structure.controls, solution.carried.chosen
    if stage.model.is_stated and (controls.replaceable or solution.carried.refined is None):
        return True
    width = (solution.vertices if chosen is None else chosen).shape[-1]
    groups = len(controls.groups) - controls.choices
    return solution.groups == groups and width == stage.model.controls.dim - controls.choices


def method_after(method: Method, problem: Problem, dtype: Any) -> Method:
    """A method's `previous` defaults to the problem's `previous_control`."""
    if not isinstance(method, Limited) or problem.previous_control is None:
        return method
    return method.after(_nearest_control(*cast((problem.controls, problem.previous_control), dtype)))


@quickly_compiled
def _nearest_control(controls: Set, u: Array) -> Array:
    """A measured `previous_control` may lie outside the set. Its mode is that of this point."""
    return lax.stop_gradient(controls.project(u))


def plan_for(stage: Stage, solution: Solution, method: Method, solver: Solver) -> Plan:
    """`synthesize`, for a problem that is already prepared."""
    dtype = stage.x0.dtype
    method, restriction = cast(method, dtype).prepared(stage)
    restriction = restriction and dataclasses.replace(restriction, solver=solver)
    solution = dataclasses.replace(solution, carried=solution.carried._replace(params=freeze(None)))
    if solution.states.dtype != dtype:
        solution = cast(solution, dtype)
    arguments = (stage.model, solution, method, restriction)
    return (_synthesized if is_concrete(arguments) else _synthesized_whole)(
        *arguments, stage.structure.controls
    )
