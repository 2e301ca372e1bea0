"""Solves the stage with copies, and prices its optimum over the true control set.

A copy may rest at a local minimum of the price, as an angle does against the wrong end of its range. It is
then moved to the best control, and the stage solved again, which takes fewer steps than adding columns.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.arrays import joined
from ..backend.executables import compiled
from ..backend.staging import one_of, quickly_compiled, repeat
from ..nlp.optimise import optimise
from ..relaxation.corners import unmeasured
from ..relaxation.expansion import expand
from ..relaxation.lagrangian import block_shapes
from ..relaxation.stage import Stage
from ..solvers.program import Point
from ..solvers.records import Result, Start
from ..solvers.solver import Solver
from ..solvers.status import Status, status_at_start
from ..solvers.termination.stopping import Errors
from .copies import Copied, as_columns
from .descent import Sample, dense_sample
from .exchange import Exchange, exchange
from .region import Region

# The most solves. Each after the first may take as many steps as those before it, and this many more.
_MOST_SOLVES, _SPARE_STEPS = 6, 20
# Another follows only if the last gained this share of the undercut. Where a mixture pays, none does.
_GAINED = 0.01
# Where copies move, this share of the weight is spread over all the modes.
_SPREAD = 0.5


class Seed(NamedTuple):
    #: Over `vertices`, which have the copies in their last places.
    result: Result
    vertices: Array
    exchange: Exchange
    sample: Sample

    @property
    def errors(self) -> Errors:
        """Those over the true set."""
        return self.result.errors._replace(gap=self.result.errors.gap + self.exchange.below_mixture.sum())

    def is_optimal(self, solver: Solver) -> Array:
        tol = jnp.array(solver.tolerance(self.vertices.dtype), self.vertices.dtype)
        return (self.result.status == Status.SOLVED) & self.errors.within(tol, True)


class _Loop(NamedTuple):
    best: Seed
    #: Of the next solve.
    start: Start
    is_running: Array
    solves: Array


@compiled
def _priced(stage: Stage, copied: Copied, sample: Sample, result: Result) -> Seed:
    vertices, point = as_columns(stage, copied, result.point)
    stage = dataclasses.replace(stage, vertices=vertices)
    convex = jnp.array(stage.structure.affine and stage.structure.convex)
    if stage.structure.quadratic and (found := expand(stage, point).convex) is not None:
        convex = found
    return Seed(result._replace(point=point, convex=convex), vertices, exchange(stage, sample, point), sample)


def _moved(stage: Stage, copied: Copied, point: Point, seed: Seed) -> Point:
    """With the copies at the best controls, on the steps where that gains more than the solve's own error."""
    moves = seed.exchange.below_mixture.sum(1, keepdims=True) > seed.result.errors.gap
    best = jax.vmap(copied.copies.near)(seed.exchange.best.sum(1))
    inputs = joined([point.inputs[:, : len(stage.input_kinds)], best], 1)
    # The multipliers of the bounds that a copy leaves would pass for a wide gap, whose barrier pushes it
    # back.
    own = {(block.terminal, block.cone): len(block.kinds) for block in block_shapes(stage)}
    multipliers = tuple(
        z
        if b.terminal
        else jnp.where(moves & (np.arange(len(b.kinds)) >= own.get((False, b.cone), 0))[None], 0, z)
        for b, z in zip(block_shapes(copied), point.multipliers, strict=True)
    )
    inputs, modes = jnp.where(moves, inputs, point.inputs), point.weights.shape[2]
    weights = jnp.where(moves[..., None], (1 - _SPREAD) * point.weights + _SPREAD / modes, point.weights)
    return dataclasses.replace(point, inputs=inputs, weights=weights, multipliers=multipliers)


@compiled
def _sampled(stage: Stage) -> Sample:
    return dense_sample(stage, Region(stage))


@quickly_compiled
def _first_loop(stage: Stage, copied: Copied, sample: Sample, first: Start) -> _Loop:
    none = jnp.zeros((), jnp.int32)
    unsolved = Result(first.point, Errors.unknown(stage.x0[0]), none, none, rounding=unmeasured(stage))
    empty = jax.tree.map(jnp.zeros_like, _blank(stage, copied, sample, unsolved))
    return _Loop(empty, dataclasses.replace(first, warm=jnp.array(False), spent=none), jnp.array(True), none)


@quickly_compiled
def _after_solve(
    stage: Stage, copied: Copied, solver: Solver, loop: _Loop, result: Result, seed: Seed
) -> _Loop:
    before, is_first, solved = loop.best, loop.solves == 0, result.status == Status.SOLVED
    is_optimal, gain = seed.is_optimal(solver), before.errors.value - result.errors.value
    kept = is_first | (solved & ((gain > 0) | is_optimal))
    pays = is_first | (gain > _GAINED * before.errors.gap)
    best, steps = one_of(kept, seed, before), before.result.steps + result.steps
    is_running = (
        solved & kept & pays & ~is_optimal & (steps < solver.max_steps) & (loop.solves + 1 < _MOST_SOLVES)
    )
    start = dataclasses.replace(
        loop.start,
        point=_moved(stage, copied, result.point, seed),
        status=status_at_start(is_running),
        warm=jnp.array(True),
        spent=jnp.maximum(steps, solver.max_steps - steps - _SPARE_STEPS),
    )
    return _Loop(best._replace(result=best.result._replace(steps=steps)), start, is_running, loop.solves + 1)


def seed_of(stage: Stage, copied: Copied, solver: Solver, first: Start) -> Seed:
    sample = _sampled(stage)

    def solve(loop: _Loop) -> _Loop:
        result = optimise(copied, solver, loop.start)
        return _after_solve(stage, copied, solver, loop, result, _priced(stage, copied, sample, result))

    return repeat(lambda loop: loop.is_running, solve, _first_loop(stage, copied, sample, first)).best


def _blank(stage: Stage, copied: Copied, sample: Sample, result: Result) -> Seed:
    """A seed of the right shapes."""
    vertices, point = as_columns(stage, copied, result.point)
    gains = point.weights[:, :, 0]
    found = Exchange(vertices, point.weights, vertices[:, :, 0], gains, gains)
    return Seed(result._replace(point=point, convex=jnp.array(False)), vertices, found, sample)
