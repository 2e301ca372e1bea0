"""Finds the operations at which a function has a kink or a jump in its variables."""

import functools
import math
from typing import Any

import jax
import numpy as np

from ..graphs.graph import Custom, Graph, Operation
from ..graphs.tracing import Traced
from ..prover import values as v
from ..prover.facts import abstract_inputs
from ..prover.indexing import MOVES
from ..prover.interpreter import Interpreter
from ..prover.values import Value

COMPARISONS = ("lt", "le", "gt", "ge")
_KINKS = ("abs", "max", "min", "clamp", "reduce_max", "reduce_min", "interp")
_CORNERS = (*_KINKS, *COMPARISONS, "sign")

#: An operation, by its graph and its first result.
Place = tuple[Graph, int]


def name_of(operation: Operation) -> str:
    return getattr(operation.op, "name", "")


def are_floats(graph: Graph, slots: tuple[int, ...]) -> bool:
    return all(graph.types[slot][1] in (np.float32, np.float64) for slot in slots)


def _steers_floats(graph: Graph, truth: int) -> bool:
    """Whether a truth, or one made of it, becomes a float or chooses between some. If not, it stays sharp."""
    made = {truth}
    for operation in graph.live_operations():
        name, reads = name_of(operation), made.intersection(operation.inputs)
        gives_floats = any(are_floats(graph, (slot,)) for slot in operation.outputs)
        if reads and gives_floats and name in ("select_n", "cond", "convert_element_type"):
            return True
        if reads and name in (*MOVES, "convert_element_type", "not", "and", "or"):
            made.update(operation.outputs)
    return False


class _Finder(Interpreter):
    def __init__(self) -> None:
        super().__init__()
        #: The number of widths of each corner. A call or a loop that holds corners has none of its own.
        self.counts: dict[Place, int] = {}
        self._met = 0

    def results_of(self, graph: Graph, operation: Operation, operands: list[Value]) -> list[Value]:
        met, name = self._met, name_of(operation)
        results = super().results_of(graph, operation, operands)
        if not any(result.may(v.ROUGH) for result in results):
            return results
        place = (graph, operation.outputs[0])
        deciding = 1 if name == "interp" else None
        if name in _CORNERS and are_floats(graph, operation.inputs[:deciding]):
            varies = any(operand.may(v.VARIES) for operand in operands[:deciding])
            if varies and (name not in COMPARISONS or _steers_floats(graph, operation.outputs[0])):
                self.counts[place] = 0 if name == "interp" else math.prod(results[0].shape)
                self._met += 1
        elif self._met > met and (operation.op.agrees if isinstance(operation.op, Custom) else True):
            self.counts[place] = 0
        return results

    def is_shared(self, operation: Operation, results: list[Value]) -> bool:
        return False


class _Straightener(Interpreter):
    """Takes each kink for a sum of its pieces, and each comparison for data."""

    def results_of(self, graph: Graph, operation: Operation, operands: list[Value]) -> list[Value]:
        name = name_of(operation)
        if isinstance(operation.op, Custom) and operation.op.agrees:
            return self.run(operation.op.body, operands[: len(operation.op.body.inputs)])
        if name not in (*_CORNERS, "eq", "ne") or not any(own.may(v.VARIES) for own in operands):
            return super().results_of(graph, operation, operands)
        shape = graph.types[operation.outputs[0]][0]
        if name not in _KINKS:
            return [v.unknown(shape)]
        flags = v.union([np.bitwise_or.reduce(own.flags, axis=None) for own in operands]) | v.ANY_SIGN
        return [v.make(np.broadcast_to(flags, shape), v.union(list(map(v.support, operands))), operands)]


def _interpreted(interpreter: Interpreter, graph: Graph, varying: tuple[bool, ...], consts: int) -> Any:
    with np.errstate(all="ignore"), jax.core.eval_context():
        return interpreter.run(graph, abstract_inputs(interpreter, graph, np.array(varying), [None] * consts))


@functools.lru_cache(maxsize=64)
def _corners(graph: Graph, varying: tuple[bool, ...], consts: int) -> dict[Place, slice]:
    finder = _Finder()
    _interpreted(finder, graph, varying, consts)
    ends = np.cumsum(list(finder.counts.values()), dtype=int).tolist()
    return {
        own: slice(end - count, end) for (own, count), end in zip(finder.counts.items(), ends, strict=True)
    }


def corners_of(fn: Traced, varying: tuple[bool, ...]) -> dict[Place, slice]:
    """Each corner, and each call or loop that holds one, with its part of the function's widths."""
    return _corners(fn.graph, varying, len(fn.consts))


def is_curved_between_kinks(fn: Traced, varying: np.ndarray) -> bool:
    """False for a piecewise-affine function."""
    (result,) = _interpreted(_Straightener(), fn.graph, tuple(varying), len(fn.consts))
    return bool(result.may(v.NONLINEAR))
