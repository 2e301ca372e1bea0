"""The last check of a control, whatever proposed it: the constraints on the control, and the dwell times.

One that fails it gives way to the nearest control that passes, or that fails least.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..analysis.model import Model, hard
from ..backend.arrays import either
from ..backend.staging import quickly_compiled
from ..mip.incumbent import best_of, ranks_before
from ..mip.limits import Limits
from ..simulation.allowances import ByConstraint, allowances_along
from ..synthesis.modes import Modes
from ..synthesis.switching import SwitchLimits

# Up to this many modes are all tried. Of more, one factor changes at a time while that helps.
_MOST_MODES = 1024
# The most projections that move the continuous components within one mode.
_PROJECTIONS = 200


class _Candidate(NamedTuple):
    control: Float[Array, " m"]
    #: In order of importance: the constraints' excess, the dwell times broken, and the change.
    faults: Float[Array, " 3"]

    def beats(self, other: "_Candidate") -> Array:
        return ranks_before(self.faults, other.faults)


class _Step(NamedTuple):
    """The first step of a model, from the state `x`."""

    model: Model
    modes: Modes
    limits: Limits | None
    allowances: ByConstraint
    x: Array
    proposed: Array
    widths: Array

    def misses(self, u: Array) -> Float[Array, " count"]:
        """In allowances, of each hard constraint on the control or on its change."""
        model, t = self.model.at(0), self.model.times[0]
        pairs = zip(hard(model.mixed_constraints), self.allowances.mixed, strict=True)
        found = [item.set.miss(item.fn(t, self.x, u), allowed) for item, allowed in pairs]
        if (changes := model.changes) is not None:
            for item, allowed in zip(hard(changes.constraints), self.allowances.change, strict=True):
                miss = item.set.miss(item.fn(t, changes.previous, u), allowed)
                found.append(jnp.where(changes.resumed, miss, 0))
        return jnp.array([0, *found], u.dtype)

    def rated(self, u: Array) -> _Candidate:
        model, misses = self.model, self.misses(u)
        # An undefined constraint, or an infinite cost, is worse than any miss that can be measured.
        worst = float(jnp.finfo(u.dtype).eps) ** -2
        excess = jnp.where(misses <= 1, 0, jnp.fmin(misses, worst)).sum()
        excess += worst * jnp.isposinf(model.at(0).running_cost(model.times[0], self.x, u)).astype(u.dtype)
        broken: Array | int = 0
        if self.limits is not None:
            mode = self.modes.of(u)
            _, broken = self.limits.step(self.limits.first, 0, mode, jnp.ones(len(mode), bool))
        change = (((u - self.proposed) / self.widths) ** 2).sum()
        return _Candidate(u, jnp.array([excess, broken, change], u.dtype))


def _within_mode(step: _Step, mode: Int[Array, " factors"]) -> Array:
    """The proposed control moved into the mode, and then onto the constraint that it misses most, in turn."""
    modes = step.modes
    start = modes.project(step.proposed, mode)
    if not step.model.controls.freedom:
        return start

    def worst(u: Array) -> Array:
        return jnp.nan_to_num(step.misses(u)).max()

    def projected(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u, miss, count = state
        slope = jnp.nan_to_num(jax.jacfwd(worst)(u)) * step.widths
        slope, length = slope / jnp.abs(slope).max(), miss / jnp.abs(slope).max()
        # Components that the mode holds, or that stand at a bound, take no part.
        trial = modes.project(u - step.widths * slope, mode)
        free = jnp.where(trial != u, slope, 0)
        moved = modes.project(u - step.widths * free * length / (free @ free), mode)
        stuck = ~jnp.isfinite(moved).all() | ~(free @ free > 0)
        moved = jnp.where(stuck, u, moved)
        return moved, worst(moved), jnp.where(stuck, _PROJECTIONS, count + 1)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > 0.5) & (state[2] < _PROJECTIONS)

    return lax.while_loop(unfinished, projected, (start, worst(start), jnp.int32(0)))[0]


def _moves(counts: np.ndarray) -> np.ndarray:
    """Rows of new modes for the factors. An entry of -1 keeps a factor's mode."""
    if np.prod(counts, dtype=float) <= _MOST_MODES:
        return np.array(list(np.ndindex(*counts)), np.int32)
    single = [(index, mode) for index, count in enumerate(counts) for mode in range(count)]
    return np.array([np.where(np.arange(len(counts)) == index, mode, -1) for index, mode in single], np.int32)


@quickly_compiled
def safeguarded(
    model: Model, limits: SwitchLimits | None, x: Array, proposed: Array, trusted: Array
) -> Array:
    """`model` is the stated one. A control that passes, or that is `trusted`, keeps its derivative."""
    model, limits, x, fixed = lax.stop_gradient((model, limits, x, proposed))
    lower, upper = model.control_bounds()
    widths = jnp.where(upper > lower, upper - lower, 1 + jnp.abs(fixed))
    allowances = allowances_along(model, model.times, jnp.stack([x, x]), fixed[None], jnp.abs(x))
    modes = Modes.by_factor(model.controls)
    automaton = None if limits is None else limits.automaton(modes, model.times)
    step = _Step(model, modes, automaton, allowances, x, fixed, widths)
    moves = _moves(modes.counts)

    def improved(state: tuple[_Candidate, Array]) -> tuple[_Candidate, Array]:
        best = state[0]
        neighbours = jnp.where(moves < 0, modes.of(best.control)[None], moves)
        found = best_of(jax.vmap(lambda mode: step.rated(_within_mode(step, mode)))(neighbours))
        return either(found.beats(best), found, best), found.beats(best)

    first = step.rated(fixed)
    fails = ~trusted & (first.faults[:2] > 0).any()
    best = lax.while_loop(lambda state: state[1], improved, (first, fails))[0]
    return jnp.where(fails, best.control, proposed)
