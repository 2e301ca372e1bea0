"""The convex hull of a constraint that holds in each mode (Balas, *Disjunctive Programming*).

Mode `μ` has the weight `W_μ`, and a share `y_μ` of the state, with `Σ y_μ = x`. Each share meets the
constraint and the state's own bounds, scaled by its weight:

    A_μ y_μ + Σ_{i in μ} w_i c(t, 0, a_i) ∈ W_μ S

With all the weight on one mode this is the constraint itself, and it is linear in the weights and the shares.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...analysis.mixed import Hull, simplex_set
from ...analysis.model import Model, TracedConstraint
from ...analysis.structure import Structure
from ...backend.arrays import Numbers, joined, placed, places_of, stacked
from ...sets import Rows, Set
from ...sets.modes import discrete_components, in_every_mode, mode_count, mode_number
from ...solvers.program import Variable
from ..rows import RowBuilder
from .base import Node, StepView, Term


class _Device(NamedTuple):
    """The numbers of one hull."""

    set: Set
    #: Its components of the control and of the state, and the place of every component among those.
    components: Numbers
    component_places: Numbers
    states: Numbers
    state_places: Numbers
    #: The outputs, and their set, of each constraint on the control and of each bound on the states.
    parts: tuple[tuple[Numbers, Set], ...]
    bounds: tuple[tuple[Numbers, Set], ...]


def _constraints(model: Model, hull: Hull) -> list[tuple[TracedConstraint, tuple[int, ...]]]:
    """Those on the control and then the bounds, each with the outputs that the hull holds."""
    parts = [(model.mixed_constraints[part.constraint], part.outputs) for part in hull.parts]
    return parts + [(model.constraints[index], outputs) for index, outputs in hull.bounds]


def _knows_first_shares(model: Model, hull: Hull) -> bool:
    """On the first step each mode's share of a given state is known."""
    return bool(hull.states) and not set(hull.states) & set(model.free_initial)


def alike_hulls(model: Model, structure: Structure) -> list[tuple[Hull, ...]]:
    """Runs of hulls that differ only in their numbers."""

    def form(hull: Hull) -> tuple:
        leaves, tree = jax.tree.flatten(simplex_set(model.controls, structure.controls, hull.group))
        rows = [(id(item), [item.pinned[i] for i in own]) for item, own in _constraints(model, hull)]
        return tree, list(map(np.shape, leaves)), rows, len(hull.states), _knows_first_shares(model, hull)

    return [tuple(run) for _, run in itertools.groupby(structure.mixed.hulls, form)]


def _representatives(part: Set) -> Float[Array, "modes own"]:
    return in_every_mode(part, part.bounds()[0])


def _mode(part: Set, u: Float[Array, " own"]) -> Int[Array, ""]:
    """Modes that touch may share a vertex, so then those with equal discrete components are one."""
    mode = mode_number(part, u)
    if not part.freedom:
        return mode
    corners = jax.vmap(in_every_mode, (None, 0))(part, jnp.asarray(part.extreme_points()))
    found = jax.vmap(jax.vmap(lambda point: mode_number(part, point)))(corners)
    apart = (found == jnp.arange(mode_count(part))[None]).all()
    discrete = corners[0][:, discrete_components(part)]
    return jnp.where(apart, mode, (discrete == discrete[mode][None]).all(1).argmax())


def _scaled_rows(ys: Array, scales: Array, target: Set, pinned: tuple[bool, ...]) -> list[Rows]:
    """Each row of `ys` lies in the set times its scale."""
    at_origin = target.conic(jnp.zeros_like(ys[0]), pinned)
    # The rows are affine in the point, R y + r, so these are R y + scale r.
    return [
        dataclasses.replace(rows, values=rows.values - (1 - scales)[:, None] * origin.values[None])
        for rows, origin in zip(jax.vmap(lambda y: target.conic(y, pinned))(ys), at_origin, strict=True)
    ]


class ModeHulls(Term):
    """The `hulls` are alike, so they are traced once, however many there are."""

    def __init__(self, model: Model, structure: Structure, hulls: tuple[Hull, ...]):
        super().__init__(model, structure)
        self.hulls = hulls
        self.first = hulls[0]
        self.modes = mode_count(simplex_set(model.controls, structure.controls, self.first.group))
        outputs = sum(len(part.outputs) for part in self.first.parts)
        self.signal_size = len(hulls) * (self.modes - 1 + self.modes * outputs)
        self.variables = (Variable.FREE,) * (len(hulls) * (self.modes - 1) * len(self.first.states))
        self.reads_x0 = _knows_first_shares(model, self.first)

    @functools.cached_property
    def _devices(self) -> _Device:
        model, controls = self.model, self.structure.controls

        components = np.array([controls.indices(controls.groups[hull.group]) for hull in self.hulls])
        states = np.array([hull.states for hull in self.hulls], int)
        by_constraint = zip(*(_constraints(model, hull) for hull in self.hulls), strict=True)
        sets = [alike[0][0].sets_of(np.array([outputs for _, outputs in alike])) for alike in by_constraint]
        return _Device(
            stacked([simplex_set(model.controls, controls, hull.group) for hull in self.hulls]),
            components,
            np.array([places_of(own, model.controls.dim) for own in components]),
            states,
            np.array([places_of(own, model.dynamics.shape[0]) for own in states]),
            parts=tuple(sets[: len(self.first.parts)]),
            bounds=tuple(sets[len(self.first.parts) :]),
        )

    def _values(self, device: _Device, model: Model, t: Array, x: Array, u: Array) -> Array:
        items = [model.mixed_constraints[part.constraint] for part in self.first.parts]
        pairs = zip(items, device.parts, strict=True)
        return joined([item.fn(t, x, model.real(u))[outputs] for item, (outputs, _) in pairs])

    def signals(self, model: Model, t: Array, x: Array, u: Array) -> Array:
        def own(device: _Device) -> Array:
            member = (jnp.arange(self.modes) == _mode(device.set, u[device.components])).astype(u.dtype)
            offsets = self._values(device, model, t, jnp.zeros_like(x), u)
            return joined([member[1:], (member[:, None] * offsets[None]).reshape(-1)])

        return jax.vmap(own)(self._devices).reshape(-1)

    def _shares(self, node: Node, step: StepView, device: _Device, weights: Array, others: Array) -> Array:
        """Each mode's share of the state, which is zero outside the components that the constraints read."""
        if self.reads_x0:
            others = jnp.where(node.is_first, weights[1:, None] * step.x0[device.states][None], others)
        shares = jnp.concatenate([(node.x[device.states] - others.sum(0))[None], others])
        return jax.vmap(placed, (0, None, None))(shares, device.state_places, jnp.zeros_like(node.x))

    def _rows(
        self, node: Node, step: StepView, device: _Device, means: Array, others: Array
    ) -> tuple[list[Rows], list[Rows]]:
        """Of the constraints on the control, and of the bounds on the states."""
        model, t, origin = node.model, node.t, jnp.zeros_like(node.x)
        weights = jnp.append(1 - means[: self.modes - 1].sum(), means[: self.modes - 1])
        values = means[self.modes - 1 :].reshape(self.modes, -1)

        def linear_part(share: Array, own: Array) -> Array:
            u = placed(own, device.component_places, step.control)
            return jax.jvp(lambda x: self._values(device, model, t, x, u), (origin,), (share,))[1]

        if self.first.states:
            shares = self._shares(node, step, device, weights, others)
            values = values + jax.vmap(linear_part)(shares, _representatives(device.set))
        on_control, on_states = [], []
        for part, (_, target) in zip(self.first.parts, device.parts, strict=True):
            own, values = jnp.split(values, [len(part.outputs)], 1)
            pinned = model.mixed_constraints[part.constraint].pinned
            on_control += _scaled_rows(own, weights, target, tuple(pinned[i] for i in part.outputs))
        for (index, first), (outputs, target) in zip(self.first.bounds, device.bounds, strict=True):
            item = model.constraints[index]
            offset, slope = jax.linearize(functools.partial(item.fn, t), origin)
            scaled = (jax.vmap(slope)(shares) + weights[:, None] * offset[None])[:, outputs]
            on_states += _scaled_rows(scaled, weights, target, tuple(item.pinned[i] for i in first))
        return on_control, on_states

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        count = len(self.hulls)
        others = rows.take(len(self.variables)).reshape(count, self.modes - 1, len(self.first.states))
        on_control, on_states = jax.vmap(functools.partial(self._rows, node, step))(
            self._devices, step.means.reshape(count, -1), others
        )
        rows.add_stacked(on_control)
        rows.add_stacked(on_states, ~node.is_first if self.reads_x0 else True)
        return cost, node.memory
