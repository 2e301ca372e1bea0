"""The turn-on inequalities of Rajan and Takriti, which give the convex hull of a least dwell time.

With `y_k` the weight of a mode and `v_k` its start:

    v_k >= y_k - y_{k-1},   v_k >= 0,   Σ_j v_j <= y_k   over the starts j whose runs must last through step k

`y` joins the moments and `v` the inputs. The state remembers `y_{k-1}` and the last few starts.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Numbers, namespace
from ..backend.patterns import Pattern
from ..solvers.program import NONNEGATIVE, Block, Quadratic, QuadraticProgram, Row, Variable
from .program import ModeProgram
from .settings import TREE


class _LeastRun(NamedTuple):
    on: Float[Array, "K G M"]
    was_on: Array
    #: Whether a run that began so many steps ago, from one up, must last through each step.
    binding: Bool[Array, "K starts"]
    #: False where a vertex lies both in the mode and outside it, so that the weights do not tell `y`.
    usable: Array


def _inserted(a: Numbers, axis: int, zeros: Sequence[tuple[int, int]]) -> Numbers:
    """With zeros along `axis`: for each pair, at a position, so many."""
    for position, count in reversed(zeros):
        a = namespace(a).insert(a, np.full(count, position), 0, axis)
    return a


def _with_dwell(program: QuadraticProgram, dwell: _LeastRun) -> QuadraticProgram:
    (steps, n, size), rank, dtype = program.transition.shape, program.moment_size, program.defect.dtype
    added = 1 + dwell.binding.shape[1]
    running, terminal = [(n, added), (n + rank, 1), (size, 1)], [(n, added)]
    unit = np.eye(size + added + 2, dtype=dtype)
    before, starts, y, v = unit[n], unit[n + 1 : n + added], unit[n + added + rank], unit[-1]

    def cost(part: Quadratic, zeros: list[tuple[int, int]]) -> Quadratic:
        return Quadratic(
            _inserted(_inserted(part.hessian, 1, zeros), 2, zeros), _inserted(part.gradient, 1, zeros)
        )

    def widened(block: Block) -> Block:
        return dataclasses.replace(
            block, matrix=_inserted(block.matrix, 2, terminal if block.terminal else running)
        )

    # The new states and the input are zero at the reference.
    reference = (dwell.on * program.reference_weights).sum((1, 2))
    first = jnp.where(np.arange(steps) == 0, dwell.was_on, 0)
    memory = np.vstack([y, v, starts[:-1]])
    lasting = jnp.where(dwell.usable, (y - v)[None] - dwell.binding.astype(dtype) @ starts, 0)
    rows = Block(
        jnp.stack(jnp.broadcast_arrays((v - y + before)[None], v[None], -v[None], lasting), 1),
        jnp.stack(jnp.broadcast_arrays(first - reference, 0, 1, jnp.where(dwell.usable, reference, 1)), 1),
        NONNEGATIVE,
        (Row.DOMAIN,) * 3 + (Row.CONSTRAINT,),
        terminal=False,
        room=None if dtype == np.float64 else jnp.zeros((steps, 4), dtype),
    )
    links = _inserted(program.links.mask, 1, running)
    return dataclasses.replace(
        program,
        transition=jnp.concatenate(
            [_inserted(program.transition, 2, running), jnp.tile(memory[None], (steps, 1, 1))], 1
        ),
        defect=jnp.concatenate([program.defect, jnp.pad(reference[:, None], ((0, 0), (0, added - 1)))], 1),
        running=cost(program.running, running),
        terminal=cost(program.terminal, terminal),
        blocks=(*map(widened, program.blocks), rows),
        initial=tuple(map(widened, program.initial)),
        moments=jnp.concatenate([program.moments, dwell.on[:, None]], 1),
        excursion=jnp.pad(program.excursion, (0, added), constant_values=1),
        reach=jnp.pad(program.reach, (0, 1), constant_values=1),
        input_kinds=(*program.input_kinds, Variable.BOUNDED),
        free_start=Pattern.of(np.pad(program.free_start.mask, ((0, added), (0, 0)))),
        movers=Pattern.of(np.pad(program.movers.mask, ((0, 1), (0, 0)), constant_values=True)),
        has_signals=True,
        links=Pattern.of(np.vstack([links, memory != 0])),
    )


def with_cuts(program: ModeProgram, holds: Sequence[int]) -> ModeProgram:
    """`holds` is the most steps for which each dwell time holds its mode."""
    relaxation, members, times = program.relaxation, program.choices.members, program.limits.times
    dwells, first = program.limits.dwells, program.limits.first.runs
    if dwells is None or first is None or not program.is_quadratic:
        return program
    steps, dtype = np.arange(len(times) - 1), relaxation.defect.dtype
    lengths = range(TREE.cut_states + 1)
    longest = max(length for length in lengths if np.minimum(holds, length).sum() <= TREE.cut_states)
    for index, hold in enumerate(np.minimum(holds, longest)):
        if hold < 2:
            continue
        own = (np.arange(members.shape[1]) == dwells.groups[index])[None, :, None]
        on, off = (
            own & (members & side[None, None, None]).any(3)
            for side in (dwells.covered[index], ~dwells.covered[index])
        )
        began = np.maximum(steps[:, None] - np.arange(1, hold)[None], 0)
        binding = (times[:-1, None] < times[began] + dwells.at_least[index]) & (jnp.diff(times) > 0)[:, None]
        run = _LeastRun(on.astype(dtype), first.on[index].astype(dtype), binding, ~(on & off).any())
        relaxation = _with_dwell(relaxation, run)
    return dataclasses.replace(program, relaxation=relaxation)
