"""The switches of a function: the values whose signs decide its comparisons, absolute values and extrema.

While no switch changes sign the function has no kink. Running it with the signs held shows what it is between
its kinks, and running it with the absolute values given makes a kinked cost linear in them.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float

from ..graphs.graph import Custom, Graph, Operation, is_inexact
from ..graphs.interpolation import Interpolation
from ..graphs.tracing import Traced, derived

COMPARISONS = {
    "lt": jnp.less,
    "le": jnp.less_equal,
    "gt": jnp.greater,
    "ge": jnp.greater_equal,
    "eq": jnp.equal,
    "ne": jnp.not_equal,
}
_CONTINUOUS = ("abs", "max", "min")
# These may give the switch's root a value that neither side has.
_POINTWISE = ("eq", "ne", "sign")


class Switches(NamedTuple):
    """A function's value, and for each element of each switch:"""

    output: Array
    values: Float[Array, " switches"]
    #: How many switches lie before it, one feeding the next.
    depths: np.ndarray
    #: Whether the function may jump there, and whether it may take a value of its own at the root.
    jumps: np.ndarray
    pointwise: np.ndarray
    #: Whether the knots of each interpolation increase, without which its kinks are not these.
    increasing: list[Array]


@dataclasses.dataclass
class _Run:
    signs: Array | None
    magnitudes: Array | None
    #: The switches whose magnitudes are given.
    lifted: np.ndarray | None
    values: list[Array] = dataclasses.field(default_factory=list)
    depths: list[int] = dataclasses.field(default_factory=list)
    names: list[str] = dataclasses.field(default_factory=list)
    increasing: list[Array] = dataclasses.field(default_factory=list)

    def graph(self, graph: Graph, args: Sequence[Any], depths: Sequence[int]) -> tuple[list[Any], list[int]]:
        """A depth of -1 marks a value that the function's arguments do not reach."""
        slots = dict(zip(graph.inputs, args, strict=True))
        depth_of = dict(zip(graph.inputs, depths, strict=True))
        for operation in graph.live_operations():
            operands = [slots[i] for i in operation.inputs]
            results, found = self.operation(operation, operands, [depth_of[i] for i in operation.inputs])
            slots.update(zip(operation.outputs, results, strict=True))
            depth_of.update(zip(operation.outputs, found, strict=True))
        return [slots[i] for i in graph.outputs], [depth_of[i] for i in graph.outputs]

    def operation(
        self, operation: Operation, operands: list[Any], depths: list[int]
    ) -> tuple[list[Any], list[int]]:
        depth, op = max(depths, default=-1), operation.op
        if isinstance(op, Custom) and depth >= 0 and not isinstance(op.rule, int):
            count = len(op.body.inputs)
            return self.graph(op.body, operands[:count], depths[:count])
        if isinstance(op, Interpolation) and depths[0] >= 0 > max(depths[1:]):
            self.increasing.append((jnp.diff(operands[1]) > 0).all())
            return [op.by_hinges(operands, lambda z: self.switch("max", [z, jnp.zeros_like(z)], depth))], [
                depth + 1
            ]
        name = op.name if isinstance(op, core.Primitive) else ""
        if (
            depth < 0
            or name not in (*COMPARISONS, *_CONTINUOUS, "sign", "clamp")
            or not is_inexact(operands[0])
        ):
            return operation.apply(operands), [depth] * len(operation.outputs)
        if name == "clamp":
            lowest, value, highest = operands
            return [self.switch("min", [self.switch("max", [value, lowest], depth), highest], depth + 1)], [
                depth + 2
            ]
        return [self.switch(name, operands, depth)], [depth + 1]

    def switch(self, name: str, operands: list[Any], depth: int) -> Array:
        value = jnp.asarray(operands[0] if len(operands) == 1 else operands[0] - operands[1])
        own = slice(len(self.names), len(self.names) + value.size)
        self.values.append(value.reshape(-1))
        self.depths += [depth] * value.size
        self.names += [name] * value.size
        sign = jnp.sign(value) if self.signs is None else self.signs[own].reshape(value.shape)
        if name in COMPARISONS:
            return COMPARISONS[name](sign, 0)
        if name == "sign":
            return sign
        first, second = (value, -value) if name == "abs" else jnp.broadcast_arrays(*operands)
        plain = jnp.where(sign < 0 if name == "min" else sign > 0, first, second)
        if self.lifted is None or self.magnitudes is None or not self.lifted[own].any():
            return plain
        # max(a, b) = (a + b + |a - b|) / 2, and min(a, b) = (a + b - |a - b|) / 2
        size = self.magnitudes[own].reshape(value.shape)
        given = size if name == "abs" else (first + second + (size if name == "max" else -size)) / 2
        return jnp.where(self.lifted[own].reshape(value.shape), given, plain)


def switches(
    fn: Traced,
    args: Sequence[Array],
    signs: Array | None = None,
    magnitudes: Array | None = None,
    lifted: np.ndarray | None = None,
) -> Switches:
    """Runs `fn`, with the `signs` of all its switches held, or with the `magnitudes` of the `lifted` ones."""
    run = _Run(signs, magnitudes, lifted)
    (output,), _ = run.graph(fn.graph, [*fn.numbers, *args], [-1] * len(fn.consts) + [0] * len(args))
    values = jnp.concatenate([jnp.zeros(0, args[0].dtype), *run.values])
    names = np.array(run.names, str)
    jumps = ~np.isin(names, _CONTINUOUS)
    return Switches(
        jnp.asarray(output),
        values,
        np.array(run.depths, int),
        jumps,
        np.isin(names, _POINTWISE),
        run.increasing,
    )


def traced_switches(fn: Traced) -> tuple[Traced, Switches]:
    """The values of the switches as a function of the same arguments, and what is static about them."""
    seen = []

    def values(fn: Traced, *args: Array) -> Array:
        seen.append(switches(fn, args))
        return seen[0].values

    return derived(fn, values), seen[0]._replace(output=None, values=None, increasing=[])  # type: ignore[arg-type]


def held_switches(fn: Traced, count: int) -> Traced:
    """The values of the switches, as a function of the arguments and of the `count` signs."""
    signs = jax.ShapeDtypeStruct((count,), fn.arguments[0].dtype)
    return derived(fn, lambda fn, *args: switches(fn, args[:-1], signs=args[-1]).values, signs)


def between_kinks(fn: Traced, count: int) -> Traced:
    """The output and then the switches, as functions of the arguments and of the `count` signs."""

    def held(fn: Traced, *args: Array) -> Array:
        found = switches(fn, args[:-1], signs=args[-1])
        return jnp.concatenate([found.output.reshape(-1), found.values])

    return derived(fn, held, jax.ShapeDtypeStruct((count,), fn.arguments[0].dtype))
