"""Scalar functions, by the composition rules of disciplined convex programming."""

from collections.abc import Callable
from typing import Any

from . import values as v
from .arithmetic import add
from .values import Value, has, lacks, unless, when

_NONNEGATIVE = v.ZERO | v.POSITIVE


def power(a: Value, exponent: float) -> Value:
    if exponent == 0:
        # JAX's derivative of a float power need not be finite at zero.
        return _apply(a, v.POSITIVE, extra=v.SINGULAR)
    if exponent == 1:
        return a
    f, whole = a.flags, float(exponent).is_integer()
    nonnegative, positive = lacks(f, v.NEGATIVE), lacks(f, v.NEGATIVE | v.ZERO)
    odd = whole and exponent % 2 == 1
    sign = f & v.ANY_SIGN if odd else _magnitude_sign(f)
    singular = when(~positive & (exponent < 0 or not whole), v.SINGULAR)
    if exponent < 0:
        pole = when(has(f, v.ZERO), v.ANY_SIGN if odd else 0)
        return _apply(a, sign | pole, convex=positive & _concave(f), extra=singular)
    if exponent < 1:
        # The root of a sum of squares has a kink where they all vanish; an affine value just ends there.
        touches_zero = has(f, v.ZERO) & has(f, v.NONLINEAR) & (nonnegative | _convex(f))
        convex = lacks(f, v.NOT_ROOT_CONVEX) & (exponent >= 0.5)
        return _apply(a, sign, convex, _concave(f), singular | when(touches_zero, v.ROUGH))
    if odd:
        return _apply(a, sign, nonnegative & _convex(f), lacks(f, v.POSITIVE) & _concave(f))
    convex = _convex_magnitude(f) if whole else _affine(f) | nonnegative & _convex(f)
    proved = when(convex & whole, v.NOT_ROOT_CONVEX) | when(
        lacks(f, v.NONLINEAR) & (exponent == 2), v.NONQUADRATIC
    )
    return _apply(a, sign, convex, extra=singular, proved=proved)


def absolute(a: Value) -> Value:
    if not a.may(v.NEGATIVE):
        return a
    return _apply(a, _magnitude_sign(a.flags), _convex_magnitude(a.flags), extra=v.ROUGH)


def exp(a: Value) -> Value:
    convex = _convex(a.flags)
    return _apply(a, v.POSITIVE, convex, proved=when(convex, v.NO_FORM))


def log(a: Value, sign: Any = v.ANY_SIGN) -> Value:
    singular = when(has(a.flags, v.NEGATIVE | v.ZERO), v.SINGULAR)
    return _apply(a, sign, lacks(a.flags, v.NOT_LOG_CONVEX), _concave(a.flags), singular)


def cosh(a: Value) -> Value:
    convex = _convex_magnitude(a.flags)
    return _apply(a, v.POSITIVE, convex, proved=when(convex, v.NO_FORM))


def huber(a: Value) -> Value:
    return _apply(a, _NONNEGATIVE, _convex_magnitude(a.flags))


def _apply(
    a: Value, sign: Any, convex: Any = False, concave: Any = False, extra: Any = 0, proved: Any = 0
) -> Value:
    flags = sign | extra | v.GENERAL | v.NO_FORM | a.flags & (v.ROUGH | v.SINGULAR)
    return v.nonlinear((flags | unless(convex, v.NOT_CONVEX) | unless(concave, v.NOT_CONCAVE)) & ~proved, a)


def _convex(flags: Any) -> Any:
    return lacks(flags, v.NOT_CONVEX)


def _concave(flags: Any) -> Any:
    return lacks(flags, v.NOT_CONCAVE)


def _affine(flags: Any) -> Any:
    return lacks(flags, v.NONLINEAR)


def _convex_magnitude(flags: Any) -> Any:
    return _affine(flags) | lacks(flags, v.NEGATIVE | v.NOT_CONVEX) | lacks(flags, v.POSITIVE | v.NOT_CONCAVE)


def _magnitude_sign(flags: Any) -> Any:
    return flags & v.ZERO | v.POSITIVE


UNARY: dict[str, Callable[[Value], Value]] = {
    "abs": absolute,
    "exp": exp,
    "exp2": exp,
    "expm1": lambda a: _apply(a, a.flags & v.ANY_SIGN, _convex(a.flags)),
    "log": log,
    "log1p": lambda a: log(add(a, v.known(1.0)), a.flags & v.ANY_SIGN),
    "cosh": cosh,
    "square": lambda a: power(a, 2),
    "sqrt": lambda a: power(a, 0.5),
    "rsqrt": lambda a: power(a, -0.5),
    "logistic": lambda a: _apply(a, v.POSITIVE),
    "stop_gradient": lambda a: _apply(a, a.flags & v.ANY_SIGN),
    **dict.fromkeys(("sin", "cos", "erfc"), lambda a: _apply(a, v.ANY_SIGN)),
    **dict.fromkeys(("tanh", "sinh", "atan", "asinh", "erf"), lambda a: _apply(a, a.flags & v.ANY_SIGN)),
    **dict.fromkeys(
        ("tan", "asin", "acos", "acosh", "atanh", "erf_inv", "lgamma", "digamma"),
        lambda a: _apply(a, v.ANY_SIGN, extra=v.SINGULAR),
    ),
}
