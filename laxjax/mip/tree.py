"""Branch and bound. Each lane dives from an open node until its bound passes the cutoff.

A tree is a value, so a search can leave it, give it another budget or more lanes, and go on.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.arrays import is_concrete, merged, negligible
from ..backend.executables import compiled, in_loop, is_eager
from ..backend.staging import long_loop, quickly_compiled
from ..solvers.records import Result
from .branching import PseudoCosts, children_of
from .incumbent import Candidate, Evaluate, Outcome, Proposal, best_of
from .program import Allowed, ModeProgram
from .propagation import propagated
from .queue import PROBE, RETRY, ROOT, Nodes, best_first, depth_first, pushed, refilled, sweeping
from .rounding import Rounding, rounding_of
from .settings import TREE
from .subproblems import Relax, Relaxed, Subproblems, relaxed_from, subproblems_of


class Oracle(NamedTuple):
    """All that a search asks of the problem."""

    relax: Relax
    evaluate: Evaluate
    #: Sees the tree, or the dives, after each step, and may stop them.
    watch: Callable[[Any], Any]


class Budget(NamedTuple):
    nodes: Array | int
    #: A node is closed once its bound is within this relative gap of the incumbent.
    gap: Array | float
    #: After so many nodes the search also ends if the incumbent is within this gap of the least bound.
    patience: Array | int = 0
    good_enough: Array | float = 0.0
    #: Whether it sweeps the horizon, with an equal share of the nodes for each step, rather than dives.
    sweeps: Array | bool = False


class Tree(NamedTuple):
    outcome: Outcome
    pseudo_costs: PseudoCosts
    #: The nodes that are solved next, and the other open ones.
    lanes: Nodes
    queue: Nodes
    #: The least bound of the nodes that are closed, or were given up.
    closed: Array
    budget: Budget
    #: The nodes that have been solved on this budget, and whether to go on.
    solved: Array
    is_running: Array

    @property
    def bound(self) -> Array:
        """No sequence within the root costs less."""
        return jnp.minimum(self.closed, jnp.minimum(self.queue.least_bound, self.lanes.least_bound))


def init(program: ModeProgram, outcome: Outcome, allowed: Allowed, places: int) -> Tree:
    """With one lane and no budget. Its root has the `allowed` modes, and so many nodes may be open."""
    allowed, bound = allowed & program.choices.available, outcome.dual_bound
    zeros = jnp.zeros(2 * len(allowed) * len(program.branches.groups), bound.dtype)
    tree = Tree(
        outcome,
        PseudoCosts(zeros, zeros),
        lanes=Nodes.empty(1, allowed, bound)._replace(bound=bound[None]),
        queue=Nodes.empty(_affordable(places, allowed, 1), allowed, bound),
        closed=jnp.full_like(bound, jnp.inf),
        budget=Budget(0, 0.0),
        solved=jnp.int32(0),
        is_running=jnp.array(False),
    )
    return with_budget(tree, tree.budget)


def _affordable(places: int, allowed: Allowed, lanes: int) -> int:
    return max(min(places, TREE.memory // allowed.size), 4 * lanes)


def widened(tree: Tree, lanes: int, places: int) -> Tree:
    places = max(_affordable(places, tree.lanes.allowed[0], lanes), len(tree.queue.bound))
    return tree._replace(lanes=tree.lanes.padded(lanes), queue=tree.queue.padded(places))


def with_budget(tree: Tree, budget: Budget) -> Tree:
    real = tree.closed.dtype
    typed = map(jnp.asarray, budget, Budget(jnp.int32, real, jnp.int32, real, bool))  # type: ignore[arg-type]
    return _terminate(tree._replace(budget=Budget(*typed), solved=jnp.int32(0)))


def _terminate(tree: Tree) -> Tree:
    budget, outcome = tree.budget, tree.outcome
    has_nodes = jnp.minimum(tree.lanes.bound.min(), tree.queue.bound.min()) < outcome.cutoff(budget.gap)
    is_content = (tree.solved >= budget.patience) & (tree.bound >= outcome.cutoff(budget.good_enough))
    return tree._replace(is_running=has_nodes & (tree.solved < budget.nodes) & ~is_content)


def _select(program: ModeProgram, tree: Tree) -> tuple[Tree, Subproblems]:
    """Prunes, and fills the lanes."""
    budget, cutoff = tree.budget, tree.outcome.cutoff(tree.budget.gap)
    queue, pruned_in_queue = tree.queue.pruned(cutoff)
    lanes, pruned_in_lanes = tree.lanes.pruned(cutoff)

    # Until there is an incumbent, every other dive resumes near the end of the last.
    is_crowded = (queue.bound < jnp.inf).mean() > TREE.crowded
    goes_deep = is_crowded | (jnp.isposinf(cutoff) & (tree.solved % 2 == 0))
    keys = jnp.where(goes_deep, depth_first(queue), best_first(queue))
    step = jnp.floor(tree.solved / (TREE.sweep_share * budget.nodes + 1) * lanes.allowed.shape[1])
    queue, lanes = refilled(queue, lanes, jnp.where(budget.sweeps, sweeping(queue, step), keys))

    allowed = jax.vmap(functools.partial(propagated, program.limits))(lanes.allowed)
    closed = jnp.minimum(tree.closed, jnp.minimum(pruned_in_queue, pruned_in_lanes))
    tree = tree._replace(queue=queue, lanes=lanes._replace(allowed=allowed), closed=closed)
    return tree, subproblems_of(program, allowed, lanes.bound < jnp.inf, lanes.origin == RETRY)


def _round(
    program: ModeProgram, allowed: Array, usable: Array, wanted: Array, results: Result
) -> tuple[Relaxed, Rounding, Proposal]:
    if not results.status.ndim:
        results = jax.tree.map(lambda a: a[None], results)
    relaxed = jax.vmap(functools.partial(relaxed_from, program))(usable, wanted, results)
    roundings = jax.vmap(functools.partial(rounding_of, program))(allowed, relaxed)
    return relaxed, roundings, merged(roundings.proposals)


def _learned(program: ModeProgram, tree: Tree, bounds: Array) -> PseudoCosts:
    lanes, ceiling = tree.lanes, tree.outcome.cutoff(0.0)
    guessed = lanes.bound + TREE.infeasible_rise * program.cost_scale
    rises = jnp.minimum(bounds, jnp.where(jnp.isposinf(ceiling), guessed, ceiling)) - lanes.bound
    rises = rises / lanes.moved
    known = (lanes.origin >= 0) & jnp.isfinite(rises) & (lanes.moved > negligible(rises))
    return tree.pseudo_costs.updated(lanes.origin, jnp.maximum(rises, 0), known)


def _successors(
    program: ModeProgram, tree: Tree, node: Nodes, relaxed: Relaxed, rounding: Rounding, nearest: Array
) -> tuple[Nodes, Array]:
    """What a solved node's lane takes next and two nodes for the queue; and the least bound that it closes.

    `nearest` holds the controls of the set that are nearest to the node's means.
    """
    cutoff, sweeps = tree.outcome.cutoff(tree.budget.gap), tree.budget.sweeps
    bound = jnp.where(node.is_probe, jnp.inf, jnp.maximum(node.bound, relaxed.bound))

    # Reduced-cost fixing: a mode goes if its cheapest vertex takes the bound past the cutoff.
    rises = jnp.where(program.choices.members, relaxed.reduced_costs[..., None], jnp.inf).min(2)
    in_mode = jnp.maximum(relaxed.bound + rises, bound)
    fixed = node.allowed & (relaxed.bound + rises >= cutoff)
    # A single sequence would be closed before its limits were checked, so that case is left to branching.
    fixed &= ((node.allowed & ~fixed).sum(2) > 1).any()
    allowed = node.allowed & ~fixed

    outside = jnp.abs(nearest - rounding.means) > negligible(nearest) * program.widths[None]
    children = children_of(program.branches, tree.pseudo_costs, allowed, rounding.shares, outside, sweeps)
    branches = (bound < cutoff) & children.exist
    closed = jnp.where(branches, jnp.where(fixed, in_mode, jnp.inf).min(), bound)

    # The lane takes a probe, or else the heavier child unless it sweeps. What it does not take is queued.
    probes = branches & program.is_continuous & ((node.origin == ROOT) | ~children.are_needed)
    # A leaf's own plan would have closed it, had that cost what the leaf does.
    retries = ~children.exist & (bound < cutoff) & program.has_thresholds
    probes |= retries
    dives = branches & ~sweeps & ~probes
    exists = jnp.stack([probes | dives, branches & ~dives, branches])
    is_probe, child = probes & (np.arange(3) == 0), np.array([0, 0, 1])
    probe = rounding.sequence[..., None] == np.arange(allowed.shape[2])[None, None]
    nodes = Nodes(
        allowed=jnp.where(is_probe[:, None, None, None], probe[None], children.allowed[child]),
        bound=jnp.where(exists, bound, jnp.inf),
        origin=jnp.where(is_probe, jnp.where(retries, RETRY, PROBE), children.origins[child]),
        moved=children.moved[child],
        age=(2 * tree.outcome.nodes - child).astype(bound.dtype),
        frontier=jnp.full(3, jnp.maximum(node.frontier, children.step)),
    )
    return nodes, closed


def _branch(
    program: ModeProgram, tree: Tree, relaxed: Relaxed, roundings: Rounding, candidates: Candidate
) -> Tree:
    count = (tree.lanes.bound < jnp.inf).sum(dtype=jnp.int32)
    # In a tie the incumbent stays.
    outcome = tree.outcome._replace(incumbent=best_of(candidates)).with_candidate(tree.outcome.incumbent)
    tree = tree._replace(outcome=outcome._replace(nodes=outcome.nodes + count), solved=tree.solved + count)
    tree = tree._replace(pseudo_costs=_learned(program, tree, relaxed.bound))

    successors = jax.vmap(functools.partial(_successors, program, tree))
    nodes, closed = successors(tree.lanes, relaxed, roundings, candidates.controls[1::2])
    queue, lost = pushed(tree.queue, merged(jax.tree.map(lambda a: a[:, 1:], nodes)))
    lanes = jax.tree.map(lambda a: a[:, 0], nodes)
    closed = jnp.minimum(tree.closed, jnp.minimum(closed.min(), lost))
    return _terminate(tree._replace(lanes=lanes, queue=queue, closed=closed))


def _branch_and_select(program: ModeProgram, tree: Tree, *found: Any) -> tuple[Tree, Subproblems]:
    return _select(program, _branch(program, tree, *found))


_first_selection = quickly_compiled(_select)
# A tree with one lane is short, and one with many may run for long.
_FOR_ONE_LANE = quickly_compiled(_round), quickly_compiled(_branch_and_select)
_FOR_MANY_LANES = compiled(_round), compiled(_branch_and_select)


def solve(program: ModeProgram, oracle: Oracle, tree: Tree) -> Tree:
    """Goes on until the tree is closed, or its budget ends."""
    steps = _FOR_ONE_LANE if len(tree.lanes.bound) == 1 else _FOR_MANY_LANES
    round, branch_and_select = (in_loop(own, program) for own in steps)

    def examined(tree: Tree, nodes: Subproblems) -> tuple[Relaxed, Rounding, Candidate]:
        results = oracle.relax(nodes)
        relaxed, roundings, proposals = round(tree.lanes.allowed, nodes.usable, nodes.wanted, results)
        return relaxed, roundings, oracle.evaluate(proposals)

    def step(tree: Tree) -> Tree:
        tree, nodes = _select(program, tree)
        return _branch(program, tree, *examined(tree, nodes))

    if not (is_eager() and is_concrete(program, tree)):
        return long_loop(lambda tree: tree.is_running, step, tree)
    # Each call from Python takes as long as a small solve, so here a step ends by selecting for the next.
    tree, nodes = _first_selection(program, tree)
    while tree.is_running:
        tree, nodes = branch_and_select(tree, *examined(tree, nodes))
        tree = oracle.watch(tree)
    return tree
