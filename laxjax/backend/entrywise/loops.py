"""Divides a long elementwise program into loops, by choosing which arrays to store.

Left to itself, XLA works out each result from the inputs in a loop of its own, and so repeats nearly all.
"""

import collections
from collections.abc import Sequence
from typing import Any

from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from ..fusion import stored
from .entries import Equation

# An array that is read more than once is stored if it takes this many operations to make.
_WORTH_STORING = 12

_FREE = {"broadcast_in_dim", "reshape", "slice", "squeeze", "stack", "transpose"}
_CHEAP = {
    *("abs", "add", "convert_element_type", "integer_pow", "max", "min", "mul", "neg", "select_n", "square"),
    *("sub", "and", "not", "or", "eq", "ge", "gt", "le", "lt", "ne", *_FREE),
}


def _variables(equation: Equation) -> list[core.Var]:
    return [var for var in equation.invars if not isinstance(var, core.Literal)]


def _is_stored(equation: Equation, var: Any, readers: list[Equation], work: int) -> bool:
    if any(reader.primitive.name == "stack" for reader in readers):
        # A loop that stacks is not vectorised.
        return work > 1
    reread = len(readers) > 1 or any(reader.outvars[0].aval.size > var.aval.size for reader in readers)
    return reread and (work >= _WORTH_STORING or equation.primitive.name not in _CHEAP)


def _layers(jaxpr: core.Jaxpr) -> list[tuple[list[Equation], list[core.Var]]]:
    """The equations, and what to store after them. Each layer reads only what earlier ones stored."""
    readers = collections.defaultdict(list)
    for equation in jaxpr.eqns:
        for var in set(_variables(equation)):
            readers[var].append(equation)
    # For each variable, the equations that a reader would repeat, and the first layer that may read it.
    repeated: dict[core.Var, frozenset[int]] = collections.defaultdict(frozenset)
    ready: dict[core.Var, int] = collections.defaultdict(int)
    layers: dict[int, tuple[list, list]] = collections.defaultdict(lambda: ([], []))
    for index, equation in enumerate(jaxpr.eqns):
        own = frozenset([] if equation.primitive.name in _FREE else [index])
        work = own.union(*(repeated[var] for var in _variables(equation)))
        layer = max((ready[var] for var in _variables(equation)), default=0)
        layers[layer][0].append(equation)
        for var in equation.outvars:
            if _is_stored(equation, var, readers[var], len(work)):
                layers[layer][1].append(var)
                ready[var] = layer + 1
            else:
                repeated[var], ready[var] = work, layer
    return [layers[layer] for layer in sorted(layers)]


def run_in_loops(closed: Any, arguments: Sequence[Array]) -> list[Array]:
    jaxpr, _ = dce_jaxpr(closed.jaxpr, True, instantiate=True)
    slots = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else slots[var]

    for equations, kept in _layers(jaxpr):
        for equation in equations:
            primitive = equation.primitive
            results = primitive.bind(
                *map(read, equation.invars), **primitive.get_bind_params(equation.params)
            )
            slots.update(
                zip(equation.outvars, results if primitive.multiple_results else [results], strict=True)
            )
        if kept:
            slots.update(zip(kept, stored(list(map(read, kept))), strict=True))
    return list(map(read, jaxpr.outvars))
