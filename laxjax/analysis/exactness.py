"""Lifts as few kinks as it takes to make a model exact, and leaves it as it is if that cannot be done."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.arrays import is_concrete
from ..sets import Set
from .corners.finding import is_curved_between_kinks
from .corners.pruning import without_idle_kinks
from .kinks.lifting import lift
from .kinks.selection import Reach
from .masks import varying
from .model import Model, TracedConstraint, functions_of
from .prover import analyse
from .roles import Role
from .structure import Structure, find_structure

# A simplex that kinks have made larger than this is taken apart, at the price of a weaker relaxation.
_MOST_VERTICES = 256


class Analysed(NamedTuple):
    model: Model
    structure: Structure
    #: The set that the solver chooses from.
    choices: Set


def _as_relaxed(model: Model) -> Model:
    """As the prover is to see it, with the lifted kinks as data."""
    for site in () if model.kinks is None else model.kinks.sites:
        model = model.given(site, None)
    return model


def _marked(model: Model) -> Model:
    """With each constraint told which of its outputs read a lifted kink."""
    assert model.kinks is not None
    outputs = {}
    for site in model.kinks.sites:
        for member, fn in zip(site.members, site.functions, strict=True):
            *others, holes = (math.prod(own.shape) for own in fn.arguments)
            depends = analyse(fn, np.pad(np.ones(holes, bool), (sum(others), 0))).depends
            outputs[member] = tuple(np.flatnonzero(depends.any(1)).tolist())
    members = {id(fn): member for member, fn in enumerate(functions_of(model))}

    def marked(node: Any) -> Any:
        if not isinstance(node, TracedConstraint):
            return node
        return dataclasses.replace(node, lifted=outputs.get(members[id(node.fn)], ()))

    return jax.tree.map(marked, model, is_leaf=lambda node: isinstance(node, TracedConstraint))


def _is_exact(structure: Structure) -> bool:
    is_refined = structure.kinked or structure.kinked_constraints
    is_large = structure.controls.largest > _MOST_VERTICES and Role.NET not in structure.controls.roles
    return structure.smooth and not (is_refined or is_large)


def _may_bend_down(model: Model, structure: Structure) -> bool:
    """Whether a cost of change has an epigraph that its known numbers are not proved to justify."""
    if model.changes is None or structure.changes is None or not any(structure.changes.lifted):
        return False
    m = model.controls.dim
    costed = np.tile(np.isin(np.arange(m), structure.changes.costed), 2)
    return is_concrete(model.changes.cost) and not analyse(model.changes.cost, np.pad(costed, (1, 0))).convex


def has_curved_motion(model: Model, n: int) -> bool:
    """Whether the dynamics are nonlinear in the state, apart from their kinks."""
    in_state = varying(n, model.stated.controls.dim, x=True)
    motion = analyse(model.dynamics, in_state)
    return motion.degree > 1 and (motion.smooth or is_curved_between_kinks(model.dynamics, in_state))


def _lifted_models(model: Model, n: int) -> Iterator[Analysed]:
    """Those that are exact, from the tightest on."""
    if has_curved_motion(model, n):
        return
    for reach in Reach:
        if (lifted := lift(model, reach)) is None:
            continue
        lifted = _marked(lifted)
        assert lifted.kinks is not None
        try:
            structure, choices = find_structure(_as_relaxed(lifted), n)
        except ValueError:
            continue
        controls = structure.controls
        is_convex = (
            structure.affine
            and (structure.convex or structure.quadratic)
            and Role.CURVED not in controls.roles
        )
        # Refinement finds the whole hull of a curved control, which a choice in it would only widen.
        is_weaker = reach is Reach.DISCRETE and lifted.kinks.needs_spans and not structure.linear
        if is_convex and _is_exact(structure) and not is_weaker:
            yield Analysed(lifted, structure, choices)


def analysed(model: Model, n: int) -> Iterator[Analysed]:
    """Ways to relax the model, of which the first that has the bounds that it needs is to be taken."""
    model = without_idle_kinks(model, n)
    try:
        plain = Analysed(model, *find_structure(model, n))
    except ValueError:
        # Kinks may have made a simplex too large, or lie in an unbounded control.
        if model.final_time is None:
            yield from _lifted_models(model, n)
        raise
    needs_lifting = not _is_exact(plain.structure) or _may_bend_down(model, plain.structure)
    if needs_lifting and model.final_time is None:
        yield from _lifted_models(model, n)
    yield plain
