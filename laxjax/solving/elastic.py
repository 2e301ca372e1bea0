"""Subproblems that are always feasible: the state constraints of each stage give way together, at a price."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..relaxation.qp import Block, Cost, Point, Program
from ..relaxation.sparsity import Pattern
from ..solvers import cones


def yielding(program: Program, sizes: tuple[Array, ...]) -> tuple[Array, ...]:
    """How far each row gives per unit of slack: its size, if it holds the state alone, and otherwise zero."""

    def of(block: Block, size: Array) -> Array:
        known = program.state_size + (0 if block.terminal else program.feature_size)
        touched = jnp.abs(block.matrix[:, :, known:]).sum((0, 2))[None, :, None]
        hard = cones.shared(touched, block.cone)[..., 0] == 0
        if program.free_start and block.terminal:
            # The bounds on the duration come first. They can always be met, and time must not run backwards.
            hard = hard & ((jnp.arange(size.shape[1])[None] >= 2) | bool(block.cone))
        head = jnp.arange(size.shape[1])[None] % max(block.cone, 1) == 0
        # On the first step these rows are switched off, and their size says nothing.
        return jnp.where(hard & head, size[min(1, len(size) - 1) :].max(0, keepdims=True), 0)

    return tuple(map(of, program.blocks, sizes))


def shortfalls(program: Program, rows: tuple[Array, ...]) -> tuple[Array, ...]:
    """How much each orthant row, or each cone's first row, lacks."""

    def of(block: Block, values: Array) -> Array:
        if not block.cone:
            return jnp.maximum(-values, 0)
        parts = values.reshape(len(values), -1, block.cone)
        lack = jnp.maximum(jnp.linalg.norm(parts[..., 1:], axis=-1) - parts[..., 0], 0)
        return jnp.pad(lack[..., None], ((0, 0), (0, 0), (0, block.cone - 1))).reshape(values.shape)

    return tuple(map(of, program.blocks, rows))


def by_stage(program: Program, items: list[Array], reduce: Callable[..., Array]) -> Array:
    """Combines per-row numbers into one for each of the K + 1 stages."""
    steps, dtype = len(program.defect), program.defect.dtype
    ends = []
    for terminal, count in ((False, steps), (True, 1)):
        own = [a for a, block in zip(items, program.blocks, strict=True) if block.terminal == terminal]
        ends.append(reduce(jnp.concatenate([jnp.zeros((count, 1), dtype), *own], 1), 1))
    return jnp.concatenate(ends)


def loads(program: Program, gives: tuple[Array, ...], multipliers: tuple[Array, ...]) -> Array:
    """What a unit of slack would save in each stage."""
    return by_stage(program, [give * dual for give, dual in zip(gives, multipliers, strict=True)], jnp.sum)


def with_slack(
    program: Program, multipliers: tuple[Array, ...], gives: tuple[Array, ...], price: Array, size: Array
) -> tuple[Program, tuple[Array, ...]]:
    """Adds a last variable, of about `size`, to every stage, and two last blocks that keep it nonnegative."""

    def priced(cost: Cost) -> Cost:
        gradient = jnp.concatenate([cost.gradient, jnp.broadcast_to(price, (len(cost.gradient), 1))], 1)
        return Cost(jnp.pad(cost.hessian, ((0, 0), (0, 1), (0, 1))), gradient)

    def widened(block: Block, give: Array) -> Block:
        column = jnp.broadcast_to(give, block.offset.shape)[..., None]
        return dataclasses.replace(block, matrix=jnp.concatenate([block.matrix, column], 2), axial=False)

    def nonnegative(cost: Cost, terminal: bool) -> Block:
        stages, width = cost.gradient.shape
        matrix = jnp.pad(jnp.ones((stages, 1, 1), price.dtype), ((0, 0), (0, 0), (width, 0)))
        return Block(matrix, jnp.zeros((stages, 1), price.dtype), 0, terminal, axial=True)

    signs = (nonnegative(program.running, False), nonnegative(program.terminal, True))
    spare = jnp.maximum(price - loads(program, gives, multipliers), 0)[:, None]
    widened_program = dataclasses.replace(
        program,
        transition=jnp.pad(program.transition, ((0, 0), (0, 0), (0, 1))),
        links=Pattern.of(np.pad(program.links.mask, ((0, 0), (0, 1)))),
        running=priced(program.running),
        terminal=priced(program.terminal),
        blocks=(*map(widened, program.blocks, gives), *signs),
        reach=jnp.append(program.reach, size),
        elastic=True,
    )
    return widened_program, (*multipliers, spare[:-1], spare[-1:])


def without_slack(point: Point) -> tuple[Point, Array]:
    """The solution in the original variables, and each stage's slack."""
    slack = jnp.concatenate([point.direct[:, -1], point.final[:, -1]])
    return dataclasses.replace(
        point, direct=point.direct[:, :-1], final=point.final[:, :-1], multipliers=point.multipliers[:-2]
    ), slack
