"""Splits a function into its numbers, which are pytree leaves, and its structure, which is static."""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, ArrayLike

from ...backend import lapack
from ...backend.lasting import SEALED_CALL
from .graph import Custom, Graph, Keyed, Nested, Operation, Untraced, is_inexact, map_tuple
from .interpolation import Interpolation, as_interpolation
from .rules import CUSTOM_CALLS, Flow, flow_through, is_jax_function, needs_no_rule, rule_source, trace_rule

_INLINED = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    SEALED_CALL: "jaxpr",
}
_MAX_RULE_DEPTH = 5


class Traced(eqx.Module):
    """A function as data: the same structure with new numbers reuses a compilation."""

    consts: tuple[Any, ...]
    graph: Graph = eqx.field(static=True)
    #: Whether the last of `consts` is the number of the step, which is None until `at` gives it.
    indexed: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.graph.types[self.graph.outputs[0]][0]

    @property
    def arguments(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*self.graph.types[i]) for i in self.graph.inputs[len(self.consts) :]]

    @property
    def numbers(self) -> tuple[Any, ...]:
        """The values of the graph's inputs that come before the arguments."""
        assert not self.indexed or self.consts[-1] is not None, "Choose the step first, with `at`."
        return self.consts

    def at(self, k: Any) -> "Traced":
        if not self.indexed:
            return self
        return replace(self, consts=(*self.consts[:-1], jnp.asarray(k, jnp.int32)))

    def given_last(self, value: Array | None) -> "Traced":
        """With its last argument among its numbers. To the prover, None is a value that it does not know."""
        inputs = self.graph.inputs
        graph = replace(self.graph, inputs=(inputs[-1], *inputs[:-1]))
        return Traced((value, *self.consts), graph, self.indexed)

    def operands(self, *args: ArrayLike) -> list[Any]:
        """The values of all the graph's inputs."""
        expected = self.arguments
        cast = [jnp.asarray(arg, like.dtype) for arg, like in zip(args, expected, strict=True)]
        if [arg.shape for arg in cast] != [like.shape for like in expected]:
            raise ValueError(
                f"Traced for shapes {[a.shape for a in expected]}, got {[a.shape for a in cast]}."
            )
        return [*self.numbers, *cast]

    def __call__(self, *args: ArrayLike) -> Array:
        return jnp.asarray(self.graph.run(*self.operands(*args))[0])


def trace(
    fn: Callable[..., Any],
    *example_args: jax.ShapeDtypeStruct,
    prefer_bodies: bool = False,
    indexed: bool = False,
) -> Traced:
    """Trace `fn`, which returns one array, with the values it captures now.

    With `prefer_bodies`, a custom rule on the arguments' path is dropped if its body needs none. If
    `indexed`, `fn` takes the number of the step before the other arguments.
    """
    step = [jax.ShapeDtypeStruct((), jnp.int32)] * indexed
    # JAX caches traces by function identity; a new lambda sees captured data that has changed.
    closed = jax.make_jaxpr(lambda *args: jnp.asarray(fn(*args)))(*step, *example_args)
    builder = _Builder((), hoist=True, prefer_bodies=prefer_bodies)
    graph = builder.build(closed)
    return Traced((*builder.hoisted.values(), *[None] * indexed), graph, indexed)


def derived(source: Any, function: Callable[..., Any], *more: jax.ShapeDtypeStruct) -> Traced:
    """`function(source, *its arguments, *more)`, traced on an unknown step, without its dead code.

    The `source` is a function, or a tuple of some that take the same arguments. If the first number of a
    single function is unknown, so is that of the result.
    """
    first = source[0] if isinstance(source, tuple) else source
    is_open = first is source and len(first.consts) > first.indexed and first.consts[0] is None
    unknown = [jax.ShapeDtypeStruct(*first.graph.types[first.graph.inputs[0]])] if is_open else []

    def on_step(k: Array | None, *args: Array) -> Any:
        if isinstance(source, tuple):
            return function(tuple(fn.at(k) for fn in source), *args)
        own = Traced((args[-1], *source.consts[1:]), source.graph, source.indexed) if is_open else source
        return function(own.at(k), *args[: len(args) - is_open])

    whole = on_step if first.indexed else partial(on_step, None)
    traced = trace(whole, *first.arguments, *more, *unknown, indexed=first.indexed)
    graph = replace(traced.graph, operations=traced.graph.live_operations())
    traced = Traced(traced.consts, graph, traced.indexed)
    return traced.given_last(None) if is_open else traced


class _Builder:
    """Copies a jaxpr into a `Graph`, inlining calls."""

    def __init__(
        self,
        enclosing: tuple[tuple[Hashable, list[Any]], ...],
        hoist: bool = False,
        prefer_bodies: bool = False,
    ) -> None:
        self.enclosing = enclosing
        self.hoist = hoist
        self.prefer_bodies = prefer_bodies
        self.flows: list[Flow] = []
        self.operations: list[Operation] = []
        self.types: list[tuple[tuple[int, ...], Any]] = []
        self.hoisted: dict[int, Any] = {}
        self.tracers: dict[int, int] = {}

    def build(self, jaxpr: Any, captures: Sequence[Any] = (), still: Sequence[int] = ()) -> Graph:
        """The inputs are the hoisted values, the captured tracers, then the jaxpr's own.

        Those of its own that are `still` are never differentiated.
        """
        self.tracers = {id(tracer): self.slot(tracer, Flow.TANGENT) for tracer in captures}
        captured = list(self.tracers.values())
        inputs = [
            self.slot(var.aval, Flow.ARGUMENT if index in still else Flow.ARGUMENT | Flow.TANGENT)
            for index, var in enumerate(getattr(jaxpr, "jaxpr", jaxpr).invars)
        ]
        outputs = self.inline(jaxpr, inputs, self.hoist)
        inputs = [*self.hoisted, *captured, *inputs]
        return Graph(tuple(inputs), tuple(self.operations), tuple(outputs), tuple(self.types))

    def slot(self, aval: Any, flow: Flow) -> int:
        self.flows.append(flow if is_inexact(aval) else flow & ~Flow.TANGENT)
        self.types.append((getattr(aval, "shape", ()), getattr(aval, "dtype", None)))
        return len(self.types) - 1

    def constant(self, value: Any, aval: Any, hoist: bool) -> int:
        if id(value) in self.tracers:
            return self.tracers[id(value)]
        slot = self.slot(aval, Flow.TANGENT if isinstance(value, jax.core.Tracer) else Flow.NOTHING)
        if isinstance(value, jax.core.Tracer):
            if not hoist:
                raise TypeError("A nested function closes over a traced value: pass it as an argument.")
            self.tracers[id(value)] = slot
        elif not isinstance(value, jax.Array):
            value = np.array(value, aval.dtype)
        if hoist:
            self.hoisted[slot] = value
        else:
            self.operations.append(Operation(Keyed(_key(value), value), Keyed((), {}), (), (slot,)))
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
            name = eqn.primitive.name
            operands = [read(atom, name == "pow" and i == 1) for i, atom in enumerate(eqn.invars)]
            if len(operands) == 3 and (call := as_interpolation(eqn, self.hoisted.get(operands[1]))):
                results = self.operation(eqn, operands, call)
            elif name in _INLINED:
                results = self.inline(eqn.params[_INLINED[name]], operands, False)
            elif name in CUSTOM_CALLS and self.prefer_bodies and needs_no_rule(eqn, self.incoming(operands)):
                results = self.inline(eqn.params["call_jaxpr"], operands, False)
            else:
                results = self.operation(eqn, operands)
            slots.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def incoming(self, operands: Sequence[int]) -> Flow:
        return reduce(operator.or_, (self.flows[slot] for slot in operands), Flow.NOTHING)

    def operation(self, eqn: Any, operands: list[int], call: Interpolation | None = None) -> list[int]:
        op, params = call or eqn.primitive, {}
        if op.name in CUSTOM_CALLS:
            op, captures = self.custom(eqn, operands)
            operands = operands + [self.tracers[id(tracer)] for tracer in captures]
        elif call is None:
            params = {key: self.freeze(value) for key, value in eqn.params.items()}
        flow = flow_through(eqn, self.incoming(operands))
        results = [self.slot(var.aval, flow) for var in eqn.outvars]
        self.operations.append(
            Operation(op, Keyed(_key(params), params), tuple(operands), tuple(results), bool(eqn.effects))
        )
        return results

    def freeze(self, param: Any) -> Any:
        if not isinstance(param, core.ClosedJaxpr | core.Jaxpr):
            return map_tuple(self.freeze, param)
        # An open jaxpr cannot be traced again. From JAX 0.11 the two are one class, and every one is closed.
        kept = not isinstance(param, core.ClosedJaxpr) or _is_plain(param)
        avals = tuple(var.aval for var in getattr(param, "jaxpr", param).invars)
        return Nested(_Builder(self.enclosing).build(param), param if kept else None, avals)

    def custom(self, eqn: Any, operands: Sequence[int]) -> tuple[Custom, list[Any]]:
        """The call with its rule traced now, and the tracers that the rule captures."""
        reverse = eqn.primitive.name == "custom_vjp_call"
        own = range(eqn.params["num_consts"], len(operands))
        moving = tuple(index for index in own if Flow.TANGENT in self.flows[operands[index]])
        body = _Builder(self.enclosing).build(eqn.params["call_jaxpr"])
        call = partial(Custom, reverse, body, eqn.params["num_consts"], moving, is_jax_function(eqn))
        if not moving:
            return call(Untraced("no tangent can reach it")), []
        identity = (reverse, body, moving, rule_source(eqn))
        for depth, (other, captures) in enumerate(self.enclosing):
            if other == identity and all(id(c) in self.tracers for c in captures):
                return call(depth), captures
        if len(self.enclosing) == _MAX_RULE_DEPTH:
            return call(Untraced(f"it lies within {_MAX_RULE_DEPTH} other rules")), []
        try:
            rule = trace_rule(eqn, moving)
            still = [index for index in range(len(eqn.invars)) if index not in moving]
            captures = [c for c in rule.consts if isinstance(c, jax.core.Tracer)]
            graph = _Builder((*self.enclosing, (identity, captures))).build(rule, captures, still)
        except Exception as error:
            return call(Untraced(f"{type(error).__name__}: {error}")), []
        if not all(id(c) in self.tracers for c in captures):
            return call(Untraced("it uses a traced value that its function does not")), []
        return call(_given_results(graph, len(captures), body)), captures


def _given_results(rule: Graph, captured: int, body: Graph) -> Graph:
    """A traced rule in the form that `Custom` holds: it is given the results, not computing them."""
    captures, rest = rule.inputs[:captured], rule.inputs[captured:]
    operands, seeds = rest[: len(body.inputs)], rest[len(body.inputs) :]
    computed, derivatives = rule.outputs[: len(body.outputs)], rule.outputs[len(body.outputs) :]
    given = tuple(range(len(rule.types), len(rule.types) + len(computed)))
    renamed = {old: new for old, new in zip(computed, given, strict=True) if old not in rule.inputs}

    def rename(slots: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(renamed.get(slot, slot) for slot in slots)

    graph = Graph(
        inputs=operands + captures + given + seeds,
        operations=tuple(
            operation._replace(inputs=rename(operation.inputs)) for operation in rule.operations
        ),
        outputs=rename(derivatives),
        types=rule.types + tuple(rule.types[slot] for slot in computed),
    )
    return replace(graph, operations=graph.live_operations())


def _is_plain(source: Any) -> bool:
    """Whether a jaxpr is free of captured arrays, of custom rules and of calls to LAPACK."""
    return not getattr(source, "consts", ()) and all(
        eqn.primitive.name not in {*CUSTOM_CALLS, *lapack.PRIMITIVES}
        and all(
            _is_plain(param)
            for param in jax.tree.leaves(eqn.params)
            if isinstance(param, core.ClosedJaxpr | core.Jaxpr)
        )
        for eqn in source.eqns
    )


class _Identity(int):
    """An address, which means nothing to another process."""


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
        return Keyed(_Identity(id(value)), value)
    return value
