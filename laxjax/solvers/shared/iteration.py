"""One visit to a tile: ADMM's steps until most of its instances are done, and then the stopping rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...backend.lanes import largest, peak, pick
from ...backend.staging import long_loop
from ..first_order.splitting import RELAXATION, step
from ..program import QuadraticProgram
from ..records import Result
from ..scales import Scales
from ..status import RUNNING, Status
from ..termination.optimality import inspect
from . import anderson
from .operator import Operator, Projections, Split, Vector
from .sets import Sides

# Steps between extrapolations, and extrapolations between corrections in the full precision.
CYCLE, _CYCLES_PER_ROUND = 6, 8
# The move over a cycle that promises a solution, relative to each variable's extent and to the tolerance.
_AIM = 0.2
# Each promise that the stopping rule does not bear out tightens that by this much.
_TIGHTENING = 0.1
# One that misses the tolerance by this factor is not believed again.
_FAR_OFF = 1e3
_LEAST_EXTENT = 1e-3
# An instance's moves must fall at a steady rate, to reach the aim within its budget, after this share of it.
_GRACE = 0.15
# Newton steps start afresh, rather than from a point that still moves by this much.
_ROUGH = 1e-2
# A solution is degenerate within this many moves of a change of its active set, kept within this range.
_DEGENERATE_MOVES, _DEGENERATE_RANGE = 10, (1e-10, 1e-6)


class Iterate(NamedTuple):
    """What an instance keeps between visits, in the program's own units, which outlast the penalties."""

    primal: Vector
    dual: Vector
    #: How far each variable is held by a bound or a kink, from zero to one.
    pinned: Vector
    aim: Array
    #: Whether ADMM is still expected to finish it, and whether its point is no place for Newton to start.
    hopeful: Array
    discarded: Array


class Limits(NamedTuple):
    tol: Array
    #: The steps within which an instance must promise to finish.
    budget: int
    #: The visit ends after this many steps, or once no more than this share of the tile is still going.
    steps: Array
    left: float


def first_aim(tol: Array) -> Array:
    return jnp.maximum(_AIM * tol, 30 * jnp.finfo(tol.dtype).eps)


def _extents(program: QuadraticProgram, scales: Scales, roots: Vector, near: Vector) -> list[Array]:
    """The size of each variable, as the stopping rule will measure it."""
    extents = [jnp.ones_like(near[0][:1])]
    for block, size, root, z in zip(program.blocks, scales.rows, roots[1:], near[1:], strict=True):
        least = _LEAST_EXTENT * largest(pick(size, Sides.of(block).lower, 1), 0)
        extents.append((largest(jnp.abs(z) / root, 0) + least)[None])
    return extents


class _Loop(NamedTuple):
    state: Vector
    history: anderson.History
    #: The last cycle's move, relative.
    move: Array
    taken: Array
    going: Array


def _converge(
    split: Split,
    scales: Scales,
    operator: Operator,
    sets: Projections,
    state: Vector,
    aim: Array,
    steps: Array,
    live: Array,
    limits: Limits,
) -> _Loop:
    program, roots = split.whole, split.roots(operator.penalty)
    offset = operator.minimised(split, [jnp.zeros_like(a) for a in state])[1]
    few = jnp.floor(limits.left * live.sum())

    def unfinished(loop: _Loop) -> Array:
        return (loop.going.sum() > few) & (loop.taken < limits.steps)

    def one_round(loop: _Loop) -> _Loop:
        """Single precision holds the move from the present state, whose own residual is exact."""
        centre = loop.state
        near = sets.nearest(centre)
        reached = operator.exact([2 * z - a for z, a in zip(near, centre, strict=True)])
        residual = [(y + b - z).astype(jnp.float32) for y, b, z in zip(reached, offset, near, strict=True)]
        changes = [own.about(a) for own, a in zip(sets.parts, centre, strict=True)]
        units = [
            ((1 / root).astype(jnp.float32), (1 / extent).astype(jnp.float32))
            for root, extent in zip(roots, _extents(program, scales, roots, near), strict=True)
        ]
        end = loop.taken + CYCLE * _CYCLES_PER_ROUND

        def project(moved: Vector) -> Vector:
            return [change(a) for change, a in zip(changes, moved, strict=True)]

        def minimise(target: Vector) -> tuple[None, Vector]:
            return None, jax.tree.map(jnp.add, residual, operator.single(target))

        def cycle(loop: _Loop) -> _Loop:
            first = loop.history.mixture()
            last = lax.fori_loop(0, CYCLE, lambda _, a: step(a, project, minimise, RELAXATION).state, first)
            moves = jax.tree.map(jnp.subtract, last, first)
            move = peak(*(jnp.abs(a) * unit * share for a, (unit, share) in zip(moves, units, strict=True)))
            taken = loop.taken + CYCLE
            going = live & (move > aim) & _is_on_course(move, aim, steps + taken, limits)
            return _Loop(last, loop.history.extended(moves, last), move, taken, going)

        still = loop._replace(state=[jnp.zeros_like(r) for r in residual])
        found = long_loop(lambda loop: unfinished(loop) & (loop.taken < end), cycle, still)
        state = [a + move.astype(a.dtype) for a, move in zip(centre, found.state, strict=True)]
        return found._replace(state=state, history=found.history.seen_from(found.state))

    history = anderson.History.empty([a.astype(jnp.float32) for a in state])
    first = _Loop(state, history, jnp.ones(live.shape, jnp.float32), jnp.int32(0), live)
    return long_loop(unfinished, one_round, first)


def _is_on_course(move: Array, aim: Array, steps: Array, limits: Limits) -> Array:
    spent = steps.astype(aim.dtype) / limits.budget
    is_ahead = jnp.log(move.astype(aim.dtype)) < (spent - _GRACE) * jnp.log(aim)
    return (spent < 1 + _GRACE) & ((spent <= _GRACE) | is_ahead)


def visit(
    split: Split,
    scales: Scales,
    operator: Operator,
    iterate: Iterate,
    steps: Array,
    live: Array,
    limits: Limits,
) -> tuple[Iterate, Result]:
    program, sets, roots = split.whole, split.projections(operator.penalty), split.roots(operator.penalty)
    first = [root * z + y / root for root, z, y in zip(roots, iterate.primal, iterate.dual, strict=True)]
    loop = _converge(split, scales, operator, sets, first, iterate.aim, steps, live, limits)
    state, steps = loop.state, steps + loop.taken
    point = operator.point(split, sets, state)
    errors = inspect(program, scales, point)[1]

    near = sets.nearest(state)
    # Derivatives need the active set, which the limit of ADMM does not show where it is degenerate.
    margin = jnp.clip(_DEGENERATE_MOVES * loop.move, *_DEGENERATE_RANGE)[None, None]
    parts = zip(sets.parts, state, roots, _extents(program, scales, roots, near), strict=True)
    degenerate = peak(*(margin - own.clearance(a) / (root * extent) for own, a, root, extent in parts)) > 0
    met = errors.within(limits.tol, False)
    promised = loop.move <= iterate.aim
    aim = jnp.where(promised, _TIGHTENING * iterate.aim, iterate.aim)
    misled = ~errors.finite | (promised & ~errors.within(_FAR_OFF * limits.tol, False))
    hopeful = ~met & ~misled & _is_on_course(loop.move, iterate.aim, steps, limits)
    found = Iterate(
        [z / root for z, root in zip(near, roots, strict=True)],
        [(a - z) * root for a, z, root in zip(state, near, roots, strict=True)],
        [own.pinned(a).astype(jnp.float32) for own, a in zip(sets.parts, state, strict=True)],
        aim,
        hopeful,
        (met & degenerate) | misled | (loop.move > _ROUGH),
    )
    status = jnp.where(met & ~degenerate, Status.SOLVED, RUNNING).astype(jnp.int32)
    return found, Result(point, errors, status, steps)
