"""Optimises from each start and up to each stop, and keeps the best."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..backend.staging import quickly_compiled
from ..columns.copies import Copied, suits_copies, with_copies
from ..columns.generation import refine
from ..columns.seeding import Seed, seed_of
from ..columns.shortlist import solve_by_shortlist, suits_shortlist
from ..nlp.optimise import optimise
from ..relaxation.stage import Stage
from ..solvers.records import Result, Start
from ..solvers.solver import Solver
from ..solvers.status import Status
from .request import Request, is_wanted
from .solution import Solution
from .starting import Guess, begin, begin_copied, with_columns


class _Prepared(NamedTuple):
    start: Start
    #: Where vertices are refined: the first ones, and the start of the stage with copies if there is one.
    vertices: Array | None
    copied: Start | None


class Solved(NamedTuple):
    result: Result
    #: The vertices that it mixes, if they were refined.
    refined: Array | None
    status_at_start: Array


def _copied_stage(request: Request) -> Copied | None:
    stage = request.stage
    suits = stage.structure.controls.replaceable and request.solver.is_second_order and suits_copies(stage)
    return with_copies(stage) if suits else None


def _prepared(
    request: Request, copied: Copied | None, guess: Guess | None, warm: Solution | None
) -> _Prepared:
    stage, curved = request.stage, bool(request.stage.structure.controls.replaceable)
    own = with_columns(stage, guess, warm) if curved else stage
    valid = is_wanted(request.wanted, request.params)
    start = dataclasses.replace(begin(own, valid, guess, warm), verbose=request.verbose)
    first = None if copied is None else begin_copied(copied, own, start, guess, warm)
    return _Prepared(start, own.vertices if curved else None, first)


@quickly_compiled
def _before_seed(request: Request) -> tuple[Stage, Copied, _Prepared]:
    copied = with_copies(request.stage)
    prepared = _prepared(request, copied, request.guess, request.warm_start)
    assert prepared.vertices is not None
    return dataclasses.replace(request.stage, vertices=prepared.vertices), copied, prepared


@quickly_compiled
def _as_answer(seed: Seed, solver: Solver, status: Array) -> tuple[Solved, Array]:
    return Solved(seed.result._replace(errors=seed.errors), seed.vertices, status), seed.is_optimal(solver)


def seed_alone(request: Request) -> tuple[Seed, Solved, Array]:
    """For a request with a stage with copies: its seed, that as an answer, and whether it is the answer."""
    stage, copied, (start, _, first) = _before_seed(request)
    assert first is not None
    seed = seed_of(stage, copied, request.solver, first)
    return seed, *_as_answer(seed, request.solver, start.status)


def best_of_starts(request: Request, seed: Seed | None = None) -> Solved:
    """`seed` is that of `seed_alone`, if that has been called."""
    stage, warm, copied = request.stage, request.warm_start, _copied_stage(request)
    prepared = functools.partial(_prepared, request, copied)

    def run(start: Start, vertices: Array | None, first: Start | None) -> Solved:
        if vertices is None:
            solve = solve_by_shortlist if suits_shortlist(stage, request.solver) else optimise
            return Solved(solve(stage, request.solver, start), None, start.status)
        own, found = dataclasses.replace(stage, vertices=vertices), seed
        if found is None and copied is not None and first is not None:
            found = seed_of(own, copied, request.solver, first)
        return Solved(*refine(own, request.solver, start, found), start.status)

    first = prepared(request.guess, warm)
    if not request.rivals:
        return run(*first)

    def alone(found: _Prepared) -> _Prepared:
        """Rivals stand in for the fallbacks."""
        copy = found.copied and dataclasses.replace(found.copied, fallbacks=None)
        return found._replace(start=dataclasses.replace(found.start, fallbacks=None), copied=copy)

    def prepared_cold(guess: Guess) -> _Prepared:
        found = alone(prepared(guess, None))
        if warm is None:
            return found
        return found._replace(start=dataclasses.replace(found.start, warm=jnp.array(False)))

    starts = [jax.tree.map(lambda a: a[None], alone(first)), *map(jax.vmap(prepared_cold), request.rivals)]
    found = jax.vmap(run)(*jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *starts))
    winner = jnp.argmin(jnp.where(found.result.status == Status.SOLVED, found.result.errors.value, jnp.inf))
    return jax.tree.map(lambda a: a[winner], found)


def _best_node(results: Result) -> tuple[Int[Array, ""], Array]:
    """Given a result for each node, the one to report; and whether every other is known to be no better."""
    status, errors = results.status, results.errors
    solved, infeasible = status == Status.SOLVED, status == Status.INFEASIBLE
    values = jnp.where(solved, errors.value, jnp.inf)
    # The earliest of those that the solver cannot tell apart.
    least = values.argmin()
    earliest = (values - jnp.where(solved, errors.gap, 0) <= values[least] + errors.gap[least]).argmax()
    unbounded = status == Status.UNBOUNDED
    # With none solved, the problem is infeasible only if every stop is.
    node = jnp.where(solved.any(), earliest, (~infeasible).argmax())
    return jnp.where(unbounded.any(), unbounded.argmax(), node), (solved | infeasible).all()


def best_of_stops(request: Request) -> tuple[Solved, Array]:
    def until(node: Array) -> Solved:
        return best_of_starts(dataclasses.replace(request, stage=request.stage.until(node)))

    found = jax.vmap(until)(jnp.arange(request.stage.steps + 1))
    node, decided = _best_node(found.result)
    best = jax.tree.map(lambda a: a[node], found)
    return best._replace(result=best.result._replace(convex=best.result.convex & decided)), node
