"""Numbers the discrete modes of each simplex, and projects onto the controls of a given mode."""

import math
from collections import defaultdict
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..sets import Product, Set, Union, factors


def _count(part: Set) -> int:
    return math.prod(part.mode_counts)


def _project_in_mode(part: Set, y: Array, mode: Array) -> Array:
    if isinstance(part, Union):
        starts = np.cumsum([0, *map(_count, part.sets)])[:-1].astype(np.int32)
        members = zip(part.sets, starts, strict=True)
        points = [_project_in_mode(member, y, (mode - start) % _count(member)) for member, start in members]
        return jnp.stack(points)[(mode >= starts).sum() - 1]
    if isinstance(part, Product):
        pieces, stride = [], _count(part)
        for member in part.sets:
            stride //= _count(member)
            pieces.append(_project_in_mode(member, y[: member.dim], mode // stride % _count(member)))
            y = y[member.dim :]
        return jnp.concatenate(pieces)
    return jnp.asarray(part.extreme_points())[mode] if part.mode_counts else part.project(y)


class Modes(eqx.Module):
    """A mode of the whole control is one integer for each simplex."""

    controls: Set
    #: The simplex of each factor of `controls`.
    simplices: tuple[int, ...] = eqx.field(static=True)
    groups: int = eqx.field(static=True)

    @property
    def owner(self) -> np.ndarray:
        """The simplex of each component of the control."""
        return np.repeat(self.simplices, [part.dim for part in factors(self.controls)])

    @property
    def own(self) -> np.ndarray:
        """A mask `(G, m)` of each simplex's components."""
        return np.arange(self.groups)[:, None] == self.owner[None]

    @property
    def counts(self) -> np.ndarray:
        """The number of modes of each simplex."""
        return self._strides()[1]

    def of(self, u: Float[Array, " m"]) -> Int[Array, " G"]:
        digits = self._each(
            lambda part, y, _: part.mode(y).sum(keepdims=True), u, jnp.asarray(self.simplices)
        )
        numbers = digits.astype(jnp.int32) * self._strides()[0]
        members = np.arange(self.groups)[:, None] == np.array(self.simplices)[None]
        return jnp.where(members, numbers[None], 0).sum(1, dtype=jnp.int32)

    def project(self, y: Float[Array, " m"], mode: Int[Array, " G"]) -> Float[Array, " m"]:
        """The control nearest to `y` in `mode`."""
        sizes = np.array([_count(part) for part in factors(self.controls)], np.int32)
        return self._each(_project_in_mode, y, mode[np.array(self.simplices)] // self._strides()[0] % sizes)

    def pick(self, table: Float[Array, "M m"], rows: Int[Array, " G"]) -> Float[Array, " m"]:
        """The control that takes each simplex's components from its own row of `table`."""
        return table[rows[self.owner], np.arange(len(self.owner))]

    def _strides(self) -> tuple[np.ndarray, np.ndarray]:
        strides, counts = [], np.ones(self.groups, np.int32)
        for part, group in zip(factors(self.controls), self.simplices, strict=True):
            strides.append(counts[group])
            counts[group] *= _count(part)
        return np.array(strides, np.int32), counts

    def _each(self, fn: Callable[[Set, Array, Array], Array], y: Array, data: Array) -> Array:
        """Joins `fn` of every factor. Factors of one form are traced once, however many there are."""
        parts, families = factors(self.controls), defaultdict(list)
        for index, part in enumerate(parts):
            families[jax.tree.structure(part), tuple(map(np.shape, jax.tree.leaves(part)))].append(index)
        starts = np.cumsum([0, *(part.dim for part in parts)])
        results, sources = [], []
        for members in map(np.array, families.values()):
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(parts[i] for i in members))
            result = jax.vmap(fn)(
                stacked, y[starts[members, None] + np.arange(parts[members[0]].dim)], data[members]
            )
            results.append(result.reshape(-1))
            sources.append(np.repeat(members, result.shape[1]))
        return jnp.concatenate(results)[np.argsort(np.concatenate(sources), kind="stable")]
