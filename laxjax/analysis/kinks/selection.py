"""Decides which holes of some functions become variables, from what each one reads.

Columns number all that a hole's arguments may read: the constant one, the functions' flattened arguments
after the time, and then the holes.
"""

import dataclasses
import enum
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from ...sets import Set, factors
from ...sets.modes import discrete_components, is_made_of_boxes, mode_count
from ..graphs.tracing import Traced, derived
from ..prover import analyse
from .holes import Hole, Kind, cut

# Controls that one kink reads may share a simplex up to this many modes.
_MOST_MODES = 16


class Reach(enum.IntEnum):
    """Which kinks in the controls alone are left to the vertices, whose hull is the tightest."""

    FEW_FACTORS = 0
    ONE_FACTOR = 1
    DISCRETE = 2


class Fate(enum.Enum):
    CONSTANT = "it reads no variable"
    LINEAR = "it is a product with a constant"
    FEATURE = "it is a function of the control, known at each vertex"
    LIFTED = "it is given, as an affine function of the variables"
    OPAQUE = "it stays as it is, and no lifted hole can read it"


@dataclasses.dataclass(frozen=True)
class Selection:
    holes: tuple[Hole, ...]
    fates: tuple[Fate, ...]
    #: The columns that each argument of a hole reads, and each output of the functions.
    arguments: tuple[tuple[int, ...], ...]
    outputs: tuple[tuple[int, ...], ...]
    #: The first column of the present control, and of the holes.
    first_control: int
    first_hole: int
    #: The columns that are zero or one; and for each other discrete column, the controls' that decide it.
    binary: tuple[int, ...]
    deciders: tuple[tuple[int, tuple[int, ...]], ...]
    #: The columns that take finitely many values, and those that read a lifted hole or are one.
    discrete: tuple[int, ...]
    reached: tuple[int, ...]

    @property
    def is_given(self) -> np.ndarray:
        return np.array([fate is Fate.LIFTED for fate in self.fates], bool)

    def read_by(self, hole: Hole) -> list[int]:
        return sorted({column for place in hole.arguments for column in self.arguments[place]})


class Survey:
    """What the holes of some functions read. `changes` says whether they take two controls."""

    def __init__(self, functions: tuple[Traced, ...], controls: Set, changes: bool, is_steady: bool):
        sizes = [math.prod(own.shape) for own in functions[0].arguments]
        self.first_hole = sum(sizes)
        self.first_control = 1 + sizes[1]
        self.changes, self.is_steady = changes, is_steady
        self.parts = factors(controls)
        owners = np.repeat(np.arange(len(self.parts)), [part.dim for part in self.parts]).tolist()
        starts = [1] * changes + [self.first_control] * (len(sizes) > 2)
        #: The factor of each column that is a control's component.
        self.owners = {start + i: owner for start in starts for i, owner in enumerate(owners)}
        self.flags = {
            start + int(i) for start in starts for i in np.flatnonzero(discrete_components(controls))
        }
        self.holes, self.arguments, self.outputs = _supports(functions, self.first_hole)
        #: The functions' arguments that reach each column. Column 0 stands for the time here.
        self.sources: list[set[int]] = [{column} for column in range(self.first_hole)]
        #: The columns that have a kink in a continuous variable.
        self.bent: set[int] = set()
        for column, hole in enumerate(self.holes, self.first_hole):
            self.sources.append(self._sources_of(hole.arguments))
            is_kink = hole.kind in (Kind.MAXIMUM, Kind.POSITIVE) and not self.sources[column] <= {
                0,
                *self.flags,
            }
            if is_kink or self._read(hole.arguments) & self.bent:
                self.bent.add(column)

    def _read(self, places: Iterable[int]) -> set[int]:
        return {column for place in places for column in self.arguments[place]}

    def _sources_of(self, places: Iterable[int]) -> set[int]:
        return set().union(*(self.sources[column] for column in self._read(places)))

    def _modes(self, sources: set[int]) -> int:
        return math.prod(mode_count(self.parts[j]) for j in {self.owners[own] for own in sources})

    def _is_local(self, sources: set[int], reach: Reach) -> bool:
        """Whether a function of these can be left to the vertices, or on a change to a table."""
        if not sources <= self.owners.keys():
            return False
        owners, moving = (
            {self.owners[own] for own in sources},
            {self.owners[own] for own in sources - self.flags},
        )
        if reach is Reach.FEW_FACTORS:
            is_small = len(owners) == 1 or self._modes(sources) <= _MOST_MODES
        else:
            is_small = len(owners) == 1
        if not moving or not is_small:
            return is_small
        parts = [self.parts[j] for j in moving]
        has_cells = sum(part.freedom for part in parts) == 1 and all(is_made_of_boxes(part) for part in parts)
        return has_cells and reach < Reach.DISCRETE and not self.changes

    def _is_stepwise(self, hole: Hole, sources: set[int], discrete: set[int], reach: Reach) -> bool:
        """A table of changes also prices a test of a continuous control that only tells its modes apart."""
        is_logical = hole.kind is Kind.POSITIVE or self._read(hole.arguments) - {0} <= discrete
        owners = {self.owners.get(own) for own in sources}
        is_one_device = self.changes and len(owners) == 1 and self._modes(sources) > 1
        return reach is Reach.FEW_FACTORS and is_logical and is_one_device

    def select(self, reach: Reach) -> Selection:
        """A hole on a change cannot be a feature, so one that a lifted hole reads is lifted in its turn."""
        forced: set[int] = set()
        while True:
            found = self._sweep(reach, forced)
            lifted = [hole for hole, fate in zip(self.holes, found.fates, strict=True) if fate is Fate.LIFTED]
            needed = {column for hole in lifted for column in self._upstream(found, hole)}
            if not self.changes or needed <= forced:
                return found
            forced |= needed

    def _upstream(self, found: Selection, hole: Hole) -> set[int]:
        """The features that the hole reads, also through products with constants."""
        features = set()
        for column in self._read(hole.arguments):
            if (index := column - self.first_hole) >= 0 and found.fates[index] is Fate.FEATURE:
                features.add(column)
            elif index >= 0 and found.fates[index] is Fate.LINEAR:
                features |= self._upstream(found, self.holes[index])
        return features

    def _sweep(self, reach: Reach, forced: set[int]) -> Selection:
        fates, usable = [], set(range(self.first_hole))
        reached: set[int] = set()
        deciders: dict[int, tuple[int, ...]] = {
            column: (column,) for column in self.flags if self._modes({column}) <= _MOST_MODES
        }
        binary, discrete = set(), {0, *deciders}
        for column, hole in enumerate(self.holes, self.first_hole):
            read, sources = self._read(hole.arguments), self.sources[column] - {0}
            sides = [set(self.arguments[place]) for place in hole.arguments[:2]]
            is_product, is_reached = hole.kind is Kind.PRODUCT, bool(read & reached)
            is_liftable = hole.kind is not Kind.OTHER and read <= usable
            is_liftable &= not is_product or any(side <= discrete for side in sides)
            is_timely = self.is_steady or 0 not in self.sources[column]
            is_feature = sources <= self.owners.keys() and not is_reached and is_timely
            if not sources:
                fate = Fate.CONSTANT
            elif is_product and any(self._sources_of([place]) <= {0} for place in hole.arguments):
                fate = Fate.LINEAR
            else:
                is_local = self._is_local(sources, reach) or self._is_stepwise(hole, sources, discrete, reach)
                # A flag times a smooth function is no kink, and at first is left to the hulls of the modes.
                is_plain = is_product and reach is Reach.FEW_FACTORS and column not in self.bent
                is_wanted = is_reached or column in forced or not (is_local or is_plain)
                fate = Fate.FEATURE if is_feature and (is_liftable or not self.changes) else Fate.OPAQUE
                fate = Fate.LIFTED if is_liftable and is_wanted else fate
            fates.append(fate)

            if fate is not Fate.OPAQUE and (fate is not Fate.LINEAR or read <= usable):
                usable.add(column)
            if fate is Fate.LIFTED or is_reached:
                reached.add(column)
            is_tabulated = sources <= self.flags and not self.changes and self._modes(sources) <= _MOST_MODES
            if fate is Fate.FEATURE and hole.is_boolean:
                binary.add(column)
            elif fate is Fate.FEATURE and is_tabulated:
                deciders[column] = tuple(sorted(sources))
            is_combined = is_product and read <= discrete and (fate is not Fate.FEATURE or self.changes)
            if (
                fate is Fate.CONSTANT
                or hole.kind is Kind.POSITIVE
                or is_combined
                or column in binary | deciders.keys()
            ):
                discrete.add(column)
        return Selection(
            self.holes,
            tuple(fates),
            self.arguments,
            self.outputs,
            self.first_control,
            self.first_hole,
            tuple(sorted(binary)),
            tuple(deciders.items()),
            tuple(sorted(discrete)),
            tuple(sorted(reached)),
        )


def _supports(functions: tuple[Traced, ...], inputs: int) -> tuple[tuple[Hole, ...], tuple, tuple]:
    """The holes, and the columns that their arguments and the outputs read. Column 0 stands for the time."""
    seen = []

    def counted(own: tuple[Traced, ...], *args: jax.Array) -> jax.Array:
        seen.append(cut(own, args).holes)
        return args[0]

    derived(functions, counted)
    holes = seen[0]

    def affine(own: tuple[Traced, ...], *args: jax.Array) -> jax.Array:
        found = cut(own, args[:-1], args[-1], np.ones(len(holes), bool))
        return jnp.concatenate([*(output.reshape(-1) for output in found.outputs), found.arguments])

    given = jax.ShapeDtypeStruct((len(holes),), functions[0].arguments[0].dtype)
    depends = analyse(derived(functions, affine, given), np.ones(inputs + len(holes), bool)).depends
    rows = tuple(tuple(np.flatnonzero(row).tolist()) for row in depends)
    count = sum(math.prod(fn.shape) for fn in functions)
    return holes, rows[count:], rows[:count]
