"""How each constraint on the control enters the relaxation: as tightly as its structure allows."""

import dataclasses
import enum
from collections import defaultdict

import numpy as np

from ..sets import Box, Product, Set, factors
from ..sets.modes import discrete_components, mode_count
from .graphs.tracing import Traced, derived
from .masks import any_along, varying
from .model import Model, TracedConstraint
from .prover import Facts, analyse
from .roles import ControlStructure, Role

# A hull has rows, and a copy of each state that it reads, for every mode. It is used up to this many modes
# times outputs and states; or, where the mean would not be convex, up to the second.
_SMALL_HULL = 32
_LARGEST_HULL = 128


class Form(enum.Enum):
    MEAN = "its mean under the weights lies in the set"
    HULL = "it holds within each mode, on that mode's share of the state"
    MASK = "it depends on the discrete modes alone, and those that break it are unavailable"
    PRICED = "it is soft and depends on the discrete modes alone, so its cost is known at each vertex"


@dataclasses.dataclass(frozen=True)
class Part:
    """Some outputs of a constraint."""

    constraint: int
    outputs: tuple[int, ...]
    form: Form
    #: The one simplex that it depends on, if there is one.
    group: int | None
    #: The outputs that the vertices move, and the states that any output reads.
    moved: tuple[int, ...]
    states: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Hull:
    """The disjunction of one simplex's modes."""

    group: int
    parts: tuple[Part, ...]
    states: tuple[int, ...]
    #: The affine constraints on those states alone, which every mode must meet: an index and outputs for
    #: each.
    bounds: tuple[tuple[int, tuple[int, ...]], ...]


@dataclasses.dataclass(frozen=True)
class MixedStructure:
    parts: tuple[Part, ...]
    hulls: tuple[Hull, ...]

    def having(self, *forms: Form) -> list[Part]:
        return [part for part in self.parts if part.form in forms]

    def in_one_mode(self) -> "MixedStructure":
        """Where the modes are held a mean is exact, and a hull would have rows with no inside."""
        parts = (
            dataclasses.replace(own, form=Form.MEAN) if own.form is Form.HULL else own for own in self.parts
        )
        return MixedStructure(tuple(parts), ())


def simplex_set(controls: Set, structure: ControlStructure, group: int) -> Set:
    parts = factors(controls)
    return Product(*(parts[j] for j in structure.groups[group]))


def _selected(item: TracedConstraint, outputs: tuple[int, ...]) -> Traced:
    if len(outputs) == item.set.dim:
        return item.fn
    return derived(item.fn, lambda fn, *args: fn(*args)[np.array(outputs)])


class _Classifier:
    def __init__(self, model: Model, cells: Set, n: int, controls: ControlStructure):
        self.cells, self.controls = cells, controls
        self.n, self.m = n, model.controls.dim
        self.timed = model.final_time is not None
        self.owned = controls.owned()[:, : self.m]
        self.discrete = discrete_components(model.controls)
        self.variables = varying(n, self.m, t=self.timed, x=True, u=controls.inputs)

    def facts(self, fn: Traced) -> Facts:
        return analyse(fn, varying(self.n, self.m, t=self.timed, x=True, u=range(self.m)))

    def split(self, item: TracedConstraint) -> list[tuple[int, ...]]:
        """A hard box is met output by output, so those that depend on different things go apart."""
        if not isinstance(item.set, Box) or item.penalty is not None:
            return [tuple(range(item.set.dim))]
        alike = defaultdict(list)
        for output, depends in enumerate(self.facts(item.fn).depends):
            reads = depends[1 + self.n :]
            kind = (*(self.owned @ reads), depends[: 1 + self.n].any(), self.discrete[reads].all())
            alike[kind, output in item.lifted].append(output)
        return list(map(tuple, alike.values()))

    def part(self, index: int, item: TracedConstraint, outputs: tuple[int, ...]) -> Part:
        fn, n = _selected(item, outputs), self.n
        facts = self.facts(fn)
        depends, vertex = any_along(facts.depends, 0), self.owned.any(0)
        groups = np.flatnonzero(self.owned @ depends[1 + n :])
        moved = np.array(outputs)[facts.depends[:, 1 + n :] @ vertex]
        states = tuple(np.flatnonzero(depends[1 : 1 + n]).tolist())
        group = int(groups[0]) if len(groups) == 1 else None
        is_lifted = bool(set(outputs) & set(item.lifted))
        form = Form.MEAN if is_lifted or group is None else self.form(item, fn, group, len(outputs))
        return Part(index, outputs, form, group, tuple(moved.tolist()), states)

    def form(self, item: TracedConstraint, fn: Traced, group: int, size: int) -> Form:
        facts, n = self.facts(fn), self.n
        depends, roles = (
            any_along(facts.depends, 0),
            {self.controls.roles[j] for j in self.controls.groups[group]},
        )
        reads, states = depends[1 + n :], depends[1 : 1 + n]
        if Role.CURVED in roles or reads[self.controls.inputs].any():
            return Form.MEAN
        if not depends[: 1 + n].any() and self.discrete[reads].all():
            return Form.MASK if item.penalty is None else Form.PRICED
        part = simplex_set(self.cells, self.controls, group)
        coupled = facts.couples[1 : 1 + n, 1 + n :].any(0)
        if item.penalty is not None or Role.NET in roles or mode_count(part) == 1 or depends[0]:
            return Form.MEAN
        if not self.discrete[coupled].all() or analyse(fn, varying(n, self.m, x=True)).degree > 1:
            return Form.MEAN
        # Over points that only add to it, the mean is the hull already.
        largest = _LARGEST_HULL if coupled.any() else _SMALL_HULL if part.freedom else 0
        return Form.HULL if mode_count(part) * (size + states.sum()) <= largest else Form.MEAN


def _bounds_on(model: Model, n: int, states: tuple[int, ...]) -> tuple[tuple[int, tuple[int, ...]], ...]:
    bounds, mask = [], varying(n, 0, t=model.final_time is not None, x=True)
    for index, item in enumerate(model.constraints):
        facts = analyse(item.fn, mask)
        inside = facts.depends.any(1) & ~np.delete(facts.depends, 1 + np.array(states, int), 1).any(1)
        inside = inside & ~np.isin(np.arange(item.set.dim), item.lifted)
        usable = inside.any() if isinstance(item.set, Box) else inside.all()
        if item.penalty is None and facts.degree <= 1 and usable:
            bounds.append((index, tuple(np.flatnonzero(inside).tolist())))
    return tuple(bounds)


def classify_mixed(
    model: Model, cells: Set, n: int, controls: ControlStructure
) -> tuple[MixedStructure, list[Facts], bool]:
    """The structure, what is proved about the means, and whether the vertices only add to them.

    `cells` is the set that the solver chooses from.
    """
    classifier, items = _Classifier(model, cells, n, controls), model.mixed_constraints
    parts = [
        classifier.part(i, item, outputs)
        for i, item in enumerate(items)
        for outputs in classifier.split(item)
    ]
    hulls = []
    for group in range(len(controls.groups)):
        if own := tuple(part for part in parts if part.form is Form.HULL and part.group == group):
            states = tuple(sorted({state for part in own for state in part.states}))
            hulls.append(Hull(group, own, states, _bounds_on(model, n, states)))
    means = [_selected(items[part.constraint], part.outputs) for part in parts if part.form is Form.MEAN]
    vertex = 1 + n + np.flatnonzero(classifier.owned.any(0))
    coupled = any(classifier.facts(fn).couples[np.ix_(classifier.variables, vertex)].any() for fn in means)
    return (
        MixedStructure(tuple(parts), tuple(hulls)),
        [analyse(fn, classifier.variables) for fn in means],
        not coupled,
    )
