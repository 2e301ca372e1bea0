"""The relaxed problem's functions along a whole trajectory, and its Lagrangian."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..solvers.linalg.free_start import given_directions
from ..solvers.program import ConeType, Opposites, Point, Row
from .evaluation import Evaluation, Interval
from .rows import RowValues
from .stage import Stage

#: For each block, None or a mask of the second-order cones to write as the one smooth row `head - |tail|`.
Flattened = tuple[Array | None, ...] | None
#: Applies a function along the leading axis of the arguments that follow it.
Mapping = Callable[..., Any]


def vmapped(function: Callable, *arguments: object) -> Any:
    return jax.vmap(function)(*arguments)


class BlockShape(NamedTuple):
    cone: ConeType
    kinds: tuple[Row, ...]
    terminal: bool
    shape: tuple[int, int]
    opposites: Opposites = ()


@jax.jit
def _rows_at_origin(stage: Stage) -> tuple[tuple[RowValues, ...], tuple[RowValues, ...]]:
    interval = jax.tree.map(lambda a: a[0], stage.intervals())
    running = jnp.zeros(stage.state_size + stage.moments.size + len(stage.input_kinds), stage.x0.dtype)
    terminal = jnp.zeros(stage.state_size + stage.final_size, stage.x0.dtype)
    return stage.running(interval, running)[1], stage.terminal(terminal)[1]


def block_shapes(stage: Stage) -> tuple[BlockShape, ...]:
    """The blocks of rows, in the order of the multipliers."""
    return tuple(
        BlockShape(
            rows.cone, rows.kinds, terminal, (1 if terminal else stage.steps, len(rows.kinds)), rows.opposites
        )
        for terminal, blocks in zip((False, True), _rows_at_origin.eval_shape(stage), strict=True)
        for rows in blocks
    )


def _flatten(rows: Array, cone: ConeType, mask: Array | None) -> Array:
    if mask is None:
        return rows
    rows, mask = rows.reshape(-1, cone.size), mask[:, None]
    length = jnp.linalg.norm(jnp.where(mask, rows[:, 1:], 1), axis=1, keepdims=True)
    return jnp.where(mask, jnp.pad(rows[:, :1] - length, ((0, 0), (0, cone.size - 1))), rows).reshape(-1)


class Horizon:
    """The running and the terminal stage as functions of the same form, each over a leading axis."""

    def __init__(self, stage: Stage, point: Point, flattened: Flattened = None):
        self.stage = stage
        self.intervals = stage.intervals()
        running, terminal = stage.vectors(self.intervals, point)
        self.vectors = (running, terminal[None])
        self.blocks = block_shapes(stage)
        self.flattened = flattened or (None,) * len(self.blocks)

    def of(self, items: tuple, terminal: bool) -> tuple:
        """Of one item for each block, those of the running or of the terminal stage."""
        return tuple(
            item for item, block in zip(items, self.blocks, strict=True) if block.terminal == terminal
        )

    def duals(self, point: Point, terminal: bool, cost_weight: Array | float) -> tuple:
        """The arguments of `Evaluation.lagrangian`, for each stage."""
        costates = point.costates[-1:, :0] if terminal else point.costates[1:]
        return (
            costates,
            self.of(point.multipliers, terminal),
            jnp.full(len(costates), cost_weight, costates.dtype),
        )

    def map(self, terminal: bool, use: Callable, *arguments: object, by: Mapping = vmapped) -> Any:
        """Calls `use(function of the stage vector, *arguments)` on every stage."""
        cones = [block.cone for block in self.of(self.blocks, terminal)]

        def one(first: object, interval: Interval | None, masks: tuple, *rest: object) -> Any:
            def function(vector: Array) -> Evaluation:
                found, _ = (
                    self.stage.terminal(vector) if interval is None else self.stage.running(interval, vector)
                )
                return found._replace(rows=tuple(map(_flatten, found.rows, cones, masks)))

            return use(function, first, *rest)

        intervals = None if terminal else self.intervals
        return by(one, arguments[0], intervals, self.of(self.flattened, terminal), *arguments[1:])


def evaluate(stage: Stage, point: Point, flattened: Flattened = None, by: Mapping = vmapped) -> Evaluation:
    """The whole cost and all the rows. The increments are less those of `point`, so they are the defects."""
    horizon = Horizon(stage, point, flattened)
    running = horizon.map(False, operator.call, horizon.vectors[False], by=by)
    terminal = horizon.map(True, operator.call, horizon.vectors[True])
    cost = running.cost.sum() + terminal.cost[0] + stage.weights_cost(horizon.intervals, point.weights)
    return Evaluation(running.increment - jnp.diff(point.states, axis=0), cost, running.rows + terminal.rows)


def lagrangian(stage: Stage, point: Point, flattened: Flattened = None) -> Array:
    # λ_0' (I - E E⁺) (start - x_0) + Σ_k (cost_k + λ_{k+1}' defect_k - z_k' rows_k)
    miss = stage.start - point.states[0]
    if (free := stage.free_start[0]).any():
        miss = given_directions(free).astype(miss.dtype) @ miss
    rest = evaluate(stage, point, flattened).lagrangian(point.costates[1:], point.multipliers)
    return (point.costates[0] * miss).sum() + rest
