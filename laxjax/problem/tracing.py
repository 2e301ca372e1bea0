"""Splits a function into its numbers, which are pytree leaves, and its structure, which is static."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, ArrayLike

from .program import Custom, Keyed, Nested, Program, Step, bind, is_inexact, map_tuple

_INLINED = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"}
_MAX_RULE_DEPTH = 5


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
            hoist = hoist_literals and is_inexact(atom.aval) and not exponent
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
        return map_tuple(self.freeze, param)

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
    moving = [i for i in range(closed, len(avals)) if is_inexact(avals[i])]

    def rule(args: list[Any], seeds: list[Any]) -> Any:
        def call(*moved: Any) -> tuple[list[Any], list[Any]]:
            operands = dict(enumerate(args)) | dict(zip(moving, moved, strict=True))
            results = bind(eqn.primitive, eqn.params, list(operands.values()))
            return list(filter(is_inexact, results)), results

        primals = [args[i] for i in moving]
        if reverse:
            return jax.vjp(call, *primals, has_aux=True)[1](seeds)
        _, slopes, results = jax.jvp(call, primals, seeds, has_aux=True)
        return results, slopes

    seeds = [v.aval for v in eqn.outvars if is_inexact(v.aval)] if reverse else [avals[i] for i in moving]
    return jax.make_jaxpr(rule)(avals, seeds)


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
