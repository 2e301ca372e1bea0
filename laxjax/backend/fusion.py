"""Compiles a function to a single kernel on the CPU, where dispatch dominates small operations in loops.

It rests on undocumented attributes of XLA, which are set only here. Results do not depend on them. XLA
checks nothing about a call that carries one, so they are set only for operations and versions known to work.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array

from .flags import switched

F = TypeVar("F", bound=Callable[..., Any])

_enabled = contextvars.ContextVar("fusion", default=False)
_inside = contextvars.ContextVar("inside a kernel", default=False)

# From this length on, a row fills the vector registers well enough to pay for storing a transpose.
_LONG_ROW = 24

# The newest series of jaxlib on which the attribute has been tested.
_NEWEST_TESTED = (0, 12)

# What XLA generates code for inside one kernel. Scatters, sorts, products and library calls need its runtime.
_GENERATED = {
    *("abs", "add", "div", "exp", "integer_pow", "log", "max", "min", "mul", "neg", "pow", "rem", "rsqrt"),
    *("sign", "sqrt", "square", "sub", "and", "not", "or", "eq", "ge", "gt", "le", "lt", "ne", "is_finite"),
    *("broadcast_in_dim", "clamp", "concatenate", "convert_element_type", "copy", "dynamic_slice"),
    *("dynamic_update_slice", "gather", "iota", "pad", "reshape", "rev", "select_n", "slice", "split"),
    *("squeeze", "stack", "tile", "transpose", "unstack", "optimization_barrier", "stop_gradient"),
    *("reduce", "cond", "jit", "scan", "while", "xla_metadata_value"),
}


def trusts_attributes() -> bool:
    """The environment's `LAXJAX_FUSION`, 0 or 1, overrides the choice by version."""
    tested = tuple(map(int, jaxlib.__version__.split(".")[:2])) <= _NEWEST_TESTED
    return {"0": False, "1": True}.get(os.environ.get("LAXJAX_FUSION", ""), tested)


def fusing(enabled: bool) -> contextlib.AbstractContextManager[None]:
    return switched(_enabled, enabled and trusts_attributes())


def _fits_one_kernel(jaxpr: Any) -> bool:
    return all(
        equation.primitive.name in _GENERATED
        and all(map(_fits_one_kernel, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _is_operand(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.size > 0


def kernel(function: F) -> F:
    """Marks a function of pytrees. Large kernels compile slowly, so mark the parts of a solve."""

    def body(operands: list[Any], static: tuple) -> Any:
        tree, rest, nested = static
        given = iter(operands)
        leaves = [
            next(given)
            if a is None
            else jnp.zeros(a.shape, a.dtype)
            if isinstance(a, jax.ShapeDtypeStruct)
            else a
            for a in rest
        ]
        with fusing(nested), switched(_inside, True):
            result = function(*tree.unflatten(leaves))
        return result, jax.lax.optimization_barrier(operands)

    body.__name__ = function.__name__
    jitted = jax.jit(body, static_argnums=1)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not _enabled.get():
            return function(*arguments)
        leaves, tree = jax.tree.flatten(arguments)
        rest = tuple(
            None if _is_operand(a) else jax.ShapeDtypeStruct(a.shape, a.dtype) if eqx.is_array(a) else a
            for a in leaves
        )
        operands = list(filter(_is_operand, leaves))
        if not _fits_one_kernel(jitted.trace(operands, (tree, rest, False)).jaxpr):
            # Its parts may still be kernels.
            return jitted(operands, (tree, rest, True))[0]
        # XLA aborts on a kernel with an operand that it does not use. So the kernel returns them all, which
        # is free, and the barrier keeps constant operands from being folded into it.
        result, operands = jitted(jax.lax.optimization_barrier(operands), (tree, rest, False))
        return set_xla_metadata((result, operands), xla_cpu_small_call="true", inlineable="false")[0]

    return cast(F, call)


_passed_through = jax.jit(jax.lax.optimization_barrier)


def stored(arrays: list[Array]) -> list[Array]:
    """The arrays, written to memory. XLA fuses across a barrier, but not across a call."""
    return set_xla_metadata(_passed_through(arrays), inlineable="false")


def computed_once(tree: Any) -> Any:
    """On a CPU, XLA would otherwise compute it anew for every entry of each larger array that reads it."""
    if not trusts_attributes():
        return tree
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, lax.platform_dependent(leaves, cpu=stored, default=list))


@jax.jit
def _flat_transpose(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1).reshape(-1)


def is_large_and_alone(matrix: Array) -> bool:
    """Whether a kernel has one instance, and vectorises along the rows of this matrix instead."""
    return _inside.get() and matrix.shape[-1] == 1 and len(matrix) >= _LONG_ROW


def stored_transpose(matrix: Array) -> Array:
    """A transpose that XLA does not fuse into its readers, where that would leave their loops scalar."""
    if not is_large_and_alone(matrix):
        return jnp.swapaxes(matrix, 0, 1)
    # A flat result leaves XLA no layout in which the transpose is free.
    return set_xla_metadata(_flat_transpose(matrix), inlineable="false").reshape(-1, len(matrix), 1)
