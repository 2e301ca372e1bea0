"""Derivatives through whole Jacobians, for code that JAX can differentiate in one direction only.

A product with a Jacobian is linear in the tangent whatever made the Jacobian, so it serves both modes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ...backend.lasting import LastingJVP

Arrays = list[Any]


def by_rows(pull: Callable[[Arrays], Arrays], outputs: Arrays) -> list[Arrays]:
    """The Jacobian of each output in each input, from `pull`, which maps cotangents to cotangents."""
    sizes = [output.size for output in outputs]
    starts = [sum(sizes[:i]) for i in range(len(sizes))]
    basis = [
        jnp.eye(sum(sizes), y.size, -start, y.dtype).reshape(sum(sizes), *y.shape)
        for y, start in zip(outputs, starts, strict=True)
    ]
    rows = jax.vmap(pull)(basis)
    return [
        [block[start : start + y.size].reshape(y.shape + block.shape[1:]) for block in rows]
        for y, start in zip(outputs, starts, strict=True)
    ]


def push(jacobians: Sequence[Arrays], tangents: Arrays, outputs: Arrays) -> Arrays:
    """The tangent of each output."""

    def product(block: Any, tangent: Any, output: Any) -> Any:
        matrix = block.reshape(output.size, math.prod(tangent.shape))
        return (matrix * tangent.reshape(1, -1)).sum(1).reshape(output.shape).astype(output.dtype)

    return [
        sum((product(b, t, output) for b, t in zip(row, tangents, strict=True)), jnp.zeros_like(output))
        for row, output in zip(jacobians, outputs, strict=True)
    ]


def forward_only(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, which returns float arrays, with derivatives of all orders that never reverse its code."""
    wrapped = LastingJVP(batched_together(fn))

    def jvp(args: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = moving_indices(tangents)
        outputs, structure = jax.tree.flatten(wrapped(*args))
        jacobian = jax.jacfwd(lambda *args: jax.tree.leaves(fn(*args)), tuple(moving))
        try:
            blocks = forward_only(jacobian)(*args)
        except (ValueError, NotImplementedError) as error:
            raise TypeError(
                "The backward pass of a custom_vjp cannot be differentiated, and a solve needs second "
                "derivatives. Write it in JAX, or give the callback in it a custom_jvp."
            ) from error
        slopes = push(blocks, [tangents[i] for i in moving], outputs)
        return jax.tree.unflatten(structure, outputs), jax.tree.unflatten(structure, slopes)

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def batched_together(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, with every float output batched by `vmap` if any argument is.

    The tangents that come from a Jacobian are so, and JAX fails on a custom_jvp whose output then is not.
    """

    def tied(*args: Any) -> Any:
        either = functools.reduce(jnp.logical_or, (jnp.any(arg != arg) for arg in args))

        def tie(output: Any) -> Any:
            return jnp.where(either, output, output) if jnp.issubdtype(output.dtype, jnp.inexact) else output

        return jax.tree.map(tie, fn(*args))

    return tied


def moving_indices(tangents: Sequence[Any]) -> list[int]:
    return [
        index
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    ]
