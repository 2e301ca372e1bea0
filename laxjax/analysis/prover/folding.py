"""Evaluation of steps whose operands are all known, in NumPy where that saves a compilation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ...backend.lapack import apply_primitive
from ..graphs.graph import Nested
from .arithmetic import as_matrices

_SAME_NAME = ("add", "abs", "sign", "exp", "log", "log1p", "sqrt", "square", "sin", "cos", "tanh", "floor")
_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME},
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "rem": np.fmod,
    "stop_gradient": np.asarray,
}
_PURE_IN_XLA = {
    *("div", "pow", "integer_pow", "rsqrt", "expm1", "logistic", "tan", "ceil", "round", "clamp", "sort"),
    *("convert_element_type", "cumsum", "cumprod", "argmax", "argmin", "is_finite"),
    *("reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or", "cholesky", "triangular_solve"),
    *("scatter-add", "scatter-mul"),
}


def fold(
    primitive: core.Primitive, params: dict[str, Any], args: Sequence[Any], types: Sequence[Any]
) -> list[np.ndarray] | None:
    """The results, or None for an operation that is not known to be pure and cheap."""
    result = _in_numpy(primitive.name, params, args, *types[0])
    if result is not None:
        return [np.asarray(result).astype(types[0][1])]
    if primitive.name not in _PURE_IN_XLA:
        return None
    params = {key: p.original if isinstance(p, Nested) else p for key, p in params.items()}
    with jax.debug_nans(False), jax.debug_infs(False):
        return [np.asarray(result) for result in apply_primitive(primitive, params, args)]


def _in_numpy(name: str, params: dict[str, Any], args: Sequence[Any], shape: Any, dtype: Any) -> Any:
    floating = np.dtype(dtype).kind == "f"
    if name in _NUMPY:
        return _NUMPY[name](*args)
    match name:
        case "iota":
            return np.broadcast_to(np.indices(shape, sparse=True)[params["dimension"]], shape)
        case "convert_element_type" if floating or args[0].dtype.kind in "biu":
            return args[0]
        case "div" if floating:
            return args[0] / args[1]
        case "pow" if floating:
            return args[0] ** args[1]
        case "integer_pow" if floating:
            return args[0] ** params["y"]
        case "reduce_sum":
            return args[0].sum(axis=tuple(params["axes"]))
        case "dot_general":
            summed, batch = params["dimension_numbers"]
            a, b = (as_matrices(x.astype(dtype), x.ndim, batch[i], summed[i]) for i, x in enumerate(args))
            return (a @ b.transpose(0, 2, 1)).reshape(shape)
    return None
