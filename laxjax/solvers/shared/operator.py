"""ADMM's two blocks under shared penalties: the projections, and the affine map that lies between them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.fusion import kernel
from ...backend.lanes import total
from ..first_order import splitting
from ..first_order.splitting import Pair
from ..linalg import riccati
from ..linalg.transitions import packed
from ..linalg.weights import Elimination, SeparateEliminations
from ..program import Point, QuadraticProgram
from ..scales import Scales
from ..termination.optimality import as_point
from .lines import UNIT_STEP, Lines
from .sets import Cones, Intervals, Sides, Simplices
from .sweep import Stages, Sweep

#: ADMM's variables: one array for the weights, and one for each block of rows.
Vector = Sequence[Array]


class Projections(NamedTuple):
    weights: Intervals | Simplices
    rows: tuple[Intervals | Cones, ...]

    @property
    def parts(self) -> tuple[Intervals | Simplices | Cones, ...]:
        return self.weights, *self.rows

    def nearest(self, state: Vector) -> list[Array]:
        return [own.nearest(a) for own, a in zip(self.parts, state, strict=True)]


class Split(NamedTuple):
    """A program, and what is left of it without its sets."""

    whole: QuadraticProgram
    #: Its rows are ADMM's variables, and its weights are deviations, with no cost of their own.
    free: QuadraticProgram
    lines: Lines | None

    @staticmethod
    def of(program: QuadraticProgram) -> "Split":
        lines = Lines.of(program)
        free = dataclasses.replace(program, blocks=tuple(Sides.of(b).merged(b) for b in program.blocks))
        free = free if lines is None else lines.along(free)
        zero = jnp.zeros_like(free.moments[:, 0])
        free = dataclasses.replace(
            free, reference_weights=zero, weight_cost=zero, weight_curvature=zero[:, :1, :1]
        )
        return Split(program, packed(free), lines)

    def roots(self, penalty: Pair) -> list[Array]:
        """What scales each of ADMM's variables."""
        weights = _flat(penalty.weights) if self.lines is None else penalty.weights[:, :, 0]
        return [jnp.sqrt(a) for a in (weights, *penalty.rows)]

    def duals(self, prices: Array, multipliers: Sequence[Array]) -> list[Array]:
        """For ADMM's variables, given the Lagrangian's slope in the weights and the rows' multipliers."""
        prices = prices - self.whole.weight_cost
        own = (
            _flat(prices - prices.mean(2, keepdims=True)) if self.lines is None else self.lines.slopes(prices)
        )
        return [-own, *(-Sides.of(b).net(z) for b, z in zip(self.whole.blocks, multipliers, strict=True))]

    def projections(self, penalty: Pair) -> Projections:
        program, (root, *roots) = self.whole, self.roots(penalty)
        rows = tuple(Sides.of(b).projection(b, own) for b, own in zip(program.blocks, roots, strict=True))
        if self.lines is not None:
            return Projections(self.lines.intervals(root), rows)
        own = (
            program.reference_weights,
            jnp.sqrt(penalty.weights),
            program.weight_cost,
            program.weight_curvature,
        )
        return Projections(Simplices(*own), rows)


_minimised = kernel(splitting.minimised)


def _flat(weights: Array) -> Array:
    return weights.reshape(len(weights), -1, weights.shape[-1])


class Linear(eqx.Module):
    """The linear part of the map from a target to the minimiser that is drawn towards it."""

    sweep: Sweep
    #: The weights' elimination and the root of their penalty. None for lines, which are moments already.
    weights: tuple[Elimination | SeparateEliminations, Array] | None
    terminal: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, target: Vector) -> list[Array]:
        moments, *rows = target
        if self.weights is not None:
            elimination, root = self.weights
            scaled, moments = elimination.split(root * moments.reshape(*root.shape[:-1], -1))
        running, final = (
            [a for a, own in zip(rows, self.terminal, strict=True) if own == end] for end in (False, True)
        )
        (found, *running), final = self.sweep.response([moments, *running], final)
        if self.weights is not None:
            found = _flat(root * elimination.step(-scaled, -moments, found))
        return [found, *((final if end else running).pop(0) for end in self.terminal)]


class Operator(NamedTuple):
    """All that the instances share under one choice of penalties."""

    penalty: Pair
    factors: riccati.Factors
    exact: Linear
    single: Linear

    def minimised(self, split: Split, target: Vector) -> tuple[riccati.Direction, list[Array]]:
        """The whole affine map, by the Riccati recursion itself."""
        roots, unit = split.roots(self.penalty), UNIT_STEP.astype(target[0].dtype)
        weights, *rows = (a / root for a, root in zip(target, roots, strict=True))
        if split.lines is None:
            weights = weights.reshape(*self.penalty.weights.shape[:-1], -1)
        else:
            weights = unit * weights[:, :, None]
        solved, reached = _minimised(split.free, self.factors, self.penalty, Pair(weights, tuple(rows)))
        weights = _flat(reached.weights) if split.lines is None else total(unit * reached.weights, 2)
        return solved, [root * a for root, a in zip(roots, (weights, *reached.rows), strict=True)]

    def point(self, split: Split, sets: Projections, state: Vector) -> Point:
        """The trajectory, with the weights and multipliers of the projections, which lie in their sets."""
        solved, _ = self.minimised(
            split, [2 * z - a for z, a in zip(sets.nearest(state), state, strict=True)]
        )
        if isinstance(sets.weights, Simplices):
            weights = sets.weights.weights(state[0])
        else:
            assert split.lines is not None
            weights = split.lines.weights(sets.weights, state[0], split.whole.moments.shape[2])
        rows = zip(split.whole.blocks, sets.rows, split.roots(self.penalty)[1:], state[1:], strict=True)
        multipliers = tuple(Sides.of(block).multipliers(root * own.push(a)) for block, own, root, a in rows)
        return as_point(split.free, solved._replace(weights=weights), multipliers)


def factorised(split: Split, scales: Scales, penalty: Pair) -> tuple[Operator, Stages]:
    """`scales` has one instance."""
    program = split.free
    factors = splitting.factorised(program, scales, penalty)
    stages = Stages.of(program, factors, split.roots(penalty)[1:])
    weights = (factors.weights, jnp.sqrt(penalty.weights)) if split.lines is None else None
    exact = Linear(stages.in_blocks(), weights, tuple(block.terminal for block in program.blocks))
    single = jax.tree.map(lambda a: a.astype(jnp.float32), exact)
    single = dataclasses.replace(single, sweep=single.sweep.unrolled())
    return Operator(penalty, factors, exact, single), stages


def compliances(program: QuadraticProgram, stages: Stages) -> Pair:
    """How far each of ADMM's variables yields to its own gradient."""
    (moments, *running), at_end = stages.compliances()
    movers = program.movers.mask
    by_simplex = moments @ (movers / np.maximum(movers.sum(0), 1)).astype(moments.dtype)
    rows = []
    for block in program.blocks:
        if block.terminal:
            rows.append(at_end[None, : len(block.kinds), None])
            at_end = at_end[len(block.kinds) :]
        else:
            rows.append(running.pop(0)[..., None])
    return Pair(by_simplex[:, :, None, None], tuple(rows))
