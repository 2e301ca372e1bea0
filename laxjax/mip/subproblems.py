"""Solves the relaxation over some of its vertices.

The first vertex that is left stands in for each of the others, so every node has the shape of the root. One
node alone reuses the solver that `solve` compiled.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..backend.arrays import matrix_times
from ..backend.executables import compiled, in_loop
from ..solvers.program import Block, Quadratic, QuadraticProgram, Row, having, stand_ins
from ..solvers.records import Result, Start
from ..solvers.rows import widened
from ..solvers.scales import variable_sizes
from ..solvers.solver import Solver, solve_program
from ..solvers.status import Status, status_at_start
from ..solvers.termination.optimality import residuals
from .program import ModeProgram, Usable

# The distance to keep from a threshold, as a share of its row's size; and at least, in rounding units.
_CLEARANCE, _ULPS = 2e-8, 10


class Subproblems(NamedTuple):
    #: Each lane's vertices, whether it has a node to solve, and whether that keeps clear of the thresholds.
    usable: Bool[Array, "lanes K G M"]
    wanted: Bool[Array, " lanes"]
    keeps_clear: Bool[Array, " lanes"]
    #: With one lane and a quadratic relaxation, the arguments of the solver.
    posed: tuple[QuadraticProgram, Start] | None


Relax = Callable[[Subproblems], Result]


class Relaxed(NamedTuple):
    """A node's optimum."""

    #: `+inf` if the node is infeasible, and `-inf` if its solve failed.
    bound: Float[Array, ""]
    weights: Float[Array, "K G M"]
    #: What the bound rises by, at least, if a vertex gets all the weight.
    reduced_costs: Float[Array, "K G M"]
    #: The continuous inputs in their places in the control, and the first state.
    inputs: Float[Array, "K m"]
    start: Float[Array, " n"]
    #: The values of each block's rows, if the relaxation is quadratic, and their multipliers.
    rows: tuple[Float[Array, "stages rows"], ...] | None
    multipliers: tuple[Float[Array, "stages rows"], ...]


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

    def pushes(moments: Array) -> Array:
        return matrix_times(jnp.abs(program.transition[:, :, own]).max(0), jnp.ptp(moments, 3).max((0, 2)))

    # A state that no vertex moves any more keeps a size, or its rounding would count as a miss.
    least_excursion = jnp.where(pushes(moments) == 0, pushes(program.moments), 0)
    gradient = program.running.gradient + moved(program.running.hessian)
    change = ((gradient + program.running.gradient)[:, own] * shift).sum() / 2
    return dataclasses.replace(
        program,
        defect=program.defect + moved(program.transition),
        running=Quadratic(program.running.hessian, gradient),
        constant=program.constant + change + ((weight_cost - program.weight_cost) * reference).sum(),
        blocks=tuple(block if block.terminal else restricted(block) for block in program.blocks),
        moments=moments,
        excursion=jnp.maximum(program.excursion, least_excursion),
        weight_cost=weight_cost,
    )


def _clear_of_thresholds(program: QuadraticProgram, is_wanted: Array) -> QuadraticProgram:
    """Such a program bounds nothing, since the only plans may lie on a threshold."""
    if not any(Row.THRESHOLD in block.kinds for block in program.blocks):
        return program
    (running, terminal), share = variable_sizes(program), max(_CLEARANCE, _ULPS * program.precision)

    def tightened(block: Block) -> Block:
        sizes = matrix_times(jnp.abs(block.matrix), (terminal if block.terminal else running)[None])
        is_moved = is_wanted & having(block.kinds, Row.THRESHOLD)[None]
        return dataclasses.replace(block, offset=block.offset - jnp.where(is_moved, share * sizes, 0))

    return dataclasses.replace(program, blocks=tuple(map(tightened, program.blocks)))


def _posed(
    program: QuadraticProgram, usable: Usable, wanted: Array, keeps_clear: Array
) -> tuple[QuadraticProgram, Start]:
    costates = jnp.zeros((len(program.defect) + 1, program.state_size), program.defect.dtype)
    point = program.origin(costates, tuple(jnp.zeros_like(block.offset) for block in program.blocks))
    restricted = _restricted_program(_clear_of_thresholds(program, keeps_clear), usable)
    return restricted, Start(point, status_at_start(wanted))


def subproblems_of(
    program: ModeProgram, allowed: Bool[Array, "lanes K G C"], has_node: Array, keeps_clear: Array
) -> Subproblems:
    usable = jax.vmap(program.choices.vertices_in)(allowed)
    wanted = has_node & allowed.any(3).all((1, 2))
    is_alone = len(allowed) == 1 and program.is_quadratic
    posed = _posed(program.relaxation, usable[0], wanted[0], keeps_clear[0]) if is_alone else None
    return Subproblems(usable, wanted, keeps_clear, posed)


@compiled
def _solved_together(solver: Solver, program: QuadraticProgram, nodes: Subproblems) -> Result:
    solved = jax.vmap(lambda *node: solve_program(solver, *_posed(program, *node)))
    return solved(nodes.usable, nodes.wanted, nodes.keeps_clear)


def relaxing(solver: Solver, program: QuadraticProgram) -> Relax:
    """The result of a node that is `posed` has no axis of lanes."""
    alone, together = in_loop(solve_program, solver), in_loop(_solved_together, solver, program)
    return lambda nodes: together(nodes) if nodes.posed is None else alone(*nodes.posed)


def relaxed_from(program: ModeProgram, usable: Usable, wanted: Array, result: Result) -> Relaxed:
    """A node that is not `wanted` counts as infeasible."""
    errors, solved = result.errors, result.status == Status.SOLVED
    spare = jnp.where(usable, 0, result.point.weights).sum(2, keepdims=True)
    first = jnp.arange(usable.shape[2])[None, None] == usable.argmax(2)[..., None]
    weights = jnp.where(usable, result.point.weights + first * spare, 0)
    point = dataclasses.replace(result.point, weights=weights)

    reduced_costs = jnp.zeros_like(weights)
    rows = None
    if program.is_quadratic:
        found = residuals(*jax.tree.map(lambda a: a[..., None], (program.relaxation, point)))
        prices, rows = jax.tree.map(lambda a: a[..., 0], (found.prices, found.rows))
        least = jnp.where(usable, prices, jnp.inf).min(2, keepdims=True)
        reduced_costs = jnp.where(solved, prices - least, 0)
    rounding = 4 * jnp.finfo(weights.dtype).eps * (jnp.abs(errors.value) + errors.turnover)
    unsolved = jnp.where((result.status == Status.INFEASIBLE) | ~wanted, jnp.inf, -jnp.inf)
    return Relaxed(
        bound=jnp.where(solved, errors.value - errors.gap - rounding, unsolved),
        weights=jnp.nan_to_num(weights),
        reduced_costs=reduced_costs,
        inputs=program.decoder.inputs_of(point),
        start=program.decoder.start_of(point),
        rows=rows,
        multipliers=point.multipliers,
    )
