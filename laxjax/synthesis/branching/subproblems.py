"""Solves the relaxation over some of its vertices.

The first vertex that is left stands in for each of the others, so every node has the shape of the root. One
node alone reuses the solver that `solve` compiled.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...backend.arrays import matrix_times
from ...backend.executables import compiled
from ...backend.staging import light
from ...relaxation.availability import stand_ins
from ...relaxation.expansion import widened
from ...relaxation.qp import Block, Point, Quadratic, QuadraticProgram
from ...relaxation.stage import Stage
from ...solvers.nonlinear.optimise import optimise
from ...solvers.optimality import residuals
from ...solvers.records import Result, Start
from ...solvers.solver import Solver, solve_program
from ...solvers.status import RUNNING, Status

Usable = Bool[Array, "K G M"]


class Root(NamedTuple):
    stage: Stage
    #: The stage's expansion, perhaps with rows for dwell times, and the point that it is expanded at.
    program: QuadraticProgram
    reference: Point
    solver: Solver


class Relaxed(NamedTuple):
    """A node's optimum."""

    #: `+inf` if the node is infeasible, and `-inf` if its solve failed.
    bound: Float[Array, ""]
    weights: Float[Array, "K G M"]
    #: What the bound rises by, at least, if a vertex gets all the weight.
    excess: Float[Array, "K G M"]
    #: The continuous inputs in their places in the control, and the first state.
    inputs: Float[Array, "K m"]
    start: Float[Array, " n"]


def restricted_stage(stage: Stage, usable: Usable) -> Stage:
    vertices = jnp.take_along_axis(stage.vertices_by_step, stand_ins(usable)[..., None], 2)
    return dataclasses.replace(stage, vertices=vertices)


def _restricted_program(program: QuadraticProgram, usable: Usable) -> QuadraticProgram:
    """The same reference weights now give other moments, so the program is expanded about those."""
    sources, reference = stand_ins(usable), program.reference_weights
    moments = jnp.take_along_axis(program.moments, sources[:, None], 3)
    weight_cost = jnp.take_along_axis(program.weight_cost, sources, 2)
    own = slice(program.state_size, program.state_size + program.moment_size)
    shifts = (moments - program.moments) * reference[:, None]
    shift = shifts.sum((2, 3))

    def moved(matrix: Array) -> Array:
        return matrix_times(matrix[:, :, own], shift)

    def restricted(block: Block) -> Block:
        """The rows of a mode that is ruled out cancel to zero, and must not round to a contradiction."""
        terms = matrix_times(jnp.abs(block.matrix[:, :, own]), jnp.abs(shifts).sum((2, 3)))
        offset, _ = widened(block.offset + moved(block.matrix), terms, block.cone, block.kinds)
        return dataclasses.replace(block, offset=offset)

    gradient = program.running.gradient + moved(program.running.hessian)
    change = ((gradient + program.running.gradient)[:, own] * shift).sum() / 2
    return dataclasses.replace(
        program,
        defect=program.defect + moved(program.transition),
        running=Quadratic(program.running.hessian, gradient),
        constant=program.constant + change + ((weight_cost - program.weight_cost) * reference).sum(),
        blocks=tuple(block if block.terminal else restricted(block) for block in program.blocks),
        moments=moments,
        weight_cost=weight_cost,
    )


def _status(wanted: Array) -> Array:
    return jnp.where(wanted, RUNNING, Status.INFEASIBLE).astype(jnp.int32)


def _posed(program: QuadraticProgram, usable: Usable, wanted: Array) -> tuple[QuadraticProgram, Start]:
    costates = jnp.zeros((len(program.defect) + 1, program.state_size), program.defect.dtype)
    point = program.origin(costates, tuple(jnp.zeros_like(block.offset) for block in program.blocks))
    return _restricted_program(program, usable), Start(point, _status(wanted))


@light
def _posed_alone(program: QuadraticProgram, usable: Array, wanted: Array) -> tuple[QuadraticProgram, Start]:
    return _posed(program, usable[0], wanted[0])


@compiled
def _solved_together(root: Root, usable: Array, wanted: Array) -> Result:
    def solved(usable: Usable, wanted: Array) -> Result:
        if root.stage.structure.quadratic:
            return solve_program(root.solver, *_posed(root.program, usable, wanted))
        return optimise(
            restricted_stage(root.stage, usable), root.solver, Start(root.reference, _status(wanted))
        )

    return jax.vmap(solved)(usable, wanted)


def solve_nodes(root: Root, usable: Bool[Array, "nodes K G M"], wanted: Bool[Array, " nodes"]) -> Result:
    """Those that are not `wanted` count as infeasible. A single program's result has no axis of nodes."""
    if len(usable) == 1 and root.stage.structure.quadratic:
        return solve_program(root.solver, *_posed_alone(root.program, usable, wanted))
    return _solved_together(root, usable, wanted)


def relaxed_from(root: Root, usable: Usable, result: Result) -> Relaxed:
    stage, errors, solved = root.stage, result.errors, result.status == Status.SOLVED
    spare = jnp.where(usable, 0, result.point.weights).sum(2, keepdims=True)
    first = jnp.arange(usable.shape[2])[None, None] == usable.argmax(2)[..., None]
    point = dataclasses.replace(
        result.point, weights=jnp.where(usable, result.point.weights + first * spare, 0)
    )
    n, count = len(stage.x0), len(stage.structure.controls.inputs)
    start, inputs, excess = point.states[0, :n], point.inputs[:, :count], jnp.zeros_like(point.weights)
    if stage.structure.quadratic:
        start, inputs = start + root.reference.states[0, :n], inputs + root.reference.inputs[:, :count]
        prices = residuals(*jax.tree.map(lambda a: a[..., None], (root.program, point))).prices[..., 0]
        excess = jnp.where(solved, prices - jnp.where(usable, prices, jnp.inf).min(2, keepdims=True), 0)
    rounding = 4 * jnp.finfo(start.dtype).eps * (jnp.abs(errors.value) + errors.turnover)
    bound = jnp.where(result.status == Status.INFEASIBLE, jnp.inf, -jnp.inf)
    bound = jnp.where(solved, errors.value - errors.gap - rounding, bound)
    return Relaxed(bound, jnp.nan_to_num(point.weights), excess, jax.vmap(stage.embed)(inputs), start)
