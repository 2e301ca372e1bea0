"""How long one mode of one device lasts."""

import numbers
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Numbers, as_floats, namespace, require
from ..sets import Finite, Product, Set, Union, factors
from ..sets.modes import mode_count, mode_number


def _is_count(most: Numbers | None) -> Numbers:
    return True if most is None else (most >= 0) & (most == namespace(most).floor(most))


def are_valid(at_least: Numbers, at_most: Numbers, max_starts: Numbers | None) -> Numbers:
    return (at_least >= 0) & (at_least <= at_most) & _is_count(max_starts)


class Dwell(eqx.Module):
    """How long a mode lasts once it is entered. The end of the horizon may cut a run short.

    Args:
        factor: The member of the control set's `Product`, counted from zero; 0 if there is no product.
        mode: The row of that `Finite`, or the member of that `Union`.
        at_least: The shortest run, in the unit of `times`. It may be traced.
        at_most: The longest run.
        max_starts: How often the mode may be entered within a plan. Staying in it from `previous` is free.
    """

    factor: int = eqx.field(static=True)
    mode: int = eqx.field(static=True)
    at_least: Numbers
    at_most: Numbers
    max_starts: Numbers | None

    def __init__(
        self, factor: int, mode: int, at_least: Any = None, at_most: Any = None, max_starts: Any = None
    ):
        for name, index in (("factor", factor), ("mode", mode)):
            message = f"`Dwell.{name}` is {index!r}. Pass a Python integer, counted from zero."
            require(isinstance(index, numbers.Integral) and index >= 0, message)
        self.factor, self.mode = int(factor), int(mode)
        self.at_least = as_floats(0 if at_least is None else at_least, "Dwell.at_least", 0)
        self.at_most = as_floats(np.inf if at_most is None else at_most, "Dwell.at_most", 0)
        self.max_starts = None if max_starts is None else as_floats(max_starts, "Dwell.max_starts", 0)
        require(
            _is_count(self.max_starts), "`Dwell.max_starts` must be a whole number from zero up, or None."
        )
        require(self.valid(), "`Dwell` needs 0 <= `at_least` <= `at_most`. Pass None for no limit.")

    def valid(self) -> Numbers:
        return are_valid(self.at_least, self.at_most, self.max_starts)

    def located(self, controls: Set) -> tuple[int, np.ndarray]:
        """Its place among `factors(controls)`, and which of that factor's modes it covers."""
        members = controls.sets if isinstance(controls, Product) else (controls,)
        require(
            self.factor < len(members),
            f"`Dwell.factor` is {self.factor}, and the factors of `controls` are 0 to {len(members) - 1}.",
        )
        part = members[self.factor]
        if not isinstance(part, Finite | Union):
            raise ValueError(f"`Dwell.factor` is a {type(part).__name__}. Name a Finite or a Union.")
        sizes = [1] * len(part.points) if isinstance(part, Finite) else list(map(mode_count, part.sets))
        require(
            self.mode < len(sizes), f"`Dwell.mode` is {self.mode}, and that factor has {len(sizes)} modes."
        )
        index = sum(len(factors(member)) for member in members[: self.factor])
        return index, np.repeat(np.arange(len(sizes)) == self.mode, sizes)

    def holds_at(self, controls: Set, u: Float[Array, " m"]) -> Bool[Array, ""]:
        (index, covered), parts = self.located(controls), factors(controls)
        first = sum(part.dim for part in parts[:index])
        return jnp.asarray(covered)[mode_number(parts[index], u[first : first + parts[index].dim])]


def as_dwells(dwell: Any) -> tuple[Dwell, ...]:
    items = () if dwell is None else tuple(dwell) if isinstance(dwell, list | tuple) else (dwell,)
    for item in items:
        if not isinstance(item, Dwell):
            raise TypeError(
                f"`dwell` holds a {type(item).__name__}. Pass a list of Dwell(factor, mode, ...)."
            )
    return items
