"""The difference of a function between two arguments, free of the terms that the two share.

`f(x, a) - f(x, b)` loses its digits where `f` has a large term in `x` alone. Here each operation passes on
its own difference instead, so that a shared term contributes an exact zero.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from .graph import Operation, is_inexact
from .tracing import Traced

# Polynomials of degree at most two in their float operands, for which f(a) - f(b) = Df((a + b) / 2) (a - b).
_QUADRATIC = {
    *("add", "add_any", "sub", "neg", "mul", "square", "dot_general", "reduce_sum", "cumsum", "scatter-add"),
    *("broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "tile", "transpose", "unstack", "gather", "dynamic_slice", "dynamic_update_slice", "select_n"),
}


def _is_quadratic(operation: Operation, operands: Sequence[Any], moved: Sequence[int]) -> bool:
    """Whether the step is such a polynomial in the operands at the positions `moved`."""
    if not isinstance(operation.op, core.Primitive) or not all(is_inexact(operands[i]) for i in moved):
        return False
    name, params = operation.op.name, operation.params.value
    return (
        name in _QUADRATIC
        or (name == "div" and 1 not in moved)
        or (name == "integer_pow" and params["y"] == 2)
        or (name == "scatter" and params["update_jaxpr"] is None)
        or (name == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.floating))
    )


def _subtracted(after: Any, before: Any) -> Any:
    """The plain difference, which is zero between equal infinities too. Integers have none."""
    if not is_inexact(after):
        return None
    return jnp.where(jnp.isinf(after) & (after == before), 0, after - before)


def _midpoint_slope(
    operation: Operation, before: list[Any], after: list[Any], changes: dict[int, Any]
) -> list[Any]:
    def of_moved(moved: dict[int, Any]) -> list[Any]:
        return operation.apply([moved.get(i, operand) for i, operand in enumerate(before)])

    middle = {i: before[i] / 2 + after[i] / 2 for i in changes}
    return jax.jvp(of_moved, (middle,), (changes,))[1]


def difference(fn: Traced, shared: Sequence[Array], last: Array, baseline: Array) -> Array:
    """`fn(*shared, last) - fn(*shared, baseline)`."""
    graph = fn.graph
    before = dict(zip(graph.inputs, (*fn.numbers, *shared, baseline), strict=True))
    # Only the slots that depend on the last argument.
    after = {graph.inputs[-1]: last}
    changes = {graph.inputs[-1]: last - baseline}
    for operation in graph.operations:
        old = [before[i] for i in operation.inputs]
        old_results = operation.apply(old)
        before.update(zip(operation.outputs, old_results, strict=True))
        if not (moved := [position for position, i in enumerate(operation.inputs) if i in after]):
            continue
        new = [after.get(i, before[i]) for i in operation.inputs]
        new_results = operation.apply(new)
        after.update(zip(operation.outputs, new_results, strict=True))
        if _is_quadratic(operation, old, moved):
            found = _midpoint_slope(operation, old, new, {i: changes[operation.inputs[i]] for i in moved})
        else:
            found = list(map(_subtracted, new_results, old_results))
        changes.update(zip(operation.outputs, found, strict=True))
    (output,) = graph.outputs
    return changes[output] if output in changes else jnp.zeros(*graph.types[output])
