"""Keeps a scan that is too long to unroll as a loop, whose body runs on entries."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from ..lasting import SEALED_CALL
from .entries import MOST_ENTRIES, Entry, Equation, Value, Whole, arranged, entries, gathered
from .loops import run_in_loops

CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", SEALED_CALL)


class Parts(NamedTuple):
    """A scan's operands: those that all turns share, those that they carry, and those with a row for each."""

    shared: list
    carry: list
    rows: list

    @staticmethod
    def of(scan: Equation, operands: Sequence) -> "Parts":
        # What is scanned over has one axis more than the body sees.
        body = scan.params["jaxpr"]
        first = sum(a.aval.ndim == b.ndim for a, b in zip(scan.invars, body.in_avals, strict=True))
        carried = sum(a.aval.ndim == b.ndim for a, b in zip(scan.outvars, body.out_avals, strict=True))
        shared = first - carried
        return Parts(list(operands[:shared]), list(operands[shared:first]), list(operands[first:]))


class Recorded(Whole):
    """What a loop recorded: for each entry of a row, one array that leads with the turns."""

    def __init__(self, columns: list[Array], shape: tuple[int, ...]):
        self.columns, self.shape = columns, shape

    @functools.cached_property
    def array(self) -> Array:  # type: ignore[override]
        stacked = jnp.stack(jnp.broadcast_arrays(*self.columns), 1)
        return jnp.moveaxis(stacked, (0, 1), (2, 3)).reshape(*stacked.shape[2:], *self.shape)


def _reached(jaxpr: Any, marked: Sequence[bool]) -> list[bool]:
    """Which results may depend on the marked arguments."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    found = {var for var, is_marked in zip(jaxpr.invars, marked, strict=True) if is_marked}

    def marks(variables: Sequence[Any]) -> list[bool]:
        return [not isinstance(var, core.Literal) and var in found for var in variables]

    for equation in jaxpr.eqns:
        given, name, params = marks(equation.invars), equation.primitive.name, equation.params
        if not any(given):
            continue
        if name in (*CALLS, "remat2"):
            results = _reached(params.get("jaxpr") or params["call_jaxpr"], given)
        else:
            results = _reached_in_loop(equation, given) if name == "scan" else [True] * len(equation.outvars)
        found.update(var for var, is_marked in zip(equation.outvars, results, strict=True) if is_marked)
    return marks(jaxpr.outvars)


def _reached_in_loop(scan: Equation, marked: Sequence[bool]) -> list[bool]:
    shared, carry, rows = Parts.of(scan, marked)
    while True:
        results = _reached(scan.params["jaxpr"], [*shared, *carry, *rows])
        widened = [old or new for old, new in zip(carry, results, strict=False)]
        if widened == carry:
            return [*carry, *results[len(carry) :]]
        carry = widened


def _has_directions(value: Value) -> bool:
    if isinstance(value, Recorded):
        return any(column.shape[1] > 1 for column in value.columns)
    return any(np.shape(a)[:1] > (1,) for a in ([value.array] if isinstance(value, Whole) else value.flat))


def _is_split(aval: Any) -> bool:
    return 0 < aval.size <= MOST_ENTRIES


def _as_arrays(value: Value, aval: Any, grid: tuple[int, int] | None = None) -> list[Array]:
    """One for each entry of a small value, or else one for all. With a `grid`, each fills it."""

    def filled(a: Entry) -> Array:
        a = jnp.asarray(a, aval.dtype)
        return jnp.broadcast_to(a, (*(grid or a.shape[:2] or (1, 1)), *a.shape[2:]))

    return list(map(filled, entries(value).flat if _is_split(aval) else [gathered(value, aval.dtype)]))


def _as_value(arrays: list[Array], aval: Any) -> Value:
    return arranged(arrays, aval.shape) if _is_split(aval) else Whole(arrays[0])


def _by_turn(value: Value, row: Any) -> list[Array]:
    """As `_as_arrays` for each row, stacked."""
    if isinstance(value, Recorded):
        return value.columns
    whole = jnp.moveaxis(jnp.asarray(gathered(value, row.dtype)), 2, 0)
    return list(jnp.moveaxis(whole.reshape(*whole.shape[:3], -1), 3, 0)) if _is_split(row) else [whole]


def looped(
    scan: Equation,
    operands: list[Value],
    grid: tuple[int, int],
    call: Callable[[Any, list[Value]], list[Value]],
) -> list[Value]:
    """`call` runs a jaxpr on values. What is carried has directions only if some turn may give it them."""
    body, (shared, carry, rows) = scan.params["jaxpr"], Parts.of(scan, operands)
    _, carried, sliced = Parts.of(scan, body.in_avals)
    marks = _reached_in_loop(scan, list(map(_has_directions, operands)))
    grids = [(grid[0] if is_marked else 1, grid[1]) for is_marked in marks[: len(carry)]]
    recorded = body.out_avals[len(carry) :]

    def on_entries(state: list[list[Array]], row: list[list[Array]]) -> tuple[list, list]:
        # A whole array remembers its entries, and those of the body must not outlive it.
        fresh = [Whole(own.array) if isinstance(own, Whole) else own for own in shared]
        results = call(body, [*fresh, *map(_as_value, state, carried), *map(_as_value, row, sliced)])
        records = map(_as_arrays, results[len(state) :], recorded)
        return list(map(_as_arrays, results, carried, grids)), list(records)

    def turn(*arguments: list[list[Array]]) -> Any:
        traced, shapes = jax.make_jaxpr(on_entries, return_shape=True)(*arguments)
        return jax.tree.unflatten(
            jax.tree.structure(shapes), run_in_loops(traced, jax.tree.leaves(arguments))
        )

    first, given = list(map(_as_arrays, carry, carried, grids)), list(map(_by_turn, rows, sliced))
    last, records = lax.scan(turn, first, given, scan.params["length"], scan.params["reverse"])
    stacks = [
        Recorded(own, (len(own[0]), *row.shape)) if _is_split(row) else Whole(jnp.moveaxis(own[0], 0, 2))
        for own, row in zip(records, recorded, strict=True)
    ]
    return [*map(_as_value, last, carried), *stacks]
