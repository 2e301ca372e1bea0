"""Gives each evaluation of some small functions data of its own, however deep in loops it lies."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core

from .entrywise.scans import Parts

#: For each equation that holds such calls, by their order. A loop's arrays lead with its turns.
ByCall = dict[int, Any]
#: From a call's name, its argument, its results and its data, to new results and a record.
Rule = Callable[[str, Any, list, Any], tuple[list, Any]]

_ENTERED = ("jit", "closed_call", "remat2", "scan")


def _body(equation: Any) -> Any:
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def _is_call(equation: Any, names: Collection[str]) -> bool:
    """One that is differentiated has more arguments."""
    return equation.primitive.name == "jit" and equation.params["name"] in names and len(equation.invars) == 1


def _holds_calls(equation: Any, names: Collection[str]) -> bool:
    is_entered = equation.primitive.name in _ENTERED
    return _is_call(equation, names) or (
        is_entered and any(_holds_calls(own, names) for own in _body(equation).eqns)
    )


def _run(
    names: Collection[str], rule: Rule, source: Any, arguments: Sequence, data: ByCall | None
) -> tuple[list, ByCall]:
    jaxpr = getattr(source, "jaxpr", source)
    slots = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(source, "consts", ()), *arguments], strict=True)
    )

    def read(var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else slots[var]

    records: ByCall = {}
    for equation in jaxpr.eqns:
        index = len(records)
        operands, primitive = list(map(read, equation.invars)), equation.primitive
        own, is_call = data and data.get(index), _is_call(equation, names)
        if is_call or not _holds_calls(equation, names):
            results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
            if is_call:
                results, records[index] = rule(equation.params["name"], operands[0], results, own)
        else:
            body = functools.partial(_run, names, rule, _body(equation))
            results, records[index] = _entered(equation, body, operands, own)
        slots.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars)), records


def _entered(equation: Any, body: Callable, operands: list, data: ByCall | None) -> tuple[list, ByCall]:
    if equation.primitive.name == "remat2":
        return jax.checkpoint(body, prevent_cse=False)(operands, data)
    if equation.primitive.name != "scan":
        return body(operands, data)
    shared, first, rows = Parts.of(equation, operands)

    def turn(carry: list, given: tuple[list, ByCall | None]) -> tuple[list, Any]:
        results, records = body([*shared, *carry, *given[0]], given[1])
        return results[: len(carry)], (results[len(carry) :], records)

    params = equation.params
    last, stacked = lax.scan(turn, first, (rows, data), params["length"], params["reverse"])
    stacks, records = stacked
    return [*last, *stacks], records


def with_calls_ruled(
    names: Collection[str], rule: Rule, function: Callable[[Any], Any], argument: Any, data: ByCall | None
) -> tuple[Any, ByCall]:
    """`function(argument)`, where `rule` amends each call of a jitted function with one of those names.

    `data` is shaped as the records are. Calls in a `while`, a branch or a custom derivative stay as they are.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    results, records = _run(names, rule, traced, [argument], data)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), records
