"""The Riccati solve of a shared factorisation, as one matrix for each block of steps.

A stage's backward pass is a linear map `(o, p_k) = S_k (g, p_{k+1})` from the gradients `g` in ADMM's
variables, and its forward pass is the transpose: `(y, x_{k+1}) = S_k' (-o, x_k)`. So are those of a block of
stages. One block is the dense operator, and blocks of one step are the usual sweep.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...backend.arrays import joined
from ...backend.lanes import apply, apply_transposed
from ...backend.scans import affine_scan
from ...backend.tiles import works_in_tiles
from ..linalg.riccati import Factors
from ..program import QuadraticProgram

# What a block costs beside its product, in multiplications for each instance: on a CPU, and elsewhere.
CPU_OVERHEAD, _ACCELERATOR_OVERHEAD = 700, 1e6
_MOST_UNROLLED = 14

Parts = Sequence[Array]


class Sizes(NamedTuple):
    steps: int
    states: int
    #: On each step.
    offsets: int
    variables: int

    def multiplications(self, length: int) -> int:
        """In one pass through blocks of this length."""
        block = (length * self.offsets + self.states) * (length * self.variables + self.states)
        return math.ceil(self.steps / length) * block

    def block_length(self, overhead: float) -> int:
        def cost(length: int) -> float:
            return self.multiplications(length) + overhead * math.ceil(self.steps / length)

        return min(range(1, self.steps + 1), key=cost)


def _parts(whole: Array, sizes: Sequence[int], axis: int) -> list[Array]:
    return jnp.split(whole, np.cumsum(sizes)[:-1], axis) if sizes else []


def _through(matrices: Array | list[Array], carry: Array, parts: Parts, reverse: bool) -> tuple[Array, Any]:
    """Each block's matrix takes its share of the parts and the carry, to its output and the next carry."""
    n = len(carry)

    def step(carry: Array, block: tuple[Array, Parts]) -> tuple[Array, Array]:
        found = block[0] @ joined([*block[1], carry])
        return found[-n:], found[:-n]

    if not isinstance(matrices, list):
        return lax.scan(step, carry, (matrices, parts), reverse=reverse)
    outputs = {}
    for j in sorted(range(len(matrices)), reverse=reverse):
        carry, outputs[j] = step(carry, (matrices[j], [part[j] for part in parts]))
    return carry, [outputs[j] for j in range(len(matrices))]


class Sweep(eqx.Module):
    #: From a block's gradients, part by part, and the slope after it; to its offsets and the slope before.
    backward: Array | list[Array]
    forward: Array | list[Array]
    terminal: Array
    #: The first state is minus this times the first slope. None if the start is given.
    start: Array | None
    length: int = eqx.field(static=True)
    states: int = eqx.field(static=True)

    def unrolled(self) -> "Sweep":
        """A loop over the blocks copies each one's matrix and results, so a few blocks are written out."""
        if len(self.backward) > _MOST_UNROLLED:
            return self
        return dataclasses.replace(self, backward=list(self.backward), forward=list(self.forward))

    def response(self, running: Parts, terminal: Parts) -> tuple[list[Array], list[Array]]:
        """The variables that minimise the penalised quadratic, if its gradients are minus these."""
        count, n, steps, width = len(self.backward), self.states, len(running[0]), running[0].shape[-1]
        padding = ((0, count * self.length - steps), (0, 0), (0, 0))
        pulls = [jnp.pad(part, padding).reshape(count, -1, width) for part in running]
        last = jnp.zeros((len(self.terminal), width), self.terminal.dtype)
        if terminal:
            last = apply(self.terminal[..., None], joined([part[0] for part in terminal]))
        slope, offsets = _through(self.backward, last[-n:], pulls, reverse=True)
        first = jnp.zeros_like(slope) if self.start is None else self.start @ slope
        state, found = _through(self.forward, first, [offsets], reverse=False)
        final = apply_transposed(self.terminal[..., None], joined([last[:-n], state]))
        found = _parts(jnp.stack(found) if isinstance(found, list) else found, [a.shape[1] for a in pulls], 1)
        return (
            [part.reshape(count * self.length, -1, width)[:steps] for part in found],
            [part[None] for part in _parts(final, [part.shape[1] for part in terminal], 0)],
        )


def _eliminated(lifted: Array, coupling: Array, gradients: Array, own: Array | float) -> Array:
    """`(o, p)` for each column of gradients in the stage vector: `o = own + V T q_v`, `p = q_x - B' o`."""
    n = coupling.shape[-1]
    offsets = own + lifted @ gradients[..., n:, :]
    return jnp.concatenate([offsets, gradients[..., :n, :] - coupling.mT @ offsets], -2)


class Stages(eqx.Module):
    """The matrices `S_k`, with no axis of instances."""

    running: Array
    terminal: Array
    start: Array | None
    #: The number of variables in each part of a running stage: the moments, and then each block of rows.
    parts: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(program: QuadraticProgram, factors: Factors, roots: Parts) -> "Stages":
        """`roots` are those of the rows' penalties."""
        steps, n, size = program.transition.shape[:3]
        rank, dtype, pairs = (
            program.moment_size,
            program.defect.dtype,
            list(zip(program.blocks, roots, strict=True)),
        )
        running, terminal = (
            [(root[:, :, None] * b.matrix)[..., 0].mT for b, root in pairs if b.terminal == end]
            for end in (False, True)
        )
        gains, last = jax.tree.map(lambda a: a[..., 0], (factors.running, factors.terminal))
        gradients = joined(
            [jnp.zeros((steps, size, rank), dtype), *running, program.transition[..., 0].mT], 2
        )
        own = jnp.pad(gains.inverse[:, :, :rank], ((0, 0), (0, 0), (0, gradients.shape[2] - rank)))
        at_end = joined([jnp.zeros((n + len(last.lifted), 0), dtype), *(rows[0] for rows in terminal)], 1)
        start = None
        if factors.start is not None:
            half = factors.start[..., 0] @ program.free_start.mask.T.astype(dtype)
            start = half.T @ half
        return Stages(
            _eliminated(gains.lifted, gains.coupling, gradients, own),
            _eliminated(last.lifted, last.coupling, at_end, 0.0),
            start,
            (rank, *(rows.shape[2] for rows in running)),
        )

    @property
    def sizes(self) -> Sizes:
        steps, rows, columns = self.running.shape
        states = columns - sum(self.parts)
        return Sizes(steps, states, rows - states, sum(self.parts))

    def compliances(self) -> tuple[list[Array], Array]:
        """How far each variable yields to a unit of its own gradient: the diagonal of the dense operator."""
        _, n, _, count = self.sizes

        def spread(covariance: Array, stage: Array) -> Array:
            return stage[:-n].T @ stage[:-n] + stage[-n:].T @ covariance @ stage[-n:]

        def step(covariance: Array, stage: Array) -> tuple[Array, Array]:
            found = spread(covariance, stage)
            return found[count:, count:], jnp.diagonal(found)[:count]

        first = jnp.zeros((n, n), self.running.dtype) if self.start is None else self.start
        last, running = lax.scan(step, first, self.running)
        return _parts(running, self.parts, 1), jnp.diagonal(spread(last, self.terminal))

    def in_blocks(self) -> Sweep:
        steps, n, offsets, variables = self.sizes
        length = self.sizes.block_length(CPU_OVERHEAD if works_in_tiles() else _ACCELERATOR_OVERHEAD)
        count, dtype = math.ceil(steps / length), self.running.dtype
        # The last block is filled with stages that pass the slope on.
        idle = np.pad(np.eye(n, dtype=dtype), ((offsets, 0), (variables, 0)))
        stages = joined([self.running, jnp.broadcast_to(idle, (count * length - steps, *idle.shape))])
        stages = stages.reshape(count, length, *idle.shape)
        columns = length * variables + n

        def step(slope: Array, data: tuple[Array, Array]) -> tuple[Array, Array]:
            stage, index = data
            own = jnp.where((jnp.arange(length) == index)[None, :, None], stage[:, None, :variables], 0)
            own = jnp.pad(own.reshape(offsets + n, -1), ((0, 0), (0, n)))
            found = own + stage[:, variables:] @ slope
            return found[offsets:], found[:offsets]

        def passage(data: tuple[Array, Array]) -> Array:
            return data[0][offsets:, variables:, None]

        def multiplied_out(block: Array) -> Array:
            last = jnp.eye(n, columns, columns - n, dtype)
            slope, found = affine_scan(step, last, (block, jnp.arange(length)), passage, reverse=True)
            return jnp.concatenate([found.reshape(-1, columns), slope])

        blocks = jax.vmap(multiplied_out)(stages)
        # From stage by stage to part by part.
        by_stage = blocks[:, :, :-n].reshape(count, -1, length, variables)
        by_part = [part.reshape(count, blocks.shape[1], -1) for part in _parts(by_stage, self.parts, 3)]
        blocks = jnp.concatenate([*by_part, blocks[:, :, -n:]], 2)
        return Sweep(blocks, blocks.mT, self.terminal, self.start, length, n)
