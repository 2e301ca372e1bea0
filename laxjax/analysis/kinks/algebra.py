"""Writes the lifted holes as affine forms of as few atoms as possible.

An atom is a maximum, a test for a positive value, or a form times a binary. Kinks at the same place share
one, which is how `buy * max(z, 0) + sell * min(z, 0)` is seen to be convex. A test of `z` times a form that
is parallel to `z` is a maximum too, so `where(z > 0, buy, sell) * z` comes to the same.

Which forms are parallel is decided on known numbers. With traced data those are samples, and the same
steps are then taken on the real data, where each decision is checked.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...backend.arrays import Numbers
from .holes import Hole, Kind
from .selection import Fate, Selection

# Numbers that differ by this share of their size are the same, in double and in single precision.
_ROUNDING = {8: 1e-12, 4: 4e-6}

#: The columns of some discrete components of a control, and the number of one of their joint modes.
Indicator = tuple[tuple[int, ...], int]
#: For each column, its coefficient on each step. Column 0 is the constant one.
Form = dict[int, Numbers]


class Atom(NamedTuple):
    kind: Kind
    #: A product's are the form and then the binary.
    arguments: tuple[Form, ...]


class NormalForm(NamedTuple):
    """Of functions with every hole cut out. The first axis runs over the steps."""

    #: The coefficients of each column in the outputs, and in the holes' arguments.
    outputs: Numbers
    arguments: Numbers
    #: The true value of each column: at the origin, and in each joint mode of each set of deciders.
    at_origin: Numbers
    in_modes: dict[tuple[int, ...], Numbers]


class Algebra:
    def __init__(self, selection: Selection, normal: NormalForm, decisions: Sequence[bool] | None, xp: Any):
        self.selection, self.normal, self.xp = selection, normal, xp
        self.replayed: Iterator[bool] | None = None if decisions is None else iter(decisions)
        self.decisions: list[bool] = []
        #: Whether the data bears out each decision that was replayed.
        self.checks: list[Numbers] = []
        self.atoms: dict[int, Atom] = {}
        self.indicators: dict[Indicator, int] = {}
        self.binary = set(selection.binary)
        self.one = xp.ones(len(normal.at_origin), normal.at_origin.dtype)
        self.rounding = _ROUNDING[self.one.dtype.itemsize]
        self._features: dict[int, Atom] = {}
        self._holes: dict[int, Form] = {}
        self._count = selection.first_hole + len(selection.holes)

    # Forms

    def combined(self, *terms: tuple[Any, Form]) -> Form:
        """`Σ factor * form`. What cancels becomes exactly zero, lest it count as a use, with its slope."""
        found = {}
        for column in sorted({column for _, form in terms for column in form}):
            parts = [factor * form[column] for factor, form in terms if column in form]
            found[column] = total = sum(parts[1:], parts[0])
            if len(parts) > 1:
                fixed = total if self.xp is np else jax.lax.stop_gradient(total)
                found[column] = total - self.xp.where(
                    abs(total) < self.rounding * abs(self.xp.stack(parts)).sum(0).max(), fixed, 0
                )
        return found

    def unit(self, column: int) -> Form:
        return {column: self.one}

    def substituted(self, coefficients: Numbers, columns: Sequence[int]) -> Form:
        return self.combined(*((coefficients[:, column], self.column(column)) for column in columns))

    def argument(self, place: int) -> Form:
        return self.substituted(
            self.normal.arguments[:, place], sorted({0, *self.selection.arguments[place]})
        )

    def column(self, column: int) -> Form:
        if column < self.selection.first_hole:
            return self.unit(column)
        if column not in self._holes:
            self._holes[column] = self._hole(column)
        return self._holes[column]

    def _hole(self, column: int) -> Form:
        index = column - self.selection.first_hole
        hole, fate = self.selection.holes[index], self.selection.fates[index]
        if fate is Fate.CONSTANT:
            return {0: self.normal.at_origin[:, column]}
        if fate is Fate.OPAQUE or hole.kind is Kind.OTHER:
            return self.unit(column)
        arguments = list(map(self.argument, hole.arguments))
        if fate is Fate.FEATURE:
            return self._feature(column, Atom(hole.kind, tuple(arguments)))
        if hole.kind is Kind.PRODUCT:
            return self._product(hole, *arguments)
        return self.maximum(arguments) if hole.kind is Kind.MAXIMUM else self.positive(arguments[0])

    # Decisions

    def decide(self, claim: Callable[[], Numbers]) -> bool:
        if self.replayed is None:
            self.decisions.append(bool(claim()))
            return self.decisions[-1]
        if holds := next(self.replayed):
            self.checks.append(claim())
        return holds

    def _matrix(self, form: Form, columns: Sequence[int]) -> Numbers:
        return self.xp.stack([form.get(column, 0 * self.one) for column in columns], 1)

    def _are_close(self, a: Numbers, b: Numbers) -> Numbers:
        return (abs(a - b) <= self.rounding * (abs(a) + abs(b))).all()

    def ratio(self, y: Form, z: Form, with_offset: bool) -> Numbers | None:
        """The `α` with `y = α z` on every step, but for a constant unless that counts too; or else None."""
        if not (y.keys() & z.keys()) - {0}:
            return None
        columns, xp = sorted((y.keys() | z.keys()) - {0}), self.xp

        def slope() -> Numbers:
            above, below = self._matrix(y, columns), self._matrix(z, columns)
            pivot = abs(below).argmax(1)[:, None]
            above, below = (xp.take_along_axis(own, pivot, 1)[:, 0] for own in (above, below))
            return xp.where(below == 0, 0, above) / xp.where(below == 0, 1, below)

        def is_parallel() -> Numbers:
            compared = [0] * with_offset + columns
            return self._are_close(self._matrix(y, compared), slope()[:, None] * self._matrix(z, compared))

        return slope() if self.decide(is_parallel) else None

    def _are_equal(self, first: Sequence[Form], second: Sequence[Form]) -> bool:
        if [own.keys() for own in first] != [own.keys() for own in second]:
            return False

        def joined(forms: Sequence[Form]) -> Numbers:
            return self.xp.stack([own[column] for own in forms for column in sorted(own)])

        return self.decide(lambda: self._are_close(joined(first), joined(second)))

    # Atoms

    def _new(self, atom: Atom, is_binary: bool = False) -> Form:
        for column, known in self.atoms.items():
            if known.kind is atom.kind and self._are_equal(known.arguments, atom.arguments):
                return self.unit(column)
        self.atoms[self._count] = atom
        self.binary.update([self._count] * is_binary)
        self._count += 1
        return self.unit(self._count - 1)

    def _feature(self, column: int, atom: Atom) -> Form:
        """One that the user's code computes twice is the same column."""
        for earlier, known in self._features.items():
            is_alike = known.kind is atom.kind and (earlier in self.binary) == (column in self.binary)
            if is_alike and self._are_equal(known.arguments, atom.arguments):
                return self.unit(earlier)
        self._features[column] = atom
        return self.unit(column)

    def _hinge_of(self, column: int) -> tuple[Form, Form] | None:
        """For a maximum of two, `z` and `max(z, 0)`."""
        kind, arguments = self.atoms[column]
        if kind is not Kind.MAXIMUM or len(arguments) != 2:
            return None
        first, second = arguments
        return self.combined((1, first), (-1, second)), self.combined((1, self.unit(column)), (-1, second))

    def maximum(self, arguments: Sequence[Form]) -> Form:
        if len(arguments) == 2:
            if self._are_equal(arguments[:1], arguments[1:]):
                return arguments[0]
            y = self.combined((1, arguments[0]), (-1, arguments[1]))
            for column, atom in self.atoms.items():
                is_near = any(y.keys() & own.keys() - {0} for own in atom.arguments)
                if (
                    is_near
                    and (found := self._hinge_of(column))
                    and (ratio := self.ratio(y, found[0], True)) is not None
                ):
                    # max(α z, 0) = |α| max(z, 0) + min(α, 0) z
                    return self.combined(
                        (1, arguments[1]), (abs(ratio), found[1]), (self.xp.minimum(ratio, 0), found[0])
                    )
        return self._new(Atom(Kind.MAXIMUM, tuple(own for form in arguments for own in self._options(form))))

    def _options(self, form: Form) -> list[Form]:
        """Forms of which it is the largest, so that a maximum of maxima is one choice."""
        inner = [column for column in form if column in self.atoms]
        if len(inner) != 1 or self.atoms[inner[0]].kind is not Kind.MAXIMUM:
            return [form]
        factor, rest = form[inner[0]], {column: own for column, own in form.items() if column != inner[0]}
        if not self.decide(lambda: (factor >= 0).all()):
            return [form]
        return [self.combined((1, rest), (factor, own)) for own in self.atoms[inner[0]].arguments]

    def positive(self, z: Form) -> Form:
        return self._new(Atom(Kind.POSITIVE, (z,)), is_binary=True)

    def _in_binaries(self, form: Form) -> Form:
        """A form of discrete columns, as one of the constant and binary columns."""
        terms, deciders = [], dict(self.selection.deciders)
        for column, factor in form.items():
            if column == 0 or column in self.binary:
                terms.append((factor, self.unit(column)))
                continue
            values = self.normal.in_modes[deciders[column]][:, :, column]
            levels = {0: values[:, 0]}
            for mode in range(1, values.shape[1]):
                levels[self._indicator((deciders[column], mode))] = values[:, mode] - values[:, 0]
            terms.append((factor, levels))
        return self.combined(*terms)

    def _indicator(self, key: Indicator) -> int:
        if key not in self.indicators:
            self.indicators[key] = self._count
            self.binary.add(self._count)
            self._count += 1
        return self.indicators[key]

    def _product(self, hole: Hole, first: Form, second: Form) -> Form:
        for constant, other in ((first, second), (second, first)):
            if constant.keys() == {0}:
                return self.combined((constant[0], other))
        discrete = set(self.selection.discrete)
        is_discrete = [discrete.issuperset(self.selection.arguments[place]) for place in hole.arguments]
        levels, y = (first, second) if is_discrete[0] else (second, first)
        times = self._both if all(is_discrete) else self._switched
        y = self._in_binaries(y) if all(is_discrete) else y
        terms = self._in_binaries(levels).items()
        return self.combined(*((factor, times(column, y) if column else y) for column, factor in terms))

    def _both(self, binary: int, y: Form) -> Form:
        """The binary times a form of binaries."""

        def conjunction(other: int) -> Form:
            if other in (0, binary):
                return self.unit(binary)
            pair = map(self.unit, sorted((binary, other)))
            return self._beside(binary, other) or self._new(Atom(Kind.PRODUCT, tuple(pair)), is_binary=True)

        return self.combined(*((factor, conjunction(column)) for column, factor in y.items()))

    def _switched(self, binary: int, y: Form) -> Form:
        """The binary times any form."""
        return self._along_test(binary, y) or self._new(Atom(Kind.PRODUCT, (y, self.unit(binary))))

    def _tested(self, column: int) -> Form | None:
        atom = self.atoms.get(column)
        return atom.arguments[0] if atom is not None and atom.kind is Kind.POSITIVE else None

    def _parallel_product(self, test: int, z: Form, y: Form) -> Form | None:
        """`[z > 0] (α z + β) = α max(z, 0) + β [z > 0]`"""
        ratio = self.ratio(y, z, False)
        if ratio is None:
            others = sorted(y.keys() - {0})
            is_constant = not others or self.decide(lambda: (self._matrix(y, others) == 0).all())
            return {test: y.get(0, 0 * self.one)} if is_constant else None
        offset = self.combined((1, y), (-ratio, z))[0]
        return self.combined((ratio, self.maximum([z, {0: 0 * self.one}])), (offset, self.unit(test)))

    def _beside(self, test: int, column: int) -> Form | None:
        """`[z > 0]` times a test or a hinge of a form `w` that is parallel to `z`; or else None."""
        z, hinge = self._tested(test), self._hinge_of(column) if column in self.atoms else None
        w = hinge[0] if hinge else self._tested(column)
        if z is None or w is None or (ratio := self.ratio(w, z, False)) is None:
            return None
        # With w = α z + β, z > 0 implies w > 0, or follows from it, or overlaps with it, or rules it out.
        offset = self.combined((1, w), (-ratio, z))[0]
        implies = (ratio >= 0) & (offset >= 0) & ((ratio > 0) | (offset > 0))
        is_implied, overlaps = (ratio > 0) & (offset < 0), (ratio < 0) & (offset > 0)
        if hinge is None:
            own, whole, switched = self.unit(column), self.unit(0), self.unit(test)
        else:
            own, whole, switched = hinge[1], w, self._parallel_product(test, z, w) or {}
        weigh = functools.partial(self.xp.asarray, dtype=self.one.dtype)
        return self.combined(
            (weigh(implies | overlaps), switched),
            (weigh(is_implied | overlaps), own),
            (-weigh(overlaps), whole),
        )

    def _along_test(self, test: int, y: Form) -> Form | None:
        """`[z > 0] y` with no product, if `y` is a piecewise-affine function of `z`."""
        if (z := self._tested(test)) is None:
            return None
        terms = []
        for column in sorted(self.atoms.keys() - z.keys(), reverse=True):
            if column in y and (found := self.unit(test) if column == test else self._beside(test, column)):
                hinge = self._hinge_of(column)
                terms.append((y[column], found))
                y = self.combined((1, y), (-y[column], hinge[1] if hinge else self.unit(column)))
        rest = self._parallel_product(test, z, y)
        return None if rest is None else self.combined((1, rest), *terms)
