"""Removes the kinks that no control of the set can reach, such as a `clip` to its own bounds.

The states' bounds rule nothing out: they hold only at the nodes, and only once a solve has converged.
"""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import numpy as np
from jax import lax

from ...backend.arrays import is_concrete
from ...sets.modes import discrete_components
from ..graphs.graph import Custom, Graph, Keyed, Operation
from ..graphs.tracing import Traced
from ..masks import varying
from ..model import Model
from ..prover import analyse
from ..prover.indexing import MOVES
from ..prover.values import concrete
from .finding import are_floats, name_of

#: The least and the greatest value of each entry.
Range = tuple[np.ndarray, np.ndarray]

# Each takes its extremes at the corners of its operands' ranges.
_MONOTONE: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda lower, a, upper: np.minimum(np.maximum(a, lower), upper),
    "exp": np.exp,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
    "convert_element_type": np.asarray,
}


def _range(graph: Graph, operation: Operation, operands: list[Range]) -> Range | None:
    name, dtype = name_of(operation), graph.types[operation.outputs[0]][1]
    if name in MOVES and len(operation.outputs) == 1:
        lower, upper = (MOVES[name](operation.params.value, *ends) for ends in zip(*operands, strict=True))
        return lower, upper
    if name not in _MONOTONE or not are_floats(graph, operation.outputs):
        return None
    if name == "div" and not (operands[1][0] * operands[1][1] > 0).all():
        return None
    with np.errstate(all="ignore"):
        corners = [_MONOTONE[name](*ends).astype(dtype) for ends in itertools.product(*operands)]
    return functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners)


def _deciding(operation: Operation, operands: list[Range]) -> tuple[int, bool] | None:
    """The operand that the result always is, and whether it is negated."""
    name = name_of(operation)
    if isinstance(operation.op, Custom):
        is_relu = operation.op.agrees and [name_of(own) for own in operation.op.body.operations] == [
            "",
            "max",
        ]
        name = "relu" if is_relu and len(operands) == 1 else name
    match name, operands:
        case "abs" | "relu", [(lower, _)] if (lower >= 0).all():
            return 0, False
        case "abs", [(_, upper)] if (upper <= 0).all():
            return 0, True
        case "max" | "min", [a, b] if (a[0] >= b[1]).all() or (b[0] >= a[1]).all():
            return int(bool((a[0] >= b[1]).all()) != (name == "max")), False
        case "clamp", [lower, a, upper] if (lower[1] <= a[0]).all() and (a[1] <= upper[0]).all():
            return 1, False
    return None


def _pruned(fn: Traced, controls: Range) -> Traced:
    graph = fn.graph
    known = {
        slot: None if own is None else concrete(own)
        for slot, own in zip(graph.inputs, fn.consts, strict=False)
    }
    ranges = {slot: (own, own) for slot, own in known.items() if own is not None} | {
        graph.inputs[-1]: controls
    }
    renamed: dict[int, int] = {}
    operations = []
    for operation in graph.operations:
        operation = operation._replace(inputs=tuple(renamed.get(slot, slot) for slot in operation.inputs))
        operations.append(operation)
        if isinstance(operation.op, Keyed) and (literal := concrete(operation.op.value)) is not None:
            ranges[operation.outputs[0]] = (literal, literal)
        if not (operation.inputs and operation.outputs and all(slot in ranges for slot in operation.inputs)):
            continue
        operands, result = [ranges[slot] for slot in operation.inputs], operation.outputs[0]
        if (found := _deciding(operation, operands)) is not None:
            source, is_negated = operation.inputs[found[0]], found[1]
            if is_negated:
                operations[-1] = operation = operation._replace(op=lax.neg_p)
            elif graph.types[source] == graph.types[result]:
                renamed[result] = source
                operations.pop()
        if (reached := _range(graph, operation, operands)) is not None:
            ranges[result] = reached
    outputs = tuple(renamed.get(slot, slot) for slot in graph.outputs)
    return dataclasses.replace(fn, graph=Graph(graph.inputs, tuple(operations), outputs, graph.types))


def without_idle_kinks(model: Model, n: int) -> Model:
    """The same model, for every control of its set."""
    if not is_concrete(model.controls) or not model.controls.freedom:
        return model
    continuous = varying(n, model.controls.dim, u=np.flatnonzero(~discrete_components(model.controls)))

    def pruned(fn: Any) -> Any:
        if not isinstance(fn, Traced) or analyse(fn, continuous).smooth:
            return fn
        with jax.core.eval_context():
            lower, upper = (np.asarray(bound, fn.arguments[2].dtype) for bound in model.controls.bounds())
        return _pruned(fn, (lower, upper))

    names = ("dynamics", "running_cost", "running_norms", "mixed_constraints")
    parts = {name: getattr(model, name) for name in names}
    return dataclasses.replace(model, **jax.tree.map(pruned, parts, is_leaf=lambda a: isinstance(a, Traced)))
