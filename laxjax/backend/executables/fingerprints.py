"""Digests of static data that are the same in every process, and differ wherever compiled code might.

Only kinds that are known to be plain data have one. Anything else may hold code that laxjax cannot see.
"""

import dataclasses
import enum
import functools
import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend import core

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice)
_KNOWN_PACKAGES = ("laxjax", "jax", "jaxlib", "equinox", "builtins", "numpy")


class Opaque(Exception):
    """The value has no fingerprint."""


@functools.cache
def _primitives() -> frozenset[core.Primitive]:
    """JAX's own, whose meaning its version fixes."""
    modules = (jax.lax, jax.lax.linalg, core.primitives)
    return frozenset(
        own for module in modules for own in vars(module).values() if type(own) is core.Primitive
    )


def _type_name(kind: type) -> str:
    if kind.__module__.partition(".")[0] not in _KNOWN_PACKAGES:
        raise Opaque(kind)
    return f"{kind.__module__}.{kind.__qualname__}"


def _is_marker(value: Any) -> bool:
    """equinox marks absent fields with an object that it compares by identity."""
    return type(value).__name__ == "_Missing" and type(value).__module__.startswith("equinox.")


def is_record(value: Any) -> bool:
    return _is_marker(value) or (dataclasses.is_dataclass(value) and not isinstance(value, type))


class Fingerprints:
    """Remembers each record that it has met, so that a pickle can name one by its digest."""

    def __init__(self) -> None:
        self.records: dict[bytes, Any] = {}
        self._by_identity: dict[int, tuple[Any, bytes]] = {}

    def of(self, value: Any) -> bytes:
        if type(value) in _PLAIN:
            return hashlib.sha256(repr(value).encode()).digest()
        if id(value) not in self._by_identity:
            digest = hashlib.sha256(b"".join(map(self.of, self._parts(value)))).digest()
            self._by_identity[id(value)] = (value, digest)
            if is_record(value):
                self.records.setdefault(digest, value)
        return self._by_identity[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, type):
            return ["type", _type_name(value)]
        if isinstance(value, core.Primitive):
            if value not in _primitives():
                raise Opaque(value)
            return ["primitive", value.name]
        kind = _type_name(type(value))
        if isinstance(value, jax.tree_util.PyTreeDef):
            return [kind, value.node_data(), *value.children()]
        if isinstance(value, tuple | list):
            return [kind, *value]
        if isinstance(value, dict):
            return [kind, *value.items()]
        if isinstance(value, enum.Enum | np.dtype | jax.sharding.NamedSharding):
            return [kind, repr(value)]
        if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
            return [kind, value.shape, value.dtype, value.tobytes()]
        if _is_marker(value):
            return [kind]
        if dataclasses.is_dataclass(value):
            return [kind, *(getattr(value, own.name) for own in dataclasses.fields(value) if own.compare)]
        raise Opaque(value)
