"""A traced function's structure, as plain tuples that compare by value and can be run again.

A jaxpr cannot serve: it compares by identity, and its custom derivative rules are closures that keep their
trace, and so its tracers, alive.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend import core


@dataclass(frozen=True)
class Keyed:
    """A value that compares by a key."""

    key: Hashable
    value: Any = field(compare=False)


class Step(NamedTuple):
    """One operation on numbered slots. A literal is a step with no operands."""

    op: "core.Primitive | Custom | Keyed"
    params: Keyed
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    def apply(self, operands: Sequence[Any], enclosing: tuple["Custom", ...] = ()) -> list[Any]:
        if isinstance(self.op, Keyed):
            return [self.op.value]
        if isinstance(self.op, Custom):
            return self.op.call(operands, enclosing)
        return bind(self.op, {k: _thaw(v, enclosing) for k, v in self.params.value.items()}, operands)


@dataclass(frozen=True)
class Program:
    """Straight-line code. `types` holds the shape and dtype of every slot."""

    inputs: tuple[int, ...]
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    types: tuple[tuple[tuple[int, ...], Any], ...]

    @cached_property
    def _hash(self) -> int:
        return hash((self.inputs, self.steps, self.outputs, self.types))

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"Program({len(self.steps)} steps)"

    def run(self, *args: Any, enclosing: tuple["Custom", ...] = ()) -> list[Any]:
        slots = dict(zip(self.inputs, args, strict=True))
        for step in self.steps:
            results = step.apply([slots[i] for i in step.inputs], enclosing)
            slots.update(zip(step.outputs, results, strict=True))
        return [slots[i] for i in self.outputs]


@dataclass(frozen=True)
class Nested:
    """The body of a loop or branch. The original is kept where it is safe, so JAX's caches still hit."""

    program: Program
    original: Any = field(compare=False)


@dataclass(frozen=True)
class Custom:
    """A custom_jvp or custom_vjp call. Its operands are `closed` captures of the body, then the
    arguments, then captures of the rule. A rule that calls its own function refers to it by depth."""

    reverse: bool
    body: Program
    closed: int
    rule: Program | int | None

    def call(self, operands: Sequence[Any], enclosing: tuple["Custom", ...]) -> list[Any]:
        if isinstance(self.rule, int):
            return enclosing[self.rule].call(operands, enclosing[: self.rule])
        count = len(self.body.inputs)

        def body(*args: Any) -> list[Any]:
            return self.body.run(*args[:count], enclosing=enclosing)

        def rule(*args: Any) -> list[Any]:
            if not isinstance(self.rule, Program):
                raise TypeError(
                    "A custom derivative rule could not be traced. If it closes over a traced value, "
                    "pass that value to the function as an argument."
                )
            return self.rule.run(*args, enclosing=(*enclosing, self))

        def of_captures(args: Sequence[Any]) -> Callable[..., list[Any]]:
            # A rule says nothing about captured values, so the body is differentiated for those.
            return lambda *captures: body(*captures, *args[self.closed :])

        def jvp(args: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
            dense = [_dense(t) for t in tangents]
            flat = rule(*args, *filter(is_inexact, dense[self.closed : count]))
            values, given = flat[: len(self.body.outputs)], iter(flat[len(self.body.outputs) :])
            slopes = [next(given) if is_inexact(v) else zero_from_primal(v) for v in values]
            if not all(isinstance(t, SymbolicZero) for t in tangents[: self.closed]):
                extra = jax.jvp(of_captures(args), list(args[: self.closed]), dense[: self.closed])[1]
                slopes = [s + e if is_inexact(s) else s for s, e in zip(slopes, extra, strict=True)]
            return values, slopes

        def forward(*primals: Any) -> tuple[list[Any], Any]:
            args = [p.value for p in primals]
            return wrapped(*args), (args, () if any(p.perturbed for p in primals[: self.closed]) else None)

        def backward(saved: Any, cotangents: Any) -> tuple[Any, ...]:
            args, captures_moved = saved
            dense = [_dense(c) for c in cotangents]
            given = iter(rule(*args, *filter(is_inexact, dense)))
            own = [next(given) if is_inexact(a) else None for a in args[self.closed : count]]
            captures = [None] * self.closed
            if captures_moved is not None:
                captures = jax.vjp(of_captures(args), *args[: self.closed])[1](dense)
            return (*captures, *own, *[None] * (len(args) - count))

        wrapped: Any = jax.custom_vjp(body) if self.reverse else jax.custom_jvp(body)
        if self.reverse:
            wrapped.defvjp(forward, backward, symbolic_zeros=True)
        else:
            wrapped.defjvp(jvp, symbolic_zeros=True)
        return wrapped(*operands)


def bind(primitive: core.Primitive, params: dict[str, Any], operands: Sequence[Any]) -> list[Any]:
    """Apply a primitive, and list its results."""
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def _thaw(param: Any, enclosing: tuple[Custom, ...]) -> Any:
    if not isinstance(param, Nested):
        return map_tuple(partial(_thaw, enclosing=enclosing), param)
    if param.original is not None:
        return param.original
    examples = [jax.ShapeDtypeStruct(*param.program.types[i]) for i in param.program.inputs]
    return jax.make_jaxpr(partial(param.program.run, enclosing=enclosing))(*examples)


def map_tuple(fn: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(fn, value))
    return value._make(map(fn, value)) if isinstance(value, tuple) and hasattr(value, "_make") else value


def is_inexact(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.inexact)


def _dense(tangent: Any) -> Any:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent
