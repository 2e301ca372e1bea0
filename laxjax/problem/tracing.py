"""Split a function into its numbers, which are pytree leaves, and its structure, which is static.

A jaxpr cannot be the static part: it compares by identity, and its custom derivative rules are
closures that keep their trace, and so its tracers, alive. It is copied into plain tuples instead.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend import core
from jaxtyping import Array, ArrayLike

_INLINED = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"}
_MAX_RULE_DEPTH = 5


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
        for op, params, inputs, outputs in self.steps:
            operands = [slots[i] for i in inputs]
            if isinstance(op, Keyed):
                results = [op.value]
            elif isinstance(op, Custom):
                results = op.call(operands, enclosing)
            else:
                results = bind(op, {k: _thaw(v, enclosing) for k, v in params.value.items()}, operands)
            slots.update(zip(outputs, results, strict=True))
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
            flat = rule(*args, *filter(_is_inexact, dense[self.closed : count]))
            values, given = flat[: len(self.body.outputs)], iter(flat[len(self.body.outputs) :])
            slopes = [next(given) if _is_inexact(v) else zero_from_primal(v) for v in values]
            if not all(isinstance(t, SymbolicZero) for t in tangents[: self.closed]):
                extra = jax.jvp(of_captures(args), list(args[: self.closed]), dense[: self.closed])[1]
                slopes = [s + e if _is_inexact(s) else s for s, e in zip(slopes, extra, strict=True)]
            return values, slopes

        def forward(*primals: Any) -> tuple[list[Any], Any]:
            args = [p.value for p in primals]
            return wrapped(*args), (args, () if any(p.perturbed for p in primals[: self.closed]) else None)

        def backward(saved: Any, cotangents: Any) -> tuple[Any, ...]:
            args, captures_moved = saved
            dense = [_dense(c) for c in cotangents]
            given = iter(rule(*args, *filter(_is_inexact, dense)))
            own = [next(given) if _is_inexact(a) else None for a in args[self.closed : count]]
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


class Traced(eqx.Module):
    """A function as data: the same structure with new numbers reuses a compilation."""

    consts: tuple[Any, ...]
    program: Program = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.types[self.program.outputs[0]][0]

    def __call__(self, *args: ArrayLike) -> Array:
        types = [self.program.types[i] for i in self.program.inputs[len(self.consts) :]]
        cast = [jnp.asarray(arg, dtype) for arg, (_, dtype) in zip(args, types, strict=True)]
        if [arg.shape for arg in cast] != [shape for shape, _ in types]:
            raise ValueError(f"Traced for shapes {[s for s, _ in types]}, got {[a.shape for a in cast]}.")
        return jnp.asarray(self.program.run(*self.consts, *cast)[0])


def trace(fn: Callable[..., Any], *example_args: jax.ShapeDtypeStruct) -> Traced:
    """Trace `fn`, which returns one array, with the values it captures now."""
    # JAX caches traces by function identity; a new lambda sees captured data that has changed.
    closed = jax.make_jaxpr(lambda *args: jnp.asarray(fn(*args)))(*example_args)
    builder = _Builder((), hoist=True)
    program = builder.build(closed)
    return Traced(tuple(builder.hoisted.values()), program)


def bind(primitive: core.Primitive, params: dict[str, Any], operands: Sequence[Any]) -> list[Any]:
    """Apply a primitive, and list its results."""
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


class _Builder:
    """Copies a jaxpr into a `Program`, inlining calls."""

    def __init__(self, enclosing: tuple[tuple[Hashable, list[Any]], ...], hoist: bool = False) -> None:
        self.enclosing, self.hoist = enclosing, hoist
        self.steps: list[Step] = []
        self.types: list[tuple[tuple[int, ...], Any]] = []
        self.hoisted: dict[int, Any] = {}
        self.tracers: dict[int, int] = {}

    def build(self, jaxpr: Any, captures: Sequence[Any] = ()) -> Program:
        """The inputs are the hoisted values, the captured tracers, then the jaxpr's own."""
        self.tracers = {id(tracer): self.slot(tracer) for tracer in captures}
        captured = list(self.tracers.values())
        inputs = [self.slot(var.aval) for var in getattr(jaxpr, "jaxpr", jaxpr).invars]
        outputs = self.inline(jaxpr, inputs, self.hoist)
        inputs = [*self.hoisted, *captured, *inputs]
        return Program(tuple(inputs), tuple(self.steps), tuple(outputs), tuple(self.types))

    def slot(self, aval: Any) -> int:
        self.types.append((getattr(aval, "shape", ()), getattr(aval, "dtype", None)))
        return len(self.types) - 1

    def constant(self, value: Any, aval: Any, hoist: bool) -> int:
        if id(value) in self.tracers:
            return self.tracers[id(value)]
        slot = self.slot(aval)
        if isinstance(value, jax.core.Tracer):
            if not hoist:
                raise TypeError("A nested function closes over a traced value: pass it as an argument.")
            self.tracers[id(value)] = slot
        elif not isinstance(value, jax.Array):
            value = np.array(value, aval.dtype)
        if hoist:
            self.hoisted[slot] = value
        else:
            self.steps.append(Step(Keyed(_key(value), value), Keyed((), {}), (), (slot,)))
        return slot

    def inline(self, source: Any, inputs: Sequence[int], hoist_literals: bool) -> list[int]:
        jaxpr = getattr(source, "jaxpr", source)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(source, "consts", ()), strict=True):
            slots[var] = self.constant(value, var.aval, self.hoist)

        def read(atom: Any, exponent: bool = False) -> int:
            if not isinstance(atom, core.Literal):
                return slots[atom]
            hoist = hoist_literals and _is_inexact(atom.aval) and not exponent
            return self.constant(atom.val, atom.aval, hoist)

        for eqn in jaxpr.eqns:
            op, name = eqn.primitive, eqn.primitive.name
            operands = [read(atom, name == "pow" and i == 1) for i, atom in enumerate(eqn.invars)]
            if name in _INLINED:
                results = self.inline(eqn.params[_INLINED[name]], operands, False)
            else:
                params = {}
                if name in ("custom_jvp_call", "custom_vjp_call"):
                    op, captures = self.custom(eqn)
                    operands += [self.tracers[id(tracer)] for tracer in captures]
                else:
                    params = {key: self.freeze(value) for key, value in eqn.params.items()}
                results = [self.slot(var.aval) for var in eqn.outvars]
                self.steps.append(Step(op, Keyed(_key(params), params), tuple(operands), tuple(results)))
            slots.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def freeze(self, param: Any) -> Any:
        if isinstance(param, core.ClosedJaxpr | core.Jaxpr):
            program = _Builder(self.enclosing).build(param)
            return Nested(program, param if isinstance(param, core.Jaxpr) or _is_plain(param) else None)
        return _map_tuple(self.freeze, param)

    def custom(self, eqn: Any) -> tuple[Custom, list[Any]]:
        """The call with its rule traced now, and the tracers that the rule captures."""
        reverse, closed = eqn.primitive.name == "custom_vjp_call", eqn.params["num_consts"]
        body = _Builder(self.enclosing).build(eqn.params["call_jaxpr"])
        call = partial(Custom, reverse, body, closed)
        identity = (
            reverse,
            body,
            eqn.params["fwd_jaxpr_thunk" if reverse else "jvp_jaxpr_fun"].debug_info[1],
        )
        for depth, (other, captures) in enumerate(self.enclosing):
            if other == identity and all(id(c) in self.tracers for c in captures):
                return call(depth), captures
        if len(self.enclosing) == _MAX_RULE_DEPTH:
            return call(None), []
        try:
            rule = _trace_rule(eqn, reverse, closed)
            captures = [c for c in rule.consts if isinstance(c, jax.core.Tracer)]
            program = _Builder((*self.enclosing, (identity, captures))).build(rule, captures)
        except Exception:  # As in JAX, a broken rule is an error only once it is needed.
            return call(None), []
        if not all(id(c) in self.tracers for c in captures):
            return call(None), []
        first, last = len(captures), len(captures) + len(body.inputs)
        order = program.inputs[first:last] + program.inputs[:first] + program.inputs[last:]
        return call(Program(order, program.steps, program.outputs, program.types)), captures


def _trace_rule(eqn: Any, reverse: bool, closed: int) -> core.ClosedJaxpr:
    """From operands and tangents to results and their tangents, or cotangents to cotangents."""
    avals = [var.aval for var in eqn.invars]
    moving = [i for i in range(closed, len(avals)) if _is_inexact(avals[i])]

    def rule(args: list[Any], seeds: list[Any]) -> Any:
        def call(*moved: Any) -> tuple[list[Any], list[Any]]:
            operands = dict(enumerate(args)) | dict(zip(moving, moved, strict=True))
            results = bind(eqn.primitive, eqn.params, list(operands.values()))
            return list(filter(_is_inexact, results)), results

        primals = [args[i] for i in moving]
        if reverse:
            return jax.vjp(call, *primals, has_aux=True)[1](seeds)
        _, slopes, results = jax.jvp(call, primals, seeds, has_aux=True)
        return results, slopes

    seeds = [v.aval for v in eqn.outvars if _is_inexact(v.aval)] if reverse else [avals[i] for i in moving]
    return jax.make_jaxpr(rule)(avals, seeds)


def _thaw(param: Any, enclosing: tuple[Custom, ...]) -> Any:
    if not isinstance(param, Nested):
        return _map_tuple(partial(_thaw, enclosing=enclosing), param)
    if param.original is not None:
        return param.original
    examples = [jax.ShapeDtypeStruct(*param.program.types[i]) for i in param.program.inputs]
    return jax.make_jaxpr(partial(param.program.run, enclosing=enclosing))(*examples)


def _is_plain(source: Any) -> bool:
    """Whether a jaxpr is free of captured arrays and of custom rules."""
    return not getattr(source, "consts", ()) and all(
        eqn.primitive.name not in ("custom_jvp_call", "custom_vjp_call")
        and all(
            _is_plain(param)
            for param in jax.tree.leaves(eqn.params)
            if isinstance(param, core.ClosedJaxpr | core.Jaxpr)
        )
        for eqn in source.eqns
    )


def _map_tuple(fn: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(fn, value))
    return value._make(map(fn, value)) if isinstance(value, tuple) and hasattr(value, "_make") else value


def _key(value: Any) -> Hashable:
    """Equal only for interchangeable values: by content where that is possible, else by identity."""
    if isinstance(value, dict):
        return tuple((name, _key(item)) for name, item in sorted(value.items()))
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return value.dtype, _key(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array | float):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return Keyed(id(value), value)
    return value


def _is_inexact(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.inexact)


def _dense(tangent: Any) -> Any:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent
