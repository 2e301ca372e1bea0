"""The Hamiltonian and its convex conjugate, with the signs of Kim and Yang (arXiv 2204.02050, section 2).

Both are values of a problem with one step of unit length, over which `t` and `x` are held.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis.binding import bind, cast
from ..analysis.model import Model, penalty
from ..backend.arrays import Numbers, as_floats, precise, require
from ..backend.executables import compiled
from ..problem import Constraint, Norm, Problem
from ..problem.schemes import Discrete
from ..relaxation.stage import Stage
from ..sets import Box
from .entry import prepare, report
from .pipeline import value_and_status
from .request import Request


def _arguments(
    problem: Problem, t: Any, x: Any, vector: Any, name: str, params: Any
) -> tuple[Model, Numbers, Numbers, Numbers]:
    model, x = bind(problem, x, params)
    t, vector = cast((as_floats(t, "t", 0), as_floats(vector, name, 1)), x.dtype)
    require(
        vector.shape == x.shape,
        f"`{name}` has {vector.size} components and `x` has {x.size}. Make them match.",
    )
    require(
        not isinstance(model.scheme, Discrete),
        "The Hamiltonian is that of continuous time, not of Discrete().",
    )
    times = jnp.asarray(model.times)
    step = jnp.clip(jnp.searchsorted(times, t, side="right") - 1, 0, None) if model.dynamics.indexed else 0
    return model.at(step), t, x, vector


def _instant(model: Model, t: Numbers, x: Numbers, **ending: Any) -> Request:
    """The problem whose final state is a velocity in the hull at `(t, x)`, reached at its cost."""

    def held(fn: Callable) -> Callable:
        return lambda _, y, u, p: fn(t, x, u)

    norms = [Norm(held(norm.fn), norm.ord, norm.weight) for norm in model.running_norms]
    problem = Problem(
        dynamics=held(model.dynamics),
        controls=model.controls,
        times=[0, 1],
        running_cost=[held(model.running_cost), *norms],
        constraints=[Constraint(held(item.fn), item.set, item.penalty) for item in model.mixed_constraints],
        convex=model.convex,
        **ending,
    )
    return prepare(problem, np.zeros(x.shape, x.dtype))


def _optimum(request: Request) -> Array:
    found, status = value_and_status(request)
    return report(found, status, False)


@compiled
def _cheapest_vertex(stage: Stage, costate: Array) -> Array:
    """The optimum with no constraint, where the vertices are all there is to choose from."""
    model, zero = stage.model.at(0), jnp.zeros((), stage.x0.dtype)

    def cost(u: Array) -> Array:
        return model.hamiltonian(zero, zero + 1, stage.x0, model.holding(u), costate)[0]

    costs = jax.vmap(jax.vmap(cost))(stage.candidates(stage.vertices, zero[None][:0]))
    best = costs[0].min() + (costs[1:].min(1) - costs[1:, 0]).sum()
    return jnp.where(model.valid() & ~jnp.isnan(costs).any(), best, jnp.nan)


@precise
def hamiltonian(problem: Problem, t: Any, x: Any, costate: Any, params: Any = None) -> Float[Array, ""]:
    """`H(t, x, p) = sup over u of -p·f(t, x, u) - L(t, x, u)`, so that `-V_t + H(t, x, DV) = 0`.

    `L` includes the Norm terms and the penalties of soft path constraints. Constraints on the control
    restrict it; other hard constraints and changes of control take no part. It is exact where the control
    set's corners suffice, and otherwise good to the default solver's tolerance.
    """
    model, t, x, costate = _arguments(problem, t, x, costate, "costate", params)
    request = _instant(model, t, x, terminal_cost=lambda _, velocity, p: costate @ velocity)
    controls = request.stage.structure.controls
    listed = not controls.replaceable and not len(controls.inputs) and not model.mixed_constraints
    return -(_cheapest_vertex(request.stage, costate) if listed else _optimum(request)) - penalty(
        model.constraints, t, x
    )


@precise
def lagrangian(problem: Problem, t: Any, x: Any, b: Any, params: Any = None) -> Float[Array, ""]:
    """`H*(t, x, b)`, the convex conjugate of the Hamiltonian: the least relaxed cost of the velocity `-b`.

    It is `+inf` where `-b` is outside the convex hull of the velocities, and NaN if the solve fails.
    """
    model, t, x, b = _arguments(problem, t, x, b, "b", params)
    reached = Constraint(lambda _, velocity, p: velocity, Box(-b, -b))
    return _optimum(_instant(model, t, x, terminal_constraints=reached)) + penalty(model.constraints, t, x)
