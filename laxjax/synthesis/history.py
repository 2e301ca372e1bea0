"""What the limits on switching need to know of a sequence of modes, which grows one simplex at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..backend.arrays import either, with_entry
from .dwell import Clocks, Runs
from .modes import Modes
from .switching import SwitchLimits


class History(NamedTuple):
    mode: Int[Array, " G"]
    #: The time of the last switch, and their number.
    since: Array
    switches: Array
    #: Whether the present step has already paid for a switch.
    switching: Array
    runs: Runs | None


class Outlook(NamedTuple):
    """What a history commits to, in steps."""

    #: The first step on which `min_dwell` and `max_switches` let the mode change.
    release: Int[Array, ""]
    #: For each `Dwell`, the steps at which its run may end, and must. Zero if its mode is off.
    run_ends: Int[Array, "2 D"]


class Tracker:
    clocks: Clocks | None

    def __init__(self, limits: SwitchLimits, modes: Modes, times: Array):
        self.limits, self.modes, self.times = limits, modes, times
        self.clocks, runs = limits.clocks(modes, times) if limits.dwell else (None, None)
        self.first = History(*limits.start(modes, times[0]), jnp.int32(0), jnp.array(False), runs)

    def extended(
        self, history: History, k: Array, g: Array | int, mode: Array
    ) -> tuple[History, Bool[Array, ""]]:
        """With simplex `g` in `mode` on step `k`, and whether the limits allow that."""
        times, limits, group = self.times, self.limits, jnp.asarray(g)
        switching = jnp.where(group == 0, (k == 0) & ~limits.resumed, history.switching)
        before, after = (self.modes.as_stated(own, group) for own in (history.mode[g], mode))
        changes = (after != before) & ~switching
        allowed = ~changes | (times[k] >= limits.release(times, history.since, history.switches))
        modes, runs = with_entry(history.mode, g, mode), history.runs
        if self.clocks is not None and runs is not None:
            own = self.clocks.groups == group
            following, kept = self.clocks.stepped(runs, self.clocks.are_on(modes), times[k], times[k + 1])
            runs, allowed = either(own, following, runs), allowed & (kept | ~own).all()
        since = jnp.where(changes, times[k], history.since)
        return History(modes, since, history.switches + changes, switching | changes, runs), allowed

    def outlook(self, history: History, k: Array) -> Outlook:
        """After step `k`."""
        times, runs = self.times, history.runs
        release = (times < self.limits.release(times, history.since, history.switches)).sum()
        ends = jnp.zeros((2, 0), release.dtype)
        if runs is not None:
            ends = (times[None, None] < jnp.stack([runs.earliest, runs.latest])[..., None]).sum(2)
            ends = jnp.where(runs.on[None], jnp.clip(ends, k + 1, len(times)), 0)
        return Outlook(jnp.clip(release, k + 1, len(times) - 1), ends)
