"""Where a solve starts: from rest, from a guess, or from an earlier solution."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..relaxation.expansion import evaluate, resting_point
from ..relaxation.qp import Point
from ..relaxation.transcription import Stage, Transcription
from ..sets.arrays import Numbers, all_finite, as_floats, either, joined, require
from ..solvers.status import RUNNING, Status
from .result import Beginning
from .solution import Solution

# How many times larger the cost of a held state must be, before a quadratic problem starts from a simulation.
_DWARFS = 1e3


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


def _with_controls(problem: Transcription, point: Point, controls: Array) -> Point:
    """Weighs each vertex by the inverse of its distance, which interpolates between two of them exactly."""
    layout = problem.layout.controls
    own = layout.owned()[None, :, None]
    lower, upper = problem.model.controls.bounds()
    width = jnp.where(upper > lower, upper - lower, 1)[None, None, None]
    offsets = jnp.where(own, (problem.stages().vertices - controls[:, None, None]) / width, 0)
    closeness = 1 / (jnp.linalg.norm(offsets, axis=-1) + 1e-4)
    direct = point.direct.at[:, : len(layout.direct)].set(controls[:, layout.direct])
    return dataclasses.replace(point, weights=closeness / closeness.sum(-1, keepdims=True), direct=direct)


def _tilted(problem: Transcription, point: Point) -> Point:
    """Breaks the symmetry of the default start, which in a nonconvex problem may be a saddle point."""
    size = point.weights.shape[-1]
    weights = point.weights * (1 + 0.02 * jnp.arange(size, dtype=point.weights.dtype) / size)[None, None]
    lower, upper = problem.direct_bounds()
    direct = point.direct + 1e-4 * (upper - lower)[None]
    return dataclasses.replace(point, weights=weights / weights.sum(-1, keepdims=True), direct=direct)


def _simulated(problem: Transcription, point: Point) -> Array:
    """The states under the point's controls, held still wherever they would run away or leave the domain."""
    stages, n = problem.stages(), len(problem.x0)
    inputs = problem.vectors(stages, point)[0][:, n:]

    def step(x: Array, data: tuple[Stage, Array]) -> tuple[Array, Array]:
        x = problem.running(data[0], jnp.concatenate([x, data[1]])).following
        return x, x

    states = jnp.concatenate([problem.x0[None], lax.scan(step, problem.x0, (stages, inputs))[1]])
    travel = jnp.abs(states - problem.x0[None])
    # Growth of many orders over the second half of the horizon marks an unstable system.
    early = jnp.abs(problem.x0) + travel[: (len(travel) + 2) // 2].max(0)
    tame = jnp.isfinite(states).all() & (travel.max(0) <= 100 * early).all()
    return jnp.where(tame, states, point.states)


def guessed_controls(problem: Transcription, guess: Guess | None) -> Array | None:
    if guess is None or guess.controls is None:
        return None
    return _shaped(
        guess.controls, (problem.steps, problem.model.controls.dim), "guess.controls", problem.x0.dtype
    )


def is_usable(warm: Solution) -> Array:
    return (warm.status == Status.SOLVED) | (warm.status == Status.MAX_STEPS)


def _cold(problem: Transcription, guess: Guess | None) -> Point:
    point, layout, dtype = resting_point(problem), problem.layout, problem.x0.dtype
    steps, n = problem.steps, len(problem.x0) - layout.free_time
    if (controls := guessed_controls(problem, guess)) is not None:
        point = _with_controls(problem, point, controls)
    elif not (layout.affine and layout.convex):
        point = _tilted(problem, point)
    if guess is not None and guess.states is not None:
        states = _shaped(guess.states, (steps + 1, n), "guess.states", dtype)
        return dataclasses.replace(point, states=point.states.at[1:, :n].set(states[1:]))
    simulated = dataclasses.replace(point, states=_simulated(problem, point))
    return either(_beats_holding(problem, point, simulated), simulated, point) if layout.affine else simulated


def _beats_holding(problem: Transcription, held: Point, simulated: Point) -> Array:
    """Under linear dynamics any start will do, unless the state drifts far from where the cost is small.

    Then a quadratic's optimum is lost in the rounding of the cost at the start, and any other cost is so
    steep there that Newton's method descends it slowly.
    """

    def cost(states: Array) -> Array:
        return evaluate(problem, dataclasses.replace(held, states=states)).cost

    at_rest, moving = jax.vmap(cost)(jnp.stack([held.states, simulated.states]))
    if problem.layout.quadratic:
        return jnp.abs(at_rest) > _DWARFS * jnp.abs(moving)
    return jnp.isfinite(moving) & ~(at_rest <= moving)


def point_of(problem: Transcription, solution: Solution) -> Point:
    """A solution in the solver's variables, as a start for `problem`."""
    carried, states, times = solution.carried, solution.states, problem.model.times
    states = states.at[0].set(problem.x0[: states.shape[1]].astype(states.dtype))
    if problem.layout.free_time:
        stretch = (solution.times[-1] - solution.times[0]) / (times[-1] - times[0])
        states = jnp.concatenate([states, jnp.full((len(states), 1), stretch, states.dtype)], 1)
    weights = solution.weights.reshape(len(solution.weights), solution.groups, -1)
    costates = joined([solution.costates, carried.hidden_costates], 1)
    point = Point(states, carried.direct, carried.final, weights, costates, carried.multipliers)
    return jax.tree.map(lambda a: a.astype(problem.x0.dtype), point)


def check_warm_start(problem: Transcription, warm: Any) -> None:
    if not isinstance(warm, Solution):
        raise TypeError(f"`warm_start` is a {type(warm).__name__}. Pass an earlier Solution, or use `guess`.")
    shape = (problem.steps + 1, len(problem.x0) - problem.layout.free_time)
    require(
        np.shape(warm.states) == shape,
        f"`warm_start` has states of shape {np.shape(warm.states)}, and this problem needs {shape}. "
        "Pass one solution on a grid of the same length.",
    )


def _resumed(problem: Transcription, cold: Point, solution: Solution) -> Point:
    """Takes what fits, since the earlier problem may have had other constraints or vertices."""
    earlier = point_of(problem, solution)
    if len(earlier.multipliers) != len(cold.multipliers):
        earlier = dataclasses.replace(earlier, multipliers=cold.multipliers)
    point = jax.tree.map(lambda a, b: a if a.shape == b.shape else b, earlier, cold)
    weights = jnp.maximum(point.weights, 0)
    return dataclasses.replace(point, weights=weights / weights.sum(-1, keepdims=True))


def begin(
    problem: Transcription, valid: Array, guess: Guess | None, warm: Solution | None, strict: bool
) -> Beginning:
    point, usable = _cold(problem, guess), None
    valid = valid & problem.model.valid() & all_finite((problem.x0, guess)) & (problem.smoothing >= 0)
    if problem.layout.controls.slots:
        valid = valid & (problem.smoothing == 0)
    if warm is not None:
        earlier = _resumed(problem, point, warm)
        valid = valid & all_finite((earlier, warm.states))
        usable = is_usable(warm)
        point = either(usable, earlier, point)
    return Beginning(point, usable, jnp.where(valid, RUNNING, Status.INVALID_INPUT).astype(jnp.int32), strict)
