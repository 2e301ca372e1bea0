"""Sum-up rounding (Sager, Bock and Diehl), and its counterpart under limits on switching."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ...backend.arrays import negligible
from ..limits import Limits
from .beam import Guide, Rating, beam, fingerprint
from .table import ModeTable


def _greedy(table: ModeTable, limits: Limits, lengths: Array) -> Int[Array, "K G"]:
    count = table.shares.shape[2]

    def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        owed, last = carry
        owed = owed + lengths[k][:, None] * table.shares[k]
        mode = jnp.where(table.offered[k], owed, -jnp.inf).argmax(1).astype(jnp.int32)
        mode = jnp.where(table.tied[k] & table.available[k, np.arange(len(last)), last], last, mode)
        return (owed - lengths[k][:, None] * jax.nn.one_hot(mode, count, dtype=owed.dtype), mode), mode

    # Steps at the start on which the mode does not matter take the first mode that does.
    leading = jax.vmap(lambda shares, tied: shares[tied.argmin()].argmax(), 1)(table.shares, table.tied)
    first = jnp.where(limits.resumed, limits.first.mode, leading)
    return lax.scan(
        step, (jnp.zeros_like(table.shares[0]), first.astype(jnp.int32)), jnp.arange(len(lengths))
    )[1]


def _least_error(shares: Array, available: Array, lengths: Array) -> Guide:
    """Rates a path by its largest accumulated error, counting the steps for which it is bound to its mode."""
    steps, _, count = shares.shape
    due = jnp.pad(jnp.cumsum(lengths[..., None] * shares, 0), ((1, 0), (0, 0), (0, 0)))
    clock, small = due.sum(2), negligible(lengths)

    def extend(
        state: tuple[Array, ...], k: Array, g: Array, mode: Array, release: Array
    ) -> tuple[Any, Rating]:
        served, peak, squares, unavailable = state
        unavailable = unavailable + ~available[k, g, mode]
        chosen = jax.nn.one_hot(mode, count, dtype=due.dtype)
        committed = due[release, g] - served[g] - (clock[release, g] - clock[k, g]) * chosen
        served = served.at[g].add(lengths[k, g] * chosen)
        owed = due[k + 1, g] - served[g]
        peak, squares = jnp.maximum(peak, jnp.abs(owed).max()), squares + owed @ owed / steps
        score = jnp.maximum(peak, jnp.abs(committed).max()) + small * squares
        return (served, peak, squares, unavailable), Rating(unavailable, score, fingerprint(served))

    zero = jnp.zeros((), due.dtype)
    soon = due[jnp.minimum(jnp.arange(steps) + 8, steps)] - due[jnp.maximum(jnp.arange(steps) - 8, 0)]
    return Guide((jnp.zeros_like(due[0]), zero, zero, zero), extend, soon, small / steps)


def sum_up_modes(table: ModeTable, limits: Limits, width: int) -> Int[Array, "K G"]:
    lengths = jnp.diff(limits.times)
    lengths = jnp.where(table.tied, 0, (lengths / lengths.mean())[:, None])
    if not limits.restrictive:
        return _greedy(table, limits, lengths)
    data, groups = (table.offered, table.shares, table.available, lengths), lengths.shape[1]

    def searched(limits: Limits, offered: Array, *rest: Array) -> Array:
        return beam(limits, offered, _least_error(*rest), width)

    def alone(g: Array) -> Array:
        return searched(limits.of_simplex(g), *(own[:, g][:, None] for own in data))[:, 0]

    if limits.limits_switches or groups == 1:
        return searched(limits, *data)
    # Dwell times do not link the simplices. One search of all would take time in the square of their number.
    return lax.map(alone, jnp.arange(groups)).T
