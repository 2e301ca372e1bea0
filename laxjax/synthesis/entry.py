"""`synthesize`."""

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
from ..backend.arrays import precise, require
from ..derivatives.implicit import frozen_unless
from ..problem import Problem, freeze
from ..relaxation.preparation import stage_of
from ..relaxation.stage import Stage
from ..sets import Set
from ..solvers.status import Status
from ..solving.solution import Solution
from .admissible import unless_admissible
from .mixture import as_mixture
from .plan import Method, Plan, plan_of
from .search import Search
from .sum_up import Limited


@jax.custom_jvp
def _underived(tree: Any) -> Any:
    return tree


@_underived.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "This Plan has no derivative: its continuous controls or its switching times come from a search. "
        "Differentiate the Solution; or pass `synthesize` arguments under jax.lax.stop_gradient, and "
        "differentiate `simulate` on the plan's controls."
    )


def _lower_bound(solution: Solution, method: Method) -> Array:
    """The relaxed value less its error, where that bounds the plans that the method can make."""
    smoothed = True if solution.carried.smoothed is None else solution.carried.smoothed
    bound = jnp.where(
        solution.is_global & ~jnp.asarray(smoothed), solution.value - solution.duality_gap, -jnp.inf
    )
    bound = jnp.where(solution.status == Status.INFEASIBLE, jnp.inf, bound)
    return jnp.where(solution.exact_hull & method.on_grid, bound, -jnp.inf)


@functools.partial(jax.jit, static_argnames="roles")
@precise
def _synthesized(
    model: Model, solution: Solution, method: Method, restricted: Stage | None, roles: ControlStructure
) -> Plan:
    model, solution = frozen_unless(solution.ok, (dataclasses.replace(model, times=solution.times), solution))
    searched = model if method.chooses_cells else model.stated
    if model.stop == "best":
        assert solution.stop_time is not None
        # The methods plan up to the relaxed stop. The plan's own cost is that of its own best stop.
        node = (solution.times < solution.stop_time).sum()
        times = jnp.minimum(solution.times, solution.stop_time)
        searched = dataclasses.replace(searched, times=times, horizon=node, stop="end")
        restricted = restricted and restricted.until(node)
    mixture = as_mixture(searched, roles, solution)
    # A choice among finitely many controls is locally constant, so the simulation has the whole derivative.
    locally_constant = method.on_grid and not model.controls.freedom and restricted is None
    fixed, method, restricted = (lax.stop_gradient if locally_constant else _underived)(
        (mixture, method, restricted)
    )
    schedule = method.schedule(fixed, restricted)
    if method.on_grid:
        schedule = unless_admissible(fixed, method, schedule)._replace(times=model.times)
    if locally_constant or searched.pieces is not None:
        steps = jnp.arange(len(schedule.controls)) // (len(schedule.controls) // len(mixture.weights))
        real = jax.vmap(lambda k, u: searched.at(k).real(u))(steps, schedule.controls)
        schedule = schedule._replace(controls=jax.vmap(model.stated.controls.project)(real))
    return plan_of(model.stated, mixture, schedule, method.allowed_deviation, _lower_bound(solution, method))


@precise
def synthesize(problem: Problem, solution: Solution, method: Method | None = None) -> Plan:
    """Turns a relaxed solution into controls that lie in the control set. Works under `jit` and `vmap`.

    Args:
        problem: The problem that was solved.
        solution: Its solution, or a stack of them, which gives a stack of plans.
        method: `Search()`, the default; `SumUp()`, `Nearest()` or `Split()`.
    """
    method = Search() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` is {method!r}. Pass Search(), SumUp(), Nearest() or Split(), with parentheses."
        )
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
        return jax.vmap(lambda one: synthesize(problem, one, method))(solution)

    model, x0 = bind(problem, solution.carried.x0, solution.carried.params.thaw())
    require(
        solution.controls.shape == (len(model.times) - 1, model.controls.dim),
        "`solution` has other steps or controls than `problem`. Pass the problem that was solved.",
    )
    method = method_after(method, problem, x0.dtype)
    return plan_for(stage_of(model, x0, np.zeros((), x0.dtype)), solution, method)


def method_after(method: Method, problem: Problem, dtype: Any) -> Method:
    """A method's `previous` defaults to the problem's `previous_control`."""
    if not isinstance(method, Limited) or problem.previous_control is None:
        return method
    return method.after(_nearest_control(*cast((problem.controls, problem.previous_control), dtype)))


@jax.jit
def _nearest_control(controls: Set, u: Array) -> Array:
    """A measured `previous_control` may lie outside the set. Its mode is that of this point."""
    return lax.stop_gradient(controls.project(u))


def plan_for(stage: Stage, solution: Solution, method: Method) -> Plan:
    """`synthesize`, for a problem that is already prepared."""
    dtype = stage.x0.dtype
    method, restricted = cast(method, dtype).prepared(stage)
    solution = dataclasses.replace(solution, carried=solution.carried._replace(params=freeze(None)))
    if solution.states.dtype != dtype:
        solution = cast(solution, dtype)
    return _synthesized(stage.model, solution, method, restricted, stage.structure.controls)
