"""The loop of branch and bound. Each lane dives from an open node until its bound passes the cutoff."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...backend.arrays import either
from ...backend.executables import compiled
from ...backend.staging import light, repeat
from ...relaxation.qp import QuadraticProgram
from ...solvers.records import Result
from ...solving.eager import posed
from ..judging import Findings, Judge, Trial, best_of
from ..mixture import negligible
from ..restriction import Restriction, is_continuous
from .choices import Choices, Rounding, choices_of, members_of, rounding_of
from .dwell_rows import with_dwell_rows
from .pool import PROBE, ROOT, Nodes, best_first, depth_first, pushed, refilled, sweeping
from .propagation import propagated
from .splitting import Gains, Splits, divide
from .subproblems import Relaxed, Root, relaxed_from, solve_nodes

# The open nodes take at most this many bytes. Past this share of their places the search goes depth first.
_MEMORY, _CROWDED = 1 << 23, 0.8
# Before there is a plan, an infeasible child counts as raising the bound by this share of the cost's size.
_INFEASIBLE_RISE = 0.05
# A sweep reaches the last step with this share of its nodes, and keeps the rest to go back with.
_SWEEP_SHARE = 0.9


class Space(NamedTuple):
    """All that stays the same from node to node."""

    judge: Judge
    root: Root
    choices: Choices


class Budget(NamedTuple):
    nodes: Array | int
    #: A node is closed once its bound is within this relative gap of the best plan.
    gap: Array | float
    #: After so many nodes the search also ends if the best plan is within this gap of the least bound.
    patience: Array | int = 0
    good_enough: Array | float = 0.0
    #: Whether it sweeps the horizon, with an equal share of the nodes for each step, rather than dives.
    sweeps: Array | bool = False


class Tree(NamedTuple):
    budget: Budget
    best: Trial
    lanes: Nodes
    pool: Nodes
    #: The least bound of the nodes that are closed, or were given up.
    closed: Array
    gains: Gains
    solved: Array
    #: What to solve next: each lane's vertices, and whether it has a node.
    usable: Bool[Array, "lanes K G M"]
    wanted: Bool[Array, " lanes"]
    going: Array

    @property
    def bound(self) -> Array:
        """No sequence within the root costs less."""
        diving = jnp.where(self.lanes.origin == PROBE, jnp.inf, self.lanes.bound)
        return jnp.minimum(self.closed, jnp.minimum(self.pool.bound.min(), diving.min()))


@light
def _tabulated(
    judge: Judge, restriction: Restriction, program: QuadraticProgram
) -> tuple[QuadraticProgram, Choices]:
    modes, times = judge.mixture.modes, judge.mixture.model.times
    members = members_of(restriction.stage, modes)
    if judge.limits.dwell and restriction.stage.structure.quadratic:
        program = with_dwell_rows(
            program, members, judge.limits.clocks(modes, times), times, restriction.holds[1:]
        )
    return program, choices_of(restriction.stage, members, program)


def space_of(judge: Judge, restriction: Restriction) -> Space:
    program, start = posed(restriction.stage, np.array(True), None, None)
    program, choices = _tabulated(judge, restriction, program)
    return Space(judge, Root(restriction.stage, program, start.point, restriction.solver), choices)


def _made_ready(space: Space, tree: Tree) -> Tree:
    """Closes the nodes that the best plan has overtaken, fills the lanes, and decides whether to go on."""
    judge, budget = space.judge, tree.budget
    cutoff, closed = judge.cutoff(tree.best, budget.gap), tree.closed

    def pruned(nodes: Nodes) -> tuple[Nodes, Array]:
        beaten = nodes.bound >= cutoff
        least = jnp.where(beaten & (nodes.origin != PROBE), nodes.bound, jnp.inf).min()
        return nodes._replace(bound=jnp.where(beaten, jnp.inf, nodes.bound)), least

    (pool, in_pool), (lanes, in_lanes) = pruned(tree.pool), pruned(tree.lanes)
    # Until there is a plan, every other dive resumes near the end of the last.
    newest = ((pool.bound < jnp.inf).mean() > _CROWDED) | (jnp.isposinf(cutoff) & (tree.solved % 2 == 0))
    keys = jnp.where(newest, depth_first(pool), best_first(pool))
    step = jnp.floor(tree.solved / (_SWEEP_SHARE * budget.nodes + 1) * space.root.stage.steps)
    pool, lanes = refilled(pool, lanes, jnp.where(budget.sweeps, sweeping(pool, step), keys))
    narrowed = functools.partial(propagated, judge.limits, judge.mixture.modes, judge.mixture.model.times)
    lanes = lanes._replace(allowed=jax.vmap(narrowed)(lanes.allowed))
    tree = tree._replace(pool=pool, lanes=lanes, closed=jnp.minimum(closed, jnp.minimum(in_pool, in_lanes)))
    content = (tree.solved >= budget.patience) & (tree.bound >= judge.cutoff(tree.best, budget.good_enough))
    return tree._replace(
        usable=jax.vmap(space.choices.vertices_in)(lanes.allowed),
        wanted=(lanes.bound < jnp.inf) & lanes.allowed.any(3).all((1, 2)),
        going=(lanes.bound < jnp.inf).any() & (tree.solved < budget.nodes) & ~content,
    )


def planted(space: Space, found: Findings, allowed: Array, budget: Budget, lanes: int, places: int) -> Tree:
    """A tree whose root has the `allowed` modes, with room for at most so many open nodes."""
    allowed, like = allowed & space.choices.available, found.bound
    first = Nodes.empty(lanes, allowed, like)
    first = first._replace(bound=jnp.where(np.arange(lanes) == 0, found.bound, jnp.inf))
    pool = Nodes.empty(max(min(places, _MEMORY // allowed.size), 4 * lanes), allowed, like)
    zeros = jnp.zeros(2 * len(allowed) * len(Splits.of(space.judge.mixture.modes).groups), like.dtype)
    budget = Budget(
        *(
            jnp.asarray(a, dtype)
            for a, dtype in zip(budget, [jnp.int32, like.dtype] * 2 + [bool], strict=True)
        )
    )
    nothing, no = jnp.full_like(like, jnp.inf), jnp.array(False)
    return _made_ready(
        space, Tree(budget, found.best, first, pool, nothing, Gains(zeros, zeros), jnp.int32(0), no, no, no)
    )


def _examined(space: Space, allowed: Array, relaxed: Relaxed) -> tuple[Rounding, Trial, Bool[Array, "K m"]]:
    """A node's rounding, its two plans, and which components of its mean controls are outside the set."""
    judge, mixture = space.judge, space.judge.mixture
    before = jnp.where(judge.limits.resumed, judge.limits.start(mixture.modes, mixture.model.times[0])[0], -1)
    rounding = rounding_of(space.choices, allowed, relaxed.weights, before)
    means = rounding.means + relaxed.inputs[None]
    sequences = jnp.stack([rounding.sequence, jax.vmap(mixture.modes.of)(means[1])])
    controls = jax.vmap(jax.vmap(mixture.modes.project))(means, sequences)
    start = mixture.start_with(relaxed.start)
    trials = jax.vmap(lambda own: judge.trial(own, start=start))(controls)
    lower, upper = mixture.model.control_bounds()
    return rounding, trials, jnp.abs(controls[1] - means[1]) > negligible(means) * (upper - lower)[None]


def _descendants(
    space: Space, tree: Tree, node: Nodes, relaxed: Relaxed, rounding: Rounding, outside: Array
) -> tuple[Nodes, Array]:
    """What a solved node's lane takes next and two nodes for the pool; and the least bound that it closes."""
    judge = space.judge
    cutoff = judge.cutoff(tree.best, tree.budget.gap)
    bound = jnp.where(node.origin == PROBE, jnp.inf, jnp.maximum(node.bound, relaxed.bound))
    # Fixing by reduced cost: a mode goes if its cheapest vertex takes the bound past the cutoff.
    in_mode = relaxed.bound + jnp.where(space.choices.members, relaxed.excess[..., None], jnp.inf).min(2)
    dear = node.allowed & (in_mode >= cutoff)
    # A single sequence would be closed before its limits were checked, so that case is left to division.
    dear &= ((node.allowed & ~dear).sum(2) > 1).any()
    allowed = node.allowed & ~dear
    division = divide(
        Splits.of(judge.mixture.modes), tree.gains, allowed, rounding.shares, outside, tree.budget.sweeps
    )
    divides = (bound < cutoff) & division.exists
    closed = jnp.where(divides, jnp.where(dear, jnp.maximum(in_mode, bound), jnp.inf).min(), bound)

    probes = divides & is_continuous(space.root.stage) & ((node.origin == ROOT) | ~division.needed)
    probe = rounding.sequence[..., None] == np.arange(allowed.shape[2])[None, None]
    child, sweeps = np.array([0, 0, 1]), tree.budget.sweeps
    diving = probes & (np.arange(3) == 0)
    nodes = Nodes(
        allowed=jnp.where(diving[:, None, None, None], probe[None], division.allowed[child]),
        bound=jnp.where(
            jnp.stack([probes | (divides & ~sweeps), probes | (divides & sweeps), divides]), bound, jnp.inf
        ),
        origin=jnp.where(diving, PROBE, division.origins[child]),
        moved=division.moved[child],
        age=(2 * tree.solved - child).astype(bound.dtype),
        frontier=jnp.full(3, jnp.maximum(node.frontier, division.step)),
    )
    return nodes, closed


def _learned(judge: Judge, tree: Tree, bounds: Array) -> Gains:
    lanes, ceiling = tree.lanes, judge.cutoff(tree.best, 0.0)
    ceiling = jnp.where(jnp.isposinf(ceiling), lanes.bound + _INFEASIBLE_RISE * judge.scale, ceiling)
    rises = (jnp.minimum(bounds, ceiling) - lanes.bound) / lanes.moved
    known = (lanes.origin >= 0) & jnp.isfinite(rises) & (lanes.moved > negligible(rises))
    return tree.gains.updated(lanes.origin, jnp.maximum(rises, 0), known)


def _grown(space: Space, tree: Tree, results: Result) -> Tree:
    if not results.status.ndim:
        results = jax.tree.map(lambda a: a[None], results)
    relaxed = jax.vmap(functools.partial(relaxed_from, space.root))(tree.usable, results)
    roundings, trials, outside = jax.vmap(functools.partial(_examined, space))(tree.lanes.allowed, relaxed)
    found = best_of(jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), trials))
    tree = tree._replace(best=either(found.beats(tree.best), found, tree.best))
    tree = tree._replace(gains=_learned(space.judge, tree, relaxed.bound))

    descend = jax.vmap(functools.partial(_descendants, space, tree))
    nodes, closed = descend(tree.lanes, relaxed, roundings, outside)
    pool, lost = pushed(tree.pool, jax.tree.map(lambda a: a[:, 1:].reshape(2 * len(a), *a.shape[2:]), nodes))
    tree = tree._replace(
        lanes=jax.tree.map(lambda a: a[:, 0], nodes),
        pool=pool,
        closed=jnp.minimum(tree.closed, jnp.minimum(closed.min(), lost)),
        solved=tree.solved + (tree.lanes.bound < jnp.inf).sum(dtype=jnp.int32),
    )
    return _made_ready(space, tree)


# A tree with one lane is short, and one with many may run for long.
_grown_briefly, _grown_at_length = light(_grown), compiled(_grown)


def explored(space: Space, tree: Tree, watch: Callable[[Tree], None] | None = None) -> Tree:
    """Grows the tree until it is closed, or its budget ends. `watch` sees it after each round."""

    def grow(tree: Tree) -> Tree:
        grown = _grown_briefly if len(tree.wanted) == 1 else _grown_at_length
        tree = grown(space, tree, solve_nodes(space.root, tree.usable, tree.wanted))
        if watch is not None:
            watch(tree)
        return tree

    return repeat(lambda tree: tree.going, grow, tree)
