"""Where a solve starts: from rest, from a guess, or from an earlier solution."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.arrays import Numbers, all_finite, as_floats, either, joined, require
from ..columns.region import Region
from ..relaxation.expansion import resting_point
from ..relaxation.stage import Stage
from ..solvers.program import Point
from ..solvers.records import Start
from ..solvers.status import RUNNING, Status, status_at_start
from .first_trajectories import held_or_simulated, simulated, strays, towards_target, within_bounds
from .solution import Solution


class Guess(eqx.Module):
    """A starting point for a nonlinear problem, which decides the local optimum that is found.

    Args:
        states: Shape `(K + 1, n)`; it need not follow the dynamics. By default the controls are simulated.
        controls: Shape `(K, m)`; they need not lie in the control set. By default vertices weigh the same.
    """

    states: Numbers | None
    controls: Numbers | None

    def __init__(self, states: Any = None, controls: Any = None):
        self.states = None if states is None else as_floats(states, "guess.states")
        self.controls = None if controls is None else as_floats(controls, "guess.controls")


def _shaped(array: Array, shape: tuple[int, int], name: str, dtype: Any) -> Array:
    require(
        shape in (array.shape, (*array.shape, 1)), f"`{name}` has shape {array.shape}. It must be {shape}."
    )
    return jnp.asarray(array, dtype).reshape(shape)


def _with_controls(stage: Stage, point: Point, controls: Array) -> Point:
    """Weighs each vertex by the inverse of its distance, which interpolates between two of them exactly."""
    model, m = stage.model, controls.shape[1]
    own = stage.structure.controls.owned()[None, :, None, :m]
    lower, upper = model.stated.control_bounds()
    width = jnp.where(upper > lower, upper - lower, 1)[None, None, None]
    intervals = stage.intervals()
    vertices = jax.vmap(lambda k, table: jax.vmap(jax.vmap(model.at(k).real))(table))(
        intervals.k, intervals.vertices
    )
    offsets = jnp.where(own, (vertices - controls[:, None, None]) / width, 0)
    closeness = 1 / (jnp.linalg.norm(offsets, axis=-1) + 1e-4)
    inputs = jax.vmap(stage.inputs_near)(jnp.pad(controls, ((0, 0), (0, model.controls.dim - m))))
    return dataclasses.replace(point, weights=closeness / closeness.sum(-1, keepdims=True), inputs=inputs)


def _tilted(stage: Stage, point: Point) -> Point:
    """Breaks the symmetry of the default start, which in a nonconvex problem may be a saddle point."""
    size = point.weights.shape[-1]
    weights = point.weights * (1 + 0.02 * jnp.arange(size, dtype=point.weights.dtype) / size)[None, None]
    lower, upper = stage.input_bounds()
    inputs = point.inputs + 1e-4 * (upper - lower)[None]
    return dataclasses.replace(point, weights=weights / weights.sum(-1, keepdims=True), inputs=inputs)


def guessed_controls(stage: Stage, guess: Guess | None) -> Array | None:
    if guess is None or guess.controls is None:
        return None
    return _shaped(
        guess.controls, (stage.steps, stage.model.stated.controls.dim), "guess.controls", stage.x0.dtype
    )


def is_usable(warm: Solution) -> Array:
    return (warm.status == Status.SOLVED) | (warm.status == Status.MAX_STEPS)


def _cold(stage: Stage, guess: Guess | None) -> list[Point]:
    """The starts, in the order in which to try them. Each has the same controls."""
    point, structure, dtype = resting_point(stage), stage.structure, stage.x0.dtype
    steps, n = stage.steps, len(stage.x0)
    if (controls := guessed_controls(stage, guess)) is not None:
        point = _with_controls(stage, point, controls)
    elif not (structure.affine and structure.convex):
        point = _tilted(stage, point)
    given = []
    if guess is not None and guess.states is not None:
        states = _shaped(guess.states, (steps + 1, n), "guess.states", dtype)
        given = [dataclasses.replace(point, states=point.states.at[1:, :n].set(states[1:]))]
    if structure.affine:
        return given or [dataclasses.replace(point, states=held_or_simulated(stage, point))]
    simulation, line = simulated(stage, point), towards_target(stage, point)
    ordered = either(strays(stage, simulation), (line, simulation), (simulation, line))
    inside = jax.vmap(functools.partial(within_bounds, stage))(jnp.stack(ordered))
    return [*given, *(dataclasses.replace(point, states=states) for states in inside)]


def with_columns(stage: Stage, guess: Guess | None, warm: Solution | None) -> Stage:
    """The stage with vertices of its own on every step, among them the guess or the warm start's."""
    region, replaceable = Region(stage), stage.structure.controls.replaceable
    vertices = stage.vertices_by_step

    def inside(points: Array) -> Array:
        project = jax.vmap(lambda group, u: region.project(group, u, listed=True), (None, 0))
        return jax.vmap(jax.vmap(project), (None, 0))(region.groups, points.astype(vertices.dtype))

    if (controls := guessed_controls(stage, guess)) is not None:
        controls = jnp.pad(controls, ((0, 0), (0, vertices.shape[-1] - controls.shape[1])))
        vertices = vertices.at[:, :, -1:].set(
            inside(jnp.tile(controls[:, None, None], (1, vertices.shape[1], 1, 1)))
        )
    if warm is not None and (earlier := warm.carried.refined) is not None and earlier.shape == vertices.shape:
        kept = jnp.where(is_usable(warm), inside(earlier[:, :, -replaceable:]), vertices[:, :, -replaceable:])
        vertices = vertices.at[:, :, -replaceable:].set(kept)
    return dataclasses.replace(stage, vertices=vertices)


def _earlier_states(stage: Stage, cold: Point, solution: Solution) -> Array:
    """The solution's states from the present start, whose free components keep the values that they had."""
    n, hidden = len(stage.x0), solution.carried.hidden_states
    if hidden is None or hidden.shape != cold.states[:, n:].shape:
        hidden = cold.states[:, n:]
    if stage.structure.free_time:
        times = stage.model.times
        hidden = (
            jnp.asarray(hidden)
            .at[:, 0]
            .set((solution.times[-1] - solution.times[0]) / (times[-1] - times[0]))
        )
    states = joined([solution.states, hidden], 1).astype(stage.x0.dtype)
    return states.at[0].set(jnp.where(stage.free_start[0].any(1), states[0], stage.start))


def _point_of(stage: Stage, cold: Point, solution: Solution) -> Point:
    """A solution in the solver's variables, as a start for `stage`."""
    carried = solution.carried
    weights = solution.weights.reshape(len(solution.weights), solution.groups, -1)
    costates = joined([solution.costates, carried.hidden_costates], 1)
    states = _earlier_states(stage, cold, solution)
    point = Point(states, carried.inputs, carried.final, weights, costates, carried.multipliers)
    return jax.tree.map(lambda a: a.astype(stage.x0.dtype), point)


def check_warm_start(stage: Stage, warm: Any) -> None:
    if not isinstance(warm, Solution):
        raise TypeError(f"`warm_start` is a {type(warm).__name__}. Pass an earlier Solution, or use `guess`.")
    shape = (stage.steps + 1, len(stage.x0))
    require(
        np.shape(warm.states) == shape,
        f"`warm_start` has states of shape {np.shape(warm.states)}, and this problem needs {shape}. "
        "Pass one solution on a grid of the same length.",
    )


def _resumed(stage: Stage, cold: Point, solution: Solution) -> Point:
    """Takes what fits, since the earlier problem may have had other constraints or vertices."""
    earlier = _point_of(stage, cold, solution)
    if len(earlier.multipliers) != len(cold.multipliers):
        earlier = dataclasses.replace(earlier, multipliers=cold.multipliers)
    point = jax.tree.map(lambda a, b: a if a.shape == b.shape else b, earlier, cold)
    weights = jnp.maximum(point.weights, 0)
    return dataclasses.replace(point, weights=weights / weights.sum(-1, keepdims=True))


def _status_beforehand(stage: Stage) -> Array:
    """RUNNING, unless the numbers show that the relaxation is none, or that some step has no control."""
    status = jnp.asarray(RUNNING)
    if stage.availability is not None:
        blocked = stage.availability.blocked & stage.is_live(jnp.arange(stage.steps))
        status = jnp.where(blocked.any(), Status.INFEASIBLE, status)
    for term in stage.terms:
        status = jnp.where(term.is_relaxation(), status, Status.NONSMOOTH)
    return status


def begin(stage: Stage, valid: Array, guess: Guess | None, warm: Solution | None) -> Start:
    (point, *others), usable = _cold(stage, guess), None
    valid = valid & stage.model.valid() & all_finite((stage.x0, guess)) & (stage.smoothing >= 0)
    if stage.structure.controls.replaceable:
        valid = valid & (stage.smoothing == 0)
    if warm is not None:
        earlier = _resumed(stage, point, warm)
        valid = valid & all_finite((earlier, warm.states))
        usable = is_usable(warm)
        point = either(usable, earlier, point)
    status = jnp.where(valid, _status_beforehand(stage), Status.INVALID_INPUT)
    fallbacks = jax.tree.map(lambda *arrays: jnp.stack(arrays), *others) if others else None
    return Start(point, status.astype(jnp.int32), usable, fallbacks=fallbacks)


def begin_copied(
    copied: Stage, stage: Stage, start: Start, guess: Guess | None, warm: Solution | None
) -> Start:
    """The start of the stage with copies, given that of `stage`. A warm start serves it as a guess."""
    point, *others = _cold(copied, guess)
    status = start.status
    if warm is not None and stage.structure.affine:
        status = status_at_start(~is_usable(warm), status)
    elif warm is not None:
        resumed = _with_controls(copied, point, warm.controls.astype(stage.x0.dtype))
        point = either(is_usable(warm), dataclasses.replace(resumed, states=start.point.states), point)
    # A convex problem has column generation to fall back on.
    fallbacks = None if stage.structure.affine else jax.tree.map(lambda *arrays: jnp.stack(arrays), *others)
    return Start(point, status, verbose=start.verbose, fallbacks=fallbacks)
