"""Gives the kinks of a model variables of their own, in which its functions are affine."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.arrays import Numbers, is_concrete, is_finite, namespace
from ...sets import Box, Product, Set, factors
from ...sets.modes import in_every_mode
from ..graphs.tracing import Traced, derived, trace
from ..model import Model, TracedConstraint, TracedNorm, functions_of
from ..prover import analyse
from .holes import Kind, cut
from .selection import Fate, Reach, Selection, Survey
from .sites import Kinks, Place, Site
from .tabulation import Data, Layout, Tabulator
from .uses import Pressure


class _Member(NamedTuple):
    """A function of the model, and what it is part of: a constraint, a norm, or neither."""

    fn: Traced
    owner: TracedConstraint | TracedNorm | None = None
    is_cost: bool = False

    @property
    def is_hard(self) -> bool:
        return not self.is_cost and getattr(self.owner, "penalty", None) is None

    def pressure(self) -> Pressure:
        every = np.ones(math.prod(self.fn.shape), bool)
        if isinstance(self.owner, TracedConstraint) and isinstance(box := self.owner.set, Box):
            return Pressure(is_finite(box.upper), is_finite(box.lower))
        return Pressure(every, ~every if self.is_cost and self.owner is None else every)

    def is_convex_cost(self) -> bool:
        if not self.is_cost:
            return False
        fn = self.fn if self.owner is None else derived(self.fn, lambda own, *args: jnp.abs(own(*args)))
        return analyse(fn, _variables(fn)).convex


def _variables(fn: Traced) -> np.ndarray:
    return np.arange(sum(math.prod(own.shape) for own in fn.arguments)) > 0


def _members(model: Model) -> dict[Place, list[_Member]]:
    def costs(plain: Traced, norms: Sequence[TracedNorm]) -> list[_Member]:
        return [_Member(plain, None, True), *(_Member(norm.fn, norm, True) for norm in norms)]

    def constraints(items: Sequence[TracedConstraint]) -> list[_Member]:
        return [_Member(item.fn, item) for item in items]

    flow = [_Member(model.dynamics), *costs(model.running_cost, model.running_norms)]
    is_euler, changes = model.scheme.nodes == (0.0,), model.changes
    return {
        Place.FLOW: [] if is_euler else flow,
        Place.STEP: flow * is_euler + constraints(model.mixed_constraints),
        Place.CHANGE: []
        if changes is None
        else costs(changes.cost, changes.norms) + constraints(changes.constraints),
        Place.NODE: constraints(model.constraints),
        Place.END: costs(model.terminal_cost, model.terminal_norms) + constraints(model.terminal_constraints),
    }


def _is_candidate(fn: Traced, reach: Reach) -> bool:
    """At first only a function with a kink is; then also one in which a flag may switch a term."""
    facts = analyse(fn, _variables(fn))
    return not facts.smooth or (reach > Reach.FEW_FACTORS and facts.degree > 1 and not facts.convex)


def _in_plain_sight(member: _Member, place: Place, controls: Set) -> _Member:
    """The kink of a Norm has an epigraph of its own, unless its argument reads a control with modes.

    Such an argument becomes a hole, as the larger of itself and itself.
    """
    fn = member.fn
    if isinstance(member.owner, TracedNorm) and place in (Place.FLOW, Place.STEP):
        parts = factors(controls)
        has_modes = np.repeat([not part.is_convex for part in parts], [part.dim for part in parts])
        if analyse(fn, _variables(fn)).depends[:, -controls.dim :][:, has_modes].any():
            fn = derived(fn, lambda own, *args: jnp.maximum(*[own(*args)] * 2))
    return member._replace(fn=fn)


def _controls_in_modes(controls: Set, components: Sequence[int], dtype: Any) -> Numbers:
    """A control in each joint mode of the factors that own these components, and zero in the others."""
    parts = factors(controls)
    owners = np.repeat(np.arange(len(parts)), [part.dim for part in parts])
    chosen = np.unique(owners[list(components)])
    part = Product(*(parts[j] for j in chosen))
    if is_concrete(part):
        with jax.core.eval_context():
            points: Numbers = np.asarray(in_every_mode(part, part.bounds()[0]))
    else:
        points = in_every_mode(part, part.bounds()[0])
    return points.astype(dtype) @ np.eye(controls.dim, dtype=dtype)[np.isin(owners, chosen)]


class _Lifter:
    def __init__(self, model: Model, place: Place, members: list[_Member], selection: Selection):
        self.model, self.place, self.members, self.selection = model, place, members, selection
        self.functions = tuple(member.fn for member in members)

    def component(self, column: int) -> int:
        return column - (self.selection.first_control if column >= self.selection.first_control else 1)

    @functools.cached_property
    def modes(self) -> dict[tuple[int, ...], Numbers]:
        """For the deciders of the discrete columns that a lifted product reads."""
        selection, read = self.selection, set()
        for index, hole in reversed(list(enumerate(selection.holes))):
            fate, is_read = selection.fates[index], selection.first_hole + index in read
            if (fate is Fate.LIFTED and hole.kind is Kind.PRODUCT) or (is_read and fate is not Fate.FEATURE):
                read.update(selection.read_by(hole))
        keys = sorted({key for column, key in selection.deciders if column in read})
        controls, dtype = self.model.controls, self.model.times.dtype
        return {key: _controls_in_modes(controls, list(map(self.component, key)), dtype) for key in keys}

    def data(self) -> Data:
        model, times = self.model, self.model.times
        if self.place is Place.FLOW:
            nodes, lengths = np.array(model.scheme.nodes, times.dtype), times[1:] - times[:-1]
            times = times[:-1, None] + lengths[:, None] * nodes[None]
        else:
            times = (times if self.place.is_on_nodes else times[:-1])[:, None]
        rows = np.arange(len(times), dtype=np.int32)
        counts = (rows == rows[-1]) | (self.place is not Place.END or model.stop != "end")
        sides = zip(*(member.pressure() for member in self.members), strict=True)
        on_outputs = Pressure(*(namespace(own).concatenate(own) for own in sides))
        return Data(
            self.functions, np.broadcast_to(rows[:, None], times.shape), times, self.modes, on_outputs, counts
        )

    def features(self, layout: Layout) -> tuple[Traced | None, tuple[int | None, ...]]:
        """The features of the control, and the columns of the basis up to the atoms."""
        selection, indicators = self.selection, dict(layout.indicators)
        states = range(selection.first_control)
        if self.place.is_on_nodes:
            return None, tuple(states)
        is_change, first = self.place is Place.CHANGE, selection.first_control
        inputs = [own for own in layout.read if (1 if is_change else first) <= own < selection.first_hole]
        components = sorted(set(map(self.component, inputs)))
        holes = [own for own in layout.read if 0 <= own - selection.first_hole < len(selection.holes)]
        # On a change, an indicator of either control is a feature of both.
        tests = {
            (tuple(map(self.component, key)), mode): self.modes[key]
            for (key, mode), column in indicators.items()
            if column in layout.read
        }

        def columns(start: int) -> list[int | None]:
            found = [indicators.get((tuple(start + i for i in own), mode)) for own, mode in tests]
            return [*(start + i for i in components), *holes, *found]

        def features(functions: tuple[Traced, ...], t: Array, x: Array, u: Array) -> Array:
            found = [u[np.array(components, int)]]
            if holes:
                found += _picked(
                    cut(functions, (t, jnp.zeros_like(x), u)).values, np.array(holes) - selection.first_hole
                )
            for (own, mode), points in tests.items():
                nearest = jnp.abs(points[:, np.array(own)] - u[np.array(own)][None]).sum(1).argmin()
                found.append((nearest == mode).astype(u.dtype)[None])
            return jnp.concatenate(found)

        if is_change:
            arguments = self.model.dynamics.arguments
            return trace(functools.partial(features, ()), *arguments), (0, *columns(1), *columns(first))
        return derived(self.functions, features), (*states, *columns(first))

    def lifted(self, index: int) -> Traced:
        """One function, with all the site's lifted holes as a last argument."""
        is_given = self.selection.is_given
        owners = np.array([hole.function for hole in self.selection.holes])
        first = int(is_given[owners < index].sum())

        def function(fn: Traced, *args: Array) -> Array:
            return cut([fn], args[:-1], args[-1][first:], is_given[owners == index]).outputs[0]

        given = jax.ShapeDtypeStruct((int(is_given.sum()),), self.model.times.dtype)
        return derived(self.functions[index], function, given)

    def site(self, places: Sequence[int], is_steady: bool) -> tuple[Site, Numbers] | None:
        """And whether the data bears its structure out. None if the kinks cannot be lifted."""
        selection, data = self.selection, self.data()
        tabulator = Tabulator(data, selection, tuple(member.is_convex_cost() for member in self.members))
        layout = tabulator.layout
        features, known = self.features(layout)
        reads_state = any(0 < column < selection.first_control for column in layout.read_by_atoms)
        tables = tabulator.tables(known, data.times.shape[1] if reads_state or not is_steady else 1)
        if tables is None:
            return None
        is_chosen = any(own.is_chosen for own in tables.families)
        # No step leads to the first node, so nothing can be chosen about it.
        reads_free = {1 + index for index in self.model.free_initial} & set(layout.read_by_atoms)
        if (
            is_chosen
            and reads_free
            and (self.place is Place.NODE or (self.place is Place.END and self.model.stop != "end"))
        ):
            return None
        used = sorted(
            {
                hole.function
                for hole, is_given in zip(selection.holes, selection.is_given, strict=True)
                if is_given
            }
        )
        is_soft = not any(self.members[index].is_hard for index in used)
        site = Site(
            self.place,
            tuple(places[index] for index in used),
            tuple(map(self.lifted, used)),
            features,
            tables.holes,
            tables.families,
            layout.depth,
            is_epigraph=is_soft and all(own.is_epigraph for own in tables.families),
            is_traced=tabulator.is_traced,
        )
        return site, tables.holds


def _picked(runs: Sequence[Array], places: np.ndarray) -> list[Array]:
    """Entries of the runs laid end to end. The runs are not joined, so the others become dead code."""
    ends = np.cumsum([len(run) for run in runs])
    owners = np.searchsorted(ends, places, side="right")
    return [runs[own][places[owners == own] - ends[own] + len(runs[own])] for own in np.unique(owners)]


def _has_kink(survey: Survey, selection: Selection) -> bool:
    """A flag times a state is no kink, unless the flag tests a continuous value."""
    lifted = np.flatnonzero(selection.is_given)
    kinds = {selection.holes[index].kind for index in lifted}
    return bool(kinds - {Kind.PRODUCT}) or any(survey.first_hole + index in survey.bent for index in lifted)


def lift(model: Model, reach: Reach) -> Model | None:
    """The model with its `kinks`, or None if it has none that can be lifted."""
    numbered = model.scheme.numbered()
    places = {id(fn): place for place, fn in enumerate(functions_of(model))}
    found, has_kink = [], False
    for place, members in _members(model).items():
        seen = {places[id(member.fn)]: _in_plain_sight(member, place, model.controls) for member in members}
        own = [index for index, member in seen.items() if _is_candidate(member.fn, reach)]
        members = [seen[index] for index in own]
        if not members or (place is Place.FLOW and numbered is None):
            continue
        try:
            functions = tuple(member.fn for member in members)
            survey = Survey(functions, model.controls, place is Place.CHANGE, place is not Place.FLOW)
        except NotImplementedError:
            return None
        if (selection := survey.select(reach)).is_given.any():
            found.append((place, members, own, survey, selection))
            has_kink |= _has_kink(survey, selection)
    if not has_kink:
        return None
    if numbered is not None and any(place is Place.FLOW for place, *_ in found):
        model = dataclasses.replace(model, scheme=numbered)

    sites, checks = [], []
    for place, members, own, survey, selection in found:
        is_steady = not any(0 in survey.sources[column] for column in selection.reached)
        if (site := _Lifter(model, place, members, selection).site(own, is_steady)) is None:
            return None
        sites.append(site[0])
        checks.append(site[1])
    return dataclasses.replace(
        model, kinks=Kinks(model.controls, tuple(sites), namespace(checks).stack(checks).all())
    )
