"""The variables and the rows of the lifted kinks. `U_ji` is the most by which `a_j` can exceed `a_i`.

    m = max(a)    pressed down: m >= a_i       up: m <= a_i + Σ_j b_j U_ji, with weights b on the options
    b = [z > 0]   pressed down: z <= U b       up: z >= ε b + L (1 - b)
    w = b y       pressed down: w >= L b, w >= y - U (1 - b)      up: w <= U b, w <= y - L (1 - b)

The state remembers the choices about the node that a step leads to, and the features of the last control.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...analysis.kinks.holes import Kind
from ...analysis.kinks.sites import Family, Place, Site, known_part
from ...analysis.model import Model
from ...analysis.structure import Structure
from ...backend.arrays import Numbers, joined
from ...solvers.program import NONNEGATIVE, Row, Variable
from ..rows import RowBuilder
from .base import Node, StepView, Term

# A strict inequality holds by this share of its range, in double and in single precision. A range counts
# for at most so many times the narrowest, as bounds may grow without end along the horizon.
_MARGINS, _MOST_GROWTH = {8: 1e-6, 4: 1e-3}, 100


class Placed(NamedTuple):
    """A site on one step or at one node."""

    site: Site
    k: Array
    families: list[Family]
    #: The state or the last control's features, and the present features.
    first: Array
    features: Array
    #: For each family, the atoms' values, and the weights of their options.
    values: list[Array]
    weights: list[Array | None]

    def basis(self, states: Array | None = None) -> Float[Array, "copies basis"]:
        """`states` has one for each evaluation of the scheme."""
        first = self.first[None] if states is None else states[: self.site.copies]
        return self.site.settled(self.families, known_part(first, self.features), self.values)

    def holes(self, evaluation: Array | int = 0, state: Array | None = None) -> Float[Array, " holes"]:
        copies = self.site.copies
        basis = self.basis(None if state is None else jnp.tile(state[None], (copies, 1)))
        table = jnp.asarray(self.site.holes)[self.k, evaluation]
        return (table * basis[evaluation if copies > 1 else 0][None]).sum(1)


def _variable_count(site: Site) -> int:
    return sum(math.prod(own.shape) for own in site.families if own.kind is not Kind.POSITIVE)


def _indicator_count(site: Site) -> int:
    return sum(options - 1 for options in site.choices)


def _indicators(site: Site, choices: Array) -> Array:
    owners = np.repeat(np.arange(len(site.choices)), np.array(site.choices, int) - 1)
    options = np.array([option for count in site.choices for option in range(1, count)], int)
    return choices[owners] == options


def _cut(vector: Array, sizes: Sequence[int]) -> list[Array]:
    return [vector[a:b] for a, b in itertools.pairwise(np.cumsum([0, *sizes]))]


def _placed(
    site: Site, k: Array, first: Array, features: Array, indicators: Array, variables: Array
) -> Placed:
    values, weights = [], []
    for own in site.families:
        count, shares = math.prod(own.shape), None
        if own.is_chosen:
            others, indicators = jnp.split(indicators, [count * (own.options - 1)])
            others = others.reshape(*own.shape, -1)
            shares = jnp.concatenate([1 - others.sum(2, keepdims=True), others], 2)
        if own.kind is Kind.POSITIVE:
            values.append(others[..., 0])
        else:
            values.append(variables[:count].reshape(own.shape))
            variables = variables[count:]
        weights.append(shares)
    return Placed(site, k, [own.at(k) for own in site.families], first, features, values, weights)


def _margins(whole: Family, present: Family) -> Array:
    assert whole.spans is not None and present.spans is not None
    spans = jax.lax.stop_gradient((whole.spans, present.spans))
    widths, width = (own[..., 0, 1] + own[..., 1, 0] for own in spans)
    is_open = (spans[0][..., 0, 1] > 0) & (spans[0][..., 1, 0] >= 0)
    narrowest = jnp.where(is_open, widths, jnp.inf).min(0)
    margin = _MARGINS[width.dtype.itemsize] * jnp.minimum(width, _MOST_GROWTH * narrowest)
    return jnp.minimum(margin, spans[1][..., 0, 1] / 2)


class _Rows(NamedTuple):
    #: They must not be negative, where they are on.
    values: Array
    is_on: Numbers
    #: Whether a miss by any amount, however small, lies beyond the jump.
    is_threshold: bool = False


def _rows(
    whole: Family, own: Family, arguments: Array, value: Array, weights: Array | None
) -> Iterator[_Rows]:
    if own.kind is Kind.MAXIMUM:
        yield _Rows(value[..., None] - arguments, own.down[..., None])
    if own.is_epigraph:
        return
    assert own.spans is not None
    spans = jnp.where(jnp.isfinite(own.spans), own.spans, 0)
    lowest, highest = -spans[..., -1, 0], spans[..., 0, -1]
    if own.kind is Kind.MAXIMUM:
        assert weights is not None
        room = (weights[..., None] * spans[..., :-1, :-1]).sum(-2)
        yield _Rows(arguments + room - value[..., None], own.up[..., None] & own.allowed)
    elif own.kind is Kind.POSITIVE:
        z, is_open = arguments[..., 0], own.allowed.all(-1)
        yield _Rows(highest * value - z, own.down & is_open, is_threshold=True)
        yield _Rows(
            z - jnp.nan_to_num(_margins(whole, own), posinf=0) * value - lowest * (1 - value),
            own.up & is_open,
        )
    else:
        y, b = arguments[..., 0], arguments[..., 1]
        yield _Rows(jnp.stack([value - lowest * b, value - y + highest * (1 - b)], -1), own.down[..., None])
        yield _Rows(jnp.stack([highest * b - value, y - lowest * (1 - b) - value], -1), own.up[..., None])


class LiftedKinks(Term):
    def __init__(self, model: Model, structure: Structure):
        super().__init__(model, structure)
        assert model.kinks is not None
        self.kinks, sites = model.kinks, model.kinks.sites
        self.signal_sizes = [site.feature_count + _indicator_count(site) for site in sites]
        self.memory_sizes = [
            _indicator_count(site)
            if site.place.is_on_nodes
            else site.feature_count * (site.place is Place.CHANGE)
            for site in sites
        ]
        self.running_sizes = [_variable_count(site) * self._is_running(site) for site in sites]
        self.final_sizes = [_variable_count(site) * site.place.is_on_nodes for site in sites]
        self.signal_size, self.memory_size = sum(self.signal_sizes), sum(self.memory_sizes)
        self.final_size = sum(self.final_sizes)
        kinds = [Variable.EPIGRAPH if site.is_epigraph else Variable.FREE for site in sites]
        self.variables = tuple(
            kind for kind, size in zip(kinds, self.running_sizes, strict=True) for _ in range(size)
        )
        self.reads_x0 = self.kinks.needs_spans

    def _is_running(self, site: Site) -> bool:
        return site.place is not Place.END or self.model.stop == "worst"

    def first_memory(self, x0: Array) -> Array:
        memory = [x0[:0]]
        for site in self.kinks.sites:
            if site.place.is_on_nodes and site.choices:
                choices = site.true_choices(0, known_part(x0[None], x0[:0]))
                memory.append(_indicators(site, choices).astype(x0.dtype))
            elif site.place is Place.CHANGE:
                assert site.features is not None and self.model.changes is not None
                memory.append(site.features(self.model.times[0], x0, self.model.changes.previous))
        return joined(memory)

    def signals(self, model: Model, t: Array, x: Array, u: Array) -> Array:
        assert model.kinks is not None
        counts = [len(site.choices) for site in self.kinks.sites]
        found = [u[:0]]
        for site, choices in zip(model.kinks.sites, _cut(u[len(u) - sum(counts) :], counts), strict=True):
            found += [] if site.features is None else [site.features(t, x, model.real(u))]
            found.append(_indicators(site, jnp.round(choices)).astype(u.dtype))
        return joined(found)

    def on_a_step(
        self, model: Model, k: Array, x: Array, memory: Array, means: Array, variables: Array
    ) -> list[Placed]:
        """The sites that a running stage reads. `model` is at the step."""
        assert model.kinks is not None
        parts = (
            _cut(memory, self.memory_sizes),
            _cut(means, self.signal_sizes),
            _cut(variables, self.running_sizes),
        )
        found = []
        for site, remembered, signals, own in zip(model.kinks.sites, *parts, strict=True):
            features, indicators = jnp.split(signals, [site.feature_count])
            first = remembered if site.place is Place.CHANGE else x
            if self._is_running(site):
                found.append(
                    _placed(
                        site, k, first, features, remembered if site.place.is_on_nodes else indicators, own
                    )
                )
        return found

    def at_the_end(self, model: Model, k: Array, x: Array, memory: Array, variables: Array) -> list[Placed]:
        assert model.kinks is not None
        parts = (_cut(memory, self.memory_sizes), _cut(variables, self.final_sizes))
        return [
            _placed(site, k, x, x[:0], remembered, own)
            for site, remembered, own in zip(model.kinks.sites, *parts, strict=True)
            if site.place.is_on_nodes
        ]

    def _constrain(self, placed: Placed, basis: Array, rows: RowBuilder, on: Numbers) -> None:
        kind = Row.EPIGRAPH if placed.site.is_epigraph else Row.CONSTRAINT
        for whole, own, *rest in zip(
            placed.site.families, placed.families, placed.values, placed.weights, strict=True
        ):
            for values, is_on, is_threshold in _rows(whole, own, own.arguments_at(basis), *rest):  # type: ignore[arg-type]
                rows.add(
                    values.reshape(-1),
                    NONNEGATIVE,
                    Row.THRESHOLD if is_threshold else kind,
                    jnp.broadcast_to(is_on, values.shape).reshape(-1) & on,
                )

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        variables = rows.take(len(self.variables))
        for placed in self.on_a_step(node.model, node.k, node.x, node.memory, step.means, variables):
            place, changes = placed.site.place, self.model.changes
            on = ~node.is_first | changes.resumed if place is Place.CHANGE and changes else True
            self._constrain(placed, placed.basis(step.visited if place is Place.FLOW else None), rows, on)
        signals = zip(_cut(step.means, self.signal_sizes), self.memory_sizes, strict=True)
        return cost, joined([step.means[:0], *(own[:size] for own, size in signals)]) - node.memory

    def at_end(self, node: Node, rows: RowBuilder, cost: Array) -> Array:
        for placed in self.at_the_end(node.model, node.k, node.x, node.memory, rows.take(self.final_size)):
            self._constrain(placed, placed.basis(), rows, True)
        return cost

    def is_relaxation(self) -> Numbers:
        return self.kinks.holds if self.kinks.is_bounded is None else self.kinks.holds & self.kinks.is_bounded


def with_holes(model: Model, sites: Sequence[Placed]) -> Model:
    """The model that reads these sites' variables. Those of the flow are filled at each evaluation."""
    for placed in sites:
        if placed.site.place is not Place.FLOW:
            model = model.given(placed.site, placed.holes())
    return model


def in_flow(model: Model, sites: Sequence[Placed], evaluation: Array, state: Array) -> Model:
    for placed in sites:
        if placed.site.place is Place.FLOW:
            model = model.given(placed.site, placed.holes(evaluation, state))
    return model
