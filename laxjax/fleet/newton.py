"""Each tile's part in a step of the interior-point method on the whole fleet.

Given the prices, a member's Newton system is that of its own program with the usage charged. These functions
build and solve it by the single solver's code, and report only totals.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.fusion import kernel
from ..backend.lanes import apply, grand_total, largest, smallest, total
from ..backend.tiles import instances_first, instances_last
from ..solvers import cones
from ..solvers.first_order import splitting
from ..solvers.first_order.splitting import Pair
from ..solvers.interior import interior_point, newton_step
from ..solvers.interior.newton_step import Iterate, System
from ..solvers.linalg.transitions import packed
from ..solvers.program import Point, QuadraticProgram
from ..solvers.records import Result, Start
from ..solvers.scales import Scales
from ..solvers.solver import survey
from ..solvers.status import RUNNING
from ..solvers.termination.optimality import Residuals, inspect
from ..solvers.termination.stopping import Errors
from .members import Profile
from .response import LinearUsage, response
from .sharding import Totals, in_lanes, tilewise


class Posed(NamedTuple):
    """A member's program, with an axis for the members in front."""

    program: QuadraticProgram
    usage: LinearUsage
    start: Start


class Tile(NamedTuple):
    """What no step changes. From here on the members are on the last axis."""

    program: QuadraticProgram
    usage: LinearUsage
    scales: Scales
    is_member: Array

    def sum(self, a: Array) -> Array:
        return total(jnp.where(jnp.broadcast_to(self.is_member, a.shape), a, 0), -1)


class Sizes(NamedTuple):
    """Summed over the members."""

    cost: Array
    usage: Array
    #: How many are invalid, or start outside their constraints.
    failures: Array


class Linearised(NamedTuple):
    at: Iterate
    residuals: Residuals
    system: System
    errors: Errors


class Measures(NamedTuple):
    """Summed over the members. The errors are those of the priced programs."""

    errors: Errors
    usage: Profile
    complementarity: Array
    response: Array


class Move(NamedTuple):
    change: Iterate
    products: Pair


class Effects(NamedTuple):
    """Of a whole step, summed over the members."""

    usage: Profile
    #: The term of second order in the complementarity.
    products: Array


def _widest(a: Array) -> Array:
    return a.astype(float) if jnp.issubdtype(a.dtype, jnp.floating) else a


@in_lanes
def surveyed(own: tuple[Posed, Array], given: tuple[Array, Array]) -> tuple[tuple[Tile, Result], Totals]:
    """The tile and its reference. `given` is the tolerance, and the least size of a free input."""
    (program, usage, start), is_member = jax.tree.map(_widest, instances_last(own))
    tol, reach = given
    program = dataclasses.replace(program, reach=jnp.maximum(program.reach, reach[:, None]))
    program = packed(dataclasses.replace(program, convex=None, presolved=()))
    scales, begun = survey(program, start.point.costates, start.point.multipliers, start.status, tol[None])
    tile = Tile(program, usage, scales, is_member)
    ranges = total(largest(usage.table, 3) - smallest(usage.table, 3), 2)
    sizes = largest(jnp.abs(usage.offset) + apply(jnp.abs(usage.slopes), scales.running[None]) + ranges, 0)
    failed = (begun.status != RUNNING) | ~jnp.isfinite(total(usage.offset + ranges, (0, 1)))
    return (tile, begun), Totals(Sizes(*map(tile.sum, (scales.cost, sizes, failed.astype(sizes.dtype)))))


@in_lanes
def centred(own: tuple[Tile, Result], cost: Array) -> tuple[tuple[Tile, Iterate, Move], Totals]:
    """The first iterate, at a gap of `cost`, which also becomes each member's scale; and no move."""
    tile, begun = own
    program, ones = tile.program, jnp.ones_like(tile.scales.cost)
    factor = cost / tile.scales.cost
    damping, penalties = jax.tree.map(
        lambda a: a * jnp.broadcast_to(factor, a.shape), (tile.scales.damping, tile.scales.penalties)
    )
    scales = tile.scales._replace(cost=cost * ones, damping=damping, penalties=penalties)
    rows = tuple(cones.project(block.offset, block.cone) for block in program.blocks)
    state, penalty = Pair(program.reference_weights, rows), splitting.penalties(scales, ones, ones)
    at = interior_point.init(program, begun, state, penalty, scales.cost).iterate
    still = jax.tree.map(jnp.zeros_like, Move(at, state))
    return (tile._replace(scales=scales), at, still), Totals()


def _charged(tile: Tile, prices: Profile) -> QuadraticProgram:
    program, (slopes, by_vertex) = tile.program, tile.usage.gradients(prices)
    return dataclasses.replace(
        program,
        running=dataclasses.replace(program.running, gradient=program.running.gradient + slopes),
        weight_cost=program.weight_cost + by_vertex,
        constant=program.constant + grand_total(prices[..., None] * tile.usage.offset),
    )


@in_lanes
def linearised(
    own: tuple[Tile, Iterate, Iterate], given: tuple[Array, Profile, Array]
) -> tuple[Linearised, Totals]:
    """Goes some `length` along the change, measures the iterate at the new `prices`, and factorises there."""
    (tile, at, change), (length, prices, shift) = own, given
    at = jax.tree.map(lambda a, d: jnp.where(length > 0, a + length * d, a), at, change)
    program, scales, weights = _charged(tile, prices), tile.scales, at.point.weights
    residuals, errors = inspect(program, scales, at.point)
    shifts, is_stuck = jnp.full_like(scales.cost, shift), jnp.zeros_like(tile.is_member)
    system = newton_step.factorise(program, scales, at, shifts, tile.is_member, is_stuck)[0]

    proximity = float(jnp.finfo(weights.dtype).eps) ** newton_step.REGULARISATION_POWER + shift
    curvature = at.excess / weights + proximity * scales.damping.weights + program.weight_curvature
    usage = tile.usage.offset + tile.usage.change(residuals.vectors[0], weights - program.reference_weights)
    measures = Measures(
        jax.tree.map(tile.sum, errors),
        tile.sum(usage),
        tile.sum(newton_step.total_complementarity(at)),
        kernel(response)(program, system.factors, tile.usage, curvature, tile.is_member),
    )
    return Linearised(at, residuals, system, errors), Totals(measures, largest(errors.primal, 0))


class Aim(NamedTuple):
    price_change: Profile
    #: The complementarity that each member is to keep.
    gap: Array
    #: Whether to make up for the products of an earlier move.
    corrects: Array | np.ndarray


@kernel
def _direction(tile: Tile, state: Linearised, products: Pair, aim: Aim) -> tuple[Move, Array, Array, Array]:
    program, (at, found, system, _) = tile.program, state
    slopes, by_vertex = tile.usage.gradients(aim.price_change)
    found = found._replace(
        gradients=(found.gradients[0] + slopes, found.gradients[1]), prices=found.prices + by_vertex
    )
    products = jax.tree.map(lambda a: jnp.where(aim.corrects, a, 0), products)
    vertices = at.point.weights[..., 0].size
    pairs = newton_step.pair_count(program) + vertices - vertices // at.point.weights.shape[2]
    target = jnp.broadcast_to(aim.gap / pairs, tile.is_member.shape)
    mismatch = [rows - s for rows, s in zip(found.rows, at.slacks, strict=True)]
    terms = zip(system.cones, mismatch, products.rows, strict=True)
    forced = [cone.predictor(m) + cone.corrector(target, product) for cone, m, product in terms]
    barrier = (target[None, None, None] - products.weights) / at.point.weights
    change, step = newton_step.newton_direction(program, at, found, system, mismatch, forced, barrier)

    products = newton_step.products_of(system.cones, change)
    heads = (cones.heads(p, block.cone) for p, block in zip(products.rows, program.blocks, strict=True))
    return (
        Move(change, products),
        tile.usage.change(step.running, step.weights),
        grand_total(products.weights, *heads),
        newton_step.inverse_step(at, system.cones, change),
    )


@in_lanes
def directed(own: tuple[Tile, Linearised, Pair], aim: Aim) -> tuple[Move, Totals]:
    """The Newton direction, its effects, and the reciprocal of the longest step along it."""
    tile = own[0]
    move, usage, products, inverse_step = _direction(*own, aim)
    return move, Totals(Effects(tile.sum(usage), tile.sum(products)), largest(inverse_step, 0))


@tilewise
def by_member(own: tuple[Point, Errors], like: Array) -> tuple[tuple[Point, Errors], Totals]:
    """With the members in front again, in the caller's precision."""
    return jax.tree.map(lambda a: a.astype(like.dtype), instances_first(own)), Totals()
