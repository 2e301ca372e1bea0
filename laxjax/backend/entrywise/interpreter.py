"""Runs a traced function on entries. Short loops are unrolled, and what has no rule stays whole."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from .arithmetic import ELEMENTWISE, Arithmetic
from .entries import MOST_ENTRIES, Equation, Unsuited, Value, Whole, arranged, constant, entries, gathered
from .rearrangements import rearranged
from .scans import CALLS, Parts, looped

_MOST_TURNS = 16
# A loop is unrolled if it takes at most this share of the operations that are left.
_SHARE = 0.7


def _is_small(*variables: Any) -> bool:
    return all(var.aval.size <= MOST_ENTRIES for var in variables)


def _calls_back(equation: Equation) -> bool:
    """Such a call may raise an error, in a branch that only its own batching rule keeps from running."""
    inner = (own for jaxpr in core.jaxprs_in_params(equation.params) for own in jaxpr.eqns)
    return equation.primitive.name.endswith("callback") or any(map(_calls_back, inner))


def _over_leading_axis(function: Callable[..., list]) -> Callable[..., list]:
    """`vmap`, where an axis of length one is shared."""

    def mapped(*arrays: Any) -> list:
        axes = tuple(0 if len(a) > 1 else None for a in arrays)
        given = [a[0] if axis is None else a for a, axis in zip(arrays, axes, strict=True)]
        return jax.vmap(function, axes, axis_size=max(map(len, arrays), default=1))(*given)

    return mapped


def _on_wholes(equation: Equation, operands: list[Value]) -> list[Value]:
    def apply(*arrays: Any) -> list:
        results = equation.primitive.bind(*arrays, **equation.params)
        return list(results) if equation.primitive.multiple_results else [results]

    arrays = [gathered(value, var.aval.dtype) for value, var in zip(operands, equation.invars, strict=True)]
    return list(map(Whole, _over_leading_axis(_over_leading_axis(apply))(*arrays)))


class Interpreter:
    def __init__(self, grid: tuple[int, int]) -> None:
        self._grid, self._arithmetic = grid, Arithmetic()

    def call(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        jaxpr, _ = dce_jaxpr(closed.jaxpr, True, instantiate=True)
        variables = [*jaxpr.constvars, *jaxpr.invars, *(var for eqn in jaxpr.eqns for var in eqn.outvars)]
        if jaxpr.effects or not all(isinstance(getattr(v.aval, "dtype", None), np.dtype) for v in variables):
            raise Unsuited
        given = [*map(constant, closed.consts), *arguments]
        slots: dict[Any, Value] = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(var: Any) -> Value:
            dtype = var.aval.dtype
            return constant(np.asarray(var.val, dtype)) if isinstance(var, core.Literal) else slots[var]

        for equation in jaxpr.eqns:
            results = self._applied(equation, list(map(read, equation.invars)))
            slots.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _applied(self, equation: Equation, operands: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if name in ("cond", "while") and _calls_back(equation):
            raise Unsuited
        if name in CALLS:
            return self.call(params.get("jaxpr") or params["call_jaxpr"], operands)
        if name == "remat2":
            return self.call(core.ClosedJaxpr(params["jaxpr"], ()), operands)
        if name == "scan":
            return self._scanned(equation, operands)
        if name == "custom_linear_solve":
            counts = params["const_lengths"]
            own = operands[counts.matvec + counts.vecmat :][: counts.solve]
            return self.call(params["jaxprs"].solve, [*own, *operands[sum(counts) :]])
        if name == "cond" and "branches_platforms" not in params and _is_small(*equation.outvars):
            return self._selected(params["branches"], *operands)
        if not _is_small(*equation.invars, *equation.outvars):
            return _on_wholes(equation, operands)
        aval = equation.outvars[0].aval
        if name in ELEMENTWISE:
            aligned = zip(*(np.broadcast_to(entries(a), aval.shape).flat for a in operands), strict=True)
            return [
                arranged((self._arithmetic.apply(equation.primitive, params, a) for a in aligned), aval.shape)
            ]
        if name == "iota":
            return [constant(np.indices(aval.shape, aval.dtype)[params["dimension"]])]
        if name == "reduce_sum":
            return [self._summed(entries(operands[0]), params["axes"], aval)]
        if name == "dot_general" and all(var.aval.dtype == aval.dtype != bool for var in equation.invars):
            left, right = map(entries, operands)
            return [self._product(left, right, params["dimension_numbers"], aval)]
        return rearranged(equation, operands) or _on_wholes(equation, operands)

    def _summed(self, terms: np.ndarray, axes: Sequence[int], aval: Any) -> np.ndarray:
        count = math.prod(terms.shape[axis] for axis in axes)
        columns = np.moveaxis(terms, axes, range(len(axes))).reshape(count, aval.size).T
        return arranged((self._arithmetic.total(column, aval.dtype) for column in columns), aval.shape)

    def _product(self, left: np.ndarray, right: np.ndarray, dimensions: Any, aval: Any) -> np.ndarray:
        def by_role(a: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
            free = [axis for axis in range(a.ndim) if axis not in (*summed, *batch)]
            sizes = [math.prod(a.shape[axis] for axis in axes) for axes in (batch, free, summed)]
            return a.transpose([*batch, *free, *summed]).reshape(sizes)

        left, right = map(by_role, (left, right), *dimensions)
        factors = np.broadcast_arrays(left[:, :, None], right[:, None])
        terms = arranged(map(self._arithmetic.times, factors[0].flat, factors[1].flat), factors[0].shape)
        return self._summed(terms, (3,), aval)

    def _selected(self, branches: Sequence[Any], index: Value, *operands: Value) -> list[Value]:
        """Every branch runs, as under `vmap`."""
        chosen = entries(index)[()]

        def selected(*cases: np.ndarray) -> np.ndarray:
            aligned = zip(*(own.flat for own in cases), strict=True)
            found = (self._arithmetic.apply(lax.select_n_p, {}, (chosen, *own)) for own in aligned)
            return arranged(found, cases[0].shape)

        outcomes = [map(entries, self.call(branch, operands)) for branch in branches]
        return list(map(selected, *outcomes))

    def _scanned(self, equation: Equation, operands: list[Value]) -> list[Value]:
        variables = (*equation.invars, *equation.outvars)
        if not equation.params["length"]:
            return _on_wholes(equation, operands)
        if equation.params["length"] <= _MOST_TURNS and _is_small(*variables):
            before = self._arithmetic.copy()
            if (results := self._unrolled(equation, operands)) is not None:
                return results
            self._arithmetic = before
        return looped(equation, operands, self._grid, lambda *turn: Interpreter(self._grid).call(*turn))

    def _unrolled(self, equation: Equation, operands: list[Value]) -> list[Value] | None:
        """None as soon as a turn shows that all of them would take too many operations."""
        params, (shared, carry, rows) = equation.params, Parts.of(equation, operands)
        records = {}
        for turn in sorted(range(params["length"]), reverse=params["reverse"]):
            room = self._arithmetic.room
            results = self.call(params["jaxpr"], [*shared, *carry, *(entries(a)[turn, ...] for a in rows)])
            carry, records[turn] = results[: len(carry)], list(map(entries, results[len(carry) :]))
            if (params["length"] - len(records)) * (
                room - self._arithmetic.room
            ) > self._arithmetic.room * _SHARE:
                return None
        return [*carry, *map(np.stack, zip(*(records[turn] for turn in sorted(records)), strict=True))]
