"""The abstract value: per element, the inputs it depends on and the properties it may have.

Every flag names a possibility that has not been ruled out, so `|` is the sound way to merge two
values and a clear bit is a proof.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

NEGATIVE, ZERO, POSITIVE = 1, 2, 4
VARIES, NONLINEAR, NONQUADRATIC = 8, 16, 32
NOT_CONVEX, NOT_CONCAVE = 64, 128
NOT_ROOT_CONVEX, NOT_LOG_CONVEX = 256, 512  # Of the square root, and of the logarithm. Sums keep both.
ROUGH = 1024
SINGULAR = 2048  # The value or a derivative may not be finite, so a zero factor does not remove it.

ANY_SIGN = NEGATIVE | ZERO | POSITIVE
GENERAL = VARIES | NONLINEAR | NONQUADRATIC
NO_FORM = NOT_ROOT_CONVEX | NOT_LOG_CONVEX
NO_CURVATURE = NOT_CONVEX | NOT_CONCAVE | NO_FORM
ANYTHING = ANY_SIGN | GENERAL | NO_CURVATURE | ROUGH | SINGULAR

_UNCOUPLED = np.zeros((1, 1), bool)


@dataclass(eq=False)
class Value:
    """An array in the program. Axes over the inputs have length 1 in a constant, and broadcast."""

    flags: np.ndarray
    depends: np.ndarray  # (*shape, inputs)
    couples: np.ndarray  # (inputs, inputs), for the whole array; not yet symmetric
    slope: np.ndarray | None = None  # (*shape, inputs): the Jacobian of an affine value, if known
    known: np.ndarray | None = None
    form: np.ndarray | None = None  # A scalar quadratic is x @ form @ x plus an affine part.
    # The operation that made it, for the rules that look at more than one step.
    op: str = ""
    args: Sequence["Value"] = ()
    params: dict[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.flags.shape

    def may(self, flag: int) -> bool:
        return bool((self.flags & flag).any())


def make(
    flags: Any,
    depends: Any,
    parents: Sequence[Value] = (),
    couples: np.ndarray = _UNCOUPLED,
    slope: np.ndarray | None = None,
) -> Value:
    """A value in normal form: an element that depends on nothing keeps only its sign."""
    varies = depends.any(axis=-1)
    flags = np.where(varies, flags, flags & ANY_SIGN | when(has(flags, NEGATIVE), NO_FORM))
    if not varies.any():
        return Value(flags, np.zeros((*flags.shape, 1), bool), _UNCOUPLED, np.zeros((*flags.shape, 1)))
    depends = spread(depends, flags.shape)
    if not (flags & NONLINEAR).any():
        return Value(flags, depends, _UNCOUPLED, None if slope is None else spread(slope, flags.shape))
    return Value(flags, depends, union([couples, *(parent.couples for parent in parents)]))


def unknown(shape: tuple[int, ...], sign: Any = ANY_SIGN) -> Value:
    return make(np.broadcast_to(sign, shape), np.zeros((*shape, 1), bool))


def known(array: Any) -> Value:
    array = np.asarray(array)
    sign = when(array < 0, NEGATIVE) | when(array == 0, ZERO) | when(array > 0, POSITIVE)
    value = unknown(array.shape, np.where(sign == 0, ANY_SIGN, sign))
    value.known = array
    return value


def variable(depends: np.ndarray) -> Value:
    return make(ANY_SIGN | VARIES | NO_FORM, depends, slope=depends.astype(float))


def concrete(const: Any) -> np.ndarray | None:
    """A constant on the host, unless it is traced or is not made of real numbers."""
    return None if isinstance(const, jax.core.Tracer) or not is_real(const.dtype) else np.asarray(const)


def is_real(dtype: Any) -> bool:
    return dtype is not None and any(jnp.issubdtype(dtype, k) for k in (np.floating, np.integer, np.bool_))


def nonlinear(flags: Any, *args: Value) -> Value:
    """An elementwise function that couples everything each element depends on."""
    depends = union([arg.depends for arg in args])
    return make(flags, depends, args, pairs(depends, depends))


def opaque(shape: tuple[int, ...], args: Sequence[Value]) -> Value:
    """The result of an operation about which nothing is known."""
    depends = union([np.zeros(1, bool), *(support(arg) for arg in args)])
    return make(ANYTHING, spread(depends, shape), args, np.outer(depends, depends))


def join(*options: Value) -> Value:
    """One of the options, by a choice that does not depend on the varying inputs."""
    return make(union([o.flags for o in options]), union([o.depends for o in options]), options)


def merge(value: Value, axes: tuple[int, ...] | None = None) -> Value:
    """Any one of the elements along `axes`, which keep length 1."""
    axes = tuple(range(len(value.shape))) if axes is None else axes
    flags = np.bitwise_or.reduce(value.flags, axis=axes, keepdims=True)
    return make(flags, value.depends.any(axis=axes, keepdims=True), [value])


def chosen_by(selector: Value, value: Value) -> Value:
    """`value` is a join of options; account for a choice among them that may vary."""
    depends = selector.depends | value.depends
    flags = value.flags | when(has(selector.flags, VARIES), ANYTHING & ~ANY_SIGN)
    return make(flags, depends, [selector, value], pairs(selector.depends, depends))


def pairs(first: Any, second: Any) -> np.ndarray:
    """The pairs of inputs that meet in some element."""
    if not (first.any() and second.any()):
        return _UNCOUPLED
    a, b = (x.reshape(-1, x.shape[-1]).astype(np.float32) for x in np.broadcast_arrays(first, second))
    return a.T @ b > 0


def support(value: Value) -> np.ndarray:
    return np.asarray(value.depends.any(axis=tuple(range(len(value.shape)))))


def spread(per_input: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(per_input, (*shape, per_input.shape[-1]))


def union(arrays: Sequence[Any]) -> np.ndarray:
    return reduce(np.bitwise_or, arrays)


def degree(flags: Any) -> Any:
    return np.bitwise_count(flags & GENERAL)


def has(flags: Any, flag: int) -> Any:
    return np.not_equal(flags & flag, 0)


def lacks(flags: Any, flag: int) -> Any:
    return np.equal(flags & flag, 0)


def when(condition: Any, flag: Any) -> Any:
    return np.multiply(condition, flag, dtype=np.int32)


def unless(condition: Any, flag: int) -> Any:
    return when(np.logical_not(condition), flag)
