"""A traced function's structure, as plain tuples that compare by value and can be run again.

A jaxpr cannot serve: it compares by identity, and its custom derivative rules are closures that keep their
trace, and so its tracers, alive.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend import core

from ...backend.lapack import apply_primitive
from ...backend.lasting import LastingJVP
from .interpolation import Interpolation
from .jacobians import batched_together, by_rows, forward_only, moving_indices, push

# Operations that JAX cannot reverse.
_ONE_WAY = ("while", "pure_callback", "io_callback", "ffi_call")
# A vector of at most this length is split once, if single entries of it are read.
_SHORT = 32


@dataclass(frozen=True)
class Keyed:
    """A value that compares by a key."""

    key: Hashable
    value: Any = field(compare=False)


class Operation(NamedTuple):
    """One operation on numbered slots. A literal is an operation with no operands."""

    op: "core.Primitive | Custom | Interpolation | Keyed"
    params: Keyed
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    #: Whether it reads or writes anything but its slots, such as a `Ref`.
    effectful: bool = False

    def walk(self) -> Iterator["Operation"]:
        """This operation, and all that run inside it when it is evaluated."""
        yield self
        graphs = [p.graph for p in jax.tree.leaves(self.params.value) if isinstance(p, Nested)]
        if isinstance(self.op, Custom):
            graphs.append(self.op.body)
        for graph in graphs:
            for operation in graph.operations:
                yield from operation.walk()

    def apply(self, operands: Sequence[Any], enclosing: tuple["Custom", ...] = ()) -> list[Any]:
        if isinstance(self.op, Keyed):
            return [self.op.value]
        if isinstance(self.op, Custom):
            return self.op.call(operands, enclosing)
        if isinstance(self.op, Interpolation):
            return [self.op.apply(operands)]
        return apply_primitive(
            self.op, {k: _thaw(v, enclosing) for k, v in self.params.value.items()}, operands
        )


@dataclass(frozen=True)
class Graph:
    """Straight-line code. `types` holds the shape and dtype of every slot."""

    inputs: tuple[int, ...]
    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]
    types: tuple[tuple[tuple[int, ...], Any], ...]

    @cached_property
    def _hash(self) -> int:
        return hash((self.inputs, self.operations, self.outputs, self.types))

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"Graph({len(self.operations)} operations)"

    def live_operations(self) -> tuple[Operation, ...]:
        """The operations that have an effect or that the outputs need."""
        needed, operations = set(self.outputs), []
        for operation in reversed(self.operations):
            if operation.effectful or needed.intersection(operation.outputs):
                needed.update(operation.inputs)
                operations.append(operation)
        return tuple(reversed(operations))

    @property
    def writes_to_ref(self) -> bool:
        ops = (inner.op for operation in self.operations if operation.effectful for inner in operation.walk())
        return any(isinstance(op, core.Primitive) and op.name in ("swap", "addupdate") for op in ops)

    @cached_property
    def reversible(self) -> bool:
        ops = (inner.op for operation in self.operations for inner in operation.walk())
        return not any(isinstance(op, core.Primitive) and op.name in _ONE_WAY for op in ops)

    def _entry_read(self, operation: Operation) -> int | None:
        """The index, if the operation takes one entry of a short vector."""
        if not (isinstance(operation.op, core.Primitive) and operation.op.name == "slice"):
            return None
        whole, part = self.types[operation.inputs[0]][0], self.types[operation.outputs[0]][0]
        return operation.params.value["start_indices"][0] if part == (1,) and 1 < whole[0] <= _SHORT else None

    def run(self, *args: Any, enclosing: tuple["Custom", ...] = ()) -> list[Any]:
        slots = dict(zip(self.inputs, args, strict=True))
        pieces: dict[int, Sequence[Any]] = {}
        for operation in self.operations:
            operands = [slots[i] for i in operation.inputs]
            if (index := self._entry_read(operation)) is None:
                results = operation.apply(operands, enclosing)
            else:
                # The transpose of one split is a concatenation. That of n slices is n padded vectors to sum.
                if (vector := operation.inputs[0]) not in pieces:
                    pieces[vector] = jax.lax.split(operands[0], (1,) * len(operands[0]))
                results = [pieces[vector][index]]
            slots.update(zip(operation.outputs, results, strict=True))
        return [slots[i] for i in self.outputs]


@dataclass(frozen=True)
class Nested:
    """The body of a loop or branch. The original is kept where it is safe, so JAX's caches still hit."""

    graph: Graph
    original: Any = field(compare=False)
    #: The abstract inputs, which unlike `graph.types` tell a `Ref` from an array.
    avals: tuple[Any, ...] = field(compare=False)


@dataclass(frozen=True)
class Untraced:
    """Stands for a rule that could not be traced. As in JAX, that is an error only once it is needed."""

    reason: str = field(compare=False)


@dataclass(frozen=True)
class Custom:
    """A custom_jvp or custom_vjp call, which can be differentiated in both modes and to any order.

    Its operands are `closed` captures of the body, then the arguments, then captures of the rule. The rule
    takes the operands, the call's results and the seeds, and returns only derivatives. So however the user's
    rule computed the results, they are differentiated by the rule again. A rule that calls its own function
    refers to it by depth.
    """

    reverse: bool
    body: Graph
    closed: int
    #: The operands that the rule differentiates. No tangent can reach the other arguments.
    moving: tuple[int, ...]
    #: Whether the rule is known to be the derivative of the body.
    agrees: bool
    rule: Graph | int | Untraced

    def call(self, operands: Sequence[Any], enclosing: tuple["Custom", ...]) -> list[Any]:
        if isinstance(self.rule, int):
            return enclosing[self.rule].call(operands, enclosing[: self.rule])

        def body(*args: Any) -> list[Any]:
            return self.body.run(*args[: len(self.body.inputs)], enclosing=enclosing)

        def jvp(args: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
            results = wrapped(*args)
            given = self._slopes(args, results, [tangents[i] for i in self.moving], enclosing)
            slopes = [given.pop(0) if is_inexact(y) else zero_from_primal(y) for y in results]
            if moving_indices(tangents[: self.closed]):
                # A rule says nothing about captured values, so the body is differentiated for those.
                captures, rest = list(args[: self.closed]), args[self.closed :]
                moves = list(map(_dense, tangents[: self.closed]))
                _, extra = jax.jvp(lambda *captures: body(*captures, *rest), captures, moves)
                slopes = [s + e if is_inexact(s) else s for s, e in zip(slopes, extra, strict=True)]
            return results, slopes

        wrapped = LastingJVP(batched_together(body) if self.reverse else body)
        wrapped.defjvp(jvp, symbolic_zeros=True)
        return wrapped(*operands)

    def _slopes(
        self, args: Sequence[Any], results: list[Any], seeds: list[Any], enclosing: tuple["Custom", ...]
    ) -> list[Any]:
        """The tangents of the float results, by the rule."""
        outputs = list(filter(is_inexact, results))
        moved = moving_indices(seeds)
        if not (moved and outputs):
            return list(map(jnp.zeros_like, outputs))
        if isinstance(self.rule, Untraced):
            raise TypeError(
                f"A custom derivative rule could not be traced ({self.rule.reason}). "
                "If it closes over a traced value, pass that value to the function as an argument."
            )
        assert isinstance(self.rule, Graph)
        rule = partial(self.rule.run, enclosing=(*enclosing, self))
        if not self.reverse:
            return rule(*args, *results, *map(_dense, seeds))

        def pull(known: Sequence[Any], cotangents: list[Any]) -> list[Any]:
            pulled = rule(*known, *cotangents)
            return [pulled[i] for i in moved]

        tangents = [seeds[i] for i in moved]
        if self.rule.reversible:
            # `pull` is linear, so its own pullback is the map of the tangents.
            _, forward = jax.vjp(partial(pull, (*args, *results)), list(map(jnp.zeros_like, outputs)))
            return forward(tangents)[0]
        shapes = [jax.ShapeDtypeStruct(y.shape, y.dtype) for y in outputs]
        jacobians = forward_only(lambda *known: by_rows(partial(pull, known), shapes))(*args, *results)
        return push(jacobians, tangents, outputs)


def _thaw(param: Any, enclosing: tuple[Custom, ...]) -> Any:
    if not isinstance(param, Nested):
        return map_tuple(partial(_thaw, enclosing=enclosing), param)
    if param.original is not None:
        return param.original
    return jax.make_jaxpr(partial(param.graph.run, enclosing=enclosing))(*param.avals)


def scan_parts(graph: Graph, scan: Operation) -> tuple[int, int]:
    """How many operands all turns share, and how many they carry. The rest have a row for each turn."""
    body = scan.params.value["jaxpr"].graph

    def unmapped(outer: tuple[int, ...], inner: tuple[int, ...]) -> int:
        return sum(graph.types[a][0] == body.types[b][0] for a, b in zip(outer, inner, strict=True))

    carried = unmapped(scan.outputs, body.outputs)
    return unmapped(scan.inputs, body.inputs) - carried, carried


def map_tuple(fn: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(fn, value))
    return value._make(map(fn, value)) if isinstance(value, tuple) and hasattr(value, "_make") else value


def is_inexact(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.inexact)


def _dense(tangent: Any) -> Any:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent
