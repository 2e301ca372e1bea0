"""A `ModeProgram` of NumPy's arrays, as variables and rows. The moments are written out in the weights."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from ...solvers.program import ZERO, Point, QuadraticProgram
from ...solvers.records import Start
from ...solvers.status import RUNNING, Status
from ..incumbent import Proposal
from ..limits import Limits
from ..program import Choices, ModeProgram
from .curves import Curve, convex_curves, into_cells
from .sparse import Affine, Builder, SparseProgram
from .switching import limit_switching
from .weights import Weights, weights_of

#: The program's `variable_sizes`.
Sizes = tuple[np.ndarray, np.ndarray]


class Names(NamedTuple):
    """Of the model's own states and inputs, and of the simplices. The others are numbered."""

    states: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    simplices: tuple[str, ...] = ()


class Formulation(NamedTuple):
    program: SparseProgram
    #: The columns of the relaxation's variables.
    states: np.ndarray
    inputs: np.ndarray
    final: np.ndarray
    weights: Weights
    curves: Sequence[Curve]

    def _weights_at(self, z: np.ndarray, relaxation: QuadraticProgram) -> np.ndarray:
        weights, own = np.zeros(relaxation.reference_weights.shape), self.weights
        np.add.at(weights, (own.steps, own.groups, own.vertices), own.values.at(z))
        return weights

    def point_at(self, z: np.ndarray, relaxation: QuadraticProgram) -> Point:
        """With no multipliers."""
        weights = np.maximum(self._weights_at(z, relaxation), 0)
        weights /= np.maximum(weights.sum(2, keepdims=True), np.finfo(float).tiny)
        multipliers = tuple(np.zeros(block.offset.shape) for block in relaxation.blocks)
        arrays: Any = (z[self.states], z[self.inputs], z[self.final], weights, np.zeros(self.states.shape))
        return Point(*arrays, multipliers)  # type: ignore[arg-type, call-arg]

    def proposal_at(self, z: np.ndarray, program: ModeProgram) -> Proposal:
        steps, groups, _, count = program.choices.members.shape
        shares, own = np.zeros((steps, groups, count)), self.weights
        np.add.at(shares, (own.steps, own.groups, own.modes), own.values.at(z))
        point, sequence = self.point_at(z, program.relaxation), shares.argmax(2).astype(np.int32)
        weights = self._weights_at(z, program.relaxation)
        into_cells(self.curves, weights, sequence)
        controls = np.einsum("kgi,kgim->km", weights, program.choices.vertices) + program.decoder.inputs_of(
            point
        )
        dtype = program.widths.dtype
        arrays: Any = (
            np.asarray(controls, dtype),
            sequence,
            np.asarray(program.decoder.start_of(point), dtype),
        )
        return Proposal(*arrays)


def _by_stage(matrices: Any) -> Any:
    """The block diagonal of `(stages, rows, columns)`."""
    stages, height, width = matrices.shape
    stage, row, column = np.nonzero(matrices)
    places = (stage * height + row, stage * width + column)
    return sp.csr_array((matrices[stage, row, column], places), (stages * height, stages * width), float)


def _labels(known: tuple[str, ...], others: str, count: int) -> np.ndarray:
    return np.array([[*known, *(f"{others}{i}" for i in range(count - len(known)))]], str)


def _distinct_members(choices: Choices) -> np.ndarray:
    """Without the vertices that repeat an earlier one, as padding and stand-ins do."""
    step, group, later, earlier = np.nonzero(np.tril(choices.twins, -1))
    same = (choices.vertices[step, group, later] == choices.vertices[step, group, earlier]).all(1)
    members = np.array(choices.members)
    members[step[same], group[same], later[same]] = False
    return members


def _without_repeated_cells(members: np.ndarray, program: ModeProgram) -> np.ndarray:
    """Kinks that coincide, or lie outside the range, leave cells that another of the same mode holds."""
    stated, cells = np.asarray(program.limits.stated), np.arange(members.shape[3])
    strays = members.mT.astype(np.float32) @ ~np.asarray(program.choices.fits)
    is_within = (strays == 0) & members.any(2, keepdims=True) & (stated[:, :, None] == stated[:, None])[None]
    is_repeated = (is_within & (~is_within.mT | (cells[None] < cells[:, None]))).any(3)
    return members & ~is_repeated[:, :, None]


def _stage_vectors(relaxation: QuadraticProgram, states: Any, inputs: Any, weights: Weights) -> Affine:
    """`s_k = (x_k, F_k (w_k - reference_k), v_k)`, one step after another."""
    steps, rank = relaxation.moments.shape[:2]
    effects = np.asarray(relaxation.moments, float)[weights.steps, :, weights.groups, weights.vertices]
    weight, moment = np.nonzero(effects)
    places = (weights.steps[weight] * rank + moment, weight)
    table = sp.csr_array((effects[weight, moment], places), (steps * rank, len(effects)))
    at_reference = np.einsum("krgm,kgm->kr", relaxation.moments, relaxation.reference_weights, dtype=float)
    parts = [Affine.of(states[:-1]), weights.values.mapped(table, -at_reference.ravel()), Affine.of(inputs)]
    firsts = np.cumsum([0, *(len(part.offset) for part in parts)])
    order = np.hstack(
        [np.arange(a, b).reshape(steps, (b - a) // steps) for a, b in itertools.pairwise(firsts)]
    )
    return Affine.joined(parts).rows(order.ravel())


def _start(builder: Builder, relaxation: QuadraticProgram, first: np.ndarray) -> None:
    """`x_0 = E z`, and the constraints on the given part of the start."""
    free = relaxation.free_start.mask
    if (given := first[~free.any(1)]).size:
        builder.require("given", np.zeros(len(given), int), Affine.of(given), 0, 0)
    for moved in free.T:
        leader, *copies = first[moved]
        for copy in copies:
            builder.require("copy", 0, Affine.of(np.array(copy)).minus(Affine.of(np.array(leader))), 0, 0)
    for block in relaxation.initial:
        values = np.asarray(block.offset, float).reshape(-1, block.cone.size)
        room = values[:, 0] - np.linalg.norm(values[:, 1:], axis=1)
        upper = 0 if block.cone == ZERO else np.inf
        builder.require("start", np.zeros(len(room), int), Affine.constant(room), 0, upper)


def _cost(relaxation: QuadraticProgram, vectors: Affine, weights: Weights) -> tuple[Affine, Any]:
    """Its linear part and its Hessian. `vectors` are the running ones and then the terminal one."""
    parts = (relaxation.running, relaxation.terminal)
    hessian = sp.block_diag([_by_stage(part.hessian) for part in parts], format="csr")
    gradient = np.concatenate([np.ravel(part.gradient) for part in parts])
    bent = hessian @ vectors.offset
    prices = np.asarray(relaxation.weight_cost, float)
    constant = float(relaxation.constant) - (prices * relaxation.reference_weights).sum()
    slopes = np.concatenate([gradient + bent, prices[weights.steps, weights.groups, weights.vertices]])
    whole = Affine.joined([vectors, weights.values])
    linear = whole.mapped(slopes[None], constant - bent @ vectors.offset / 2)
    return linear, vectors.matrix.T @ hessian @ vectors.matrix


def _formulated(
    relaxation: QuadraticProgram,
    members: np.ndarray,
    curves: Sequence[Curve],
    limits: Limits | None,
    sizes: Sizes,
    names: Names,
) -> Formulation:
    builder = Builder()
    weights = weights_of(builder, members, curves, _labels(names.simplices, "simplex", members.shape[1])[0])
    if limits is not None:
        limit_switching(builder, limits, weights)
    (count, n, size), rank = relaxation.transition.shape, relaxation.moment_size
    nodes = np.arange(count + 1)[:, None]
    states = builder.variables(_labels(names.states, "memory", n), nodes)
    inputs = builder.variables(_labels(names.inputs, "auxiliary", size - n - rank), nodes[:-1])
    final = builder.variables(_labels((), "final", relaxation.terminal.gradient.shape[1] - n), count)
    running = _stage_vectors(relaxation, states, inputs, weights)
    terminal = Affine.of(np.append(states[-1], final))

    _start(builder, relaxation, states[0])
    cones = []
    following = running.mapped(_by_stage(relaxation.transition), np.ravel(relaxation.defect))
    builder.require(_labels((), "flow", n), nodes[:-1], Affine.of(states[1:]).minus(following), 0, 0)
    for index, block in enumerate(relaxation.blocks):
        vectors, steps = (terminal, count) if block.terminal else (running, nodes[:-1])
        values = vectors.mapped(_by_stage(block.matrix), np.ravel(block.offset))
        labels = _labels((), f"limit{index}_", block.offset.shape[1])
        if block.cone.is_second_order:
            cones.append((builder.require_cones(labels, steps, values, block.cone.size), values))
        else:
            builder.require(labels, steps, values, 0, 0 if block.cone == ZERO else np.inf)

    units = np.ones(builder.count)
    units[states], units[inputs], units[final] = sizes[0][:n], sizes[0][n + rank :], sizes[1][n:]
    for columns, values in cones:
        reach = abs(values.widened(len(units)).matrix) @ units + np.abs(values.offset)
        units[columns] = reach.reshape(columns.shape).max(1, keepdims=True)
    cost, hessian = _cost(relaxation, Affine.joined([running, terminal]), weights)
    sparse = builder.program(cost, hessian, np.where((units > 0) & np.isfinite(units), units, 1))
    return Formulation(sparse, states, inputs, final, weights, curves)


def status_before_solve(relaxation: QuadraticProgram, start: Start) -> int:
    """RUNNING if the program can be written out. Other solvers take no NaN, and no infinity in a row."""
    is_finite = all(np.isfinite(own).all() for own in jax.tree.leaves(relaxation))
    return Status.INVALID_INPUT if int(start.status) == RUNNING and not is_finite else int(start.status)


def formulate_relaxation(relaxation: QuadraticProgram, sizes: Sizes) -> Formulation:
    one_mode = np.ones((*relaxation.reference_weights.shape, 1), bool)
    return _formulated(relaxation, one_mode, (), None, sizes, Names())


def formulate(program: ModeProgram, sizes: Sizes, names: Names | None = None) -> Formulation:
    members = _without_repeated_cells(_distinct_members(program.choices), program)
    curves = convex_curves(program.relaxation, members, np.asarray(program.limits.stated))
    return _formulated(program.relaxation, members, curves, program.limits, sizes, names or Names())
