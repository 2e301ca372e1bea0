"""The value as a function of state and time, and the feedback law that it gives."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..analysis.binding import bind, cast
from ..analysis.model import Model, penalty
from ..backend.arrays import Numbers, as_floats, precise, require
from ..backend.executables import compiled
from ..derivatives.implicit import frozen_unless
from ..problem import Problem
from ..problem.schemes import Discrete
from ..simulation.allowances import allowances_along, outside
from ..solvers.status import Status
from .entry import prepare, report, value
from .pipeline import solution_of
from .solution import Solution

# Controls tie if their Hamiltonians, or their violations, differ by this fraction of their range.
_TIE, _SLIGHT = 1e-3, 1e-5
# A last state may miss its constraints by this many times the rounding of one evaluation.
_ROUNDINGS = 12


class _Rest(NamedTuple):
    """What is left of a problem at some time."""

    problem: Problem
    #: Whether the time left is too short for a grid. If so it is `left`, and `problem` lasts for `lead`.
    left: Array
    ended: Array
    lead: Array


def _refuse(reason: str, features: dict[str, Any], remedy: str) -> None:
    for name, present in features.items():
        require(not present, f"{reason}, which cannot be done with {name}. {remedy}")


def _rest(problem: Problem, model: Model, t: Any) -> _Rest:
    _refuse(
        "The grid is rescaled to start at `t`",
        {
            "a PerStep": model.dynamics.indexed,
            "Discrete()": isinstance(model.scheme, Discrete),
            "`free_initial`": model.free_initial,
            "`boundary_constraints`": model.boundary_constraints,
        },
        "Solve on the rest of the grid, or use a Controller.",
    )
    times = jnp.asarray(model.times)
    t, span, eps = cast(as_floats(t, "t", 0), times.dtype), times[-1] - times[0], jnp.finfo(times.dtype).eps
    end = times[-1] if model.final_time is None else model.final_time.upper[0]
    shortest = 8 * eps * jnp.abs(times).max() * span / jnp.diff(times).min()
    left, lead = end - t, lax.stop_gradient(jnp.maximum(eps**0.25 * span, shortest))
    ended = left < shortest
    # A time past the end is invalid input.
    start = jnp.where(left < -shortest, jnp.nan, jnp.where(ended, end - lead, t))
    length = end - start if model.final_time is None else jnp.minimum(end - start, span)
    problem = eqx.tree_at(lambda p: p.times, problem, start + (times - times[0]) / span * length)
    if model.final_time is not None:
        problem = eqx.tree_at(
            lambda p: p.final_time.lower, problem, jnp.maximum(model.final_time.lower, start)
        )
    return _Rest(problem, jnp.where(ended, left, 0), ended, lead)


def _ends_outside(model: Model, t: Array, x: Array) -> Array:
    """Whether a last state misses a hard constraint by more than its rounding."""
    idle = jnp.asarray(model.control_bounds()[0])[None]
    rounding = allowances_along(model, jnp.stack([t, t]), jnp.stack([x, x]), idle, jnp.zeros_like(x))
    path = outside(model.constraints, rounding.path, t, x)
    terminal = outside(model.terminal_constraints, rounding.terminal, t, x)
    return jnp.maximum(path.worst, terminal.worst) > _ROUNDINGS


@precise
def value_function(problem: Problem, x: Any, t: Any, params: Any = None, **options: Any) -> Float[Array, ""]:
    """`V(x, t)`: the least relaxed cost from the state `x` at the time `t` to the final time `T`.

    It solves on the problem's grid, rescaled to `[t, T]`, and is differentiable in `x` and `t`. At `t = T` it
    is the terminal cost, or `+inf` outside the constraints, and its slope in `t` is a one-sided difference.
    Past `T` it is NaN. Under a free final time, `T` is the latest allowed. `options` go to `value`.
    """
    model, x = bind(problem, x, params)
    rest = _rest(problem, model, t)
    found = value(rest.problem, x, params, **options)
    # Elsewhere the terminal cost is not wanted, and its derivative may not be finite.
    model, last, state = frozen_unless(rest.ended, (model, rest.problem.times[-1], x))
    final = model.final_cost(last, state) + penalty(model.terminal_constraints, last, state)
    slope = jnp.where(rest.ended & jnp.isfinite(found), (found - final) / rest.lead, 0)
    final = jnp.where(_ends_outside(model, last, state), jnp.inf, final + rest.left * slope)
    return jnp.where(rest.ended & ~jnp.isnan(found), final, found)


@compiled
@precise
def _first_control(model: Model, solution: Solution, owned: Numbers) -> Array:
    """In each simplex in turn: the least violation, then the best Hamiltonian, then the nearest motion."""
    start, end, x = solution.times[0], solution.times[1], solution.states[0]
    mean, project = solution.controls[0], jax.vmap(model.controls.project)
    vertices = solution.vertices if solution.vertices.ndim == 2 else solution.vertices[0]

    # A caller who steps along the problem's own grid holds the control for longer than the rescaled step.
    times = jnp.asarray(model.times)
    step = jnp.diff(times)[jnp.clip(jnp.searchsorted(times, (start + end) / 2) - 1, 0, len(times) - 2)]
    hold = jnp.minimum(step, solution.times[-1] - start)

    def violation(u: Array) -> Array:
        return model.node_violation(start + hold, model.advance(start, hold, x, u)[0])

    def hamiltonian(u: Array) -> tuple[Array, Array]:
        return model.hamiltonian(start, end - start, x, model.holding(u), solution.costates[1])

    def best_of(scores: Array, allowed: Array, tie: float) -> Array:
        finite = jnp.isfinite(scores)
        room = tie * (jnp.where(finite, scores, -jnp.inf).max() - jnp.where(finite, scores, jnp.inf).min())
        return allowed & (scores <= jnp.where(allowed & finite, scores, jnp.inf).min() + room)

    def choose(u: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
        own, points = group
        points = jnp.where(own[None], jnp.concatenate([points, (points + mean[None]) / 2]), u[None])
        points = jnp.concatenate([u[None], project(points)])
        costs, states = jax.vmap(hamiltonian)(points)
        moves = states - solution.states[1][None]
        allowed = best_of(jax.vmap(violation)(points), jnp.isfinite(costs), _SLIGHT)
        allowed = best_of(costs, allowed, _TIE)
        sizes = jnp.ptp(states, axis=0)
        misses = ((moves / jnp.where(sizes > 0, sizes, jnp.inf)[None]) ** 2).sum(1)
        return points[jnp.argmin(jnp.where(allowed, misses, jnp.inf))], None

    groups = (owned, vertices.reshape(solution.groups, -1, len(mean)))
    u = lax.scan(choose, model.controls.project(mean), groups)[0]
    return jnp.where(solution.status == Status.INVALID_INPUT, jnp.nan, u)


def feedback(
    problem: Problem, x: Any, t: Any, params: Any = None, *, throw: bool = False, **options: Any
) -> Float[Array, " m"]:
    """The best control at `x` and `t`: a point of the set that optimises the Hamiltonian at the slope of `V`.

    It prefers controls that keep the state within its constraints over one step of `problem.times`. If there
    is none, or no feasible trajectory, it takes one that violates them least. Ties go to the control that
    follows the relaxed trajectory best. `x` itself may be outside the constraints. The control is NaN for
    invalid input. `options` are those of `solve`.
    """
    model, x = bind(problem, x, params)
    _refuse(
        "The control is chosen by the Hamiltonian alone",
        {
            "a constraint on the control": model.mixed_constraints,
            "a cost or limit on its change": model.changes,
        },
        "Use a Controller.",
    )
    request = prepare(_rest(problem, model, t).problem, x, params, **options, checks_start=False)
    solution = solution_of(request)
    u = _first_control(model, solution, request.stage.structure.controls.owned()[:, : model.controls.dim])
    return report(u, solution.status, throw)
