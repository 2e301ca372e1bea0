"""Runs a program on abstract values."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..graphs.graph import Custom, Graph, Keyed, Operation, scan_parts
from ..graphs.interpolation import Interpolation
from . import arithmetic, indexing, solves
from . import values as v
from .folding import fold
from .functions import UNARY, exp, power
from .idioms import recognise
from .quadratics import prove_curvature
from .values import Value

_PREDICATES = ("eq", "ne", "lt", "le", "gt", "ge")
ELEMENTWISE = {
    *(*_PREDICATES, "and", "or", "xor", "not", "is_finite", "convert_element_type"),
    *("sign", "floor", "ceil", "round", "rem", "atan2", "cbrt", "pow", "integer_pow", "nextafter"),
    *("add", "add_any", "sub", "mul", "div", "neg", "max", "min", "clamp", *UNARY),
}
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or"}


class Interpreter:
    """Equal expressions give the same `Value` object, which is how `e * e` is seen to be a square."""

    def __init__(self) -> None:
        self._constants: dict[Hashable, Value] = {}
        self._results: dict[Hashable, list[Value]] = {}
        # Whatever a step with an effect has been given, and so may have stored for a later one to read.
        self._stored: list[Value] = []
        #: Whether a varying value has met a custom rule that is not known to agree with its body.
        self.met_unproved_rule = False

    def known(self, array: np.ndarray) -> Value:
        key = (array.shape, array.dtype, array.tobytes())
        if key not in self._constants:
            self._constants[key] = v.known(array)
        return self._constants[key]

    def run(self, graph: Graph, args: Sequence[Value]) -> list[Value]:
        slots = dict(zip(graph.inputs, args, strict=True))
        for operation in graph.live_operations():
            results = self.results_of(graph, operation, [slots[i] for i in operation.inputs])
            slots.update(zip(operation.outputs, results, strict=True))
        return [slots[i] for i in graph.outputs]

    def results_of(self, graph: Graph, operation: Operation, operands: list[Value]) -> list[Value]:
        key = (operation.op, operation.params, *operands)
        results = self._results[key] if key in self._results else self._evaluate(graph, operation, operands)
        if self.is_shared(operation, results):
            self._results[key] = results
        return results

    def is_shared(self, operation: Operation, results: list[Value]) -> bool:
        """Two calls of a callback need not agree, so only a modelled step is."""
        modelled = any(r.op or r.known is not None for r in results) or isinstance(operation.op, Custom)
        return modelled and not operation.effectful

    def _evaluate(self, graph: Graph, operation: Operation, operands: list[Value]) -> list[Value]:
        types = [graph.types[i] for i in operation.outputs]
        real = all(v.is_real(graph.types[i][1]) for i in (*operation.inputs, *operation.outputs))
        if operation.effectful:
            self._stored += operands
        sources = self._stored if operation.effectful else operands
        if _has_unproved_rule(operation) and any(source.may(v.VARIES) for source in sources):
            self.met_unproved_rule = True
        entered = isinstance(operation.op, Custom) or getattr(operation.op, "name", None) == "cond"
        if not real or (operation.effectful and not entered):
            return _opaque(sources, types)
        if getattr(operation.op, "name", None) == "scan":
            return self._scan(graph, operation, operands)
        return [
            r if r.known is None else self.known(r.known) for r in self._operate(operation, operands, types)
        ]

    def _operate(self, operation: Operation, args: list[Value], types: list[Any]) -> list[Value]:
        if isinstance(operation.op, Keyed):
            return [v.known(operation.op.value)]
        if isinstance(operation.op, Custom):
            return self._custom(operation.op, args)
        if isinstance(operation.op, Interpolation):
            is_entrywise = args[0].shape == types[0][0] and not any(own.may(v.VARIES) for own in args[1:])
            return [v.nonlinear(v.ANYTHING, args[0])] if is_entrywise else _opaque(args, types)
        name, params = operation.op.name, operation.params.value
        if name in ("copy", "copy_p", "device_put", "name", "optimization_barrier"):
            return args
        if name in indexing.MOVES:
            return indexing.rearrange(name, args, params)
        if name == "cond":
            return self._cond(args[0], [branch.graph for branch in params["branches"]], args[1:])
        if types and all(arg.known is not None for arg in args):
            folded = fold(operation.op, params, [arg.known for arg in args], types)
            if folded is not None:
                return [v.known(array) for array in folded]

        name, args = _canonical(name, args, params)
        result = _rule(name, args, params, *types[0]) if len(types) == 1 else None
        if result is None:
            return _opaque(args, types)
        if result.op or result.known is not None or any(result is arg for arg in args):
            return [result]
        result.op, result.args, result.params = name, args, params
        sharper = recognise(result)
        if sharper is not None:
            result = replace(sharper, op=name, args=args, params=params)
        prove_curvature(result)
        return [result]

    def _cond(self, index: Value, branches: list[Graph], args: list[Value]) -> list[Value]:
        if index.known is not None:
            return self.run(branches[int(np.clip(index.known, 0, len(branches) - 1))], args)
        outcomes = [self.run(branch, args) for branch in branches]
        return [indexing.select(index, cases) for cases in zip(*outcomes, strict=True)]

    def _scan(self, graph: Graph, operation: Operation, args: list[Value]) -> list[Value]:
        """What holds after any number of turns. Each round only adds possibilities, so the rounds end."""
        body, (shared, carried) = operation.params.value["jaxpr"].graph, scan_parts(graph, operation)
        types = [graph.types[i] for i in operation.outputs]
        if not operation.params.value["length"]:
            return _opaque(args, types)
        carry = [v.join(own) for own in args[shared : shared + carried]]
        rows = [_any_row(own) for own in args[shared + carried :]]
        while True:
            results = self.run(body, [*args[:shared], *carry, *rows])
            widened = list(map(v.join, carry, results[:carried]))
            if all(map(_allows_no_more, widened, carry)):
                break
            carry = widened
        return [
            v.make(np.broadcast_to(own.flags, shape), own.depends, [own])
            for own, (shape, _) in zip(results, types, strict=True)
        ]

    def _custom(self, call: Custom, args: list[Value]) -> list[Value]:
        """The body gives the values. The rule need not agree with it, so no degree is claimed."""
        results = self.run(call.body, args[: len(call.body.inputs)])
        if not any(value.may(v.VARIES) for value in (*args, *results)):
            return results
        wrapped = []
        for result, reach in zip(results, self._rule_reach(call, args, results), strict=True):
            flags = result.flags | v.GENERAL | v.when(v.lacks(result.flags, v.NONLINEAR), v.NO_CURVATURE)
            wrapped.append(v.nonlinear(flags, result, reach))
        return wrapped

    def _rule_reach(self, call: Custom, args: list[Value], results: list[Value]) -> list[Value]:
        """Values that depend on whatever the rule's derivatives may depend on."""
        if isinstance(call.rule, int):  # Inside the rule itself, which is already being followed.
            return results
        rule = call.rule
        # Integer results have no tangents, and then the two do not line up.
        if call.reverse or not isinstance(rule, Graph) or len(rule.outputs) != len(results):
            return [v.opaque(result.shape, args) for result in results]
        tangents = [v.variable(args[index].depends) for index in call.moving]
        return self.run(rule, [*args, *results, *tangents])


def _has_unproved_rule(operation: Operation) -> bool:
    return any(isinstance(inner.op, Custom) and not inner.op.agrees for inner in operation.walk())


def _any_row(rows: Value) -> Value:
    merged = v.merge(rows, (0,))
    return v.make(merged.flags[0], merged.depends[0], [merged])


def _allows_no_more(new: Value, old: Value) -> bool:
    pairs = ((new.flags, old.flags), (new.depends, old.depends), (new.couples, old.couples))
    return not any((own & ~other).any() for own, other in pairs)


def _opaque(args: Sequence[Value], types: Sequence[Any]) -> list[Value]:
    return [v.opaque(shape, args) for shape, _ in types]


def _canonical(name: str, args: list[Value], params: dict[str, Any]) -> tuple[str, list[Value]]:
    """One spelling for a square, and one for a sum."""
    if (
        (name == "mul" and args[0] is args[1])
        or (name == "integer_pow" and params["y"] == 2)
        or (name == "pow" and _exponent(args) == 2)
    ):
        return "square", args[:1]
    return "add" if name == "add_any" else name, args


def _exponent(args: list[Value]) -> float | None:
    """The exponent of a power, if it is one known, finite number that does not broadcast the base."""
    base, exponent = args
    if exponent.known is None or np.broadcast_shapes(base.shape, exponent.shape) != base.shape:
        return None
    distinct = np.unique(exponent.known)
    return float(distinct[0]) if distinct.size == 1 and np.isfinite(distinct[0]) else None


def _rule(name: str, args: list[Value], params: dict[str, Any], shape: Any, dtype: Any) -> Value | None:
    match name:
        case "convert_element_type" if dtype == np.bool_ and args[0].op in _PREDICATES:
            return args[0]
        case "select_n":
            return indexing.select(args[0], args[1:])
        case "dynamic_slice":
            return indexing.dynamic_slice(args[0], args[1:], params["slice_sizes"])
        case "dynamic_update_slice":
            return indexing.dynamic_update_slice(args[0], args[1], args[2:])
        case "gather":
            return indexing.gather(args[0], args[1], params)
        case "scatter" if params["update_jaxpr"] is None:  # Otherwise it is `.at[].apply`.
            return indexing.scatter(args[0], args[1], args[2], params, adds=False)
    # Integers wrap and short floats round visibly, so the laws of real arithmetic are not theirs.
    result = _real_rule(name, args, params, shape) if dtype in (np.float32, np.float64) else None
    if result is not None:
        return result
    flags = v.ANYTHING & ~v.NEGATIVE if dtype == np.bool_ else v.ANYTHING
    if name in ELEMENTWISE:
        return v.nonlinear(flags, *args)
    if name in _REDUCTIONS:
        return arithmetic.reduce_nonlinear(args[0], tuple(params["axes"]), flags)
    return None


def _real_rule(name: str, args: list[Value], params: dict[str, Any], shape: Any) -> Value | None:
    if name in UNARY:
        return UNARY[name](*args)
    negate, axes = arithmetic.negate, tuple(params.get("axes") or ())
    match name, args:
        case "convert_element_type", [a]:
            return a
        case "neg", [a]:
            return negate(a)
        case "add", [a, b]:
            return arithmetic.add(a, b)
        case "sub", [a, b]:
            return arithmetic.add(a, negate(b))
        case "mul", [a, b]:
            return arithmetic.multiply(a, b)
        case "div", [a, b]:
            return arithmetic.multiply(
                a, power(b, -1) if b.known is None else v.known(1 / b.known.astype(float))
            )
        case "max", [a, b]:
            return arithmetic.maximum(a, b)
        case "min", [a, b]:
            return arithmetic.minimum(a, b)
        case "clamp", [low, a, high]:
            return arithmetic.minimum(arithmetic.maximum(a, low), high)
        case "integer_pow", [a]:
            return power(a, params["y"])
        case "pow", [a, _] if (exponent := _exponent(args)) is not None:
            return power(a, exponent)
        case "pow", [a, b] if not a.may(v.NEGATIVE | v.ZERO):
            logarithm = UNARY["log"](a) if a.known is None else v.known(np.log(a.known))
            return exp(arithmetic.multiply(logarithm, b))
        case "reduce_sum", [a]:
            return arithmetic.reduce_sum(a, axes)
        case "reduce_max", [a] if a.flags.size:
            return arithmetic.reduce_max(a, axes)
        case "reduce_min", [a] if a.flags.size:
            return negate(arithmetic.reduce_max(negate(a), axes))
        case "reduce_prod", [a]:
            flags = v.merge(a, axes).flags.squeeze(axes) & (v.ROUGH | v.SINGULAR)
            return arithmetic.reduce_nonlinear(a, axes, flags | v.ANY_SIGN | v.GENERAL | v.NO_CURVATURE)
        case "cumsum", [a]:
            return arithmetic.cumsum(a, params["axis"], params["reverse"])
        case "scatter-add", [a, indices, updates]:
            return indexing.scatter(a, indices, updates, params, adds=True)
        case "scatter-sub", [a, indices, updates]:
            return indexing.scatter(a, indices, negate(updates), params, adds=True)
        case "cholesky", [a]:
            return solves.smooth_function(shape, [a])
        case "triangular_solve", [a, b]:
            return solves.solution([a], b)
        case "custom_linear_solve", _:
            return solves.linear_solve(args, params)
        case "dot_general", [a, b]:
            return _dot(a, b, params["dimension_numbers"], shape)
    return None


def _dot(a: Value, b: Value, dimensions: Any, shape: Any) -> Value:
    (a_summed, b_summed), (a_batch, b_batch) = dimensions
    aligned = a_summed == b_summed and a_batch == b_batch and list(a_batch) == sorted(a_batch)
    if aligned and a.shape == b.shape and len(a_summed) + len(a_batch) == len(a.shape):
        # An inner product is a sum of elementwise products, which may be squares.
        squares = power(a, 2) if a is b else recognise(replace(a, op="mul", args=(a, b)))
        if squares is not None:
            return arithmetic.reduce_sum(squares, tuple(a_summed))
    return arithmetic.dot(a, b, dimensions, shape)
