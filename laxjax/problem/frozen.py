"""Pytrees with arbitrary leaves, made fit to cross `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


class _Static:
    """A leaf compared by type and value, or by identity if it cannot be hashed."""

    def __init__(self, value: Any):
        self.value = value
        try:
            hash(value)
            self.key = (type(value), value)
        except TypeError:
            self.key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key

    def __repr__(self) -> str:
        return repr(self.value)


class Frozen(eqx.Module):
    """A pytree whose numbers are leaves and whose other contents are static."""

    leaves: tuple[Any, ...]
    others: tuple[_Static | None, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def thaw(self) -> Any:
        leaves = iter(self.leaves)
        return self.structure.unflatten(next(leaves) if slot is None else slot.value for slot in self.others)


def _is_number(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)


def freeze(tree: Any, is_dynamic: Callable[[Any], bool] = _is_number) -> Frozen:
    """Hold `tree` with its arrays and Python floats as leaves, and all else static."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if is_dynamic(leaf) else _Static(leaf) for leaf in leaves)
    return Frozen(tuple(filter(is_dynamic, leaves)), others, structure)


class Function(eqx.Module):
    """A user's callable: static if it is a plain function, with its arrays as leaves if it is a pytree."""

    frozen: Frozen

    def __call__(self, *args: Any) -> Any:
        return self.frozen.thaw()(*args)


def as_function(fn: Any, name: str) -> Function:
    if not callable(fn):
        raise TypeError(f"`{name}` is a {type(fn).__name__}, which cannot be called. Pass a function.")
    return fn if isinstance(fn, Function) else Function(freeze(fn, eqx.is_array))
