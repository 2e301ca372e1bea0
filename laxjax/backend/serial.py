"""Routes `vmap`: to a loop for work whose length differs much between instances, and to tiles for other."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array

T = TypeVar("T")


class _Level(NamedTuple):
    """One `vmap`: its length, and the operands that lead with its axis."""

    size: int
    is_batched: tuple[bool, ...]


def one_by_one_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """A CPU gains nothing from lockstep: each instance would wait for the slowest, and hold memory meanwhile.

    The choice is made when the program is lowered, so one that is exported for a GPU runs them together.
    The result has no derivative.
    """

    def routed(*arguments: Any) -> T:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        # What the function closes over may be batched too, so it joins the operands.
        operands = [*traced.consts, *jax.tree.leaves(arguments)]
        results = _serial_p.bind(*operands, jaxpr=traced.jaxpr, levels=())
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return routed


def _abstract(*_: Any, jaxpr: Jaxpr, levels: tuple[_Level, ...]) -> tuple[list[Any], Any]:
    sizes = [level.size for level in levels]
    results: list[Any] = [atom.aval for atom in jaxpr.outvars]
    shapes = [jax.core.ShapedArray((*sizes, *own.shape), own.dtype, own.weak_type) for own in results]
    return shapes, jaxpr.effects


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, jaxpr: Jaxpr, levels: tuple[_Level, ...]
) -> tuple[list[Array], list[int]]:
    led = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(operands, axes, strict=True)]
    size = next(len(a) for a, axis in zip(led, axes, strict=True) if axis is not None)
    level = _Level(size, tuple(axis is not None for axis in axes))
    results = _serial_p.bind(*led, jaxpr=jaxpr, levels=(level, *levels))
    return results, [0] * len(results)


def _mapped(over: Callable, *operands: Array, jaxpr: Jaxpr, levels: tuple[_Level, ...]) -> list[Array]:
    if not levels:
        closed_over = len(jaxpr.constvars)
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, operands[:closed_over]))(*operands[closed_over:])
    own, shared = eqx.partition(list(operands), list(levels[0].is_batched))
    return over(lambda one: _mapped(over, *eqx.combine(one, shared), jaxpr=jaxpr, levels=levels[1:]), own)


_in_turn = functools.partial(_mapped, lax.map)
_in_lockstep = functools.partial(_mapped, lambda function, batch: jax.vmap(function)(batch))


def _eagerly(*operands: Array, jaxpr: Jaxpr, levels: tuple[_Level, ...]) -> list[Array]:
    run = _in_turn if jax.default_backend() == "cpu" else _in_lockstep
    return run(*operands, jaxpr=jaxpr, levels=levels)


# A primitive, so that the function is traced once, and is batched only for a platform that runs it so.
_serial_p = Primitive("laxjax_serial")
_serial_p.multiple_results = True
_serial_p.def_effectful_abstract_eval(_abstract)
_serial_p.def_impl(_eagerly)
batching.primitive_batchers[_serial_p] = _batch
mlir.register_lowering(_serial_p, mlir.lower_fun(_in_lockstep, multiple_results=True))
mlir.register_lowering(_serial_p, mlir.lower_fun(_in_turn, multiple_results=True), platform="cpu")


def otherwise_in_batches(single: Callable[..., T], function: Callable[..., T], tile: int) -> Callable[..., T]:
    """`single`; or under `vmap` the `function`, in lockstep for a `tile` of instances at a time.

    It is for work that pays only where its many small steps are shared among instances.
    """
    routed = custom_vmap(single)

    @routed.def_vmap
    def batched(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        own, shared = eqx.partition(list(arguments), is_batched)
        tiles = -(-size // tile)
        rows = np.minimum(np.arange(tiles * -(-size // tiles)), size - 1).reshape(tiles, -1)
        on_tile = jax.vmap(lambda one: function(*eqx.combine(one, shared)))
        results = lax.map(on_tile, jax.tree.map(lambda a: a[rows], own))
        results = jax.tree.map(lambda a: a.reshape(rows.size, *a.shape[2:])[:size], results)
        return results, jax.tree.map(lambda _: True, results)

    return routed
