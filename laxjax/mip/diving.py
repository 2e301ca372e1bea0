"""Dives that fix many modes at each solve, for problems on which a tree would never reach a leaf.

A dive rounds its node, fixes every mode that the rounding changed, and solves again. The others stay free to
make up for that, so a few solves end in a plan, however long the horizon. Later dives round otherwise, and
keep part of the incumbent. They prove nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..backend.arrays import Numbers, negligible
from ..backend.executables import compiled
from ..backend.staging import quickly_compiled, repeat
from ..solvers.records import Result
from .heuristics.by_simplex import passes_over, rounded_by_simplex
from .heuristics.shares import needed_shares
from .incumbent import Candidate, Outcome, Proposal
from .limits import Limits
from .program import Allowed, ModeProgram
from .propagation import propagated
from .rounding import rounding_of
from .settings import DIVES, OPTIMAL, SCHEDULE
from .subproblems import Subproblems, relaxed_from, subproblems_of
from .tree import Oracle

_STYLES = 61


class _Style(NamedTuple):
    """How one dive differs from the others."""

    #: Where the modes are free. Elsewhere they are the incumbent's, if that is feasible.
    steps: Bool[Numbers, " K"]
    simplices: Bool[Numbers, " G"]
    #: A device is rounded to idle only if its other modes weigh less than this.
    thresholds: Float[Numbers, " G"]
    cells: Numbers
    is_bold: Numbers
    heeds_ranges: Numbers


def _styles(steps: int, groups: int, dtype: np.dtype) -> _Style:
    """In turn: the whole problem, two windows of time, and half of the simplices."""
    random, number = np.random.default_rng(0), np.arange(_STYLES)[:, None]
    centres = random.uniform(0, steps, (_STYLES, 1))
    in_window = np.abs(np.arange(steps)[None] - centres) <= max(DIVES.window * steps / 2, 2)
    in_half = random.permuted(np.tile(np.arange(groups), (_STYLES, 1)), axis=1) < (groups + 1) // 2
    thresholds = np.where(number == 0, DIVES.threshold, random.uniform(*DIVES.thresholds, (_STYLES, groups)))
    return _Style(
        steps=in_window | (number % 2 == 0),
        simplices=in_half | (number % 4 != 2),
        thresholds=thresholds.astype(dtype),
        cells=np.append(DIVES.cells, random.uniform(*DIVES.cell_counts, _STYLES - 1)).astype(dtype),
        is_bold=number[:, 0] % 3 != 1,
        heeds_ranges=number[:, 0] % 3 == 2,
    )


class _Children(NamedTuple):
    """A node's children, in the order in which they are tried. A dive takes the first that is feasible."""

    allowed: Bool[Array, "3 K G C"]
    exist: Bool[Array, " 3"]


class Dives(NamedTuple):
    outcome: Outcome
    #: The node that is solved next, and the siblings that take its place if it is infeasible.
    allowed: Allowed
    siblings: _Children
    #: The dives that have ended, the nodes that this one has solved, and those that all have.
    ended: Array
    depth: Array
    solved: Array
    #: Whether the incumbent's continuous controls are the best for its modes, as its derivative needs.
    is_settled: Array
    #: Whether the next node is the last, which makes them so.
    settles: Array
    is_running: Array

    @property
    def bound(self) -> Array:
        return self.outcome.dual_bound


def _fixed(allowed: Allowed, sequence: Int[Array, "K G"], where: Bool[Array, "K G"]) -> Allowed:
    return allowed & ((sequence[..., None] == np.arange(allowed.shape[2])[None, None]) | ~where[..., None])


def _fixed_as_stated(limits: Limits, allowed: Allowed, sequence: Array, where: Array) -> Allowed:
    """The cells of a stated mode stay free, such as the segments of a cost curve."""
    return allowed & ((limits.as_stated(sequence)[..., None] == limits.stated[None]) | ~where[..., None])


def _by_stated_mode(limits: Limits, values: Float[Array, "K G C"]) -> Float[Array, "K G C"]:
    """For each cell, the sum over its stated mode."""
    return (values[:, :, None] * (limits.stated[:, :, None] == limits.stated[:, None])[None]).sum(3)


def _at(values: Array, sequence: Int[Array, "K G"]) -> Array:
    return jnp.take_along_axis(values, sequence[..., None], 2)[..., 0]


def _idle(program: ModeProgram) -> Bool[Array, "K G C"]:
    """The modes with the smallest controls. Leaving a device in one is what most often breaks a row."""
    vertices, members = jnp.abs(program.choices.vertices), program.choices.members
    largest = vertices.max(2, keepdims=True)
    sizes = (vertices / jnp.where(largest > 0, largest, 1)).sum(3)
    sizes = jnp.where(members.any(2), jnp.where(members, sizes[..., None], 0).max(2), jnp.inf)
    return sizes <= sizes.min(2, keepdims=True) + negligible(sizes)


def _children(
    limits: Limits, allowed: Allowed, shares: Array, idle: Allowed, sequence: Array, is_confined: Array
) -> _Children:
    """A bold one, a cautious one, and its opposite. `sequence` rounds the `shares`."""
    whole, stated_shares = 1 - negligible(shares), _by_stated_mode(limits, shares)

    def fixed(sequence: Array, where: Array) -> Allowed:
        is_in_stated = _at(stated_shares, sequence) >= whole
        return _fixed_as_stated(limits, _fixed(allowed, sequence, where & is_in_stated), sequence, where)

    # A simplex whose states are confined was rounded as a whole, and is fixed so.
    changed = _at(shares, sequence) < whole
    is_steered = jnp.broadcast_to(is_confined & changed.any(0), changed.shape)
    bold = _fixed_as_stated(limits, fixed(sequence, changed | ~changed.any()), sequence, is_steered)

    # On each step, the one device that is most nearly on.
    is_fractional = shares.max(2) < whole
    busiest = jnp.where(shares > negligible(shares), shares - idle, -2).argmax(2).astype(jnp.int32)
    busiest = jnp.where(is_fractional, busiest, sequence)
    weight = jnp.where(is_fractional, _at(shares, busiest), negligible(shares) * changed)
    weight = jnp.where(np.arange(weight.shape[1])[None] == weight.argmax(1)[:, None], weight, 0)
    cautious = fixed(busiest, weight > DIVES.sure * weight.max())
    is_heaviest = (np.arange(weight.size) == weight.argmax()).reshape(weight.shape)
    opposite = allowed & ~(fixed(busiest, is_heaviest) & is_heaviest[..., None])

    children = jnp.stack([bold, cautious, opposite])
    exist = (children != allowed[None]).any((1, 2, 3)) & (changed.any() | (np.arange(3) == 0))
    return _Children(children, exist & ((cautious != bold).any() | (np.arange(3) != 1)))


@compiled
def _rounded(
    program: ModeProgram, styles: _Style, dives: Dives, node: Subproblems, result: Result
) -> tuple[Array, Proposal, _Children]:
    """The node's bound, its proposals, and its children."""
    style = jax.tree.map(lambda a: a[dives.ended % _STYLES], styles)
    allowed, limits = dives.allowed, program.limits
    relaxed = relaxed_from(program, node.usable[0], node.wanted[0], result)
    rounding = rounding_of(program, allowed, relaxed)
    shares, applies_mean = needed_shares(program, allowed, relaxed, rounding.shares)

    idle = _by_stated_mode(limits, _idle(program)) > 0
    thresholds = style.thresholds[None, :, None] * DIVES.threshold_decay ** dives.depth.astype(shares.dtype)
    appeal = (_by_stated_mode(limits, shares) + shares / 10) * jnp.where(idle, thresholds, 1 - thresholds)
    sequence, is_confined = rounded_by_simplex(
        program, allowed, relaxed, applies_mean, appeal, style.cells, style.heeds_ranges
    )

    children = _children(limits, allowed, shares, idle, sequence, is_confined)
    skips_bold = ~style.is_bold & ~is_confined.any() & children.exist[1] & (np.arange(3) == 0)
    proposals = rounding.proposals._replace(sequence=jnp.stack([sequence, rounding.proposals.sequence[1]]))
    return relaxed.bound, proposals, children._replace(exist=children.exist & ~skips_bold)


def _next_node(
    program: ModeProgram, styles: _Style, dives: Dives, budget: Numbers
) -> tuple[Dives, Subproblems]:
    """The first of the siblings, or the root of another dive. `budget` has the usual and the most nodes."""
    outcome, (children, exist) = dives.outcome, dives.siblings
    has_ended, has_plan = ~exist.any(), outcome.incumbent.is_admissible
    ended = dives.ended + has_ended
    style = jax.tree.map(lambda a: a[ended % _STYLES], styles)
    is_kept = has_plan & ~(style.steps[:, None] & style.simplices[None])
    root = _fixed_as_stated(program.limits, program.choices.available, outcome.incumbent.sequence, is_kept)
    allowed = jnp.where(has_ended, root, children[exist.argmax()])
    siblings = _Children(children, exist & (np.arange(3) > exist.argmax()))

    is_spent = dives.solved >= jnp.where(has_plan & (ended > 0), budget[0], budget[1])
    goes_on = ~is_spent & ~outcome.is_within(jnp.where(ended > 0, SCHEDULE.far, OPTIMAL))
    settles = ~goes_on & has_plan & ~dives.is_settled & program.is_continuous
    held = _fixed(program.choices.available, outcome.incumbent.sequence, jnp.ones_like(is_kept))
    allowed = propagated(program.limits, jnp.where(settles, held, allowed))
    depth = jnp.where(has_ended, 0, dives.depth + 1)
    dives = Dives(
        outcome, allowed, siblings, ended, depth, dives.solved, dives.is_settled, settles, goes_on | settles
    )
    return dives, subproblems_of(program, allowed[None], jnp.array([True]), jnp.array([False]))


@quickly_compiled
def _advanced(
    program: ModeProgram,
    styles: _Style,
    budget: Numbers,
    dives: Dives,
    bound: Array,
    children: _Children,
    candidates: Candidate,
) -> tuple[Dives, Subproblems]:
    outcome = dives.outcome.with_candidates(candidates)
    outcome = outcome._replace(nodes=outcome.nodes + 1)
    exist = children.exist & (bound < outcome.cutoff(OPTIMAL))
    if not program.is_continuous:
        # A bold child with no choice left is the first candidate, so it needs no solve.
        is_leaf = (children.allowed[0].sum(2) == 1).all()
        is_feasible = jax.vmap(lambda own: own.is_feasible)(candidates)[0]
        exist &= ~is_leaf | ((np.arange(3) > 0) & ~is_feasible)
    children = children._replace(exist=exist)
    siblings = jax.tree.map(lambda *both: jnp.where(jnp.isfinite(bound), *both), children, dives.siblings)
    is_new = outcome.incumbent.beats(dives.outcome.incumbent)
    is_settled = jnp.where(is_new, bound >= outcome.cutoff(SCHEDULE.first_gap), dives.is_settled)
    is_settled |= dives.settles
    dives = dives._replace(outcome=outcome, siblings=siblings, solved=dives.solved + 1, is_settled=is_settled)
    return _next_node(program, styles, dives, budget)


@quickly_compiled
def _init(
    program: ModeProgram, styles: _Style, budget: Numbers, outcome: Outcome
) -> tuple[Dives, Subproblems]:
    available = program.choices.available
    nothing = _Children(jnp.stack([available] * 3), jnp.zeros(3, bool))
    zero, no = jnp.int32(0), jnp.array(False)
    dives = Dives(
        outcome,
        available,
        nothing,
        ended=zero - 1,
        depth=zero,
        solved=zero,
        is_settled=no,
        settles=no,
        is_running=no,
    )
    return _next_node(program, styles, dives, budget)


def search(program: ModeProgram, oracle: Oracle, outcome: Outcome, effort: int) -> Outcome:
    """The dearer its nodes are, the fewer it solves. The first dive is not cut short by that."""
    steps, groups = outcome.incumbent.sequence.shape
    work = program.node_work + DIVES.rounding_work * steps * groups * passes_over(program)
    nodes = effort * min(DIVES.nodes, DIVES.work / work)
    budget = np.array([nodes, max(nodes, DIVES.last_resort)], np.int32)
    styles = jax.device_put(_styles(steps, groups, outcome.dual_bound.dtype))

    def step(state: tuple[Dives, Subproblems]) -> tuple[Dives, Subproblems]:
        dives, node = state
        bound, proposals, children = _rounded(program, styles, dives, node, oracle.relax(node))
        dives, node = _advanced(program, styles, budget, dives, bound, children, oracle.evaluate(proposals))
        return oracle.watch(dives), node

    return repeat(lambda state: state[0].is_running, step, _init(program, styles, budget, outcome))[0].outcome
