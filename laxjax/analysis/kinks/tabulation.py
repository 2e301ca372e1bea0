"""From the functions of one site to its arrays. Traced data is replaced by samples to find the structure."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.arrays import Numbers, is_concrete, precise
from ...backend.staging import quickly_compiled
from ..graphs.graph import is_inexact
from ..graphs.tracing import Traced
from .algebra import Algebra, Form, Indicator, NormalForm
from .holes import Kind, cut
from .selection import Selection
from .sites import Family
from .uses import Pressure, Signs, plain_signs, pressures

# The sizes of the samples that stand in for traced data.
_SAMPLES = (1.0, 370.0, -7.0)


class Data(NamedTuple):
    """All the numbers of a site."""

    functions: tuple[Traced, ...]
    #: The step and the time of each evaluation, `(rows, evaluations)`.
    steps: Numbers
    times: Numbers
    #: A control in each joint mode of each set of deciders.
    modes: dict[tuple[int, ...], Numbers]
    #: Which way each output is pressed, and at which rows.
    on_outputs: Pressure
    counts: Numbers


@dataclasses.dataclass(frozen=True)
class Layout:
    """What the samples have shown."""

    decisions: tuple[bool, ...]
    #: Each family's kind, whether it is chosen, and its atoms' columns.
    families: tuple[tuple[Kind, bool, tuple[int, ...]], ...]
    indicators: tuple[tuple[Indicator, int], ...]
    #: The columns other than atoms that the holes or the atoms read, and those that the atoms do.
    read: tuple[int, ...]
    read_by_atoms: tuple[int, ...]
    depth: int


class Tables(NamedTuple):
    holes: Numbers
    families: tuple[Family, ...]
    holds: Numbers


@functools.partial(quickly_compiled, static=["count"])
@precise
def _normal_form(
    functions: tuple[Traced, ...], steps: Array, times: Array, modes: dict, count: int
) -> NormalForm:
    sizes = [math.prod(own.shape) for own in functions[0].arguments[1:]]

    def at_row(k: Array, t: Array) -> NormalForm:
        present = [fn.at(k) for fn in functions]

        def affine(columns: Array) -> tuple[Array, Array]:
            *args, given = jnp.split(columns, np.cumsum(sizes))
            found = cut(present, (t, *args), given, np.ones(count, bool))
            return jnp.concatenate([own.reshape(-1) for own in found.outputs]), found.arguments

        def true_columns(u: Array) -> Array:
            args = [u if size == len(u) else jnp.zeros(size, t.dtype) for size in sizes]
            return jnp.concatenate([jnp.ones(1, t.dtype), *args, *cut(present, (t, *args)).values])

        origin = jnp.zeros(sum(sizes) + count, t.dtype)
        pairs = zip(affine(origin), jax.jacfwd(affine)(origin), strict=True)
        outputs, arguments = (jnp.concatenate([offset[:, None], slopes], 1) for offset, slopes in pairs)
        points = [jnp.zeros((1, sizes[-1]), t.dtype), *modes.values()]
        values = jnp.split(
            jax.vmap(true_columns)(jnp.concatenate(points)), np.cumsum(list(map(len, points)))[:-1]
        )
        return NormalForm(outputs, arguments, values[0][0], dict(zip(modes, values[1:], strict=True)))

    return jax.vmap(at_row)(steps.reshape(-1), times.reshape(-1))


def _normal_form_of(data: Data, selection: Selection) -> NormalForm:
    return _normal_form(data.functions, data.steps, data.times, data.modes, len(selection.holes))


def _sample(data: Data, size: float) -> Data:
    """Traced floats rise along their last axis, as a grid or the knots of a table must."""
    rng, drawn = np.random.default_rng(abs(round(size))), {}

    def draw(leaf: Any) -> Any:
        if is_concrete(leaf):
            return leaf
        if id(leaf) not in drawn:
            values = rng.uniform(0.5, 1.5, leaf.shape)
            values = np.sort(size * values.cumsum(-1)) if leaf.shape else size * values
            drawn[id(leaf)] = np.asarray(
                values if is_inexact(leaf) else rng.integers(2, size=leaf.shape), leaf.dtype
            )
        return drawn[id(leaf)]

    unknown = Pressure(*(own if is_concrete(own) else np.ones(own.shape, bool) for own in data.on_outputs))
    return jax.tree.map(draw, data._replace(on_outputs=unknown))


def _sampled_signs(coefficient: Numbers) -> tuple[Numbers, Numbers]:
    """A coefficient that differs between the samples may have either sign."""
    by_sample = coefficient.reshape(len(_SAMPLES), -1)
    varies = np.tile(~np.isclose(by_sample, by_sample[:1], 1e-5, 0).all(0), len(_SAMPLES))
    return (coefficient > 0) | varies, (coefficient < 0) | varies


def _pressed(algebra: Algebra, data: Data, convex: Sequence[bool], signs: Signs) -> dict[int, Pressure]:
    xp, counts = algebra.xp, np.broadcast_to(data.counts[:, None], data.steps.shape).reshape(-1, 1)
    counts = np.tile(counts, (len(algebra.one) // len(counts), 1))
    on_outputs = Pressure(*(xp.asarray(own)[None] & counts for own in data.on_outputs))
    owners = [index for index, fn in enumerate(data.functions) for _ in range(math.prod(fn.shape))]
    return pressures(algebra, on_outputs, owners, convex, signs)


def _given(algebra: Algebra) -> list[Form]:
    selection = algebra.selection
    return [algebra.column(selection.first_hole + int(i)) for i in np.flatnonzero(selection.is_given)]


def _layout(algebra: Algebra, pressed: dict[int, Pressure]) -> Layout:
    alike: dict[tuple, list[int]] = {}
    depths: dict[int, int] = {}
    for column, atom in algebra.atoms.items():
        if pressed[column].down.any() or pressed[column].up.any():
            is_chosen = atom.kind is Kind.POSITIVE or (
                atom.kind is Kind.MAXIMUM and bool(pressed[column].up.any())
            )
            alike.setdefault((atom.kind, is_chosen, len(atom.arguments)), []).append(column)
            depths[column] = 1 + max(
                (depths.get(own, 0) for form in atom.arguments for own in form), default=0
            )
    by_atoms = {own for column in depths for form in algebra.atoms[column].arguments for own in form}
    by_holes = {own for form in _given(algebra) for own in form}
    return Layout(
        tuple(algebra.decisions),
        tuple((kind, is_chosen, tuple(columns)) for (kind, is_chosen, _), columns in alike.items()),
        tuple(algebra.indicators.items()),
        tuple(sorted((by_atoms | by_holes) - algebra.atoms.keys())),
        tuple(sorted(by_atoms - algebra.atoms.keys())),
        max(depths.values(), default=0),
    )


class Tabulator:
    """`convex` says which functions are costs that the prover has found convex."""

    def __init__(self, data: Data, selection: Selection, convex: tuple[bool, ...]):
        self.data, self.selection, self.convex = data, selection, convex
        self.is_traced = not is_concrete(data)
        samples = [_sample(data, size) for size in _SAMPLES] if self.is_traced else [data]
        with jax.core.eval_context(), jax.debug_nans(False), jax.debug_infs(False):
            forms = [jax.device_get(_normal_form_of(own, selection)) for own in samples]
        # A sample may leave a function's domain.
        forms = [forms[0] if any(np.isnan(a).any() for a in jax.tree.leaves(own)) else own for own in forms]
        normal = jax.tree.map(lambda *own: np.concatenate(own), *forms)
        with np.errstate(all="ignore"):
            self.algebra = Algebra(selection, normal, None, np)
            self.pressed = _pressed(
                self.algebra, samples[0], convex, _sampled_signs if self.is_traced else plain_signs
            )
        self.layout = _layout(self.algebra, self.pressed)

    def tables(self, known: tuple[int | None, ...], copies: int) -> Tables | None:
        """`known` has the columns of the basis up to the atoms. None if the coefficients are not finite."""
        steps = self.data.steps
        shape = (len(self.algebra.one) // steps.shape[1], steps.shape[1])
        with np.errstate(all="ignore"):
            found = _tables(self.algebra, self.pressed, self.layout, known, shape, copies)
        if not all(np.isfinite(own).all() for own in jax.tree.leaves(found)):
            return None
        if not self.is_traced:
            return found
        return _replayed(
            self.data,
            self.selection,
            self.convex,
            self.layout,
            known,
            copies,
            tuple(self.data.counts.tolist()),
        )


@functools.partial(jax.jit, static_argnums=range(1, 7))
def _replayed(
    data: Data,
    selection: Selection,
    convex: tuple[bool, ...],
    layout: Layout,
    known: tuple,
    copies: int,
    counts: tuple,
) -> Tables:
    algebra = Algebra(selection, _normal_form_of(data, selection), layout.decisions, jnp)
    pressed = _pressed(algebra, data._replace(counts=np.array(counts)), convex, plain_signs)
    return _tables(algebra, pressed, layout, known, data.steps.shape, copies)


def _tables(
    algebra: Algebra,
    pressed: dict[int, Pressure],
    layout: Layout,
    known: tuple,
    shape: tuple[int, ...],
    copies: int,
) -> Tables:
    xp = algebra.xp
    basis = {
        column: place
        for place, column in enumerate([*known, *(c for _, _, own in layout.families for c in own)])
    }
    size = len(known) + sum(len(own) for _, _, own in layout.families)

    def matrix(forms: Sequence[Form]) -> Numbers:
        entries, places = [0 * algebra.one], np.zeros((len(forms), size), int)
        for row, form in enumerate(forms):
            for column in sorted(form.keys() & basis.keys()):
                places[row, basis[column]] = len(entries)
                entries.append(form[column])
        return xp.stack(entries, 1)[:, places].reshape(*shape, len(forms), size)

    def by_copy(flags: Sequence[Numbers]) -> Numbers:
        return xp.stack(flags, 1).reshape(shape[0], copies, -1, len(flags)).any(2)

    families, checks = [], list(algebra.checks)
    for kind, is_chosen, columns in layout.families:
        arguments = matrix([form for column in columns for form in algebra.atoms[column].arguments])[
            :, :copies
        ]
        down, up = (by_copy([pressed[column][side] for column in columns]) for side in (0, 1))
        families.append(Family(kind, is_chosen, arguments.reshape(*down.shape, -1, size), down, up))
        checks += [~up.any()] * families[-1].is_epigraph
    checks += [~(own.down | own.up).any() for column, own in pressed.items() if column not in basis]
    return Tables(matrix(_given(algebra)), tuple(families), xp.stack([xp.array(True), *checks]).all())
