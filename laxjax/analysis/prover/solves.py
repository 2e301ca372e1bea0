"""Direct solves of linear systems. They are linear in the right side, and smooth in the matrix."""

from collections.abc import Sequence
from typing import Any

from ..graphs.graph import Graph
from . import arithmetic
from . import values as v
from .values import Value

_LINEAR = {"dot_general", "broadcast_in_dim", "reshape", "squeeze", "transpose"}


def smooth_function(shape: tuple[int, ...], args: Sequence[Value]) -> Value:
    """Any function of the arguments that has no kink of its own."""
    found = v.opaque(shape, args)
    if any(arg.may(v.ROUGH) for arg in args):
        return found
    return v.make(found.flags & ~v.ROUGH, found.depends, [found])


def solution(matrices: Sequence[Value], right: Value) -> Value:
    """Each element is a sum of elements of the right side, times elements of the inverse."""
    return arithmetic.multiply(smooth_function(right.shape, matrices), v.merge(right))


def _names(graph: Graph) -> set[str]:
    return {getattr(inner.op, "name", "") for operation in graph.operations for inner in operation.walk()}


def linear_solve(args: Sequence[Value], params: dict[str, Any]) -> Value | None:
    """`custom_linear_solve`, as `jnp.linalg.solve` writes it. An iterative one is only nearly linear."""
    graphs, lengths = params["jaxprs"], params["const_lengths"]
    solving = _names(graphs.solve.graph)
    is_direct = "triangular_solve" in solving and not solving & {"while", "scan"}
    if not (is_direct and _names(graphs.matvec.graph) <= _LINEAR and len(args) == sum(lengths) + 1):
        return None
    return solution(args[: lengths.matvec], args[-1])
