"""Reads each evaluation of a rounded corner in a stage, and gives each a curvature of its own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..analysis.corners.shapes import SHAPES
from ..backend.calls import ByCall, with_calls_ruled
from ..solvers.program import Point
from .evaluation import Evaluation, Function
from .lagrangian import Horizon
from .stage import Stage

# An argument counts as at most this many widths, since a bound may be infinite.
_FURTHEST = 1e18


class Survey(eqx.Module):
    """Of one corner, wherever it is evaluated."""

    shape: str = eqx.field(static=True)
    #: In widths.
    argument: Array
    #: The slope of the Lagrangian in the corner's value.
    price: Array


def with_bends(function: Function, vector: Array, bends: ByCall) -> Evaluation:
    def replaced(_: str, t: Array, results: list, bend: Array) -> tuple[list, None]:
        return [*results[:2], bend], None

    return with_calls_ruled(SHAPES, replaced, function, vector, bends)[0]


def _on_one_stage(function: Function, vector: Array, duals: tuple) -> ByCall:
    def raised(name: str, t: Array, results: list, offset: Array | None) -> tuple[list, Survey]:
        survey = Survey(name, jnp.nan_to_num(t).clip(-_FURTHEST, _FURTHEST), t)
        return [results[0] + (0 if offset is None else offset), *results[1:]], survey

    def lagrangian(offsets: ByCall | None) -> tuple[Array, ByCall]:
        found, surveys = with_calls_ruled(SHAPES, raised, function, vector, offsets)
        return found.lagrangian(*duals), surveys

    def for_each(make: Any, *trees: ByCall) -> ByCall:
        return jax.tree.map(make, *trees, is_leaf=lambda node: isinstance(node, Survey))

    zeros = for_each(lambda own: jnp.zeros_like(own.argument), jax.eval_shape(lambda: lagrangian(None)[1]))
    prices, surveys = jax.grad(lagrangian, has_aux=True)(zeros)
    return for_each(lambda own, price: Survey(own.shape, own.argument, price), surveys, prices)


def surveyed(stage: Stage, point: Point, cost_weight: Array | float) -> tuple[ByCall, ByCall]:
    """The `Survey`s of the running stages, and of the terminal one."""
    horizon = Horizon(stage, point)
    running, terminal = (
        horizon.map(end, _on_one_stage, horizon.vectors[end], horizon.duals(point, end, cost_weight))
        for end in (False, True)
    )
    return running, terminal
