"""The entry point: what can be proved about a function of some of its inputs."""

import hashlib
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from ..graphs.graph import Graph, Keyed
from ..graphs.tracing import Traced
from . import values as v
from .interpreter import Interpreter


@dataclass(frozen=True, eq=False)
class Facts:
    """What holds everywhere on a function's domain. Whatever is not proved reads as the worse case.

    Attributes:
        depends: Whether each output element may depend on each input.
        couples: False proves that the mixed second difference in two inputs is zero.
        degree: The polynomial degree in the varying inputs, or 3 for anything above 2 or not polynomial.
        convex: Every output is jointly convex in the varying inputs.
        concave: Every output is jointly concave in the varying inputs.
        smooth: No output has a kink or a jump in the varying inputs.
        singular: An output or one of its derivatives may not be finite somewhere.
        rules_agree: Every custom derivative rule on the varying inputs' path is the derivative of its body.
            The other facts are about the values, and a solver follows the rules.
    """

    depends: Bool[np.ndarray, "outputs inputs"]
    couples: Bool[np.ndarray, "inputs inputs"]
    degree: int
    convex: bool
    concave: bool
    smooth: bool
    singular: bool
    rules_agree: bool


def analyse(fn: Traced, varying: Bool[np.ndarray, " inputs"]) -> Facts:
    """Analyse `fn` in the flattened inputs that `varying` marks.

    The other inputs, and captured tracers, are constants of unknown value.
    """
    mask = np.asarray(varying, bool)
    graph = fn.graph
    count = sum(math.prod(graph.types[i][0]) for i in graph.inputs[len(fn.consts) :])
    if mask.shape != (count,):
        raise ValueError(f"`varying` must have shape ({count},), one entry per input; got {mask.shape}.")
    consts = [None if const is None else v.concrete(const) for const in fn.consts]
    digests = tuple(None if c is None else hashlib.blake2b(c.tobytes()).digest() for c in consts)
    return _analyse(graph, mask.tobytes(), Keyed(digests, consts))


def abstract_inputs(
    interpreter: Interpreter, graph: Graph, mask: np.ndarray, consts: list[np.ndarray | None]
) -> list[v.Value]:
    shapes = [graph.types[i][0] for i in graph.inputs]
    args = [
        v.unknown(shape) if const is None else interpreter.known(const)
        for const, shape in zip(consts, shapes, strict=False)
    ]
    rows = np.diag(mask)
    for shape in shapes[len(args) :]:
        size = math.prod(shape)
        args.append(v.variable(rows[:size].reshape(*shape, mask.size)))
        rows = rows[size:]
    return args


@lru_cache(maxsize=256)
def _analyse(graph: Graph, mask_bytes: bytes, consts: Keyed) -> Facts:
    mask = np.frombuffer(mask_bytes, bool)
    interpreter = Interpreter()
    args = abstract_inputs(interpreter, graph, mask, consts.value)
    with np.errstate(all="ignore"), jax.core.eval_context():
        (result,) = interpreter.run(graph, args)

    depends = np.broadcast_to(result.depends, (*result.shape, mask.size)).reshape(
        result.flags.size, mask.size
    )
    used = depends.any(axis=0)
    flags = int(np.bitwise_or.reduce(result.flags, axis=None))
    return Facts(
        depends=_read_only(depends),
        couples=_read_only((result.couples | result.couples.T) & np.outer(used, used)),
        degree=int(v.degree(flags)),
        convex=not flags & v.NOT_CONVEX,
        concave=not flags & v.NOT_CONCAVE,
        smooth=not flags & v.ROUGH,
        singular=bool(flags & v.SINGULAR),
        rules_agree=not interpreter.met_unproved_rule,
    )


def _read_only(array: Any) -> np.ndarray:
    """Results are shared through the cache, so no caller may change them."""
    array = np.array(array)
    array.flags.writeable = False
    return array
