"""Compiles a function to a single kernel on the CPU, where dispatch dominates small operations in loops.

It rests on an undocumented attribute of XLA, and this is its only use. Results do not depend on it.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from .switches import switched

F = TypeVar("F", bound=Callable[..., Any])

_enabled = contextvars.ContextVar("fusion", default=False)


def fusing(enabled: bool) -> contextlib.AbstractContextManager[None]:
    return switched(_enabled, enabled)


def _is_operand(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.size > 0


def kernel(function: F) -> F:
    """Marks a function of pytrees. Large kernels compile slowly, so mark the parts of a solve."""

    def body(operands: list[Any], static: tuple) -> Any:
        tree, rest = static
        given = iter(operands)
        leaves = [
            next(given)
            if a is None
            else jnp.zeros(a.shape, a.dtype)
            if isinstance(a, jax.ShapeDtypeStruct)
            else a
            for a in rest
        ]
        with fusing(False):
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
        # XLA aborts on a kernel with an operand that it does not use. So the kernel returns them all, which
        # is free, and the barrier keeps constant operands from being folded into it.
        operands = jax.lax.optimization_barrier(list(filter(_is_operand, leaves)))
        result, operands = jitted(operands, (tree, rest))
        return set_xla_metadata((result, operands), xla_cpu_small_call="true", inlineable="false")[0]

    return cast(F, call)
