"""The limits on switching, as an automaton that reads a sequence of modes."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backend.arrays import either, with_entry
from ..backend.lanes import total

# On a longer grid a time is found by bisection, or the work of a search would be quadratic in the steps.
_SHORT_GRID = 64


def _count_before(times: Array, moments: Array) -> Array:
    if len(times) > _SHORT_GRID:
        return jnp.searchsorted(times, moments, method="scan_unrolled")
    # As in the bisection, a NaN comes after every time.
    is_reached = lax.expand_dims(times, range(1, 1 + jnp.ndim(moments))) >= jnp.asarray(moments)[None]
    return total((~is_reached).astype(jnp.int32), 0)


class Runs(NamedTuple):
    """For each dwell time: whether its mode is on, and if so the earliest and the latest time to leave it."""

    on: Bool[Array, " D"]
    earliest: Float[Array, " D"]
    latest: Float[Array, " D"]
    #: How often it has been entered, if that is limited.
    starts: Int[Array, " D"] | None


class Dwells(eqx.Module):
    """How long some modes last once they are entered."""

    #: The simplex of each, and which of that simplex's modes it covers.
    groups: Int[Array, " D"]
    covered: Bool[Array, "D C"]
    at_least: Float[Array, " D"]
    at_most: Float[Array, " D"]
    max_starts: Float[Array, " D"] | None
    #: The most that any one simplex has.
    per_simplex: int = eqx.field(static=True)

    def are_on(self, mode: Int[Array, " G"]) -> Bool[Array, " D"]:
        return (self.covered & (mode[self.groups][:, None] == np.arange(self.covered.shape[1])[None])).any(1)

    def stepped(self, runs: Runs, mode: Array, start: Array, end: Array) -> tuple[Runs, Bool[Array, " D"]]:
        """The runs after a step in `mode`, and whether each allows that step."""
        on = self.are_on(mode)
        enters = on & ~runs.on
        earliest = jnp.where(enters, start + self.at_least, runs.earliest)
        latest = jnp.where(enters, start + self.at_most, runs.latest)
        allowed = jnp.where(on, end <= latest, ~runs.on | (start >= earliest))
        starts = runs.starts
        if starts is not None and self.max_starts is not None:
            starts = starts + (enters & (end > start))
            allowed &= ~enters | (starts <= self.max_starts)
        return Runs(on, earliest, latest, starts), allowed | (end == start)


class History(NamedTuple):
    """The automaton's state."""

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
    #: For each dwell time, the steps at which its run may end, and must. Zero if its mode is off.
    run_ends: Int[Array, "2 D"]
    #: How many of the switches, and of each kind of start, are spent, as far as they are limited.
    spent: Int[Array, " counts"]


class Limits(eqx.Module):
    """Its durations are already eased by the rounding of the grid."""

    times: Float[Array, " K+1"]
    #: Numbers that are equal just where a move between two modes of a simplex is no switch.
    stated: Int[Array, "G C"]
    min_dwell: Array | None
    max_switches: Array | None
    dwells: Dwells | None
    #: Before the horizon, and whether there was a mode then. If not, the first is free.
    first: History
    resumed: Array
    #: Whether the numbers make sense.
    valid: Array

    @property
    def limits_switches(self) -> bool:
        return self.min_dwell is not None or self.max_switches is not None

    @property
    def limits_starts(self) -> bool:
        return self.dwells is not None and self.dwells.max_starts is not None

    @property
    def restrictive(self) -> bool:
        return self.limits_switches or self.dwells is not None

    def of_simplex(self, g: Array) -> "Limits":
        """Those on simplex `g`, as if it were the only one."""
        dwells, runs = self.dwells, self.first.runs
        if dwells is not None and runs is not None:
            places = jnp.argsort(dwells.groups != g)[: dwells.per_simplex]
            dwells, runs = jax.tree.map(lambda a: a[places], (dwells, runs))
            is_own = dwells.groups == g
            covered = dwells.covered & is_own[:, None]
            dwells = dataclasses.replace(dwells, groups=0 * dwells.groups, covered=covered)
            runs = runs._replace(on=runs.on & is_own)
        first = self.first._replace(mode=self.first.mode[g][None], runs=runs)
        return dataclasses.replace(self, stated=self.stated[g][None], dwells=dwells, first=first)

    def as_stated(self, modes: Int[Array, "*batch G"]) -> Int[Array, "*batch G"]:
        return self.stated[jnp.broadcast_to(np.arange(len(self.stated)), modes.shape), modes]

    def release(self, since: Array, switches: Array) -> Array:
        """The first time at which a mode entered at `since`, by switch number `switches`, may be left."""
        release = jnp.full_like(since, -jnp.inf) if self.min_dwell is None else since + self.min_dwell
        if self.max_switches is not None:
            release = jnp.where(switches + 1 <= self.max_switches, release, jnp.inf)
        return release

    def step(
        self, history: History, k: Array | int, mode: Int[Array, " G"], deciding: Bool[Array, " G"]
    ) -> tuple[History, Int[Array, ""]]:
        """The simplices that are `deciding` take their `mode` on step `k`, and so many limits are broken.

        A step is decided all at once, or a simplex at a time and in order.
        """
        start = self.times[k]
        has_paid = jnp.where(deciding[0], (k == 0) & ~self.resumed, history.switching)
        switches = (self.as_stated(mode) != self.as_stated(history.mode)).any() & ~has_paid
        broken = (switches & (start < self.release(history.since, history.switches))).astype(jnp.int32)
        runs = history.runs
        if self.dwells is not None and runs is not None:
            own = deciding[self.dwells.groups]
            following, allowed = self.dwells.stepped(runs, mode, start, self.times[k + 1])
            runs = either(own, following, runs)
            broken += (own & ~allowed).sum(dtype=jnp.int32)
        since = jnp.where(switches, start, history.since)
        return History(mode, since, history.switches + switches, has_paid | switches, runs), broken

    def decide(self, history: History, k: Array, g: Array | int, mode: Array) -> tuple[History, Array]:
        """With simplex `g` in `mode` on step `k`, and whether the limits allow that."""
        deciding = jnp.arange(len(history.mode)) == g
        history, broken = self.step(history, k, with_entry(history.mode, g, mode), deciding)
        return history, broken == 0

    def hold(self, sequence: Int[Array, "K G"]) -> Bool[Array, " K+1"]:
        """Whether the limits hold up to each node."""
        nodes = jnp.arange(len(self.times))
        if not self.restrictive:
            return jnp.broadcast_to(self.valid, nodes.shape)
        everything = jnp.ones(sequence.shape[1], bool)
        _, broken = lax.scan(
            lambda history, own: self.step(history, *own, everything), self.first, (nodes[:-1], sequence)
        )
        return self.valid & (nodes <= jnp.append(broken > 0, True).argmax())

    def count_switches(self, sequence: Int[Array, "K G"]) -> Int[Array, ""]:
        """One away from the mode before the horizon is among them."""
        before = jnp.where(self.resumed, self.first.mode, sequence[0])
        stated = self.as_stated(jnp.concatenate([before[None], sequence]))
        return (stated[1:] != stated[:-1]).any(1).sum()

    def commitments(self, history: History, k: Array) -> Float[Array, " size"]:
        """Whole numbers that tell apart histories with different futures after step `k`, on an even grid."""
        times, runs = self.times, history.runs
        if not self.restrictive:
            return times[:0]
        ends, counts = [self.release(history.since, history.switches)[None]], [history.mode]
        if self.max_switches is not None:
            counts.append(history.switches[None])
        if runs is not None:
            ends += [jnp.where(runs.on, own, -jnp.inf) for own in (runs.earliest, runs.latest)]
        if runs is not None and runs.starts is not None:
            counts.append(runs.starts)
        left = jnp.clip(jnp.concatenate(ends), times[k + 1], times[-1]) - times[k + 1]
        return jnp.concatenate([jnp.round(left * (len(times) - 1) / (times[-1] - times[0])), *counts])

    def outlook(self, history: History, k: Array) -> Outlook:
        """After step `k`."""
        times, runs = self.times, history.runs
        release = _count_before(times, self.release(history.since, history.switches))
        ends = jnp.zeros((2, 0), release.dtype)
        if runs is not None:
            ends = _count_before(times, jnp.stack([runs.earliest, runs.latest]))
            ends = jnp.where(runs.on[None], jnp.clip(ends, k + 1, len(times)), 0)
        spent = history.switches[None][: self.max_switches is not None]
        if runs is not None and runs.starts is not None and self.dwells is not None:
            spent = jnp.append(spent, jnp.where(self.dwells.max_starts != jnp.inf, runs.starts, 0))
        return Outlook(jnp.clip(release, k + 1, len(times) - 1), ends, spent)
