"""Runs a function with its corners rounded, each over a width in its own argument's units."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..graphs.graph import Custom, Graph, Operation, is_inexact, scan_parts
from ..graphs.interpolation import Interpolation, offsets_from, slope_changes
from ..graphs.tracing import Traced
from ..prover.indexing import MOVES
from .finding import COMPARISONS, Place, corners_of, name_of
from .shapes import Expansion, hinge_excess, step_excess

# The size of a table's argument, in mean distances between knots.
_SPACINGS = 3


class Rounded(Traced):
    """Its graph is that of the true function, so what is proved of it is what holds of that."""

    varying: tuple[bool, ...] = eqx.field(static=True, default=())
    #: The size of each corner's argument, and the widths as a share of it.
    sizes: Float[Array, " corners"] | None = None
    share: Array | None = None

    @staticmethod
    def of(fn: Traced, varying: tuple[bool, ...], sizes: Array | None, share: Array | None) -> "Rounded":
        return Rounded(fn.consts, fn.graph, fn.indexed, varying, sizes, share)

    def __call__(self, *args: ArrayLike) -> Array:
        rounder = _Rounder(corners_of(self, self.varying), self.sizes, self.share)
        return jnp.asarray(rounder.run(self.graph, self.operands(*args))[0])


def corner_count(fn: Traced, varying: tuple[bool, ...]) -> int:
    return max((part.stop for part in corners_of(fn, varying).values()), default=0)


def distances(fn: Traced, varying: tuple[bool, ...], *args: Array) -> Float[Array, " corners"]:
    """How far each corner's argument is from it, or zero if that is not finite."""
    rounder = _Rounder(corners_of(fn, varying), None, None)
    rounder.distances = jnp.zeros(corner_count(fn, varying), args[0].dtype)
    rounder.run(fn.graph, fn.operands(*args))
    return rounder.distances


@dataclasses.dataclass
class _Rounder:
    """With no `sizes`, it runs the true function and records the `distances`."""

    corners: dict[Place, slice]
    sizes: Array | None
    share: Array | None
    distances: Any = None

    def run(self, graph: Graph, args: Sequence[Any]) -> list[Any]:
        slots = dict(zip(graph.inputs, args, strict=True))
        # What the rounded value of a truth has over the true one.
        excess: dict[int, Array] = {}
        for operation in graph.live_operations():
            operands = [slots[i] for i in operation.inputs]
            given = [excess.get(i) for i in operation.inputs]
            part = self.corners.get((graph, operation.outputs[0])) if operation.outputs else None
            name, first = name_of(operation), given[0] if given else None
            if name == "cond" and _may_all_run(operation) and (part is not None or first is not None):
                results = self._branches(operation, operands, first)
            elif name == "select_n" and first is not None and len(operands) == 3:
                results = [_blended(operation.apply(operands)[0], operands[1:], first)]
            elif part is None or name in (*COMPARISONS, "cond"):
                results = operation.apply(operands)
            else:
                results = self._rounded(graph, operation, operands, part)

            found: Array | None
            if part is not None and name in COMPARISONS:
                margin = operands[0] - operands[1] if name in ("gt", "ge") else operands[1] - operands[0]
                found = self._excess(step_excess, margin, part)
            else:
                found = _passed_on(operation, operands, given)
            if found is not None and is_inexact(results[0]):
                results = [results[0] + found.astype(results[0].dtype)]
            elif found is not None:
                excess[operation.outputs[0]] = found
            slots.update(zip(operation.outputs, results, strict=True))
        return [slots[i] for i in graph.outputs]

    def _excess(self, shape: Any, z: Array, part: slice) -> Array:
        """`z` may have axes before those of the corner."""
        z, count = jnp.asarray(z), part.stop - part.start
        if self.sizes is None or self.share is None:
            furthest = jnp.nan_to_num(jnp.abs(z), posinf=0).reshape(-1, count).max(0)
            self.distances = self.distances.at[part].max(furthest.astype(self.distances.dtype))
            return jnp.zeros_like(z)
        width = jnp.tile(self.share * self.sizes[part], z.size // count).reshape(z.shape).astype(z.dtype)
        return (
            shape(lax.stop_gradient(z / width)).in_units(width, width if shape is hinge_excess else 1.0).at(z)
        )

    def _maximum(self, a: Array, b: Array, part: slice) -> Array:
        return jnp.where(a >= b, a, b) + self._excess(hinge_excess, a - b, part)

    def _rounded(self, graph: Graph, operation: Operation, operands: list[Any], part: slice) -> list[Any]:
        if isinstance(operation.op, Custom):
            return self.run(operation.op.body, operands[: len(operation.op.body.inputs)])
        if isinstance(operation.op, Interpolation):
            return [self._table(operation.op, operands)]
        if (name := name_of(operation)) == "scan":
            return self._loop(graph, operation, operands)
        sign = -1 if name.endswith("min") else 1
        shape = np.broadcast_shapes(*map(np.shape, operands))
        match name, [jnp.broadcast_to(own, shape) for own in operands]:
            case "abs", [a]:
                return [self._maximum(a, -a, part)]
            case "sign", [a]:
                return [jnp.sign(a) + 2 * self._excess(step_excess, a, part)]
            case "max" | "min", [a, b]:
                return [sign * self._maximum(sign * a, sign * b, part)]
            case "clamp", [lower, a, upper]:
                return [-self._maximum(-self._maximum(a, lower, part), -upper, part)]
        axes = operation.params.value["axes"]
        rest = sign * jnp.moveaxis(operands[0], axes, range(len(axes)))
        rest = rest.reshape(-1, *rest.shape[len(axes) :])
        while (half := len(rest) // 2) > 0:
            rest = jnp.concatenate(
                [self._maximum(rest[:half], rest[half : 2 * half], part), rest[2 * half :]]
            )
        return [sign * rest[0]]

    def _table(self, table: Interpolation, operands: list[Any]) -> Array:
        """Its knots give the size of its argument, which so needs no measuring."""
        if (share := self.share) is None:
            return table.apply(operands)

        def rounded(x: Array, knots: Array, values: Array) -> Array:
            size = _SPACINGS * (knots[-1] - knots[0]) / (len(knots) - 1)
            width = lax.stop_gradient(share * size).astype(x.dtype)
            z = offsets_from(lax.stop_gradient(x), knots)
            value, slope, bend = hinge_excess(lax.stop_gradient(z / width)).in_units(width, width)
            own = Expansion(lax.stop_gradient(jnp.maximum(z, 0)) + value, (z >= 0) + slope, bend)
            # Here only the knots move `z`. Summed first, all the hinges have one derivative in `x`.
            hinges = (own.at(z), own.slope + own.bend * (z - lax.stop_gradient(z)), own.bend)
            return values[0] + Expansion(*(a @ slope_changes(knots, values) for a in hinges)).at(x)

        return table.for_each_table(rounded, operands)

    def _branches(self, operation: Operation, operands: list[Any], excess: Array | None) -> list[Any]:
        index, *args = operands
        outcomes = [self.run(branch.graph, args) for branch in operation.params.value["branches"]]
        chosen = [lax.select_n(index, *cases) for cases in zip(*outcomes, strict=True)]
        if excess is None or len(outcomes) != 2:
            return chosen
        return [_blended(own, cases, excess) for own, *cases in zip(chosen, *outcomes, strict=True)]

    def _loop(self, graph: Graph, operation: Operation, operands: list[Any]) -> list[Any]:
        params, (shared, carried) = operation.params.value, scan_parts(graph, operation)

        def turn(state: tuple[list[Any], Any], rows: list[Any]) -> tuple[tuple[list[Any], Any], list[Any]]:
            inner = dataclasses.replace(self, distances=state[1])
            results = inner.run(params["jaxpr"].graph, [*operands[:shared], *state[0], *rows])
            return (results[:carried], inner.distances), results[carried:]

        first, rows = operands[shared : shared + carried], operands[shared + carried :]
        (last, self.distances), records = lax.scan(
            turn, (first, self.distances), rows, params["length"], params["reverse"]
        )
        return [*last, *records]


def _may_all_run(cond: Operation) -> bool:
    """A branch that calls back or loops until it is done may rely on not being chosen."""
    return not cond.effectful and all(own.graph.reversible for own in cond.params.value["branches"])


def _blended(chosen: Any, cases: Sequence[Any], excess: Array) -> Any:
    """A branch that is not chosen may be undefined, and then has no part."""
    if not is_inexact(chosen):
        return chosen
    jump = cases[1] - cases[0]
    return chosen + excess.astype(jump.dtype) * jnp.where(jnp.isfinite(jump), jump, 0)


def _passed_on(operation: Operation, operands: list[Any], given: list[Array | None]) -> Array | None:
    """The excess of a truth that is made of others."""
    like, name = next((own for own in given if own is not None), None), name_of(operation)
    if like is None or len(operation.outputs) != 1:
        return None
    excess = [
        jnp.zeros(np.shape(a), like.dtype) if e is None else e for a, e in zip(operands, given, strict=True)
    ]
    if name in MOVES:
        return operation.apply(excess)[0]
    if name in ("convert_element_type", "not"):
        return -like if name == "not" else like
    if name not in ("and", "or") or any(jnp.result_type(own) != jnp.bool_ for own in operands):
        return None
    (a, b), (da, db) = (jnp.asarray(own, like.dtype) for own in operands), excess
    both = a * db + b * da + da * db
    return both if name == "and" else da + db - both
