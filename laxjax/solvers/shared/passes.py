"""Passes over a batch, each under one factorisation, and then the Newton finish for those that remain."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...backend.arrays import either
from ...backend.compaction import update_chosen
from ...backend.lanes import choose, peak, widen
from ...backend.staging import long_loop, when
from ...backend.tiles import instances_first, instances_last, tile_width, works_in_tiles
from ..first_order.splitting import Pair
from ..interior.interior_point import working_tolerance
from ..program import QuadraticProgram
from ..records import Result
from ..scales import Scales
from ..solver import Task, working_size
from ..status import RUNNING, SKIPPED, Status
from ..termination.optimality import inspect
from . import penalties
from .iteration import CYCLE, Iterate, Limits, first_aim, visit
from .operator import Split, compliances, factorised

# On a CPU, a tile holds this share of the batch, within these widths. Wide ones are faster but end emptier.
_TILE_SHARE, _NARROWEST, _WIDEST = 1 / 8, 16, 64
# A further visit costs its whole tile about this many steps, which the instances in it must be worth.
_VISIT_STEPS = 80
# The passes: one that measures the stiffness, a short and a full one on a sample, and then those on all.
_PROBE, _GLIMPSE, _TRIAL, _LAST = 0, 1, 2, 12
_GLIMPSE_STEPS = 4 * CYCLE
# A visit ends once this share of its tile is left, to be gathered with those of other tiles, and to get
# penalties that suit them.
_LEFT = 0.33
# The Newton finish may get a few instances or all. Its tiles suit this many, within these shares.
_FINISH_COUNT, _FINISH_SHARES = 32, (1 / 32, 1 / 4)
# ADMM goes on to the whole batch if it finishes this share of the sample.
_WORTHWHILE = 0.4
# Where ADMM is slow its active set is wrong, so Newton steps go on from this many times its duality gap.
_CAUTION = 30
_MOST_STEPS = 2000
#: A `max_steps` that leaves the Newton finish all that it needs, whatever ADMM has taken.
ENOUGH_STEPS = 5000


def _budget(program: QuadraticProgram) -> int:
    """About as many steps as cost a solve by Newton's method, whose work grows faster with the size."""
    return min(250 + 10 * program.transition.shape[2], _MOST_STEPS) if works_in_tiles() else _MOST_STEPS


def _width(count: int) -> int:
    if not works_in_tiles():
        return count
    return min(max(2 ** int(math.log2(count * _TILE_SHARE)), _NARROWEST), _WIDEST)


def _first_iterate(task: Task, split: Split, hopeful: Array) -> Iterate:
    """The reference, with its multipliers if it is an earlier solution."""
    point = task.begun.point
    dual = split.duals(point.weights if task.warm is None else task.warm[1].prices, point.multipliers)
    zero = widen([jnp.zeros_like(a) for a in dual], len(hopeful))
    dual = zero if task.warm is None else choose(task.warm[0], dual, zero)
    aim = jnp.broadcast_to(first_aim(working_tolerance(task.program, task.tol)), hopeful.shape)
    return Iterate(zero, dual, [a.astype(jnp.float32) for a in zero], aim, hopeful, jnp.zeros_like(hopeful))


def _typical(scales: Scales, running: Array) -> Scales:
    """Those of the running instance with the median scale of cost."""
    index = jnp.argsort(jnp.where(running, scales.cost, jnp.inf))[running.sum() // 2]
    return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, index, 1, -1), scales)


def _sample(hopeful: Array, width: int) -> Array:
    """At most `width` of them, evenly spread."""
    stride = jnp.maximum(-(-hopeful.sum() // width), 1)
    return hopeful & (jnp.cumsum(hopeful) % stride == 0)


class _Pass(NamedTuple):
    number: Array
    stiff: Pair
    penalty: Pair
    iterates: Iterate
    results: Result


def _by_admm(task: Task) -> tuple[Iterate, Result]:
    """The outcome has the instances first."""
    program, running = task.program, task.begun.status == RUNNING
    width, budget = _width(len(running)), _budget(program)
    typical, split = _typical(task.scales, running), Split.of(program)
    data = instances_first((split, task.scales, working_tolerance(task.program, task.tol)))
    hopeful = running
    if program.convex is not None:
        hopeful = hopeful & program.convex
    if split.lines is not None:
        # Smoothing would bend the segments.
        hopeful = hopeful & (peak(program.weight_curvature) == 0)

    def one_pass(now: _Pass) -> _Pass:
        operator, stages = factorised(split, typical, now.penalty)
        hopeful = now.iterates.hopeful
        chosen = jnp.where(now.number <= _TRIAL, _sample(hopeful, width), hopeful) & (now.number > _PROBE)
        steps = jnp.where(now.number == _GLIMPSE, _GLIMPSE_STEPS, jnp.iinfo(jnp.int32).max)

        def update(data: tuple, state: tuple[Iterate, Result], live: Array) -> tuple[Iterate, Result]:
            (split, scales, tol), (iterate, result) = data, state
            return visit(
                split, scales, operator, iterate, result.steps, live, Limits(tol, budget, steps, _LEFT)
            )

        iterates, results = update_chosen(update, data, (now.iterates, now.results), chosen, width)
        promising = chosen & (iterates.hopeful | (results.status == Status.SOLVED))
        futile = (now.number == _TRIAL) & (promising.sum() < _WORTHWHILE * chosen.sum())
        iterates = iterates._replace(hopeful=iterates.hopeful & ~futile)

        def measured() -> Pair:
            return penalties.from_stiffness(split, typical, compliances(split.free, stages))

        stiff = when(now.number == _PROBE, measured, now.stiff)
        # The sample stands for the batch. Later, the penalties are for those that are left.
        counted = jnp.where(now.number <= _TRIAL, promising, iterates.hopeful)
        penalty = either(counted.any(), penalties.adapted(split, typical, stiff, iterates, counted), stiff)
        return _Pass(now.number + 1, stiff, penalty, iterates, results)

    probe = penalties.probing(split, typical)
    iterates, results = instances_first((_first_iterate(task, split, hopeful), task.begun))
    first = _Pass(jnp.int32(_PROBE), probe, probe, iterates, results)
    fewest = width * _VISIT_STEPS // budget if works_in_tiles() else 0

    def is_worthwhile(now: _Pass) -> Array:
        return (now.number <= _LAST) & (now.iterates.hopeful.sum() > fewest)

    last = long_loop(is_worthwhile, one_pass, first)
    return last.iterates, last.results


def solve_together(task: Task, finish: Callable[[Task], Result]) -> Result:
    """`finish` solves a tile by Newton's method, from the points of its warm instances."""
    count, data = len(task.begun.status), instances_first((task.program, task.scales))
    iterates, results = _by_admm(task)
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), task.program)
    fewest, most = (math.ceil(share * count) for share in _FINISH_SHARES)
    expected = min(max(_FINISH_COUNT, fewest), most)
    width = tile_width(expected, working_size(one)) if works_in_tiles() else count

    def update(data: tuple, state: tuple[Result, Array], live: Array) -> tuple[Result, Array]:
        (program, scales, tol), (begun, warm) = data, state
        begun = begun._replace(status=jnp.where(live, RUNNING, SKIPPED).astype(jnp.int32))
        found, errors = inspect(program, scales, begun.point)
        errors = errors._replace(gap=jnp.where(begun.steps > 0, _CAUTION, 1) * errors.gap)
        begun = begun._replace(errors=errors)
        result = finish(Task(program, scales, begun, tol, (warm, found), verbose=False, is_shared=False))
        # Whatever fails from the point of ADMM is tried again from the start.
        again = warm & ((result.status == Status.STALLED) | (result.status == Status.INVALID_INPUT))
        return result._replace(status=jnp.where(again, RUNNING, result.status)), jnp.zeros_like(warm)

    def once(state: tuple[Result, Array]) -> tuple[Result, Array]:
        return update_chosen(update, (*data, task.tol), state, state[0].status == RUNNING, width)

    warm = (results.steps > 0) if task.warm is None else (results.steps > 0) | task.warm[0]
    first = (results, warm & ~iterates.discarded)
    return instances_last(long_loop(lambda state: (state[0].status == RUNNING).any(), once, first)[0])
