"""What one step hands to the next: the clock, the warm start, the last plan, and the ages of the modes."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..backend.arrays import either
from ..problem import freeze
from ..sets import Set
from ..solving.solution import Solution
from ..synthesis.switching import SwitchLimits

_MOST_STEPS = np.iinfo(np.int32).max


class Held(NamedTuple):
    """A control, how long its mode has been active, and how long the mode of each `Dwell` has been on."""

    control: Float[Array, " m"]
    elapsed: Float[Array, ""]
    ages: Float[Array, " D"] | None


class _Fields(NamedTuple):
    #: The number of steps taken, which stops at the largest int32, and the time of the next.
    taken: Int[Array, ""]
    time: Float[Array, ""]
    warm_start: Solution
    #: The last control applied, and how long its mode has been active.
    control: Float[Array, " m"]
    elapsed: Float[Array, ""]
    #: The last plan that was made, to fall back on. Its times count from `time`.
    plan_times: Float[Array, " K+1"]
    plan_controls: Float[Array, "K m"]
    #: How long the mode of each `Dwell` has been on. None if the method has none.
    ages: Float[Array, " D"] | None
    #: What rounding has taken from `time`.
    time_error: Float[Array, ""]
    #: What was held before the last decision, in case that was overridden.
    earlier: Held


class Memory(_Fields):
    """What one step hands to the next."""

    __slots__ = ()

    def __new__(
        cls,
        taken: Any,
        time: Any,
        warm_start: Any,
        control: Any,
        elapsed: Any,
        plan_times: Any,
        plan_controls: Any,
        ages: Any = None,
        time_error: Any = ...,
        earlier: Any = ...,
    ) -> "Memory":
        if time_error is ...:
            # A pickle without the last two fields has its plan in absolute time.
            plan_times, time_error = plan_times - time[..., None], 0 * time
            earlier = Held(control, elapsed, ages)
        known = (taken, time, warm_start, control, elapsed, plan_times, plan_controls, ages)
        return super().__new__(cls, *known, time_error, earlier)

    @property
    def held(self) -> Held:
        return Held(self.control, self.elapsed, self.ages)

    def holding(self, held: Held) -> "Memory":
        return self._replace(control=held.control, elapsed=held.elapsed, ages=held.ages)

    def at(self, time: Array) -> "Memory":
        """With the clock set to `time`. The last control has been held meanwhile."""
        late = (time - self.time) - self.time_error
        # The running clock is the finer one, so it stands unless `time` tells otherwise.
        differs = jnp.abs(late) > jnp.finfo(time.dtype).eps * jnp.abs(time)
        waited = jnp.where(self.taken > 0, late, 0)
        moved = self._replace(
            time=time,
            time_error=jnp.zeros_like(time),
            elapsed=jnp.maximum(self.elapsed + waited, 0),
            ages=None if self.ages is None else jnp.maximum(self.ages + waited, 0),
            plan_times=self.plan_times - waited,
        )
        return either(differs, moved, self)

    def ticked(self, length: Array) -> "Memory":
        """One step later. The sum is compensated, so that single precision keeps time for years."""
        increment = length + self.time_error
        time = self.time + increment
        return self._replace(
            taken=self.taken + (self.taken < _MOST_STEPS),
            time=time,
            time_error=increment - (time - self.time),
            plan_times=self.plan_times - length,
        )


def _aged(elapsed: Array, length: Array) -> Array:
    """One step older. It is counted in whole steps, so that rounding does not build up."""
    whole = jnp.round(elapsed / length + 1) * length
    return jnp.where(jnp.abs(whole - elapsed - length) < 1e-3 * length, whole, elapsed + length)


def held_after(before: Held, u: Array, length: Array, controls: Set, limits: SwitchLimits | None) -> Held:
    """Once `u` has followed `before` for one step."""
    stays = (controls.mode(u) == controls.mode(before.control)).all()
    elapsed = _aged(jnp.where(stays, before.elapsed, 0), length)
    if before.ages is None or limits is None:
        return Held(u, elapsed, None)
    return Held(u, elapsed, _aged(jnp.where(limits.are_on(controls, before.control), before.ages, 0), length))


def overridden(memory: Memory, u: Array, length: Array, controls: Set, limits: SwitchLimits | None) -> Held:
    """What is held, if `u` was applied in place of the last decision."""
    has_run = memory.taken > 0
    replayed = held_after(memory.earlier, u, length, controls, limits)
    # Before the first step it is not known when the mode began, unless the method says so.
    ageless = jax.tree.map(lambda age: jnp.full_like(age, jnp.inf), replayed)._replace(control=u)
    is_known = has_run if limits is None else has_run | limits.resumed
    agrees = is_known & (controls.mode(u) == controls.mode(memory.control)).all()
    return either(agrees, memory.held._replace(control=u), either(has_run, replayed, ageless))


def interval_at(times: Array, moments: Array) -> Array:
    """The interval of `times` that holds each moment, or the nearest one."""
    return jnp.clip(jnp.searchsorted(times, moments, side="right") - 1, 0, len(times) - 2)


def shifted(solution: Solution, grid: Array) -> Solution:
    """The solution as seen one interval later, with its last step repeated."""
    steps = interval_at(grid, (grid[:-1] + grid[1:]) / 2 + (grid[1] - grid[0]))
    nodes = jnp.minimum(jnp.searchsorted(grid, grid + (grid[1] - grid[0]) / 2), len(steps))
    carried = solution.carried
    carried = carried._replace(
        inputs=carried.inputs[steps],
        multipliers=tuple(z[steps] if len(z) == len(steps) else z for z in carried.multipliers),
        refined=None if carried.refined is None else carried.refined[steps],
        hidden_costates=carried.hidden_costates[nodes],
        hidden_states=None if carried.hidden_states is None else carried.hidden_states[nodes],
    )
    return dataclasses.replace(
        solution,
        states=solution.states[nodes],
        costates=solution.costates[nodes],
        controls=solution.controls[steps],
        weights=solution.weights[steps],
        carried=carried,
    )


def stored(solution: Solution) -> Solution:
    carried = solution.carried._replace(params=freeze(None), chosen=None)
    return dataclasses.replace(solution, carried=carried)


def latest(solution: Solution, earlier: Solution) -> Solution:
    """The solution to start from next. One that an older release stored may have other variables."""
    present = stored(solution)
    if list(map(np.shape, jax.tree.leaves(earlier))) != list(map(np.shape, jax.tree.leaves(present))):
        earlier = dataclasses.replace(present, states=earlier.states, costates=earlier.costates)
    return either(solution.ok, present, earlier)
