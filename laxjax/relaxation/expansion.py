"""The relaxed problem's Lagrangian, and its second-order expansion as a stage-structured program."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..sets.arrays import matrix_times
from .qp import Block, Cost, Point, Program
from .sparsity import Pattern
from .transcription import Evaluation, Stage, Transcription


class Values(NamedTuple):
    """The problem's functions at a point. Rows are in the order of the multipliers."""

    cost: Array
    defect: Array
    rows: tuple[Array, ...]


#: For each block, None or a mask of the second-order cones to write as the one smooth row `head - |tail|`.
Flattened = tuple[Array | None, ...] | None


@functools.partial(jax.jit, inline=True)
def _evaluate_stage(problem: Transcription, stage: Stage | None, vector: Array) -> Evaluation:
    """A running stage, or the terminal one. The `jit` only saves tracing them again."""
    return problem.terminal(vector) if stage is None else problem.running(stage, vector)


@jax.jit
def _rows_at_origin(problem: Transcription) -> tuple[dict[int, Array], dict[int, Array]]:
    stage, n = jax.tree.map(lambda a: a[0], problem.stages()), len(problem.x0)
    sizes = (n + len(stage.features) + problem.direct_size, n + problem.final_size)
    running, terminal = (jnp.zeros(size, stage.t.dtype) for size in sizes)
    return _evaluate_stage(problem, stage, running).rows, _evaluate_stage(problem, None, terminal).rows


def block_kinds(problem: Transcription) -> tuple[tuple[int, bool, tuple[int, ...]], ...]:
    """Each block's cone, whether it is terminal, and its shape."""
    running, terminal = _rows_at_origin.eval_shape(problem)
    kinds = [(cone, False, (problem.steps, *a.shape)) for cone, a in running.items()]
    return tuple(kinds + [(cone, True, (1, *a.shape)) for cone, a in terminal.items()])


def _flatten(rows: Array, cone: int, mask: Array | None) -> Array:
    if mask is None:
        return rows
    rows, mask = rows.reshape(-1, cone), mask[:, None]
    length = jnp.linalg.norm(jnp.where(mask, rows[:, 1:], 1), axis=1, keepdims=True)
    return jnp.where(mask, jnp.pad(rows[:, :1] - length, ((0, 0), (0, cone - 1))), rows).reshape(-1)


class _Stages:
    """The running and the terminal stage as functions of the same form, each over a leading axis."""

    def __init__(self, problem: Transcription, point: Point, flattened: Flattened):
        self.problem, self.data = problem, problem.stages()
        running, terminal = problem.vectors(self.data, point)
        self.vectors = (running, terminal[None])
        self.kinds = block_kinds(problem)
        self.flattened = flattened or (None,) * len(self.kinds)

    def of(self, items: tuple, terminal: bool) -> tuple:
        return tuple(item for item, kind in zip(items, self.kinds, strict=True) if kind[1] == terminal)

    def map(self, terminal: bool, use: Callable, *arguments: object) -> tuple:
        """Calls `use(function of the stage vector, *arguments)` on every stage."""

        def one(stage: Stage | None, masks: tuple, *rest: object) -> tuple:
            def function(vector: Array) -> Values:
                found = _evaluate_stage(self.problem, stage, vector)
                rows = zip(sorted(found.rows.items()), masks, strict=True)
                return Values(
                    found.cost, found.increment, tuple(_flatten(a, cone, mask) for (cone, a), mask in rows)
                )

            return use(function, *rest)

        return jax.vmap(one)(None if terminal else self.data, self.of(self.flattened, terminal), *arguments)


def evaluate(problem: Transcription, point: Point, flattened: Flattened = None) -> Values:
    stages = _Stages(problem, point, flattened)
    running, terminal = (
        Values(*stages.map(end, lambda f, s: f(s), stages.vectors[end])) for end in (False, True)
    )
    cost = running.cost.sum() + terminal.cost[0] + problem.weights_cost(stages.data, point.weights)
    return Values(cost, running.defect - jnp.diff(point.states, axis=0), running.rows + terminal.rows)


def _pairing(values: Values, costates: Array, multipliers: tuple[Array, ...]) -> Array:
    forces = sum((z * rows).sum() for z, rows in zip(multipliers, values.rows, strict=True))
    return values.cost + (costates * values.defect).sum() - forces


def lagrangian(problem: Transcription, point: Point, flattened: Flattened = None) -> Array:
    given = len(problem.x0) - problem.layout.free_time
    start = (point.costates[0] * (problem.x0 - point.states[0]))[:given].sum()
    return start + _pairing(evaluate(problem, point, flattened), point.costates[1:], point.multipliers)


def _first_order(function: Callable[[Array], Values], vector: Array) -> tuple[Values, Array]:
    gradient, values = jax.grad(lambda s: ((found := function(s)).cost, found), has_aux=True)(vector)
    return values, gradient


def _second_order(
    function: Callable[[Array], Values], vector: Array, duals: tuple[Array, tuple[Array, ...]] | None
) -> tuple[Values, Values, Array]:
    """The values, their Jacobians, and the Hessian of the stage's Lagrangian, in one pass."""

    def own_lagrangian(vector: Array) -> tuple[Array, Values]:
        found = function(vector)
        return found.cost if duals is None else _pairing(found, *duals), found

    def first(vector: Array) -> tuple[tuple[Array, Values], Values]:
        gradient, found = jax.grad(own_lagrangian, has_aux=True)(vector)
        return (gradient, found), found

    (hessian, jacobians), found = jax.jacfwd(first, has_aux=True)(vector)
    return found, jacobians, hessian


def _is_convex(hessian: Array) -> Array:
    """Whether every matrix is positive semidefinite, to rounding, in the units of its own diagonal."""
    size, diagonal = hessian.shape[-1], jnp.diagonal(hessian, axis1=1, axis2=2)
    precision = jnp.finfo(hessian.dtype)
    root = jnp.sqrt(jnp.maximum(jnp.abs(diagonal), precision.tiny**0.5))
    scaled = (
        hessian / (root[:, :, None] * root[:, None])
        + 20 * size * precision.eps * jnp.eye(size, dtype=hessian.dtype)[None]
    )
    return jnp.isfinite(jnp.linalg.cholesky(scaled)).all()


def _with_rounding_room(matrix: Array, offset: Array, vector: Array, cone: int, auxiliary: int) -> Array:
    """Widens the rows by their own rounding error, so that a point on the boundary counts as inside.

    The last `auxiliary` variables can meet any row that they are in, where room would only lower the cost.
    """
    error = matrix_times(jnp.abs(matrix), jnp.abs(vector)) + jnp.abs(offset)
    shape = (len(error), -1, max(cone, 1))
    soft = (matrix[:, :, matrix.shape[2] - auxiliary :] != 0).any(2).reshape(shape).any(2, keepdims=True)
    error = jnp.where(soft, 0, error.reshape(shape).sum(2, keepdims=True))
    error = jnp.pad(error, ((0, 0), (0, 0), (0, shape[2] - 1))).reshape(offset.shape)
    offset = offset + 2 * jnp.finfo(offset.dtype).eps * error
    # Terms that cancel inside the user's function are not seen here, so a slightly larger miss is forgiven.
    return offset if cone else jnp.where(offset > -1e-14 * error, jnp.maximum(offset, 0), offset)


def expand(problem: Transcription, point: Point, flattened: Flattened = None) -> Program:
    """The program whose reference is `point`, with the exact Hessian of the Lagrangian there."""
    layout, stages = problem.layout, _Stages(problem, point, flattened)
    constant = layout.quadratic and all(mask is None for mask in stages.flattened)
    auxiliary = (problem.direct_size - len(layout.controls.direct), problem.final_size)
    values, costs, transitions, blocks = [], [], [], []
    for end, vectors in zip((False, True), stages.vectors, strict=True):
        if constant:
            # Constant matrices are taken at the origin, where every instance of a batch shares them.
            _, (_, transition, matrices), hessian = stages.map(
                end, _second_order, jnp.zeros_like(vectors), None
            )
            found, gradient = stages.map(end, _first_order, vectors)
        else:
            costates = jnp.zeros((1, 0), vectors.dtype) if end else point.costates[1:]
            duals = (costates, stages.of(point.multipliers, end))
            found, (gradient, transition, matrices), hessian = stages.map(end, _second_order, vectors, duals)
        values.append(found)
        costs.append(Cost(hessian, gradient))
        transitions.append(transition)
        for (cone, _, _), matrix, offset in zip(
            stages.of(stages.kinds, end), matrices, found.rows, strict=True
        ):
            axial = layout.sparsity.axial and not (end or cone)
            offset = _with_rounding_room(matrix, offset, vectors, cone, auxiliary[end])
            blocks.append(Block(matrix, offset, cone, end, axial))

    x0, data = point.states[0], stages.data
    slopes = jax.jacfwd(problem.initial_rows)(jnp.zeros_like(x0) if layout.affine else x0)
    initial = []
    for cone, rows in problem.initial_rows(x0).items():
        matrix = slopes[cone][None]
        initial.append(
            Block(matrix, _with_rounding_room(matrix, rows[None], 100 * x0[None], cone, 0), cone, True)
        )
    convex = None
    if not (layout.affine and layout.convex):
        convex = _is_convex(costs[0].hessian) & _is_convex(costs[1].hessian) if constant else jnp.array(False)
    lower, upper = problem.direct_bounds()
    bounded = jnp.arange(problem.direct_size) < len(layout.controls.direct)
    reach = jnp.maximum(upper[None] - point.direct, point.direct - lower[None]).max(0)
    excursion = jnp.abs(point.states - x0[None]).max(0)
    weights_cost, weight_cost = jax.value_and_grad(lambda w: problem.weights_cost(data, w))(point.weights)
    return Program(
        transition=transitions[0] + jnp.eye(len(x0), transitions[0].shape[2], dtype=x0.dtype)[None],
        defect=values[0].defect - jnp.diff(point.states, axis=0),
        running=costs[0],
        terminal=costs[1],
        constant=values[0].cost.sum() + values[1].cost[0] + weights_cost,
        blocks=tuple(blocks),
        initial=tuple(initial),
        features=data.features,
        anchor=point.weights,
        weight_cost=weight_cost,
        weight_curvature=(problem.smoothing * data.dt)[:, None, None],
        share=data.dt / data.dt.sum(),
        excursion=excursion.at[-1].set(x0[-1]) if layout.free_time else excursion,
        reach=jnp.where(bounded, reach, 0),
        convex=convex,
        links=Pattern.of(problem.links()),
        passive=layout.sparsity.passive if layout.quadratic else (),
        free_start=layout.free_time,
        affine=layout.affine,
        precision=float(jnp.finfo(x0.dtype).eps),
    )


def displaced(reference: Point, solved: Point) -> Point:
    """A program's solution as a trajectory."""
    return Point(
        reference.states + solved.states,
        reference.direct + solved.direct,
        reference.final + solved.final,
        solved.weights,
        solved.costates,
        solved.multipliers,
    )


def resting_point(problem: Transcription) -> Point:
    """Equal weights, central controls, the state held at `x0`, and no multipliers."""
    steps, dtype = problem.steps, problem.x0.dtype
    groups, size, _ = problem.vertices.shape[-3:]
    return Point(
        jnp.tile(problem.x0[None], (steps + 1, 1)),
        jnp.tile(jnp.add(*problem.direct_bounds())[None] / 2, (steps, 1)),
        jnp.zeros((1, problem.final_size), dtype),
        jnp.full((steps, groups, size), 1 / size, dtype),
        jnp.zeros((steps + 1, len(problem.x0)), dtype),
        tuple(jnp.zeros(shape, dtype) for _, _, shape in block_kinds(problem)),
    )
