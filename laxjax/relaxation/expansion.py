"""The second-order expansion of the relaxed problem, as a quadratic program."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend import entrywise, lapack
from ..backend.arrays import matrix_times
from ..backend.calls import ByCall
from ..backend.patterns import Pattern
from ..solvers.program import (
    Block,
    Point,
    Quadratic,
    QuadraticProgram,
    Variable,
    having,
)
from ..solvers.rows import widened
from .bends import with_bends
from .evaluation import Evaluation, Function
from .lagrangian import BlockShape, Flattened, Horizon, block_shapes
from .stage import Stage
from .subspace import Subspace

# The first state is often the end of a simulation, and carries this many times the rounding of one row.
_START_ROUNDING = 100


def _first_order(function: Function, vector: Array) -> tuple[Evaluation, Array]:
    gradient, values = jax.grad(lambda s: ((found := function(s)).cost, found), has_aux=True)(vector)
    return values, gradient


def _jacobians(function: Function, vector: Array) -> Evaluation:
    return jax.jacfwd(function)(vector)


def _to_differentiate(
    function: Function, vector: Array, duals: tuple | None, bends: ByCall | None = None
) -> tuple[tuple[Array, Evaluation], Evaluation]:
    """The gradient of the stage's Lagrangian with the values, and the values again."""

    def own_lagrangian(vector: Array) -> tuple[Array, Evaluation]:
        found = with_bends(function, vector, bends) if bends else function(vector)
        return found.cost if duals is None else found.lagrangian(*duals), found

    gradient, found = jax.grad(own_lagrangian, has_aux=True)(vector)
    return (gradient, found), found


def _second_order(
    function: Function, vector: Array, duals: tuple | None
) -> tuple[Evaluation, Evaluation, Array]:
    """The values, their Jacobians, and the Hessian of the stage's Lagrangian, in one pass."""
    (hessian, jacobians), found = jax.jacfwd(_to_differentiate, 1, has_aux=True)(function, vector, duals)
    return found, jacobians, hessian


def _to_differentiate_within(
    subspace: Subspace, function: Function, short: Array, duals: tuple, bends: ByCall | None, *frame: Array
) -> tuple[tuple[Array, Evaluation], Evaluation]:
    return _to_differentiate(subspace.restricted(function, *frame), short, duals, bends)


def _is_convex(hessian: Array) -> Array:
    """Whether every matrix is positive semidefinite, to rounding, in the units of its own diagonal."""
    size, precision = hessian.shape[-1], jnp.finfo(hessian.dtype)
    root = jnp.sqrt(jnp.maximum(jnp.abs(jnp.diagonal(hessian, axis1=1, axis2=2)), precision.tiny**0.5))
    rounding = 20 * size * precision.eps * jnp.eye(size, dtype=hessian.dtype)[None]
    scaled = (hessian + hessian.mT) / (2 * root[:, :, None] * root[:, None])
    return jnp.isfinite(jax.vmap(lapack.cholesky)(scaled + rounding)).all()


def _block(shape: BlockShape, matrix: Array, offset: Array, vectors: Array, simple_bounds: bool) -> Block:
    terms = matrix_times(jnp.abs(matrix), jnp.abs(vectors)) + jnp.abs(offset)
    offset, room = widened(offset, terms, shape.cone, shape.kinds)
    recorded = None if offset.dtype == jnp.float64 else room
    return Block(
        matrix,
        offset,
        shape.cone,
        shape.kinds,
        shape.terminal,
        simple_bounds,
        recorded,
        opposites=shape.opposites,
    )


def _initial_blocks(stage: Stage, start: Array) -> tuple[Block, ...]:
    slopes = jax.jacfwd(stage.initial_rows)(jnp.zeros_like(start) if stage.structure.affine else start)
    return tuple(
        _block(
            BlockShape(rows.cone, rows.kinds, True, (1, len(rows.kinds))),
            slope.values[None],
            rows.values[None],
            _START_ROUNDING * start[None],
            False,
        )
        for rows, slope in zip(stage.initial_rows(start), slopes, strict=True)
    )


class _Derivatives(NamedTuple):
    """Of the running stages, or of the terminal one, at their `vectors`."""

    vectors: Array
    values: Evaluation
    jacobians: Evaluation
    cost: Quadratic
    #: Where the vectors are coordinates in a subspace, its bases.
    bases: Array | None = None


def _constant_derivatives(horizon: Horizon, end: bool) -> _Derivatives:
    """The matrices are taken at the origin, where every instance of a batch shares them."""
    vectors = horizon.vectors[end]
    origin = jnp.zeros_like(vectors)
    if horizon.stage.structure.linear:
        jacobians = horizon.map(end, _jacobians, origin)
        values = horizon.map(end, operator.call, vectors)
        hessian = jnp.zeros((*vectors.shape, vectors.shape[1]), vectors.dtype)
        return _Derivatives(vectors, values, jacobians, Quadratic(hessian, jacobians.cost))
    _, jacobians, hessian = horizon.map(end, _second_order, origin, None)
    values, gradient = horizon.map(end, _first_order, vectors)
    return _Derivatives(vectors, values, jacobians, Quadratic(hessian, gradient))


def _local_derivatives(
    horizon: Horizon,
    end: bool,
    point: Point,
    cost_weight: Array | float,
    repeated: bool,
    bends: ByCall | None,
) -> _Derivatives:
    vectors, bases = horizon.vectors[end], None
    duals = horizon.duals(point, end, cost_weight)
    slopes_of = functools.partial(
        horizon.map, end, by=entrywise.jacobians if repeated and not end else entrywise.mapped_jacobians
    )
    if end or (subspace := Subspace.of(horizon.stage, is_exact=not repeated)) is None:
        (hessian, jacobians), values = slopes_of(_to_differentiate, vectors, duals, bends)
    else:
        probes = jnp.zeros((len(vectors), subspace.rank), vectors.dtype)
        bases = jax.vmap(lapack.qr)(slopes_of(subspace.prices, probes, vectors, duals)[0])[0]
        whole, vectors = vectors, jax.vmap(subspace.coordinates)(vectors, bases)
        within = functools.partial(_to_differentiate_within, subspace)
        (hessian, jacobians), values = slopes_of(within, vectors, duals, bends, whole, bases, vectors)
    return _Derivatives(vectors, values, jacobians, Quadratic(hessian, cost_weight * jacobians.cost), bases)


def _blocks(horizon: Horizon, end: bool, found: _Derivatives) -> list[Block]:
    simple_bounds = horizon.stage.structure.sparsity.simple_bounds and not end
    rows = zip(horizon.of(horizon.blocks, end), found.jacobians.rows, found.values.rows, strict=True)
    return [
        _block(shape, matrix, offset, found.vectors, simple_bounds and not shape.cone.is_second_order)
        for shape, matrix, offset in rows
    ]


def expand(
    stage: Stage,
    point: Point,
    flattened: Flattened = None,
    cost_weight: Array | float = 1.0,
    repeated: bool = False,
    bends: Sequence[ByCall | None] = (None, None),
) -> QuadraticProgram:
    """The program whose reference is `point`, with the exact Hessian of the Lagrangian there.

    `cost_weight` scales the derivatives of a cost that is not quadratic. An expansion that a loop has
    `repeated` is worth more compiling. `bends` replace the curvatures of the running and terminal corners.
    """
    structure, horizon = stage.structure, Horizon(stage, point, flattened)
    constant = structure.quadratic and all(mask is None for mask in horizon.flattened)
    running, terminal = (
        _constant_derivatives(horizon, end)
        if constant
        else _local_derivatives(horizon, end, point, cost_weight, repeated, bends[end])
        for end in (False, True)
    )
    moments, links = horizon.intervals.moments, stage.links()
    movers = stage.moments.movers(structure.sparsity.inputs.mask[:, : stage.moments.groups])
    if running.bases is not None and (subspace := Subspace.of(stage, is_exact=not repeated)) is not None:
        moments, links = subspace.table(running.bases), subspace.links()
        movers = np.ones(moments.shape[1:3], bool)

    start, intervals = point.states[0], horizon.intervals
    convex = None
    if structure.curved_rows or not (structure.affine and structure.convex):
        convex = jnp.array(False)
        if constant:
            convex = _is_convex(running.cost.hessian) & _is_convex(terminal.cost.hessian)
    lower, upper = stage.input_bounds()
    reach = jnp.maximum(upper[None] - point.inputs, point.inputs - lower[None]).max(0)
    reach = reach + jnp.where(having(stage.input_kinds, Variable.FREE), jnp.abs(lower), 0)
    free_start, start_kinds = stage.free_start
    excursion = jnp.abs(point.states - start[None]).max(0)
    weights_cost, weight_cost = jax.value_and_grad(lambda w: stage.weights_cost(intervals, w))(point.weights)
    increments = running.jacobians.increment
    return QuadraticProgram(
        transition=increments + jnp.eye(len(start), increments.shape[2], dtype=start.dtype)[None],
        defect=running.values.increment - jnp.diff(point.states, axis=0),
        running=running.cost,
        terminal=terminal.cost,
        constant=running.values.cost.sum() + terminal.values.cost[0] + weights_cost,
        blocks=(*_blocks(horizon, False, running), *_blocks(horizon, True, terminal)),
        initial=_initial_blocks(stage, start),
        moments=moments,
        reference_weights=point.weights,
        weight_cost=cost_weight * weight_cost,
        weight_curvature=(cost_weight * stage.smoothing * intervals.dt)[:, None, None],
        share=intervals.dt / intervals.dt.sum(),
        excursion=jnp.where(free_start.any(1), jnp.maximum(excursion, jnp.abs(start)), excursion),
        reach=jnp.where(having(stage.input_kinds, Variable.EPIGRAPH), 0, reach),
        input_kinds=stage.input_kinds,
        free_start=Pattern.of(free_start),
        start_kinds=start_kinds,
        convex=convex,
        links=Pattern.of(links),
        movers=Pattern.of(movers),
        presolved=structure.sparsity.presolved if structure.quadratic else (),
        has_signals=stage.moments.signals > 0,
        affine=structure.affine,
        has_corners=structure.has_corners,
        stays_apart=structure.linear,
        lines=structure.controls.lines,
        precision=float(jnp.finfo(start.dtype).eps),
    )


def displaced(reference: Point, solved: Point) -> Point:
    """A program's solution as a trajectory."""
    return Point(
        reference.states + solved.states,
        reference.inputs + solved.inputs,
        reference.final + solved.final,
        solved.weights,
        solved.costates,
        solved.multipliers,
    )


def resting_point(stage: Stage) -> Point:
    """Equal weights, central inputs, the state held at the start, and no multipliers."""
    steps, dtype = stage.steps, stage.x0.dtype
    groups, size, _ = stage.vertices.shape[-3:]
    return Point(
        jnp.tile(stage.start[None], (steps + 1, 1)),
        jnp.tile(stage.inputs_near(None)[None], (steps, 1)),
        jnp.zeros((1, stage.final_size), dtype),
        jnp.full((steps, groups, size), 1 / size, dtype),
        jnp.zeros((steps + 1, stage.state_size), dtype),
        tuple(jnp.zeros(block.shape, dtype) for block in block_shapes(stage)),
    )
