"""Keeps arithmetic on integer data from wrapping round, as `3 * p` does at 1e9 in 32 bits.

The data stay integers, so they serve as indices and their differences are exact. Each result of arithmetic
gets a twin in floating point, which takes its place where it has wrapped.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from ...backend.lapack import apply_primitive
from ..kinks.switches import COMPARISONS
from .graph import Graph, Operation
from .tracing import Traced, derived

_GROWING = (
    "add",
    "sub",
    "mul",
    "integer_pow",
    "square",
    "reduce_sum",
    "reduce_prod",
    "cumsum",
    "dot_general",
)
_PASSING = (
    *("neg", "abs", "sign", "max", "min", "clamp", "div", "rem", "reduce_max", "reduce_min"),
    *("broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "stack", "transpose"),
    *(
        "split",
        "unstack",
        "copy",
        "copy_p",
        "pad",
        "convert_element_type",
        "dynamic_slice",
        "gather",
        "select_n",
    ),
)
# The operands that hold data, where the others are indices.
_DATA = {"dynamic_slice": slice(1), "gather": slice(1), "select_n": slice(1, None)}


def _name(operation: Operation) -> str:
    return operation.op.name if isinstance(operation.op, core.Primitive) else ""


def _data(operation: Operation) -> tuple[int, ...]:
    return operation.inputs[_DATA.get(_name(operation), slice(None))]


def _is_signed(graph: Graph, slot: int) -> bool:
    dtype = graph.types[slot][1]
    return dtype is not None and jnp.issubdtype(dtype, jnp.signedinteger)


def _twinned(fn: Traced) -> set[int]:
    """The slots that may have wrapped, and that are then read as a number or compared."""
    graph = fn.graph
    data = {slot for slot in graph.inputs[: len(fn.consts) - fn.indexed] if _is_signed(graph, slot)}
    grown: set[int] = set()
    for operation in graph.operations:
        name, operands = _name(operation), _data(operation)
        if name in _GROWING + _PASSING and _is_signed(graph, operation.outputs[0]):
            if data.intersection(operands):
                data.update(operation.outputs)
            if grown.intersection(operands) or (name in _GROWING and data.intersection(operands)):
                grown.update(operation.outputs)
    needed: set[int] = set()
    for operation in reversed(graph.operations):
        if _reads_as_number(graph, operation) or needed.intersection(operation.outputs):
            needed.update(grown.intersection(_data(operation)))
    return needed


def _reads_as_number(graph: Graph, operation: Operation) -> bool:
    name = _name(operation)
    converts = name == "convert_element_type" and jnp.issubdtype(
        graph.types[operation.outputs[0]][1], jnp.floating
    )
    return converts or name in COMPARISONS


def _in_floats(
    operation: Operation, operands: Sequence[Any], twins: dict[int, Array], dtype: Any
) -> list[Any]:
    """The operation on the twins of its data."""
    name, places = _name(operation), range(len(operands))[_DATA.get(_name(operation), slice(None))]
    given = [
        twins.get(slot, jnp.asarray(operand, dtype)) if place in places else operand
        for place, (slot, operand) in enumerate(zip(operation.inputs, operands, strict=True))
    ]
    params = {
        key: dtype if isinstance(value, np.dtype) and value.kind == "i" else value
        for key, value in operation.params.value.items()
    }
    assert isinstance(operation.op, core.Primitive)
    results = apply_primitive(operation.op, params, given)
    return [jnp.trunc(results[0])] if name == "div" else results


def _run(fn: Traced, twinned: set[int], args: Sequence[Array]) -> Array:
    graph, dtype = fn.graph, args[0].dtype
    slots = dict(zip(graph.inputs, [*fn.numbers, *args], strict=True))
    twins: dict[int, Array] = {}
    wrapped: dict[int, Array] = {}
    for operation in graph.operations:
        operands = [slots[slot] for slot in operation.inputs]
        results = operation.apply(operands)
        if twinned.intersection(operation.outputs):
            floats = _in_floats(operation, operands, twins, dtype)
            for slot, exact, twin in zip(operation.outputs, results, floats, strict=True):
                # Once an operand has wrapped, so may a quotient that fits.
                inherited = [wrapped[own].any() for own in operation.inputs if own in wrapped]
                wrapped[slot] = jnp.any(jnp.array([False, *inherited])) | (
                    abs(twin) >= jnp.iinfo(exact.dtype).max
                )
                twins[slot] = jnp.where(wrapped[slot], twin, jnp.asarray(exact, dtype))
        elif _reads_as_number(graph, operation) and twinned.intersection(operation.inputs):
            (found,) = _in_floats(operation, operands, twins, dtype)
            flags = [wrapped[own].any() for own in operation.inputs if own in wrapped]
            results = [jnp.where(jnp.any(jnp.array(flags)), found, results[0])]
        slots.update(zip(operation.outputs, results, strict=True))
    return slots[graph.outputs[0]]


def unwrapped(fn: Traced) -> Traced:
    """`fn` itself, unless it computes with signed integers among its data."""
    twinned = _twinned(fn)
    return derived(fn, lambda own, *args: _run(own, twinned, args)) if twinned else fn
