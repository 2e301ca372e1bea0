"""Sets made of other sets."""

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..backend.arrays import (
    Numbers,
    cartesian,
    is_concrete,
    merged,
    namespace,
    nan_aware_max,
    require,
    stacked,
)
from .base import Pinned, Rows, Set
from .box import Box


class _Composite(Set):
    sets: tuple[Set, ...]

    def __init__(self, *sets: Set):
        name = type(self).__name__
        require(len(sets) > 0, f"`{name}` is empty. Give it at least one set.")
        for index, part in enumerate(sets):
            if not isinstance(part, Set):
                raise TypeError(
                    f"`{name}.sets[{index}]` is a {type(part).__name__}. "
                    f"Pass sets as separate arguments, as in {name}(Finite([0]), Box(1, 2))."
                )
        self.sets = sets

    def valid(self) -> Numbers:
        return self._all(lambda part: part.valid())

    def compact(self) -> Numbers:
        return self._all(lambda part: part.compact())

    def _all(self, holds: Callable[[Set], Numbers]) -> Numbers:
        if is_concrete(self):
            return functools.reduce(operator.and_, map(holds, self.sets))
        alike = [[self.sets[index] for index in family] for family in families(self.sets)]
        return functools.reduce(operator.and_, (jax.vmap(holds)(stacked(own)).all() for own in alike))

    def _extreme_counts(self) -> list[int] | None:
        counts = [count for part in self.sets if (count := part.extreme_count) is not None]
        return counts if len(counts) == len(self.sets) else None


class Product(_Composite):
    """Vectors made by joining one vector from each of `sets`, in order."""

    def __init__(self, *sets: Set):
        super().__init__(*sets)

    @property
    def dim(self) -> int:
        return sum(part.dim for part in self.sets)

    @property
    def freedom(self) -> int:
        return sum(part.freedom for part in self.sets)

    @property
    def is_convex(self) -> bool:
        return all(part.is_convex for part in self.sets)

    @property
    def extreme_count(self) -> int | None:
        counts = self._extreme_counts()
        return None if counts is None else math.prod(counts)

    @property
    def mode_counts(self) -> tuple[int, ...]:
        return tuple(count for part in self.sets for count in part.mode_counts)

    def bounds(self) -> tuple[Numbers, Numbers]:
        if not is_concrete(self):
            lower, upper = each_factor(lambda part, _: jnp.stack(part.bounds(), 1), self.sets).T
            return lower, upper
        lower, upper = zip(*(part.bounds() for part in self.sets), strict=True)
        return namespace(lower).concatenate(lower), namespace(upper).concatenate(upper)

    def project(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        return each_factor(lambda part, own: part.project(own), self.sets, jnp.asarray(y))

    def miss(self, y: Float[Array, " m"], units: Float[Array, " m"]) -> Float[Array, ""]:
        pieces = zip(self._pieces(y), self._pieces(units), strict=True)
        return nan_aware_max(jnp.stack([part.miss(piece, own) for (part, piece), (_, own) in pieces]))

    def pinned(self) -> tuple[bool, ...]:
        return tuple(flag for part in self.sets for flag in part.pinned())

    def conic(self, y: Float[Array, " m"], pinned: Pinned = None) -> tuple[Rows, ...]:
        blocks: list[Rows] = []
        for part, piece in self._pieces(y):
            blocks += part.conic(piece, pinned and pinned[: part.dim])
            pinned = pinned and pinned[part.dim :]
        return tuple(blocks)

    def extreme_points(self) -> Numbers | None:
        return (
            None if self.extreme_count is None else cartesian([part.extreme_points() for part in self.sets])
        )

    def sample(self, count: int) -> Numbers:
        # What the discrete parts leave of the budget is shared equally among the continuous dimensions.
        discrete = math.prod(len(part.sample(1)) for part in self.sets if part.freedom == 0)
        budget, freedom = max(count / discrete, 1), max(self.freedom, 1)
        return cartesian([part.sample(round(budget ** (part.freedom / freedom))) for part in self.sets])

    def mode(self, u: Float[Array, " m"]) -> Int[Array, " discrete"]:
        return jnp.concatenate([part.mode(piece) for part, piece in self._pieces(u)])

    def _pieces(self, y: Float[Array, " m"]) -> list[tuple[Set, Array]]:
        cuts = np.cumsum([part.dim for part in self.sets])[:-1]
        return list(zip(self.sets, jnp.split(jnp.asarray(y), cuts), strict=True))


class Union(_Composite):
    """The points that lie in at least one of `sets`."""

    def __init__(self, *sets: Set):
        super().__init__(*sets)
        dims = [part.dim for part in self.sets]
        require(len(set(dims)) == 1, f"`Union.sets` have dimensions {dims}. Give sets of one dimension.")

    @property
    def dim(self) -> int:
        return self.sets[0].dim

    @property
    def freedom(self) -> int:
        return max(part.freedom for part in self.sets)

    @property
    def is_convex(self) -> bool:
        return len(self.sets) == 1 and self.sets[0].is_convex

    @property
    def extreme_count(self) -> int | None:
        counts = self._extreme_counts()
        return None if counts is None else sum(counts)

    @property
    def mode_counts(self) -> tuple[int, ...]:
        return (sum(math.prod(part.mode_counts) for part in self.sets),)

    def bounds(self) -> tuple[Numbers, Numbers]:
        lower, upper = zip(*(part.bounds() for part in self.sets), strict=True)
        return namespace(lower).stack(lower).min(axis=0), namespace(upper).stack(upper).max(axis=0)

    def project(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        return jnp.stack([part.project(y) for part in self.sets])[self._member(y)]

    def miss(self, y: Float[Array, " m"], units: Float[Array, " m"]) -> Float[Array, ""]:
        return -nan_aware_max(-jnp.stack([part.miss(y, units) for part in self.sets]))

    def conic(self, y: Float[Array, " m"], pinned: Pinned = None) -> tuple[Rows, ...]:
        return self.sets[0].conic(y) if self.is_convex else super().conic(y)

    def extreme_points(self) -> Numbers | None:
        if self.extreme_count is None:
            return None
        return namespace(self).concatenate([part.extreme_points() for part in self.sets])

    def sample(self, count: int) -> Numbers:
        share = max(count // max(sum(part.freedom > 0 for part in self.sets), 1), 1)
        return namespace(self).concatenate([part.sample(share) for part in self.sets])

    def mode(self, u: Float[Array, " m"]) -> Int[Array, " 1"]:
        if self.mode_counts == (len(self.sets),):
            return self._member(u).astype(jnp.int32)[None]
        indices, offset = [], 0
        for part in self.sets:
            counts = part.mode_counts
            strides = np.array([math.prod(counts[i + 1 :]) for i in range(len(counts))], np.int32)
            indices.append(offset + jnp.sum(part.mode(u) * strides))
            offset += math.prod(counts)
        return jnp.stack(indices)[self._member(u)].astype(jnp.int32)[None]

    def _member(self, y: Float[Array, " m"]) -> Int[Array, ""]:
        return jnp.argmin(jnp.stack([part.distance(y) for part in self.sets]))


def families(parts: Sequence[Set]) -> list[list[int]]:
    """The places of the sets of each form. Stacked, those are traced once, however many there are."""
    found = defaultdict(list)
    for index, part in enumerate(parts):
        leaves, form = jax.tree.flatten(part)
        found[form, tuple(map(np.shape, leaves))].append(index)
    return list(found.values())


def each_factor(
    fn: Callable[..., Array], parts: Sequence[Set], y: Array | None = None, *data: Array
) -> Array:
    """Joins `fn(part, its components of y, its entry of each of data)`. Each family is traced once."""
    starts = np.cumsum([0, *(part.dim for part in parts)])
    results, sources = [], []
    for members in families(parts):
        first = members[0]
        if len(members) == 1:
            own = None if y is None else y[starts[first] : starts[first + 1]]
            result = fn(parts[first], own, *(entries[first] for entries in data))
        else:
            places = np.array(members)
            own = None if y is None else y[starts[places, None] + np.arange(parts[first].dim)]
            alike = stacked([parts[index] for index in members])
            result = merged(jax.vmap(fn)(alike, own, *(entries[places] for entries in data)))
        results.append(result)
        sources.append(np.repeat(members, len(result) // len(members)))
    joined, order = jnp.concatenate(results), np.argsort(np.concatenate(sources), kind="stable")
    return joined if (np.diff(order) > 0).all() else joined[order]


def factors(set: Set) -> tuple[Set, ...]:
    """The smallest sets whose product is `set`, in the order of its components."""
    if isinstance(set, Product):
        return tuple(factor for part in set.sets for factor in factors(part))
    if isinstance(set, Box) and set.dim > 1:
        # The constructor would check each of them again, on every eager call.
        whole = set if type(set) is Box else Box(set.lower, set.upper, set.points)
        return tuple(jax.tree.map(lambda side, i=i: side[i : i + 1], whole) for i in range(set.dim))
    return (set,)
