"""Functions that are piecewise affine in one continuous control, as a two-way tariff is.

The control's range in each mode is cut at the kinks into cells. In a cell every function is affine, so its
two ends are exact vertices. The solver and the searches choose a cell and a fraction of it, which are two
more components of the control; the factors that they stand for are held at zero.
"""

import dataclasses
import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...backend.arrays import Numbers, precise, stacked, with_entries
from ...backend.staging import quickly_compiled
from ...sets import Box, Finite, Product, Set, factors
from ...sets.modes import discrete_components, in_every_mode, is_made_of_boxes, mode_count, mode_number
from ..graphs.interpolation import Interpolation
from ..graphs.tracing import Traced
from ..masks import any_along, varying
from ..prover import analyse
from .switches import Switches, between_kinks, held_switches, switches, traced_switches

# Past this many intervals in a mode, the factor is refined as a curved one is.
_MOST_INTERVALS = 32
# Where a function may jump, a cell ends short of the kink, on its own side of it: by this many times the
# longest move that the comparison cannot see.
_GAP = 32


@dataclasses.dataclass(frozen=True)
class Kinked:
    """Factors of the control set that have one degree of freedom between them, and the kinks along it."""

    factors: tuple[int, ...]
    components: tuple[int, ...]
    #: The switches that it moves, by depth: for each, a function and an element of that function's switches.
    levels: tuple[tuple[tuple[int, int], ...], ...]
    #: Those of them at which a function may jump.
    jumps: tuple[tuple[int, int], ...]
    #: Whether a function may take a value at a kink that it has on neither side.
    pointwise: bool

    @property
    def intervals(self) -> int:
        return int(np.prod([1 + len(level) for level in self.levels]))

    @property
    def pieces(self) -> int:
        return 2 * self.intervals - 1 if self.pointwise else self.intervals

    def set_in(self, controls: Set) -> Set:
        parts = factors(controls)
        return Product(*(parts[j] for j in self.factors))


class _Examined(NamedTuple):
    #: What is static about a function's switches, and what each reads.
    static: Switches
    depends: np.ndarray
    #: The function between its kinks, and whether that is affine in all the continuous controls at once.
    between: Traced
    is_affine: bool


def _is_affine(between: Traced, inputs: np.ndarray) -> bool:
    return analyse(between, np.pad(inputs, (0, between.arguments[-1].size))).degree <= 1


class KinkFinder:
    """Finds the kinks of some functions along each factor in turn. It traces each function once."""

    def __init__(self, functions: Sequence[Traced], timed: bool, continuous: np.ndarray):
        """`continuous` marks the inputs that vary within a mode."""
        self.functions, self.timed, self.continuous = functions, timed, continuous
        self._examined: dict[int, _Examined] = {}

    def _switches_of(self, index: int) -> _Examined:
        if index not in self._examined:
            fn = self.functions[index]
            values, static = traced_switches(fn)
            depends = analyse(values, np.ones_like(self.continuous)).depends
            between = between_kinks(fn, len(depends))
            self._examined[index] = _Examined(static, depends, between, _is_affine(between, self.continuous))
        return self._examined[index]

    def along(self, part: Set, chosen: Sequence[int], components: Sequence[int]) -> Kinked | None:
        """Proves the functions piecewise affine in `part`, with kinks that move with time only if `timed`."""
        if part.freedom != 1 or not is_made_of_boxes(part):
            return None
        _, (n,), (m,) = (argument.shape for argument in self.functions[0].arguments)
        continuous = varying(n, m, u=np.array(components)[~discrete_components(part)])
        allowed = varying(n, m, t=self.timed, u=components)
        found: dict[int, list[tuple[int, int]]] = {}
        jumps: list[tuple[int, int]] = []
        pointwise = False
        for index, fn in enumerate(self.functions):
            if analyse(fn, continuous).degree <= 1:
                continue
            static, depends, between, is_affine = self._switches_of(index)
            moved = any_along(depends[:, continuous], 1)
            if depends[moved][:, ~allowed].any() or not (is_affine or _is_affine(between, continuous)):
                return None
            for element in np.flatnonzero(moved).tolist():
                found.setdefault(int(static.depths[element]), []).append((index, element))
            jumping = moved & static.jumps
            jumps += [(index, element) for element in np.flatnonzero(jumping).tolist()]
            # Behind another kink a comparison may only touch its threshold, as `abs(u) > 0` does.
            behind = static.depths > static.depths[moved].min(initial=len(moved))
            pointwise |= bool((jumping & (static.pointwise | behind)).any())
        levels = tuple(tuple(found[depth]) for depth in sorted(found))
        # Two comparisons may share a threshold, and both leave it out.
        kinked = Kinked(tuple(chosen), tuple(components), levels, tuple(jumps), pointwise or len(jumps) > 1)
        return kinked if levels and kinked.intervals <= _MOST_INTERVALS else None


def _alike(kinked: Sequence[Kinked], controls: Set) -> tuple[tuple[int, ...], ...]:
    """The places of those that differ only in their numbers. They are traced once, however many there are."""
    found = defaultdict(list)
    for place, item in enumerate(kinked):
        leaves, form = jax.tree.flatten(item.set_in(controls))
        owners = tuple(tuple(index for index, _ in own) for own in (*item.levels, item.jumps))
        found[form, tuple(map(np.shape, leaves)), owners, item.pointwise].append(place)
    return tuple(map(tuple, found.values()))


#: For each function, some elements of its switches.
_Elements = dict[int, Numbers]


class _Device(NamedTuple):
    """The numbers of one `Kinked`."""

    set: Set
    components: Numbers
    levels: tuple[_Elements, ...]
    jumps: _Elements

    @staticmethod
    def of(kinked: Kinked, controls: Set) -> "_Device":
        def by_function(pairs: Sequence[tuple[int, int]]) -> _Elements:
            return {index: np.array([own for i, own in pairs if i == index]) for index in dict(pairs)}

        levels = tuple(map(by_function, kinked.levels))
        return _Device(
            kinked.set_in(controls), np.array(kinked.components), levels, by_function(kinked.jumps)
        )


class _Segment(NamedTuple):
    """A mode: the whole controls `base + c axis`, for `c` from `lower` to `upper`."""

    base: Array
    axis: Array
    lower: Array
    upper: Array


class _Switching(NamedTuple):
    """The values of a function's switches, without the rest of it; and those where their signs are held."""

    free: Traced
    held: Traced

    @staticmethod
    def of(fn: Traced) -> "_Switching":
        free = traced_switches(fn)[0]
        return _Switching(free, held_switches(fn, free.shape[0]))

    def at(self, k: Array) -> "_Switching":
        return _Switching(self.free.at(k), self.held.at(k))


def _breakpoints(
    functions: Mapping[int, _Switching], device: _Device, t: Array, x: Array, segment: _Segment
) -> Array:
    """The ends of the segment and every kink between them, in order. A kink outside it lands on an end."""

    def roots(level: _Elements, left: Array, right: Array) -> Array:
        """Earlier levels have no kink from `left` to `right`, so this one's switches are affine there."""
        found = []
        for index, elements in level.items():

            def values(c: Array, signs: Array, held: Traced = functions[index].held) -> Array:
                return held(t, x, segment.base + c * segment.axis, signs)

            middle = segment.base + (left + right) / 2 * segment.axis
            signs = jnp.sign(jax.lax.stop_gradient(functions[index].free(t, x, middle)))
            # From zero if it lies between, which makes the root of `u - c` exactly `c`.
            origin = jax.lax.stop_gradient(jnp.clip(0, left, right))
            value, slope = jax.jvp(lambda c, f=values, s=signs: f(c, s), (origin,), (jnp.ones_like(origin),))
            crosses = (slope[elements] != 0) & jnp.isfinite(value[elements])
            value, slope = jnp.where(crosses, value[elements], 0), jnp.where(crosses, slope[elements], 1)
            root = origin - value / slope
            # A second Newton step lands on the root itself, if that is a number that the precision holds.
            rest = jnp.diagonal(jax.vmap(values, (0, None))(root, signs)[:, elements])
            root = root - jax.lax.stop_gradient(jnp.where(jnp.isfinite(rest), rest / slope, 0))
            found.append(jnp.where(~crosses | (root <= left), left, jnp.where(root >= right, right, root)))
        return jnp.concatenate(found)

    points = jnp.stack([segment.lower, segment.upper])
    for level in device.levels:
        inner = jax.vmap(lambda left, right, level=level: roots(level, left, right))(points[:-1], points[1:])
        points = jnp.sort(jnp.concatenate([points, inner.reshape(-1)]))
    return points


def _gap(compared: Callable[[Array], Array], least: Array, end: Array, middle: Array) -> Array:
    """How far from its `end` a cell must stop, for every comparison to come out as it does in the `middle`.

    A comparison rounds at the size of its operands, which may dwarf the control. So moves of every length,
    from the `least` up, are tried on the function itself.
    """
    count = jnp.finfo(end.dtype).nmant // 2 + 2
    moves, half = least * np.exp2(2 * np.arange(count)).astype(end.dtype), jnp.abs(middle - end)
    values = jax.vmap(compared)(end + jnp.sign(middle - end) * jnp.minimum(moves, half))
    inside = compared(middle)[None]
    crossing = jnp.abs(values[:1]) < 0.01 * jnp.abs(inside)
    unseen = (jnp.sign(values[:-1]) != jnp.sign(inside)) | (crossing & (values[:-1] == values[1:]))
    blind = jnp.where(unseen.any(1) & (moves[1:] <= half), moves[:-1], least).max()
    return _GAP * blind


def _cells(kinked: Kinked, points: Array, compared: Callable[[Array], Array]) -> Float[Array, "pieces 2"]:
    """`compared` gives the switches at which a function may jump."""
    lower, upper = points[:-1], points[1:]
    if kinked.jumps:
        fixed = jax.lax.stop_gradient(points)
        least, middles = jnp.finfo(fixed.dtype).eps * jnp.abs(fixed).max(), (fixed[:-1] + fixed[1:]) / 2
        gaps = jax.vmap(functools.partial(_gap, compared, least))
        inner = np.arange(len(lower)) > 0
        raised = lower + jnp.where(inner, gaps(fixed[:-1], middles), 0)
        lowered = upper - jnp.where(inner[::-1], gaps(fixed[1:], middles), 0)
        # A cell that is too narrow to have an inside shrinks to a point.
        roomy = raised < lowered
        lower, upper = jnp.where(roomy, raised, lower), jnp.where(roomy, lowered, lower)
    cells = jnp.stack([lower, upper], 1)
    return jnp.concatenate([cells, jnp.tile(points[1:-1, None], (1, 2))]) if kinked.pointwise else cells


def _ends(
    functions: Mapping[int, _Switching], size: int, kinked: Kinked, times: Array, x: Array, device: _Device
) -> Array:
    """`kinked` is any that is like the device, and `size` that of the whole control."""
    first, last = (in_every_mode(device.set, side) for side in device.set.bounds())
    placed = (np.arange(size)[:, None] == device.components[None]).astype(x.dtype)

    def in_mode(k: Array, t: Array, first: Array, last: Array) -> Array:
        axis = (first != last).astype(x.dtype)
        base = first * (1 - axis)
        segment = _Segment(placed @ base, placed @ axis, first @ axis, last @ axis)
        present = {index: own.at(k) for index, own in functions.items()}

        def compared(c: Array) -> Array:
            u = segment.base + c * segment.axis
            values = [present[index].free(t, x, u)[own] for index, own in device.jumps.items()]
            return jax.lax.stop_gradient(jnp.concatenate(values))

        cells = _cells(kinked, _breakpoints(present, device, t, x, segment), compared)
        return base[None, None] + cells[:, :, None] * axis[None, None]

    steps = jnp.arange(len(times) - 1)
    ends = jax.vmap(jax.vmap(in_mode, (None, None, 0, 0)), (0, 0, None, None))(steps, times[:-1], first, last)
    return ends.reshape(len(steps), -1, 2, len(device.components))


def _have_ordered_knots(functions: Sequence[Traced], times: Array, x: Array) -> Bool[Array, " K"]:
    """On each step. The kinks of a table are at its knots only if those increase."""
    tabled = [fn for fn in functions if any(isinstance(own.op, Interpolation) for own in fn.graph.operations)]

    def on_step(k: Array) -> Array:
        runs = [switches(fn.at(k), (times[0], x, jnp.zeros_like(fn.arguments[2]))) for fn in tabled]
        return jnp.array([own for run in runs for own in run.increasing], bool).all()

    return jax.vmap(on_step)(jnp.arange(len(times) - 1))


class Pieces(eqx.Module):
    #: The control set as the user stated it.
    stated: Set
    #: For each of `families`, the two ends of each cell: on every step, or after `at` on one.
    ends: tuple[Float[Array, "*K devices cells 2 components"], ...]
    kinked: tuple[Kinked, ...] = eqx.field(static=True)
    #: The places of those of `kinked` that are alike.
    families: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def at(self, k: Int[Array, ""] | int) -> "Pieces":
        ends = tuple(jax.lax.dynamic_index_in_dim(table, k, keepdims=False) for table in self.ends)
        return Pieces(self.stated, ends, self.kinked, self.families)

    def real(self, v: Array) -> Float[Array, " m"]:
        """The control that `v` stands for."""
        m = self.stated.dim
        u = jnp.asarray(v[:m])
        for family, ends in zip(self.families, self.ends, strict=True):
            cells = jnp.round(v[m + 2 * np.array(family)]).astype(jnp.int32)
            lower, upper = jnp.unstack(jax.vmap(operator.getitem)(ends, cells), axis=1)
            fraction = v[m + 2 * np.array(family) + 1, None]
            own = jnp.where(lower == upper, lower, (1 - fraction) * lower + fraction * upper)
            u = with_entries(u, [i for j in family for i in self.kinked[j].components], own.reshape(-1))
        return u

    def in_same_mode(self, u: Float[Array, " m"]) -> Array:
        """A choice of cells that has the discrete modes of the real control `u`."""
        choices = []
        for kinked in self.kinked:
            mode = mode_number(kinked.set_in(self.stated), u[np.array(kinked.components)])
            choices += [(mode * kinked.pieces).astype(u.dtype), jnp.zeros((), u.dtype)]
        held = np.isin(np.arange(len(u)), [i for kinked in self.kinked for i in kinked.components])
        return jnp.concatenate([jnp.where(held, 0, u), jnp.stack(choices)])


def cell_controls(controls: Set, kinked: Sequence[Kinked], dtype: np.dtype) -> Set:
    """The set that the solver chooses from: the other factors in their places, then cells and fractions."""
    parts = list(factors(controls))
    for item in kinked:
        cells = mode_count(item.set_in(controls)) * item.pieces
        parts += [Finite(np.arange(cells, dtype=dtype)), Box(np.zeros(1, dtype), np.ones(1, dtype))]
        for j in item.factors:
            parts[j] = Finite(np.zeros((1, parts[j].dim), dtype))
    return Product(*parts)


@functools.partial(quickly_compiled, static=["kinked"])
@precise
def cut(functions: list[Traced], kinked: tuple[Kinked, ...], controls: Set, times: Array, x: Array) -> Pieces:
    """The cells on every step. Any state `x` serves, since no kink depends on it."""
    x, families, ends = jax.lax.stop_gradient(x), _alike(kinked, controls), []
    moved = sorted({index for item in kinked for level in item.levels for index, _ in level})
    switching = {index: _Switching.of(functions[index]) for index in moved}
    is_ordered = _have_ordered_knots(functions, times, x)[:, None, None, None, None]
    for family in families:
        devices = stacked([_Device.of(kinked[j], controls) for j in family])
        own = functools.partial(_ends, switching, controls.dim, kinked[family[0]], times, x)
        ends.append(jnp.where(is_ordered, jax.vmap(own, out_axes=1)(devices), jnp.nan))
    return Pieces(controls, tuple(ends), kinked, families)
