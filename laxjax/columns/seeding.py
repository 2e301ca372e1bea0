"""Solves the stage with copies, and prices its optimum over the true control set.

A copy may rest at a local minimum of the price, as an angle does against the wrong end of its range. It is
then moved to the best control, and the stage solved again, which takes fewer steps than adding columns.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend.arrays import joined
from ..backend.staging import one_of
from ..nlp.optimise import optimise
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
    #: The start of the next solve.
    point: Point
    going: Array
    solves: Array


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
    return dataclasses.replace(point, inputs=jnp.where(moves, inputs, point.inputs), multipliers=multipliers)


def seed_of(stage: Stage, copied: Copied, solver: Solver, first: Start) -> Seed:
    sample = dense_sample(stage, Region(stage))
    if copied.vertices.shape[-2] > 1:
        # Among several modes the weights would have to move too, which columns do.
        return _priced(stage, copied, sample, optimise(copied, solver, first))

    def solve(loop: _Loop) -> _Loop:
        before, again, spent = loop.best, loop.solves > 0, loop.best.result.steps
        start = dataclasses.replace(
            first,
            point=loop.point,
            status=status_at_start(loop.going, first.status),
            warm=again,
            spent=jnp.where(again, jnp.maximum(spent, solver.max_steps - spent - _SPARE_STEPS), 0),
        )
        result = optimise(copied, solver, start)
        seed, solved = _priced(stage, copied, sample, result), result.status == Status.SOLVED
        kept = ~again | (solved & ((result.errors.value < before.errors.value) | seed.is_optimal(solver)))
        pays = ~again | (before.errors.value - result.errors.value > _GAINED * before.errors.gap)
        best, steps = one_of(kept, seed, before), spent + result.steps
        return _Loop(
            best._replace(result=best.result._replace(steps=steps)),
            _moved(stage, copied, result.point, seed),
            solved & kept & pays & ~seed.is_optimal(solver) & (steps < solver.max_steps),
            loop.solves + 1,
        )

    none = jnp.zeros((), jnp.int32)
    unsolved = Result(first.point, Errors.unknown(stage.x0[0]), none, none)
    empty = jax.tree.map(jnp.zeros_like, _blank(stage, copied, sample, unsolved))
    loop = _Loop(empty, first.point, jnp.array(True), none)
    return lax.while_loop(lambda loop: loop.going & (loop.solves < _MOST_SOLVES), solve, loop).best


def _blank(stage: Stage, copied: Copied, sample: Sample, result: Result) -> Seed:
    """A seed of the right shapes."""
    vertices, point = as_columns(stage, copied, result.point)
    gains = point.weights[:, :, 0]
    found = Exchange(vertices, point.weights, vertices[:, :, 0], gains, gains)
    return Seed(result._replace(point=point, convex=jnp.array(False)), vertices, found, sample)
