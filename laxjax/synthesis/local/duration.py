"""A plan's own final time, where that is free."""

import dataclasses
from typing import TypeGuard

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...analysis.model import Model
from ...mip.incumbent import Candidate
from ...relaxation.stage import Stage
from ...sets import Box
from ..modes import Modes
from ..switching import SwitchLimits

# The limits are sought within this factor of the present duration, in so many halvings.
_FURTHEST, _HALVINGS = 1e3, 40
# Multiples of a duration, in the order tried.
_TRIED = (1, 1.2, 0.8, 1.5, 0.6, 2, 3)


def stretched(times: Array, stretch: Array | None) -> Array:
    return times if stretch is None else times[0] + stretch * (times - times[0])


def _furthest_stretch(limits: SwitchLimits, modes: Modes, times: Array, sequence: Array, aim: Array) -> Array:
    """From one towards `aim`, as far as the dwell times hold."""

    def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        (good, bad), middle = ends, jnp.sqrt(ends[0] * ends[1])
        holds = limits.automaton(modes, stretched(times, middle), is_strict=True).hold(sequence)[-1]
        return jnp.where(holds, middle, good), jnp.where(holds, bad, middle)

    return lax.fori_loop(0, _HALVINGS, halved, (jnp.ones_like(aim), aim))[0]


def _is_timed(limits: SwitchLimits | None) -> TypeGuard[SwitchLimits]:
    return limits is not None and (limits.min_dwell is not None or bool(limits.dwell))


def lawful_stretch(
    model: Model, limits: SwitchLimits | None, modes: Modes, sequence: Array, stretch: Array | None
) -> Array | None:
    """One near `stretch` at which the sequence keeps its dwell times, if a few tries find one."""
    if (end := model.final_time) is None or stretch is None or not _is_timed(limits):
        return stretch
    times = model.times
    least, most = ((side[0] - times[0]) / (times[-1] - times[0]) for side in end.bounds())
    tried = jnp.clip(stretch * jnp.array(_TRIED, stretch.dtype), least, most)
    holds = jax.vmap(lambda own: limits.automaton(modes, stretched(times, own)).hold(sequence)[-1])(tried)
    return tried[holds.argmax()]


def on_own_grid(stage: Stage, limits: SwitchLimits | None, modes: Modes, candidate: Candidate) -> Stage:
    """The stage on the candidate's grid, which may stretch only while its modes keep their dwell times."""
    if (end := stage.model.final_time) is None:
        return stage
    times = stretched(stage.model.times, candidate.stretch)
    if _is_timed(limits):
        fixed, aims = lax.stop_gradient(times), jnp.array([1 / _FURTHEST, _FURTHEST], times.dtype)
        found = jax.vmap(lambda aim: _furthest_stretch(limits, modes, fixed, candidate.sequence, aim))(aims)
        earliest, latest = fixed[0] + found * (fixed[-1] - fixed[0])
        end = Box(jnp.maximum(end.lower, earliest), jnp.minimum(end.upper, latest))
    return dataclasses.replace(stage, model=dataclasses.replace(stage.model, times=times, final_time=end))


def stretch_at(stage: Stage, candidate: Candidate, first_state: Array) -> Array | None:
    """That of a solution of `on_own_grid`, within its bounds, from the grid that the candidate's is from."""
    if (end := stage.model.final_time) is None or candidate.stretch is None:
        return None
    times = stage.model.times
    last = jnp.clip(stage.real_time(times[-1], first_state), end.lower[0], end.upper[0])
    return candidate.stretch * (last - times[0]) / (times[-1] - times[0])
