"""The part of a node that rounding must get right by itself.

A state, moment or row is *loose* if a continuous control moves it, since a later solve can then restore it.
The rest is *rigid*: the temperature of a room with its own heater, or a count of the units that run. An input
that only bounds a cost, such as a fee for starting, is the least that its rows allow.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...backend.arrays import Numbers, negligible
from ...solvers.program import ZERO, QuadraticProgram
from ..program import ModeProgram
from ..subproblems import Relaxed


class Rigid(NamedTuple):
    """In the distance `s` of the states and moments from the node's optimum. The last step has the end."""

    transition: Float[Array, "K n n+r"]
    #: `matrix s + slack >= 0`, each in units of one step's choice; and the simplices that move each row.
    matrix: Float[Array, "K R n+r"]
    slack: Float[Array, "K R"]
    movers: Bool[Array, "R G"]
    #: The input that each row bounds, or -1. Such a row is in units of cost, and its input costs its miss.
    owners: Int[Array, " R"]
    #: `C' y`, and `H`.
    slopes: Float[Array, "K n+r"]
    hessian: Float[Array, "K n+r n+r"]
    #: The states through which each simplex moves those, and how far one step's choice moves each state.
    steered: Bool[Array, "n G"]
    sizes: Float[Array, " n"]
    #: Whether each simplex steers a state that hard rows bound.
    is_confined: Bool[Array, " G"]
    cost_scale: Float[Array, ""]


def _reaches(links: Numbers) -> Numbers:
    """Whether a state moves another, over any number of steps, as ones and zeros."""
    reaches = (links | np.eye(len(links), dtype=bool)).astype(np.float32)
    for _ in range(len(links).bit_length()):
        reaches = (reaches @ reaches).clip(max=1)
    return reaches


def most_states_moved(program: QuadraticProgram) -> int:
    """By any one simplex, as far as the proved zeros tell."""
    n, links = program.state_size, program.links.mask
    pushed = links[:, n : n + program.moment_size] @ program.movers.mask
    return max(int((_reaches(links[:, :n]) @ pushed > 0).sum(0).max()), 1)


def _linear_rows(program: QuadraticProgram, relaxed: Relaxed) -> tuple[Array, Array, Array]:
    """Their matrix, values and multipliers. An equality counts as two, and the end's join the last step's."""
    steps, n, size = program.transition.shape
    is_last = (np.arange(steps) == steps - 1)[:, None]
    none = jnp.zeros((steps, 1), program.defect.dtype)
    parts = [(jnp.zeros_like(none, shape=(steps, 1, size)), none, none)]
    for block, slack, y in zip(program.blocks, relaxed.rows or (), relaxed.multipliers, strict=True):
        matrix = block.matrix
        if block.terminal:
            # A row with a variable of the end's own is loose.
            is_kept = is_last & (matrix[:, :, n:] == 0).all(2)
            matrix = is_kept[..., None] * (matrix[:, :, :n] @ program.transition[-1:])
            slack, y = is_kept * slack, is_kept * y
        if not block.cone.is_second_order:
            parts += [(matrix, slack, y)] + [(-matrix, -slack, 0 * y)] * (block.cone == ZERO)
    matrix, slack, y = (jnp.concatenate(own, 1) for own in zip(*parts, strict=True))
    return matrix, slack, y


def _movers(program: ModeProgram, heeds_ranges: Array) -> tuple[Array, Bool[Array, " n+r"], Array]:
    """For each state and moment: the simplices that move it, whether it is loose, and one step's move."""
    relaxation, members = program.relaxation, program.choices.members[:, None]
    n, rank, moments = relaxation.state_size, relaxation.moment_size, relaxation.moments
    spans = jnp.ptp(moments, 3).max(0)
    noise = negligible(spans) ** 2 * spans.max(1)
    highest = jnp.where(members, moments[..., None], -jnp.inf).max(3)
    lowest = jnp.where(members, moments[..., None], jnp.inf).min(3)
    has_range = ((highest - lowest).max((0, 2, 3)) > noise) & ~heeds_ranges

    carries, pushes, inputs = jnp.split(jnp.abs(relaxation.transition).max(0), [n, n + rank], 1)
    reaches = _reaches(carries > 0) > 0
    movers = spans > noise[:, None]
    state_movers = reaches @ ((pushes > 0) @ movers)
    # A store that one device fills would run over long before a solve could restore it.
    is_own_store = (jnp.diag(carries) > 0) & (state_movers.sum(1) == 1)
    is_loose = reaches @ (inputs > 0).any(1) | (reaches @ ((pushes > 0) @ has_range) & ~is_own_store)

    sizes = pushes @ spans.max(1)
    sizes = jnp.where(sizes > 0, sizes, carries @ sizes)
    sizes = jnp.where(sizes > 0, sizes, relaxation.excursion / len(moments))
    parts = ((state_movers, movers), (is_loose, has_range), (sizes, spans.max(1)))
    movers, is_loose, sizes = map(jnp.concatenate, parts)
    return movers, is_loose, sizes


def _epigraphs(program: QuadraticProgram, inputs: Array, y: Array, is_loose: Array) -> tuple[Array, Array]:
    """The input of each row, if that is in no loose row and with no other; and the row's worth of cost.

    `inputs` has the rows' coefficients of the inputs. A row that does not hold its input up is worth nothing.
    """
    first = program.state_size + program.moment_size
    holds = (inputs != 0).any(0)
    is_tied = (is_loose | (holds.sum(1) > 1)) @ holds
    is_tied |= (program.transition[..., first:] != 0).any((0, 1))
    is_tied |= (program.running.hessian[..., first:] != 0).any((0, 1))
    holds &= ~is_tied[None]
    prices = jnp.einsum("kij,ki->kj", inputs, y)
    worth = jnp.where(holds[None] & (inputs != 0), prices[:, None] / inputs, 0).sum(2)
    return holds @ np.arange(1, holds.shape[1] + 1, dtype=np.int32) - 1, jnp.maximum(worth, 0)


def rigid_part(program: ModeProgram, relaxed: Relaxed, heeds_ranges: Array) -> Rigid:
    """If it `heeds_ranges`, a control that moves within a mode counts as held there."""
    relaxation, (movers, is_loose, sizes) = program.relaxation, _movers(program, heeds_ranges)
    n, width = relaxation.state_size, len(sizes)
    matrix, slack, y = _linear_rows(relaxation, relaxed)
    matrix, inputs = jnp.split(matrix, [width], 2)
    entries = jnp.abs(matrix).max(0)
    is_loose_row, row_sizes = (entries > 0) @ is_loose, entries @ sizes
    owners, worth = _epigraphs(relaxation, inputs, y, is_loose_row)
    is_hard = (row_sizes > 0) & ~is_loose_row & (inputs == 0).all((0, 2))
    units = jnp.where(is_hard[None], 1 / row_sizes[None], worth)

    is_rigid = is_hard | (owners >= 0)
    entries = (entries > 0) & is_rigid[:, None]
    together = jnp.eye(len(owners), dtype=bool) | ((owners[:, None] == owners[None]) & (owners >= 0)[None])
    last = relaxation.transition[-1, :, :width]
    hessian = relaxation.running.hessian[:, :width, :width]
    hessian = hessian.at[-1].add(last.T @ relaxation.terminal.hessian[0, :n, :n] @ last)
    hessian *= (~is_loose[:, None] & ~is_loose[None])[None]
    reaches = _reaches((relaxation.transition[..., :n] != 0).any(0)) > 0
    is_felt = (entries.any(0) | (hessian != 0).any((0, 1)))[:n] @ reaches
    is_bounded = (entries & is_hard[:, None]).any(0)[:n] @ reaches
    return Rigid(
        transition=relaxation.transition[..., :width],
        matrix=matrix * units[..., None],
        slack=jnp.where(units > 0, slack * units + is_hard[None] * negligible(slack) ** 1.2, jnp.inf),
        movers=together @ (entries @ movers),
        owners=owners,
        slopes=jnp.einsum("kij,ki->kj", matrix, y * is_rigid[None]),
        hessian=hessian,
        steered=is_felt[:, None] & movers[:n],
        sizes=sizes[:n],
        is_confined=is_bounded @ movers[:n],
        cost_scale=program.cost_scale,
    )
