"""Limits on switching."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backend.arrays import Numbers, as_floats, is_concrete, require
from ..backend.staging import light
from ..sets import Set
from .dwell import Clocks, Dwell, Runs, as_dwells
from .mixture import negligible
from .modes import Modes

_TRACED_HOLD = 4


def as_limit(value: Any, name: str) -> Numbers | None:
    if value is None:
        return None
    number = as_floats(value, name, 0)
    require(number >= 0, f"`{name}` is negative or NaN. Pass zero or more, or None for no limit.")
    return number


@light
def contains(controls: Set, u: Array) -> Bool[Array, ""]:
    """Whether `u` lies in the set, to the rounding of single precision."""
    size = jnp.abs(jnp.stack(controls.bounds())).max(0)
    size = jnp.where(jnp.isfinite(size), size, jnp.abs(u))
    return (jnp.abs(u - controls.project(u)) <= 1e-6 * size + negligible(u) ** 2 * size.max()).all()


def _rounding(times: Array) -> Array:
    """Grids and dwell times are often rounded to single precision: 7 steps of 0.01 must make 0.07."""
    span, lengths = 8 * jnp.abs(times).max(), jnp.diff(times)
    shortest = jnp.where(lengths > 0, lengths, span).min()
    single = jnp.minimum(float(jnp.finfo(jnp.float32).eps) * span, 1e-3 * shortest)
    return jnp.maximum(single, jnp.finfo(times.dtype).eps * span / 4)


class SwitchLimits(eqx.Module):
    min_dwell: Numbers | None
    max_switches: Numbers | None
    previous: Numbers | None
    elapsed: Numbers
    #: Whether `previous` applies. A closed loop has none at its first step.
    resumed: Numbers
    dwell: tuple[Dwell, ...] = ()
    #: How long the mode of each of those has been on, where that is not `elapsed`.
    ages: Numbers | None = None
    #: How long a closed loop has run. A run of unknown age is at least that old.
    running_for: Numbers = 0.0

    @staticmethod
    def checked(min_dwell: Any, max_switches: Any, previous: Any, elapsed: Any, dwell: Any) -> "SwitchLimits":
        max_switches = as_limit(max_switches, "max_switches")
        if max_switches is not None and is_concrete(max_switches):
            require(
                max_switches == np.floor(max_switches), "`max_switches` is a fraction. Pass a whole number."
            )
        require(
            elapsed is None or previous is not None, "`elapsed` is the time in `previous`. Pass that too."
        )
        return SwitchLimits(
            as_limit(min_dwell, "min_dwell"),
            max_switches,
            None if previous is None else as_floats(previous, "previous", 1),
            as_limit(np.inf if elapsed is None else elapsed, "elapsed"),
            np.array(previous is not None),
            as_dwells(dwell),
        )

    @property
    def restrictive(self) -> bool:
        return self.min_dwell is not None or self.max_switches is not None or bool(self.dwell)

    def check(self, controls: Set) -> None:
        for item in self.dwell:
            item.located(controls)
        require(
            bool(controls.mode_counts) or not self.restrictive,
            "`min_dwell` and `max_switches` limit changes of discrete mode, and `controls` has none. "
            "Drop them, or use Finite or Union.",
        )
        if self.previous is not None:
            require(
                self.previous.shape == (controls.dim,),
                f"`previous` has shape {self.previous.shape}. Pass one control, of shape ({controls.dim},).",
            )
            if is_concrete(controls, self.previous, self.resumed) and self.resumed:
                with jax.core.eval_context():
                    message = "`previous` is not in `controls`. Pass the last control applied, not its index."
                    require(contains(controls, self.previous), message)

    def are_valid(self, modes: Modes) -> Bool[Array, ""]:
        """The checks that could not be made on traced numbers."""
        numbers = (self.min_dwell, self.max_switches, self.elapsed)
        checks = [number >= 0 for number in numbers if number is not None] + [
            item.valid() for item in self.dwell
        ]
        if self.previous is not None:
            checks.append(contains(modes.stated.controls, self.previous) | ~self.resumed)
        return jnp.stack(checks).all()

    def steps_held(self, times: Numbers) -> tuple[int, ...]:
        """For how many steps `min_dwell`, and then each `Dwell`, may hold a mode. It is a guess if traced."""

        def steps(least: Numbers) -> int:
            if not is_concrete(times, least):
                return min(_TRACED_HOLD, len(times) - 1)
            grid = np.asarray(times)
            ends = np.searchsorted(grid[:-1], grid[:-1] + np.asarray(least) - 1e-3 * np.diff(grid).min())
            return max(int((ends - np.arange(len(ends))).max()), 1)

        return 1 if self.min_dwell is None else steps(self.min_dwell), *(
            steps(item.at_least) for item in self.dwell
        )

    def start(self, modes: Modes, t0: Array) -> tuple[Int[Array, " G"], Float[Array, ""]]:
        """The mode before the horizon, and when it began."""
        mode = jnp.zeros(modes.groups, jnp.int32) if self.previous is None else modes.of_real(self.previous)
        return mode, t0 - jnp.where(self.resumed, self.elapsed, 0)

    def release(self, times: Array, since: Array, switches: Array) -> Array:
        """The first time at which a mode entered at `since`, by switch number `switches`, may be left."""
        release = jnp.full_like(since, -jnp.inf)
        if self.min_dwell is not None:
            release = since + self.min_dwell - _rounding(times)
        if self.max_switches is not None:
            release = jnp.where(switches + 1 <= self.max_switches, release, jnp.inf)
        return release

    def clocks(self, modes: Modes, times: Array) -> tuple[Clocks, Runs]:
        """Those of `dwell`, which must not be empty, and their runs before the horizon."""
        clocks = Clocks.of(self.dwell, modes, _rounding(times))
        on = clocks.are_on(self.start(modes, times[0])[0]) & self.resumed
        return clocks, clocks.before(on, times[0], self.dwell_ages, self.running_for)

    @property
    def dwell_ages(self) -> Float[Array, " D"]:
        return jnp.broadcast_to(self.elapsed if self.ages is None else self.ages, (len(self.dwell),))

    def are_on(self, controls: Set, u: Array) -> Bool[Array, " D"]:
        return jnp.array([item.holds_at(controls, u) for item in self.dwell], bool)

    def broken_by(self, controls: Set, times: Array, u: Array) -> Int[Array, ""]:
        """How many limits the real control `u` breaks, if it follows `previous` on the first step."""
        assert self.previous is not None
        start, switches = times[0], (controls.mode(u) != controls.mode(self.previous)).any()
        locked = self.resumed & (start < self.release(times, start - self.elapsed, jnp.int32(0)))
        count = (switches & locked).astype(jnp.int32)
        if not self.dwell:
            return count
        clocks = Clocks.of(self.dwell, Modes.by_factor(controls), _rounding(times))
        runs = clocks.before(
            self.are_on(controls, self.previous) & self.resumed, start, self.dwell_ages, self.running_for
        )
        allowed = clocks.stepped(runs, self.are_on(controls, u), start, times[1])[1]
        return count + (~allowed).sum(dtype=jnp.int32)

    def _keeps_dwell(self, modes: Modes, times: Array, sequence: Int[Array, "K G"]) -> Bool[Array, " K"]:
        clocks, first = self.clocks(modes, times)
        steps = (jax.vmap(clocks.are_on)(sequence), times[:-1], times[1:])
        allowed = lax.scan(lambda runs, step: clocks.stepped(runs, *step), first, steps)[1]
        return allowed.all(1)

    def review(self, modes: Modes, times: Array, sequence: Int[Array, "K G"]) -> tuple[Array, Array]:
        """The switches, one from `previous` included, and whether the limits hold up to each node."""
        before, since = self.start(modes, times[0])
        first = jnp.where(self.resumed, before, sequence[0])
        stated = modes.as_stated(jnp.concatenate([first[None], sequence]))
        changed = (stated[1:] != stated[:-1]).any(1)
        entered = lax.cummax(jnp.append(since, jnp.where(changed, times[:-1], -jnp.inf)))[:-1]
        met = ~changed | (times[:-1] >= self.release(times, entered, jnp.cumsum(changed) - 1))
        if self.dwell:
            met &= self._keeps_dwell(modes, times, sequence)
        first_broken = jnp.append(~met, True).argmax()
        return changed.sum(), self.are_valid(modes) & (jnp.arange(len(times)) <= first_broken)
