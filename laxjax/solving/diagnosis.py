"""`find_misses`: why a problem has no solution."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..analysis.binding import bind
from ..analysis.changes import folded
from ..analysis.graphs.tracing import Traced, trace
from ..analysis.model import Model, TracedConstraint, hard
from ..backend.arrays import Numbers, is_concrete, precise, require
from ..backend.executables import is_eager
from ..backend.staging import quickly_compiled
from ..problem import Problem, freeze
from ..relaxation.preparation import stage_of
from ..simulation.allowances import ByConstraint, Outside, allowances_along, values_outside
from ..simulation.misses import Miss, constraint_names, listed, worst_misses
from ..simulation.step import change_terms, end_terms, node_terms
from ..solvers.admm import Automatic
from ..solvers.status import Status
from .explanation import LOST, MISSING, Diagnosis
from .pipeline import solution_of
from .request import Request
from .solution import Solution, by_group
from .treatment import kinks_in_words

# A relaxed trajectory meets its constraints this many times less exactly than a plan must.
_SOLVED_MISS = 100


def _zero(cost: Traced) -> Traced:
    return trace(lambda *_: jnp.zeros((), cost.arguments[0].dtype), *cost.arguments, indexed=cost.indexed)


def without_costs(model: Model, on_changes: Sequence[TracedConstraint]) -> Model:
    """With `on_changes` as its constraints on a change of control."""
    changes = None
    if model.changes is not None and on_changes:
        cost = _zero(model.changes.cost)
        changes = folded(
            dataclasses.replace(model.changes, cost=cost, norms=(), constraints=tuple(on_changes))
        )
    return dataclasses.replace(
        model,
        running_cost=_zero(model.running_cost),
        terminal_cost=_zero(model.terminal_cost),
        running_norms=(),
        terminal_norms=(),
        changes=changes,
    )


def _softened(model: Model) -> Model:
    """With no cost but the distances of the hard constraints from their sets."""

    def soft(items: tuple[TracedConstraint, ...]) -> tuple[TracedConstraint, ...]:
        return tuple(
            dataclasses.replace(item, penalty=np.ones((), model.times.dtype)) for item in hard(items)
        )

    return dataclasses.replace(
        without_costs(model, soft(model.changes.constraints) if model.changes else ()),
        constraints=soft(model.constraints),
        mixed_constraints=soft(model.mixed_constraints),
        terminal_constraints=soft(model.terminal_constraints),
        boundary_constraints=soft(model.boundary_constraints),
        stop="best" if model.stop == "best" else "end",
    )


def _mixed_values(model: Model, t: Array, x: Array, weights: Array, vertices: Array) -> list[Array]:
    """The means under the weights `(G, M)`. Each simplex adds its effect to the first vertices'."""
    base = vertices[:, 0].sum(0)
    controls = base[None, None] + vertices - vertices[:, :1]

    def mean(item: TracedConstraint) -> Array:
        values, first = jax.vmap(jax.vmap(lambda u: item.fn(t, x, u)))(controls), item.fn(t, x, base)
        return first + (weights[..., None] * jnp.nan_to_num(values - first[None, None])).sum((0, 1))

    return [mean(item) for item in hard(model.mixed_constraints)]


@quickly_compiled
def _worst_along(model: Model, nearest: Solution) -> Array:
    times, states, controls, steps = nearest.times, nearest.states, nearest.controls, len(nearest.controls)
    last = (times < jnp.asarray(nearest.stop_time)).sum() if model.stop == "best" else jnp.asarray(steps)
    weights, vertices = by_group(nearest)
    travel = jnp.abs(jnp.diff(states, axis=0)).sum(0)
    allowed = allowances_along(model, times, states, controls, travel, relaxed=True)
    allowed = jax.tree.map(lambda own: _SOLVED_MISS * own, allowed)

    def at_node(k: Array) -> Outside:
        return node_terms(model.at(k), allowed, times[k], states[k]).path.where(k <= last)

    def on_step(k: Array) -> tuple[Outside, Outside]:
        present, before, follows = model.at(k), controls[k - 1], k > 0
        if model.changes is not None:
            before = jnp.where(follows, before, model.changes.previous)
            follows |= model.changes.resumed
        _, change = change_terms(present, allowed, times[k], before, controls[k], follows)
        values = _mixed_values(present, times[k], states[k], weights[k], vertices[k])
        mixed = values_outside(present.mixed_constraints, allowed.mixed, values)
        return mixed.where(k < last), change.where(k < last)

    end = end_terms(model.at(last), allowed, times[last], states[0], states[last])
    found = ByConstraint(
        jax.vmap(at_node)(jnp.arange(steps + 1)),
        *jax.vmap(on_step)(jnp.arange(steps)),
        *jax.tree.map(lambda own: own[None], (end.terminal, end.boundary)),
    )
    return worst_misses(found, times, last)


@precise
def _misses(model: Model, x0: Numbers) -> list[Miss]:
    stage = stage_of(_softened(model), x0, np.zeros((), x0.dtype))
    nearest = solution_of(Request(stage, freeze(None), Automatic(), None, None, None, verbose=False))
    if not nearest.ok:
        status = Status(int(nearest.status))
        raise RuntimeError(f"The trajectory that misses least was not found. {status.name}: {status.message}")
    return listed(constraint_names(model), _worst_along(model, nearest))


def diagnosis_for(request: Request, status: Array) -> Diagnosis | None:
    """None unless a plain call failed. Nothing is traced or solved until the result is called.

    It keeps the traced model, since the user's functions may read data that has changed by then.
    """
    if not (is_eager() and is_concrete(status, request.stage) and int(status) in (*MISSING, *LOST)):
        return None
    kinks = kinks_in_words(request.stage) if int(status) in LOST else None
    if int(status) not in MISSING:
        return lambda: kinks
    model, x0 = request.stage.model.stated, np.array(request.stage.x0)

    @functools.cache
    def missed() -> str | None:
        try:
            with jax.core.eval_context(), jax.enable_x64(x0.dtype == np.float64):
                misses = _misses(model, x0)
        except (RuntimeError, ValueError):
            # The second solve failed or was refused, which must not hide the first one's status.
            return None
        if not misses:
            return "Without the costs, a trajectory was found that meets the constraints, or very nearly."
        return "\n".join(["On the nearest trajectory that was found:", *map(str, misses)])

    return lambda: "\n".join(filter(None, (missed(), kinks))) or None


@precise
def find_misses(problem: Problem, solution: Solution) -> list[Miss]:
    """Says which constraints an infeasible problem misses, when, and by how much.

    It solves for the relaxed trajectory whose distances from the hard constraints have the least sum, and
    returns the `constraint`, `time` and `amount` of each one's worst miss there. Where constraints conflict,
    one may be missed for the sake of another. The list is empty if that trajectory meets them all. For a
    nonlinear problem the trajectory is a local optimum, so a smaller miss may be possible.

    Args:
        problem: The problem that was solved.
        solution: One solution, outside `jit`. It gives the first state and the parameters.

    Raises:
        RuntimeError: If that solve fails too, as it does if the first state is NaN.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` is a {type(solution).__name__}. Pass a Solution, or read `plan.misses`.")
    require(
        is_concrete(solution) and np.ndim(solution.status) == 0,
        "`solution` is traced or a batch. Pick one, outside `jit`.",
    )
    return _misses(*bind(problem, solution.carried.x0, solution.carried.params.thaw()))
