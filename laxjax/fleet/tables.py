"""A member's best plan at given prices, by dynamic programming, for one or two states.

A fleet plans each member many times, so this trades the single search's table for two that are quicker: a
coarse one that only guides, and a fine one over a single state that proves.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.fusion import stored
from ..relaxation.stage import Stage
from ..sets.modes import mode_count
from ..simulation.allowances import allowed_share
from ..synthesis.dynamic_programming.labels import MOST_MODES, follow_paths
from ..synthesis.dynamic_programming.steps import Figures, Steps
from ..synthesis.dynamic_programming.value_table import Grid, value_table
from ..synthesis.evaluator import Evaluator
from .members import Member, Profile
from .offers import Offer, offer_of
from .sharding import memberwise

# The table tries this many evenly spaced controls in each mode of a continuous control.
_LEVELS = 4
# A proof evaluates the model at the ends of segments of this many cells.
_SEGMENT = 16


class Table(eqx.Module):
    """The effort of dynamic programming."""

    cells: int = eqx.field(static=True)
    locks: int = eqx.field(static=True)
    #: Those that are kept on each step.
    paths: int = eqx.field(static=True)


def suits_table(stage: Stage, evaluator: Evaluator) -> bool:
    model, modes = stage.model.stated, evaluator.mixture.modes
    is_small = len(stage.x0) <= 2 and modes.groups == 1 and model.controls.freedom <= 1
    rows = mode_count(model.controls) * (_LEVELS if model.controls.freedom else 1)
    return (
        is_small
        and rows <= MOST_MODES
        and stage.structure.affine
        and not (model.unbounded or model.free_initial)
    )


class _PricedSteps(Steps):
    """With the usage charged. A continuous control takes a few levels in each mode."""

    def __init__(self, member: Member, evaluator: Evaluator, prices: Profile):
        super().__init__(evaluator)
        self.usage, self.prices = member.usage, prices
        if self.model.controls.freedom:
            project = jax.vmap(self.mixture.modes.project)
            shares = np.tile(np.linspace(0, 1, _LEVELS, dtype=prices.dtype), len(self.modes))[:, None]
            self.modes = jnp.repeat(self.modes, _LEVELS, 0)
            lower, upper = (
                project(jnp.tile(bound[None], (len(self.modes), 1)), self.modes)
                for bound in self.model.control_bounds()
            )
            self.controls = project(lower + shares * (upper - lower), self.modes)

    def figures(self, k: Array, x: Array, u: Array) -> Figures:
        found = super().figures(k, x, u)
        bill = (self.prices[k] * self.usage.at(k)(self.model.times[k], x, u)).sum()
        return found._replace(cost=found.cost + bill)


def _shifted(steps: Steps, costates: Array, k: Array, x: Array, u: Array) -> Figures:
    """With the cost that a table holds, from which the costates take most of the slope."""
    found = steps.figures(k, x, u)
    return found._replace(cost=found.cost + (costates[k + 1] * found.following - costates[k] * x).sum())


def _taken(table: Float[Array, "locks cells"], cells: Array) -> Array:
    """XLA would compute both operands again inside the gather, an entry at a time."""
    table, cells = stored([table, cells])
    return jax.vmap(lambda row: row.at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False))(
        table
    )


def _from_centres(
    penalty: Array, steps: Steps, grid: Grid, costates: Array, k: Array, u: Array, later: Array
) -> Array:
    """An estimate, whose errors do not add up as those of a bound do. A miss only costs the `penalty`."""

    def at(x: Array) -> tuple[Array, Array]:
        following, cost, miss = _shifted(steps, costates, k, x, u)
        cost = cost + jnp.where(miss > 0, penalty * (1 + jnp.minimum(miss * allowed_share(x), 1)), 0)
        return jnp.where(jnp.isnan(cost), jnp.inf, cost), grid.cell(grid.locate(following))

    costs, cells = jax.vmap(at)(grid.centres())
    return stored([costs[None] + _taken(later, cells)])[0]


def _least_in_cells(
    values: Array, slopes: Array, spacing: Array, half: Array
) -> Float[Array, "segments cells"]:
    """Of a convex function, which lies above its tangents at both ends of each segment."""
    slopes = jnp.where(jnp.isfinite(values), slopes, 0)
    lowest = values - jnp.abs(slopes) * half
    is_known = ~jnp.isnan(lowest)
    lowest, rises = jnp.where(is_known, lowest, -jnp.inf), jnp.where(is_known, slopes * spacing, 0)
    ends = [lowest[:-1], rises[:-1], lowest[1:] - _SEGMENT * rises[1:], rises[1:]]
    left, left_rise, right, right_rise = (own[:, None] for own in stored(ends))
    centres = np.arange(_SEGMENT, dtype=values.dtype)[None] + 0.5
    return jnp.maximum(left + left_rise * centres, right + right_rise * centres)


def _from_tangents(steps: Steps, grid: Grid, costates: Array, k: Array, u: Array, later: Array) -> Array:
    """A bound, as the single search's, from far fewer evaluations of the model."""
    (corner,), (spacing,), eps = grid.corner, grid.spacing, jnp.finfo(u.dtype).eps
    ends = corner + spacing * _SEGMENT * np.arange(-(-grid.size // _SEGMENT) + 1, dtype=u.dtype)
    half = spacing / 2 + 8 * eps * (jnp.abs(corner) + grid.size * spacing)

    def tangents(x: Array) -> tuple[Figures, Figures]:
        return jax.jvp(lambda x: _shifted(steps, costates, k, x[None], u), (x,), (jnp.ones_like(x),))

    values, slopes = jax.vmap(tangents)(ends)
    following, gain = values.following[:, 0], slopes.following[0, 0]
    terms = jnp.abs(values.cost) + jnp.abs(costates[k + 1, 0] * following) + jnp.abs(costates[k, 0] * ends)
    costs = values.cost - 4 * eps * jnp.where(jnp.isfinite(terms), terms, 0)
    # An infinite cost at one end may be the edge of a domain, and says nothing of the rest.
    is_edge = jnp.isposinf(costs) & ~jnp.isposinf(costs).all()
    costs = _least_in_cells(jnp.where(is_edge, jnp.nan, costs), slopes.cost, spacing, half)
    misses = _least_in_cells(
        jnp.where(jnp.isinf(values.miss), jnp.nan, values.miss), slopes.miss, spacing, half
    )
    costs = stored([jnp.where(misses > 0, jnp.inf, costs)])[0].reshape(-1)[: grid.size]

    # The image of a cell overlaps two cells, or three if the state grows; or else nothing is proved.
    spread = (jnp.abs(gain) * half + 8 * eps * jnp.abs(following[0])) / spacing
    first, spread, gain = stored([(following[0] - corner) / spacing - spread, spread, gain])
    lowest = first + gain * (np.arange(grid.size, dtype=u.dtype) + 0.5)
    padded = stored([jnp.pad(later, ((0, 0), (0, 2)), constant_values=jnp.inf)])[0]
    third = jnp.where(spread <= 0.5, jnp.inf, jnp.where(spread <= 1, padded[:, 2:], -jnp.inf))
    nearby = jnp.minimum(jnp.minimum(padded[:, :-2], padded[:, 1:-1]), third)
    through = costs[None] + _taken(nearby, jnp.clip(lowest, 0, grid.size - 1).astype(jnp.int32))
    # inf - inf is a step that is blocked.
    return stored([jnp.where(jnp.isnan(through), jnp.inf, through)])[0]


@memberwise
def guided(member: Member, own: tuple[Evaluator, Profile], table: Table) -> Offer:
    (evaluator, prices), mixture = own, own[0].mixture
    steps = _PricedSteps(member, evaluator, prices)
    bill = jnp.abs(prices).sum(0) @ jnp.abs(member.usage_along(mixture.states, mixture.means)).max(0)
    values = value_table(
        steps, table.locks, table.cells, functools.partial(_from_centres, mixture.cost_scale + bill)
    )
    rows = follow_paths(steps, values, jnp.array(jnp.inf, prices.dtype), table.paths * len(steps.modes))[0]
    return offer_of(member, evaluator, steps.controls[rows], mixture.x0)


@functools.partial(memberwise, one_by_one=True)
def proved(member: Member, evaluator: Evaluator, given: tuple[Profile, Table]) -> tuple[Array, Offer]:
    """A bound on the priced cost of any plan, and the best plan seen, for one state and discrete controls."""
    (prices, table), mixture = given, evaluator.mixture
    steps = _PricedSteps(member, evaluator, prices)
    values = value_table(steps, table.locks, table.cells, _from_tangents)
    rows, bound = follow_paths(
        steps, values, jnp.array(jnp.inf, prices.dtype), table.paths * len(steps.modes)
    )
    return bound - mixture.resolution, offer_of(member, evaluator, steps.controls[rows], mixture.x0)
