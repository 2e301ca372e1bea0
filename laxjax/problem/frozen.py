"""Pytrees with arbitrary leaves, made fit to cross `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .pickles import with_own_markers
from .tables import as_array


class _Static:
    """A leaf compared by type and value, or by identity if it cannot be hashed."""

    def __init__(self, value: Any):
        self.value = value
        try:
            hash(value)
            self.key = (type(value), value)
        except TypeError:
            self.key = (type(value), id(value))

    def __getstate__(self) -> dict[str, Any]:
        # The key holds an address, or a type that pickle cannot name, such as that of a function.
        return {"value": self.value}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _Static.__init__(self, state["value"])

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, structure=with_own_markers(state["structure"]))

    def thaw(self) -> Any:
        leaves = iter(self.leaves)
        return self.structure.unflatten(next(leaves) if slot is None else slot.value for slot in self.others)


def _is_number(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)


def freeze(tree: Any, is_dynamic: Callable[[Any], bool] = _is_number) -> Frozen:
    """Hold `tree` with its arrays and Python floats as leaves, and all else static."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = list(map(as_array, leaves))
    others = tuple(None if is_dynamic(leaf) else _Static(leaf) for leaf in leaves)
    return Frozen(tuple(filter(is_dynamic, leaves)), others, structure)


@jax.tree_util.register_pytree_with_keys_class
class Function:
    """A user's callable: static if it is a plain function, with its arrays as leaves if it is a pytree.

    It holds the callable itself and freezes it at each use, so a change made in place is seen. Like any
    pytree, it becomes a copy when it is flattened and rebuilt.
    """

    def __init__(self, fn: Callable | None, copy: Any = None):
        self._fn = fn
        self._copy = copy

    @property
    def frozen(self) -> Frozen:
        return self._copy if self._fn is None else freeze(self._fn, eqx.is_array)

    def __call__(self, *args: Any) -> Any:
        return self.frozen.thaw()(*args)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and bool(self.frozen == other.frozen)

    def __hash__(self) -> int:
        return hash(self.frozen)

    def __repr__(self) -> str:
        return f"Function({self.frozen!r})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Frozen]], None]:
        return [(jax.tree_util.GetAttrKey("frozen"), self.frozen)], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Function":
        return cls(None, *children)


def as_function(fn: Any, name: str) -> Function:
    if not callable(fn):
        raise TypeError(f"`{name}` is a {type(fn).__name__}, which cannot be called. Pass a function.")
    return fn if isinstance(fn, Function) else Function(fn)
