"""Subproblems that are always feasible: the hard constraints of each stage yield together, at a price."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.patterns import Pattern
from ...solvers import cones
from ...solvers.program import (
    HARD_ROWS,
    NONNEGATIVE,
    ZERO,
    Block,
    Point,
    Quadratic,
    QuadraticProgram,
    Row,
    Variable,
    having,
)


def yielding(program: QuadraticProgram, sizes: tuple[Array, ...]) -> tuple[Array, ...]:
    """How far each row yields per unit of slack: its size if it is a hard constraint, and otherwise zero."""

    def of(block: Block, size: Array) -> Array:
        heads = np.arange(len(block.kinds)) % block.cone.size == 0
        # On the first step some rows are switched off, and their size says nothing.
        size = size[min(1, len(size) - 1) :].max(0, keepdims=True)
        return jnp.where((having(block.kinds, *HARD_ROWS) & heads)[None], size, 0)

    return tuple(map(of, program.blocks, sizes))


def shortfalls(program: QuadraticProgram, rows: tuple[Array, ...]) -> tuple[Array, ...]:
    """How much each row, or each second-order cone's first row, lacks."""

    def of(block: Block, values: Array) -> Array:
        if not block.cone.is_second_order:
            return cones.violation(values, block.cone)
        parts = values.reshape(len(values), -1, block.cone.size)
        lack = jnp.maximum(jnp.linalg.norm(parts[..., 1:], axis=-1) - parts[..., 0], 0)
        return jnp.pad(lack[..., None], ((0, 0), (0, 0), (0, block.cone.size - 1))).reshape(values.shape)

    return tuple(map(of, program.blocks, rows))


def by_stage(program: QuadraticProgram, items: list[Array], reduce: Callable[..., Array]) -> Array:
    """Combines per-row numbers into one for each of the K + 1 stages."""
    steps, dtype = len(program.defect), program.defect.dtype
    ends = []
    for terminal, count in ((False, steps), (True, 1)):
        own = [a for a, block in zip(items, program.blocks, strict=True) if block.terminal == terminal]
        ends.append(reduce(jnp.concatenate([jnp.zeros((count, 1), dtype), *own], 1), 1))
    return jnp.concatenate(ends)


def loads(program: QuadraticProgram, yields: tuple[Array, ...], multipliers: tuple[Array, ...]) -> Array:
    """What a unit of slack would save in each stage."""
    return by_stage(program, [a * jnp.abs(z) for a, z in zip(yields, multipliers, strict=True)], jnp.sum)


def _relaxed(block: Block, yields: Array, multipliers: Array) -> tuple[Block, Array]:
    """`C s + b + yields slack` in the cone. An equality may yield either way, so it becomes two rows."""
    matrix, offset, kinds, cone = block.matrix, block.offset, block.kinds, block.cone
    if cone == ZERO:
        matrix, offset, multipliers = (jnp.concatenate([a, -a], 1) for a in (matrix, offset, multipliers))
        multipliers, yields = jnp.maximum(multipliers, 0), jnp.tile(yields, (1, 2))
        kinds, cone = kinds + kinds, NONNEGATIVE
    matrix = jnp.concatenate([matrix, jnp.broadcast_to(yields, offset.shape)[..., None]], 2)
    return Block(matrix, offset, cone, kinds, block.terminal), multipliers


def with_slack(
    program: QuadraticProgram,
    multipliers: tuple[Array, ...],
    yields: tuple[Array, ...],
    price: Array,
    size: Array,
) -> tuple[QuadraticProgram, tuple[Array, ...]]:
    """Adds a last variable, of about `size`, to every stage, and two last blocks that keep it nonnegative."""

    def priced(cost: Quadratic) -> Quadratic:
        gradient = jnp.concatenate([cost.gradient, jnp.broadcast_to(price, (len(cost.gradient), 1))], 1)
        return Quadratic(jnp.pad(cost.hessian, ((0, 0), (0, 1), (0, 1))), gradient)

    def nonnegative(cost: Quadratic, terminal: bool) -> Block:
        stages, width = cost.gradient.shape
        matrix = jnp.pad(jnp.ones((stages, 1, 1), price.dtype), ((0, 0), (0, 0), (width, 0)))
        return Block(matrix, jnp.zeros((stages, 1), price.dtype), NONNEGATIVE, (Row.DOMAIN,), terminal, True)

    blocks, duals = zip(*map(_relaxed, program.blocks, yields, multipliers), strict=True)
    spare = jnp.maximum(price - loads(program, yields, multipliers), 0)[:, None]
    widened = dataclasses.replace(
        program,
        own_curvature=jax.tree.map(lambda a: jnp.pad(a, ((0, 0), (0, 1))), program.own_curvature),
        transition=jnp.pad(program.transition, ((0, 0), (0, 0), (0, 1))),
        links=Pattern.of(np.pad(program.links.mask, ((0, 0), (0, 1)))),
        running=priced(program.running),
        terminal=priced(program.terminal),
        blocks=(*blocks, nonnegative(program.running, False), nonnegative(program.terminal, True)),
        reach=jnp.append(program.reach, size),
        input_kinds=(*program.input_kinds, Variable.BOUNDED),
        elastic=True,
    )
    return widened, (*duals, spare[:-1], spare[-1:])


def without_slack(program: QuadraticProgram, point: Point) -> tuple[Point, Array]:
    """The solution in the variables of the original `program`, and each stage's slack."""
    multipliers = tuple(
        jnp.subtract(*jnp.split(z, 2, 1)) if block.cone == ZERO else z
        for block, z in zip(program.blocks, point.multipliers[:-2], strict=True)
    )
    original = dataclasses.replace(
        point, inputs=point.inputs[:, :-1], final=point.final[:, :-1], multipliers=multipliers
    )
    return original, jnp.concatenate([point.inputs[:, -1], point.final[:, -1]])
