"""Limits on switching."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Numbers, as_floats, is_concrete, negligible, require
from ..backend.staging import quickly_compiled
from ..mip.limits import Dwells, History, Limits, Runs
from ..sets import Set
from .dwell import Dwell, are_valid, as_dwells
from .modes import Modes

_TRACED_HOLD = 4


def as_limit(value: Any, name: str) -> Numbers | None:
    if value is None:
        return None
    number = as_floats(value, name, 0)
    require(number >= 0, f"`{name}` is negative or NaN. Pass zero or more, or None for no limit.")
    return number


@quickly_compiled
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

    def check(self, controls: Set) -> None:
        for item in self.dwell:
            item.located(controls)
        require(
            bool(controls.mode_counts) or (self.min_dwell is None and self.max_switches is None),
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

    def _are_valid(self, controls: Set) -> Bool[Array, ""]:
        """The checks that could not be made on traced numbers."""
        numbers = (self.min_dwell, self.max_switches, self.elapsed)
        checks = [number >= 0 for number in numbers if number is not None]
        if self.dwell:
            checks.append(are_valid(*self._dwell_times(), self._max_starts()).all())
        if self.previous is not None:
            checks.append(contains(controls, self.previous) | ~self.resumed)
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

    def automaton(self, modes: Modes, times: Array, is_strict: bool = False) -> Limits:
        """On the modes as the methods number them. Unless it `is_strict`, it forgives the grid's rounding."""
        times, resumed = jnp.asarray(times), jnp.asarray(self.resumed)
        rounding = 0.0 if is_strict else _rounding(times)
        mode = jnp.zeros(modes.groups, jnp.int32) if self.previous is None else modes.of_real(self.previous)
        dwells = runs = None
        if self.dwell:
            controls, digits = modes.stated.controls, modes.stated_digits()
            located = [item.located(controls) for item in self.dwell]
            groups = [modes.simplices[index] for index, _ in located]
            at_least, at_most = self._dwell_times()
            dwells = Dwells(
                groups=jnp.array(groups),
                covered=jnp.asarray(np.stack([own[digits[index]] for index, own in located])),
                at_least=at_least - rounding,
                at_most=at_most + rounding,
                max_starts=self._max_starts(),
                per_simplex=max(map(groups.count, groups)),
            )
            # A run of unknown age is old enough to end, and for `at_most` is as young as it can be.
            is_unknown = jnp.isinf(self.dwell_ages)
            began = times[0] - jnp.where(is_unknown, self.running_for, self.dwell_ages)
            earliest = jnp.where(is_unknown, -jnp.inf, began + dwells.at_least)
            starts = None if dwells.max_starts is None else jnp.zeros(len(self.dwell), jnp.int32)
            runs = Runs(dwells.are_on(mode) & resumed, earliest, began + dwells.at_most, starts)
        since = times[0] - jnp.where(resumed, self.elapsed, 0)
        return Limits(
            times=times,
            stated=jnp.asarray(modes.as_stated),
            min_dwell=None if self.min_dwell is None else self.min_dwell - rounding,
            max_switches=self.max_switches,
            dwells=dwells,
            first=History(mode, since, jnp.int32(0), jnp.array(False), runs),
            resumed=resumed,
            valid=self._are_valid(modes.stated.controls),
        )

    def _dwell_times(self) -> tuple[Float[Array, " D"], Float[Array, " D"]]:
        return jnp.stack([item.at_least for item in self.dwell]), jnp.stack(
            [item.at_most for item in self.dwell]
        )

    def _max_starts(self) -> Float[Array, " D"] | None:
        if all(item.max_starts is None for item in self.dwell):
            return None
        return jnp.array([jnp.inf if item.max_starts is None else item.max_starts for item in self.dwell])

    @property
    def dwell_ages(self) -> Float[Array, " D"]:
        return jnp.broadcast_to(self.elapsed if self.ages is None else self.ages, (len(self.dwell),))

    def are_on(self, controls: Set, u: Array) -> Bool[Array, " D"]:
        return jnp.array([item.holds_at(controls, u) for item in self.dwell], bool)
