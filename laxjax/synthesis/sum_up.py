"""Sum-up rounding (Sager, Bock and Diehl), and its counterpart under limits on switching."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..backend.arrays import Numbers, require
from ..relaxation.stage import Stage
from .beam import Guide, Rating, beam, fingerprint
from .dwell import Dwell
from .mixture import Mixture, negligible
from .mode_table import ModeTable, realise, tabulate_modes
from .plan import Method, Schedule
from .switching import SwitchLimits

SUM_UP_WIDTH = 128


class Limited(Method):
    """A method that honours limits on switching."""

    limits: SwitchLimits
    width: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        require(
            isinstance(self.width, int) and 1 <= self.width <= 4096,
            f"`width` is {self.width!r}. Pass a Python integer from 1 to 4096.",
        )

    def prepared(self, stage: Stage) -> tuple[Method, Any]:
        self.limits.check(stage.model.stated.controls)
        return self, None

    def after(self, previous: Numbers) -> "Limited":
        """With `previous` as the control before the horizon, unless it has its own."""
        if self.limits.previous is not None:
            return self
        limits = dataclasses.replace(self.limits, previous=previous, resumed=np.array(True))
        return eqx.tree_at(
            lambda method: method.limits, self, limits, is_leaf=lambda node: node is self.limits
        )

    def limits_hold(self, mixture: Mixture, times: Array, controls: Array) -> Array:
        sequence = jax.vmap(mixture.modes.of)(controls)
        return self.limits.review(mixture.modes, times, sequence)[1]


def _greedy(mixture: Mixture, table: ModeTable, limits: SwitchLimits, lengths: Array) -> Int[Array, "K G"]:
    count = table.shares.shape[2]

    def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        owed, last = carry
        owed = owed + lengths[k][:, None] * table.shares[k]
        mode = jnp.where(table.offered[k], owed, -jnp.inf).argmax(1).astype(jnp.int32)
        mode = jnp.where(table.tied[k] & table.available[k, np.arange(len(last)), last], last, mode)
        return (owed - lengths[k][:, None] * jax.nn.one_hot(mode, count, dtype=owed.dtype), mode), mode

    # Steps at the start on which the mode does not matter take the first mode that does.
    leading = jax.vmap(lambda shares, tied: shares[tied.argmin()].argmax(), 1)(table.shares, table.tied)
    first = jnp.where(limits.resumed, limits.start(mixture.modes, mixture.model.times[0])[0], leading)
    return lax.scan(
        step, (jnp.zeros_like(table.shares[0]), first.astype(jnp.int32)), jnp.arange(len(lengths))
    )[1]


def _least_error(table: ModeTable, lengths: Array) -> Guide:
    """Rates a path by its largest accumulated error, counting the steps for which it is bound to its mode."""
    steps, _, count = table.shares.shape
    due = jnp.pad(jnp.cumsum(lengths[..., None] * table.shares, 0), ((1, 0), (0, 0), (0, 0)))
    clock, small = due.sum(2), negligible(lengths)

    def extend(
        state: tuple[Array, ...], k: Array, g: Array, mode: Array, release: Array
    ) -> tuple[Any, Rating]:
        served, peak, squares, unavailable = state
        unavailable = unavailable + ~table.available[k, g, mode]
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


def sum_up_modes(mixture: Mixture, table: ModeTable, limits: SwitchLimits, width: int) -> Int[Array, "K G"]:
    lengths = jnp.where(table.tied, 0, (mixture.lengths / mixture.lengths.mean())[:, None])
    if limits.restrictive:
        return beam(mixture, table, limits, _least_error(table, lengths), width)
    return _greedy(mixture, table, limits, lengths)


class SumUp(Limited):
    """Rounding that carries its error: each step takes the mode whose time is furthest behind its weights.

    Under limits, a beam search looks for the sequence with the smallest peak of that error. The cost and the
    constraints play no part.

    Args:
        min_dwell: The least time between switches. The end of the horizon may cut the last mode short.
        max_switches: The most switches, one away from `previous` included.
        previous: The control that was applied just before the horizon; by default, `previous_control`.
        elapsed: How long the mode of `previous` has been active. By default, long enough to leave it.
        width: The number of paths that the search keeps.
        dwell: `Dwell`s, which limit how long single modes of single factors last.
    """

    def __init__(
        self,
        min_dwell: Any = None,
        max_switches: Any = None,
        previous: Any = None,
        *,
        elapsed: Any = None,
        width: int = SUM_UP_WIDTH,
        dwell: Dwell | Sequence[Dwell] | None = None,
    ):
        self.limits = SwitchLimits.checked(min_dwell, max_switches, previous, elapsed, dwell)
        self.width = width

    def schedule(self, mixture: Mixture, restriction: object) -> Schedule:
        table = tabulate_modes(mixture)
        sequence = sum_up_modes(mixture, table, self.limits, self.width)
        return Schedule(mixture.model.times, realise(mixture, table, sequence))
