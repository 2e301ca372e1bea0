"""Convex functions whose usual code breaks the composition rules, recognised by their whole expression.

A pattern is a tuple of an operation and its operands, a name that binds a value, or a number.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from . import values as v
from .arithmetic import add, multiply, reduce_sum
from .functions import exp, huber, log, power
from .indexing import origin, take
from .values import Value

Bindings = dict[str, Value]


def recognise(value: Value) -> Value | None:
    """A sharper description of `value`, if it is one of the idioms."""
    for pattern, rule in _IDIOMS:
        if pattern[0] == value.op:
            for bindings in _match(pattern, value, {}):
                result = rule(**bindings)
                if result is not None and result.shape == value.shape:
                    return result
    return None


def _match(pattern: Any, value: Value, bound: Bindings) -> Iterator[Bindings]:
    if isinstance(pattern, str):
        if bound.get(pattern, value) is value:
            yield {**bound, pattern: value}
    elif isinstance(pattern, float):
        if value.known is not None and (value.known == pattern).all():
            yield bound
    elif pattern[0] == "abs" and value.op != "abs" and not value.may(v.NEGATIVE):
        yield from _match(pattern[1], value, bound)  # The interpreter drops an `abs` that does nothing.
    elif pattern[0] == value.op and len(pattern) == len(value.args) + 1:
        yield from _match_all(pattern[1:], value.args, bound)
        if value.op in ("add", "mul", "max", "min"):
            yield from _match_all(pattern[1:], value.args[::-1], bound)


def _match_all(patterns: Any, args: Any, bound: Bindings) -> Iterator[Bindings]:
    if not patterns:
        yield bound
        return
    for partial in _match(patterns[0], args[0], bound):
        yield from _match_all(patterns[1:], args[1:], partial)


def _scaled_square(c: Value, e: Value) -> Value | None:
    return None if c.may(v.VARIES) else multiply(c, power(e, 2))


def _logaddexp(a: Value, b: Value) -> Value:
    positive = v.lacks(a.flags & b.flags, v.NEGATIVE)
    return log(add(exp(a), exp(b)), np.where(positive, v.POSITIVE, v.ANY_SIGN))


def _logsumexp(total: Value, shift: Value) -> Value | None:
    """log(sum(exp(a - shift))) + shift, where each sum gets back the very shift that was taken out."""
    summed, position = origin(total)
    for found in _match(("reduce_sum", ("exp", ("sub", "a", "inner"))), summed, {}):
        axes, terms = summed.params["axes"], summed.args[0].shape
        (inner, taken), (outer, restored) = origin(found["inner"]), origin(shift)
        if inner is not outer or found["a"].shape != terms or 0 in terms:
            return None
        taken = np.broadcast_to(taken, terms)
        lowest, highest = taken.min(axis=axes), taken.max(axis=axes)
        if (lowest == highest).all() and (lowest.ravel()[position] == restored).all():
            return take([log(reduce_sum(exp(found["a"]), axes))], position)
    return None


def _clipped_huber(e: Value, delta: Value) -> Value | None:
    return None if delta.may(v.NEGATIVE | v.VARIES) else huber(e)


def _branched_huber(e: Value, delta: Value, tail: Value) -> Value | None:
    """The tail must be the tangent of the parabola at `delta`."""
    if delta.known is None or delta.known.size != 1 or not delta.known.item() > 0:
        return None
    d, size = float(delta.known.item()), ("abs", "e")
    tangents: list[Any] = [("mul", d, ("sub", size, d / 2)), ("sub", ("mul", d, size), d * d / 2)]
    tangents += [("sub", size, 0.5)] * (d == 1)
    return huber(e) if any(any(_match(tangent, tail, {"e": e})) for tangent in tangents) else None


def _hypot(a: Value, b: Value) -> Value:
    return power(add(power(a, 2), power(b, 2)), 0.5)


def _rescaled_hypot(a: Value, b: Value, down: Value, up: Value) -> Value | None:
    return _hypot(a, b) if _are_reciprocal(down, up) else None


def _are_reciprocal(a: Value, b: Value) -> bool:
    """Whether two values are positive constants with product one, or the same choice among such."""
    if a.known is not None and b.known is not None:
        return bool(((a.known > 0) & (a.known * b.known == 1)).all())
    same_choice = a.op == b.op == "select_n" and a.args[0] is b.args[0] and len(a.args) == len(b.args)
    return same_choice and all(map(_are_reciprocal, a.args[1:], b.args[1:]))


_GAP = ("sub", "a", "b")
_SOFT_MAX = ("add", ("max", "a", "b"), ("log1p", ("exp", ("neg", ("abs", _GAP)))))
_CLIPPED = ("min", ("abs", "e"), "delta")
_HALF_SQUARE = ("mul", 0.5, ("square", "e"))
_LONG, _SHORT = ("max", ("abs", "a"), ("abs", "b")), ("min", ("abs", "a"), ("abs", "b"))
_RATIO = ("div", _SHORT, ("select_n", ("eq", _LONG, 0.0), _LONG, 1.0))
_LENGTH = ("mul", _LONG, ("sqrt", ("add", 1.0, ("square", _RATIO))))
_A_INFINITE, _B_INFINITE = ("eq", ("abs", "a"), np.inf), ("eq", ("abs", "b"), np.inf)
_RESCALED_SQUARES = ("add", ("square", ("mul", "a", "down")), ("square", ("mul", "b", "down")))

_IDIOMS: list[tuple[tuple[Any, ...], Callable[..., Value | None]]] = [
    (("mul", ("mul", "c", "e"), "e"), _scaled_square),
    (("select_n", ("ne", _GAP, _GAP), _SOFT_MAX, ("add", "a", "b")), _logaddexp),
    (("add", ("log", "total"), "shift"), _logsumexp),
    (
        ("add", ("mul", 0.5, ("square", _CLIPPED)), ("mul", "delta", ("sub", ("abs", "e"), _CLIPPED))),
        _clipped_huber,
    ),
    (("select_n", ("le", ("abs", "e"), "delta"), "tail", _HALF_SQUARE), _branched_huber),
    (("select_n", ("lt", ("abs", "e"), "delta"), "tail", _HALF_SQUARE), _branched_huber),
    # `hypot` as JAX 0.10 writes it, and as JAX 0.12 does.
    (
        (
            "select_n",
            ("or", _A_INFINITE, _B_INFINITE),
            ("select_n", ("eq", _LONG, 0.0), _LENGTH, _LONG),
            np.inf,
        ),
        _hypot,
    ),
    (
        ("select_n", ("or", _A_INFINITE, _B_INFINITE), ("mul", ("sqrt", _RESCALED_SQUARES), "up"), np.inf),
        _rescaled_hypot,
    ),
]
