"""Rules out the modes that no sequence within a node can take without breaking a limit on switching."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend.staging import long_loop
from .limits import Dwells, Limits, Runs
from .program import Allowed


def _within_runs(
    times: Array, at_least: Array, at_most: Array, first: Runs, can_be_on: Array, can_be_off: Array
) -> tuple[Array, Array]:
    """For one dwell time: the steps that a run covers, and those that runs can end before and begin after."""
    steps, nodes = len(can_be_on), jnp.arange(len(times))
    carried = (nodes[:-1] == 0) & first.on
    earliest = jnp.where(carried, first.earliest, times[:-1] + at_least)
    latest = jnp.where(carried, first.latest, times[:-1] + at_most)
    # A run that begins on a step ends at a node from `soonest` to `last`.
    soonest = jnp.clip(jnp.searchsorted(times, earliest), nodes[1:], steps)
    blocked = lax.cummin(jnp.where(can_be_on, steps, nodes[:-1]), reverse=True)
    last = jnp.clip(jnp.searchsorted(times, latest, side="right") - 1, 0, blocked)
    can_begin, can_end = jnp.append(True, can_be_off[:-1]), jnp.append(can_be_off, True)

    reach = lax.cummax(jnp.where(can_end, nodes, -1))[last]
    begins = can_begin & (reach >= soonest)
    covered = lax.cummax(jnp.where(begins, reach, 0)) > nodes[:-1]
    old_enough = jnp.searchsorted(soonest, nodes[1:-1], side="right")
    ends = jnp.append(-1, lax.cummax(jnp.where(can_begin, last, -1)))[old_enough] >= nodes[1:-1]
    from_before = jnp.append(~first.on | (times[0] >= first.earliest), can_be_off[:-1] | ends)
    return covered, from_before & jnp.append(can_be_off[1:] | begins[1:], True)


def _within_starts(most: Array, was_on: Array, can_be_on: Array, can_be_off: Array) -> tuple[Array, Array]:
    """The steps that are on, and those that are off, in some sequence with at most so many starts."""
    barred = jnp.where(jnp.stack([can_be_off, can_be_on], 1), 0, jnp.inf)
    # The starts that a move makes, from off or on to off or on.
    moves = np.array([[0, 1], [0, 0]])

    def forward(fewest: Array, own: Array) -> tuple[Array, Array]:
        return ((fewest[:, None] + moves).min(0) + own,) * 2

    def backward(later: Array, own: Array) -> tuple[Array, Array]:
        return (moves + (later + own)[None]).min(1), later

    so_far = lax.scan(forward, jnp.where(jnp.stack([~was_on, was_on]), 0, jnp.inf), barred)[1]
    fewest = so_far + lax.scan(backward, jnp.zeros_like(barred[0]), barred, reverse=True)[1]
    off, on = ((fewest <= most) & (fewest < jnp.inf)).T
    return on, off


def _under_dwells(times: Array, dwells: Dwells, first: Runs, allowed: Allowed) -> Allowed:
    own, covered = jnp.moveaxis(allowed[:, dwells.groups], 1, 0), dwells.covered[:, None]
    sides = ((own & covered).any(2), (own & ~covered).any(2))
    on, off = jax.vmap(_within_runs, (None, 0, 0, 0, 0, 0))(
        times, dwells.at_least, dwells.at_most, first, *sides
    )
    if dwells.max_starts is not None:
        on, off = jax.vmap(_within_starts)(dwells.max_starts, first.on, on, off)
    kept = jnp.where(covered, on[..., None], off[..., None])
    others = dwells.groups[:, None] != np.arange(allowed.shape[1])[None]
    return allowed & (kept[:, :, None] | others[:, None, :, None]).all(0)


def _under_switch_limits(limits: Limits, allowed: Allowed) -> Allowed:
    """Where no switch may fall, the steps on either side share their modes."""
    stated, times, since = limits.stated, limits.times, limits.first.since
    possible = (allowed[..., None] & (stated[:, :, None] == stated[:, None])[None]).any(2)
    before = (stated == limits.as_stated(limits.first.mode)[:, None]) | ~limits.resumed

    def is_disjoint(a: Array, b: Array) -> Array:
        return ~(a & b).any(-1).all(-1)

    starts, certain = times[:-1], is_disjoint(jnp.concatenate([before[None], possible[:-1]]), possible)
    last = lax.cummax(jnp.append(since, jnp.where(certain, starts, -jnp.inf)))[:-1]
    following = lax.cummin(jnp.append(jnp.where(certain, starts, jnp.inf), jnp.inf), reverse=True)[1:]
    others = certain.sum() - certain
    barred = (starts < limits.release(last, others)) | (following < limits.release(starts, others))

    def forward(carry: tuple, step: tuple[Array, Array]) -> tuple[tuple, Array]:
        (previous, common, fewest), (own, held) = carry, step
        own = own & (previous | ~held)
        # Holding the modes for as long as they are all possible takes the fewest switches.
        switches = is_disjoint(common, own)
        return (own, own & (common | switches), fewest + switches), own

    def backward(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        own = step[0] & later
        return own | ~step[1], own

    (*_, fewest), possible = lax.scan(forward, (before, before, jnp.int32(0)), (possible, barred))
    possible = lax.scan(backward, jnp.ones_like(before), (possible, barred), reverse=True)[1]
    return allowed & possible & (True if limits.max_switches is None else fewest <= limits.max_switches)


def propagated(limits: Limits, allowed: Allowed) -> Allowed:
    """If the node is one sequence and that breaks a limit, some step is left with no mode."""
    if not limits.restrictive:
        return allowed

    def narrow(state: tuple[Array, Allowed]) -> tuple[Array, Allowed]:
        fewer = state[1]
        if limits.dwells is not None and limits.first.runs is not None:
            fewer = _under_dwells(limits.times, limits.dwells, limits.first.runs, fewer)
        if limits.limits_switches:
            fewer = _under_switch_limits(limits, fewer)
        return (fewer != state[1]).any() & fewer.any(2).all(), fewer

    return long_loop(lambda state: state[0], narrow, (jnp.array(True), allowed))[1]
