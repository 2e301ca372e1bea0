"""Numbers the discrete modes of each simplex, and projects onto the controls of a given mode."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..analysis.kinks.pieces import Pieces
from ..analysis.model import Model
from ..mip.program import Branches
from ..sets import Product, Set, factors
from ..sets.composite import each_factor
from ..sets.modes import digit, mode_count, project_in_mode


class Modes(eqx.Module):
    """A mode of the whole control is one integer for each simplex."""

    controls: Set
    #: The simplex of each factor of `controls`.
    simplices: tuple[int, ...] = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    #: If set, `controls` holds cells. Each cell is a mode here, and several make up one that the user stated.
    pieces: Pieces | None = None
    #: How many of the last factors are choices of lifted kinks, which are no part of a stated mode.
    choices: int = eqx.field(static=True, default=0)

    @staticmethod
    def by_factor(controls: Set) -> "Modes":
        """With a simplex for each factor."""
        count = len(factors(controls))
        return Modes(controls, tuple(range(count)), count)

    @staticmethod
    def of_simplices(model: Model, groups: Sequence[Sequence[int]]) -> "Modes":
        """`groups` has the factors of each simplex. The others, which have one mode, join the first."""
        simplex = {j: g for g, group in enumerate(groups) for j in group}
        simplices = tuple(simplex.get(j, 0) for j in range(len(factors(model.controls))))
        return Modes(
            model.controls,
            simplices,
            len(groups),
            model.pieces,
            len(model.kinks.choices if model.kinks else ()),
        )

    @property
    def stated(self) -> "Modes":
        if self.pieces is None and not self.choices:
            return self
        controls = self.pieces.stated if self.pieces else Product(*factors(self.controls)[: -self.choices])
        return Modes(controls, self.simplices[: len(factors(controls))], self.groups)

    @property
    def as_stated(self) -> np.ndarray:
        """For each simplex and mode, a number. Two are equal just where the stated modes are."""
        strides, counts = self._strides()
        table = np.tile(np.arange(counts.max(), dtype=np.int32), (self.groups, 1))
        table[list(self.simplices[len(self.simplices) - self.choices :])] = 0
        if self.pieces is None:
            return table
        parts, first = factors(self.controls), len(factors(self.pieces.stated))
        for j, kinked in zip(range(first, len(parts) - self.choices, 2), self.pieces.kinked, strict=True):
            row = table[self.simplices[j]]
            row -= row // strides[j] % mode_count(parts[j]) % kinked.pieces * strides[j]
        return table

    @property
    def branches(self) -> Branches:
        parts = factors(self.controls)
        owners = np.repeat(np.arange(len(parts)), [part.dim for part in parts])
        cuts = [(j, cut) for j, part in enumerate(parts) for cut in range(mode_count(part) - 1)] or [(0, 0)]
        digits = self.digits()
        lower = np.array([digits[j] <= cut for j, cut in cuts])
        return Branches(
            groups=jnp.array([self.simplices[j] for j, _ in cuts]),
            sides=jnp.asarray(np.stack([lower, ~lower], 1)),
            components=jnp.asarray(np.array([owners == j for j, _ in cuts])),
        )

    def digits(self) -> np.ndarray:
        """The mode of each factor of `controls`, for each mode of its simplex."""
        (strides, counts), sizes = self._strides(), np.array(list(map(mode_count, factors(self.controls))))
        return np.arange(counts.max())[None] // strides[:, None] % sizes[:, None]

    def stated_digits(self) -> np.ndarray:
        """As `digits`, for the stated factors."""
        digits, stated = self.digits(), factors(self.stated.controls)
        for offset, kinked in enumerate(self.pieces.kinked if self.pieces else ()):
            mode = digits[len(stated) + 2 * offset] // kinked.pieces
            for index in reversed(kinked.factors):
                mode, digits[index] = np.divmod(mode, mode_count(stated[index]))
        return digits[: len(stated)]

    def of_real(self, u: Float[Array, " m"]) -> Int[Array, " G"]:
        """A mode whose stated mode is that of the real control `u`."""
        return self.of(jnp.pad(u if self.pieces is None else self.pieces.in_same_mode(u), (0, self.choices)))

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
        digits = each_factor(lambda part, y: part.mode(y).sum(keepdims=True), factors(self.controls), u)
        numbers = digits.astype(jnp.int32) * self._strides()[0]
        members = np.arange(self.groups)[:, None] == np.array(self.simplices)[None]
        return jnp.where(members, numbers[None], 0).sum(1, dtype=jnp.int32)

    def project(self, y: Float[Array, " m"], mode: Int[Array, " G"]) -> Float[Array, " m"]:
        """The control nearest to `y` in `mode`."""
        parts = factors(self.controls)
        sizes = np.array(list(map(mode_count, parts)), np.int32)
        digits = digit(mode[np.array(self.simplices)], self._strides()[0], sizes)
        return each_factor(project_in_mode, parts, y, digits)

    def pick(self, table: Float[Array, "M m"], rows: Int[Array, " G"]) -> Float[Array, " m"]:
        """The control that takes each simplex's components from its own row of `table`."""
        return table[rows[self.owner], np.arange(len(self.owner))]

    def _strides(self) -> tuple[np.ndarray, np.ndarray]:
        strides, counts = [], np.ones(self.groups, np.int32)
        for part, group in zip(factors(self.controls), self.simplices, strict=True):
            strides.append(counts[group])
            counts[group] *= mode_count(part)
        return np.array(strides, np.int32), counts
