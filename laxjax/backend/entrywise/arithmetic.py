"""Operations on single entries. Each is made once, and not at all where a known operand decides it."""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive

from .entries import Entry, Unsuited, is_number, on_common_grid

# Past this many operations, compiling takes longer than many solves would save.
_MOST_OPERATIONS = 4000

ELEMENTWISE = {
    *("abs", "add", "add_any", "cbrt", "ceil", "clamp", "convert_element_type", "div", "erf", "exp", "exp2"),
    *("expm1", "floor", "integer_pow", "log", "log1p", "logistic", "max", "min", "mul", "neg", "pow", "rem"),
    *("rsqrt", "select_n", "sign", "sqrt", "square", "sub", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("asin", "acos", "atan", "atan2", "and", "not", "or", "eq", "ge", "gt", "le", "lt", "ne", "is_finite"),
}

# Enough to follow a loop's counter into the tables that it indexes. XLA folds the other constants.
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
}
_BROADCASTING = ("add", "sub", "mul", "div")


@functools.cache
def _plain_params(operation: Callable[..., Any]) -> dict[str, Any]:
    """They differ between versions of JAX."""
    return jax.make_jaxpr(operation)(1.0, 1.0).eqns[0].params


def _identity(entry: Entry) -> Hashable:
    return (entry.dtype, entry.tobytes()) if is_number(entry) else id(entry)


def _is(entry: Entry, number: int) -> bool:
    return is_number(entry) and entry == number


def _cast(number: Entry, dtype: np.dtype) -> Entry | None:
    """None where NumPy and XLA may differ: the one wraps around, and the other saturates."""
    fits = dtype.kind not in "iu" or np.iinfo(dtype).min <= float(number.real) < np.iinfo(dtype).max
    return number.astype(dtype) if fits and np.isfinite(number) else None


def _decided(name: str, params: dict[str, Any], operands: Sequence[Entry]) -> Entry | None:
    """The result, if it is a known number or one of the operands."""
    first, last = operands[0], operands[-1]
    if params.get("out_dtype") is not None:
        return None
    if name in _FOLDED and all(map(is_number, operands)):
        with np.errstate(all="ignore"):
            return _FOLDED[name](*operands)
    if name == "convert_element_type":
        if first.dtype == params["new_dtype"]:
            return first
        return _cast(first, params["new_dtype"]) if is_number(first) else None
    if name == "select_n":
        if is_number(first):
            return operands[1 + int(first)]
        return last if len(set(map(_identity, operands[1:]))) == 1 else None
    if name in ("add", "sub") and _is(last, 0):
        return first
    if name in ("mul", "div") and (_is(last, 1) or _is(first, 0)):
        return first
    if (name == "add" and _is(first, 0)) or (name == "mul" and (_is(first, 1) or _is(last, 0))):
        return last
    return None


class Arithmetic:
    def __init__(self) -> None:
        #: Each result, with the operands whose identities are in its key.
        self._made: dict[Hashable, tuple[Entry, Sequence[Entry]]] = {}

    @property
    def room(self) -> int:
        return _MOST_OPERATIONS - len(self._made)

    def copy(self) -> "Arithmetic":
        copied = Arithmetic()
        copied._made = dict(self._made)
        return copied

    def apply(self, primitive: Primitive, params: dict[str, Any], operands: Sequence[Entry]) -> Entry:
        if primitive.name == "add_any":
            return self.plus(*operands)
        if (result := _decided(primitive.name, params, operands)) is not None:
            return result
        key = (primitive, *params.items(), *map(_identity, operands))
        if key not in self._made:
            if not self.room:
                raise Unsuited
            broadcasts = primitive.name in _BROADCASTING and not all(map(is_number, operands))
            result = primitive.bind(*(operands if broadcasts else on_common_grid(operands)), **params)
            self._made[key] = result, operands
        return self._made[key][0]

    def plus(self, a: Entry, b: Entry) -> Entry:
        return self.apply(lax.add_p, _plain_params(lax.add), (a, b))

    def times(self, a: Entry, b: Entry) -> Entry:
        return self.apply(lax.mul_p, _plain_params(lax.mul), (a, b))

    def total(self, terms: Iterable[Entry], dtype: np.dtype) -> Entry:
        return functools.reduce(self.plus, terms, dtype.type(0))
