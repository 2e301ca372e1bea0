"""Cuts the nonlinear operations out of a function. What is left is affine in its arguments and the holes.

Every piecewise-affine operation is written with three kinds of hole. A hole is one number, and it may be
computed from its arguments or be given. Truth values that depend on a given hole are carried as floats.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, Float

from ..graphs.graph import Custom, Graph, Nested, Operation, is_inexact
from ..graphs.interpolation import Interpolation
from ..graphs.tracing import Traced
from ..prover.indexing import MOVES
from ..prover.interpreter import ELEMENTWISE
from ..prover.values import is_real


class Kind(enum.Enum):
    MAXIMUM = "the largest of its arguments"
    POSITIVE = "one if its argument is above zero, and else zero"
    PRODUCT = "the product of its two arguments"
    OTHER = "any other function of its arguments"


class Hole(NamedTuple):
    kind: Kind
    #: Their places among all the holes' arguments.
    arguments: tuple[int, ...]
    #: The function that it lies in, and whether it is a truth value.
    function: int
    is_boolean: bool


class Cut(NamedTuple):
    outputs: list[Array]
    holes: tuple[Hole, ...]
    arguments: Float[Array, " arguments"]
    #: The holes, in the runs in which they were made.
    values: list[Array]


# Operations that are linear in these of their operands, while the others are fixed.
_LINEAR: dict[str, slice] = {
    **dict.fromkeys((*MOVES, "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy"), slice(None)),
    **dict.fromkeys(("div", "gather", "dynamic_slice"), slice(1)),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
}
_BILINEAR = ("mul", "dot_general")
_COMPARISONS = ("gt", "lt", "ge", "le", "eq", "ne")
_LOGICAL = ("not", "and", "or", "xor", "reduce_and", "reduce_or")
_EXTREMA = ("abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sign")
_PIECEWISE = {*_LINEAR, *_BILINEAR, *_COMPARISONS, *_LOGICAL, *_EXTREMA, "convert_element_type"}
# A larger product of two varying matrices is not taken apart.
_MOST_PRODUCTS = 256

_FORMULAS: dict[Kind, Callable[..., Array]] = {
    Kind.MAXIMUM: lambda *args: functools.reduce(jnp.maximum, args),
    Kind.POSITIVE: lambda z: (z > 0).astype(z.dtype),
    Kind.PRODUCT: jnp.multiply,
}


def _is_piecewise_affine(call: Custom) -> bool:
    """As `relu` is. The kinks inside `softplus` cancel."""
    names = (own.op.name for own in call.body.operations if isinstance(own.op, core.Primitive))
    return call.agrees and not isinstance(call.rule, int) and _PIECEWISE.issuperset(names)


def _along(array: Array, axes: Sequence[int]) -> list[Array]:
    """The slices that a reduction over `axes` combines."""
    moved = jnp.moveaxis(array, tuple(axes), tuple(range(len(axes))))
    return list(moved.reshape(-1, *moved.shape[len(axes) :]))


class _Run:
    def __init__(self, dtype: Any, given: Array | None, is_given: np.ndarray | None):
        self.dtype, self.given, self.is_given = dtype, given, is_given
        self.function = 0
        self.holes: list[Hole] = []
        self.arguments: list[Array] = []
        self.values: list[Array] = []

    def graph(self, graph: Graph, args: Sequence[Any], varies: Sequence[bool]) -> list[Any]:
        slots = dict(zip(graph.inputs, args, strict=True))
        varying = {slot for slot, own in zip(graph.inputs, varies, strict=True) if own}
        for operation in graph.live_operations():
            operands = [slots[i] for i in operation.inputs]
            moves = [i in varying for i in operation.inputs]
            if any(moves):
                results = self.operation(graph, operation, operands, moves)
                varying.update(operation.outputs)
            else:
                results = operation.apply(operands)
            slots.update(zip(operation.outputs, results, strict=True))
        return [slots[i] for i in graph.outputs]

    def operation(
        self, graph: Graph, operation: Operation, operands: list[Any], moves: list[bool]
    ) -> list[Any]:
        """One that nothing given has reached stays as it was written, for the prover's sake."""
        types = [graph.types[i][1] for i in operation.inputs]
        is_carried = [own.dtype != dtype for own, dtype in zip(operands, types, strict=True)]
        written = [
            own.astype(dtype) if carried else own
            for own, dtype, carried in zip(operands, types, is_carried, strict=True)
        ]
        first, result_types = len(self.holes), [graph.types[i][1] for i in operation.outputs]
        found = None
        if all(map(is_real, types + result_types)) and not operation.effectful:
            found = self.piecewise(operation, operands, moves, types, result_types[0])
        if found is None:
            moving = [own for own, moved in zip(operands, moves, strict=True) if moved]
            found = self.other(getattr(operation.op, "name", ""), moving, operation.apply(written))
        is_reached = any(is_carried) or self.mask(first, len(self.holes) - first).any()
        return found if is_reached else operation.apply(written)

    def piecewise(
        self, operation: Operation, operands: list[Any], moves: list[bool], types: list[Any], result: Any
    ) -> list[Any] | None:
        """The results in terms of holes, unless the operation is not piecewise affine."""
        op, params = operation.op, operation.params.value
        if isinstance(op, Custom):
            count = len(op.body.inputs)
            return self.graph(op.body, operands[:count], moves[:count]) if _is_piecewise_affine(op) else None
        if isinstance(op, Interpolation):
            return (
                None
                if any(moves[1:])
                else [op.by_hinges(operands, lambda z: self.hole(Kind.MAXIMUM, z, jnp.zeros_like(z)))]
            )
        assert isinstance(op, core.Primitive)
        name, is_boolean, is_float = op.name, result == np.bool_, jnp.issubdtype(result, jnp.floating)
        if name in _LINEAR and (name in MOVES or is_float or not name.startswith(("div", "scatter"))):
            linear = range(len(operands))[_LINEAR[name]]
            applies = name == "scatter" and params["update_jaxpr"] is not None
            if not applies and all(index in linear for index, moved in enumerate(moves) if moved):
                carried = [
                    self.real(own) if i in linear and not is_float else own for i, own in enumerate(operands)
                ]
                return operation.apply(carried)
        if name == "cond" and len(params["branches"]) == 2:
            return self.branch(params["branches"], operands, moves)
        if name not in _PIECEWISE:
            return None
        args = list(map(self.real, operands))
        match name:
            case "convert_element_type" if is_boolean:
                return [args[0] if types[0] == np.bool_ else self.compare("ne", args[0], 0 * args[0])]
            case "convert_element_type" if is_float:
                return [args[0].astype(result)]
            case "convert_element_type" if not jnp.issubdtype(types[0], jnp.floating):
                return args
            case "select_n" if len(args) == 3:
                return [self.select(*args)]
            case "mul":
                return [self.hole(Kind.PRODUCT, *args) if all(moves) else args[0] * args[1]]
            case "dot_general":
                return self.dot(args[0], args[1], params["dimension_numbers"], all(moves))
        if name in _COMPARISONS:
            return [self.compare(name, *args)]
        if name in _EXTREMA and args[0].size:
            return [self.extremum(name, args, params).astype(result if is_float else self.dtype)]
        return (
            [self.logical(name, args, params)] if name in _LOGICAL and is_boolean and args[0].size else None
        )

    def real(self, value: Any) -> Array:
        return jnp.asarray(value, self.dtype)

    def mask(self, first: int, count: int) -> np.ndarray:
        return np.zeros(count, bool) if self.is_given is None else self.is_given[first : first + count]

    def filled(self, first: int, mask: np.ndarray, computed: Array) -> Array:
        """The holes from `first` on. Those that are not given are `computed`."""
        if self.given is None or self.is_given is None or not mask.any():
            return computed
        given = self.given[np.cumsum(self.is_given)[first + np.flatnonzero(mask)] - 1]
        order = np.argsort(np.argsort(mask, kind="stable"))
        return given if mask.all() else jnp.concatenate([computed, given])[order]

    def hole(self, kind: Kind, *args: Array, is_boolean: bool = False) -> Array:
        shape = np.broadcast_shapes(*(own.shape for own in args))
        flat = [jnp.broadcast_to(own, shape).reshape(-1) for own in args]
        size, first, start = math.prod(shape), len(self.holes), sum(map(len, self.arguments))
        places = (tuple(range(start + i, start + len(args) * size, size)) for i in range(size))
        self.holes += [Hole(kind, own, self.function, is_boolean) for own in places]
        self.arguments += flat
        mask = self.mask(first, size)
        computed = _FORMULAS[kind](*(own[np.flatnonzero(~mask)] if mask.any() else own for own in flat))
        self.values.append(self.filled(first, mask, computed))
        return self.values[-1].reshape(shape)

    def other(self, name: str, moving: list[Any], results: list[Any]) -> list[Any]:
        flat = [self.real(own).reshape(-1) for own in moving if is_real(own.dtype)]
        if len(flat) < len(moving) or not all(is_real(own.dtype) for own in results):
            raise NotImplementedError("The operation is not on real numbers.")
        start, count, found = sum(map(len, self.arguments)), sum(map(len, flat)), []
        self.arguments += flat
        for result in results:
            first, size = len(self.holes), math.prod(result.shape)
            is_entrywise = name in ELEMENTWISE and all(len(own) == size for own in flat)
            for entry in range(size):
                places = (
                    range(start + entry, start + count, size) if is_entrywise else range(start, start + count)
                )
                self.holes.append(Hole(Kind.OTHER, tuple(places), self.function, result.dtype == np.bool_))
            mask = self.mask(first, size)
            computed = self.real(result).reshape(-1)
            self.values.append(
                self.filled(first, mask, computed[np.flatnonzero(~mask)] if mask.any() else computed)
            )
            own = self.values[-1].reshape(result.shape)
            found.append(own.astype(result.dtype) if is_inexact(result) else own)
        return found

    def compare(self, name: str, a: Array, b: Array) -> Array:
        def above(z: Array) -> Array:
            return self.hole(Kind.POSITIVE, z, is_boolean=True)

        greater = above(a - b) if name not in ("lt", "ge") else 0
        less = above(b - a) if name not in ("gt", "le") else 0
        return self.real(greater + less if name in ("gt", "lt", "ne") else 1 - greater - less)

    def extremum(self, name: str, args: list[Array], params: dict[str, Any]) -> Array:
        def largest(*options: Array) -> Array:
            return self.hole(Kind.MAXIMUM, *options) if len(options) > 1 else options[0]

        match name:
            case "sign":
                return self.compare("gt", args[0], 0 * args[0]) - self.compare("lt", args[0], 0 * args[0])
            case "abs":
                return largest(args[0], -args[0])
            case "clamp":
                return -largest(-largest(args[1], args[0]), -args[2])
        options = _along(args[0], params["axes"]) if name.startswith("reduce") else args
        return largest(*options) if name.endswith("max") else -largest(*(-own for own in options))

    def logical(self, name: str, args: list[Array], params: dict[str, Any]) -> Array:
        def joined(a: Array, b: Array) -> Array:
            both = self.hole(Kind.PRODUCT, a, b, is_boolean=True)
            return both if name.endswith("and") else a + b - (2 if name == "xor" else 1) * both

        if name == "not":
            return 1 - args[0]
        return functools.reduce(
            joined, _along(args[0], params["axes"]) if name.startswith("reduce") else args
        )

    def select(self, which: Array, otherwise: Array, chosen: Array) -> Array:
        return otherwise + self.hole(Kind.PRODUCT, which, chosen - otherwise)

    def branch(self, branches: Sequence[Nested], operands: list[Any], moves: list[bool]) -> list[Any]:
        first, second = (self.graph(own.graph, operands[1:], moves[1:]) for own in branches)
        which, pairs = self.real(operands[0]), zip(map(self.real, first), map(self.real, second), strict=True)
        if not moves[0]:
            return [jnp.where(which > 0, b, a) for a, b in pairs]
        return [self.select(which, a, b) for a, b in pairs]

    def dot(self, a: Array, b: Array, dimensions: Any, both_vary: bool) -> list[Any] | None:
        if not both_vary:
            return [lax.dot_general(a, b, dimensions)]
        (a_summed, b_summed), (a_batch, b_batch) = dimensions
        if a.size * b.size > _MOST_PRODUCTS * math.prod(a.shape[d] for d in (*a_summed, *a_batch)):
            return None
        # With the summed axes as further batches, each entry of the result is one product.
        apart = (((), ()), ((*a_batch, *a_summed), (*b_batch, *b_summed)))
        factors = lax.dot_general(a, jnp.ones_like(b), apart), lax.dot_general(jnp.ones_like(a), b, apart)
        return [self.hole(Kind.PRODUCT, *factors).sum(range(len(a_batch), len(a_batch) + len(a_summed)))]


def cut(
    functions: Sequence[Traced],
    args: Sequence[Array],
    given: Array | None = None,
    is_given: np.ndarray | None = None,
) -> Cut:
    """Runs functions of the time and further `args`. The holes marked by `is_given` are `given`."""
    run, outputs = _Run(args[0].dtype, given, is_given), []
    for run.function, fn in enumerate(functions):
        varies = [False] * (len(fn.consts) + 1) + [True] * (len(args) - 1)
        outputs.append(run.real(run.graph(fn.graph, [*fn.numbers, *args], varies)[0]))
    arguments = jnp.concatenate([jnp.zeros(0, run.dtype), *run.arguments])
    return Cut(outputs, tuple(run.holes), arguments, run.values)
