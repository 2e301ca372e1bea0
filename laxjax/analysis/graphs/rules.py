"""Reads the custom derivative rules of a jaxpr, and says how far each can be relied on."""

import enum
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from ...backend.lapack import apply_primitive
from .graph import is_inexact

CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")

_JAX_FOLDER = Path(jax.__file__).parent
# JAX gives these their rules by `defjvps`, which does not record where a rule was written.
_ANONYMOUS_RULES = {
    "relu",
    "relu6",
    "log1mexp",
    "logit",
    "erfcx",
    "dawsn",
    "wofz",
    "poch",
    "hyp1f1",
    "hyp2f1",
}
# Operations that JAX differentiates exactly, and to a finite result, at every point.
_REGULAR = {
    *("add", "add_any", "sub", "neg", "mul", "square", "dot_general", "reduce_sum", "cumsum"),
    *("sin", "cos", "tanh", "logistic", "exp", "copy", "reshape", "squeeze", "broadcast_in_dim"),
    *("slice", "concatenate", "stack", "unstack", "split", "transpose", "rev", "pad"),
    *("dynamic_slice", "gather"),
}


class Flow(enum.Flag):
    """What reaches a value from the function's arguments and from the tracers that it captures."""

    NOTHING = 0
    ARGUMENT = enum.auto()
    #: It may have a nonzero tangent.
    TANGENT = enum.auto()
    #: JAX's derivative of it may be wrong or undefined, and a later rule may be there to replace that.
    OBSCURED = enum.auto()


def flow_through(eqn: Any, incoming: Flow) -> Flow:
    """What reaches the results of an equation, given all that reaches its operands."""
    if eqn.effects:  # It may read anything that was stored.
        return Flow.ARGUMENT | Flow.TANGENT | Flow.OBSCURED
    if Flow.TANGENT in incoming and (eqn.primitive.name in CUSTOM_CALLS or not _is_regular(eqn)):
        incoming |= Flow.OBSCURED
    return incoming & ~Flow.TANGENT if eqn.primitive.name == "stop_gradient" else incoming


def rule_source(eqn: Any) -> str:
    """Where the rule was written, as "name at file:line"."""
    thunk = eqn.params["fwd_jaxpr_thunk" if eqn.primitive.name == "custom_vjp_call" else "jvp_jaxpr_fun"]
    return thunk.debug_info.func_src_info


def is_jax_function(eqn: Any) -> bool:
    """Whether both the body and the rule are those of one of JAX's mathematical functions."""
    body = eqn.params["call_jaxpr"].jaxpr
    name, body_file = _located(body.debug_info.func_src_info)
    _, rule_file = _located(rule_source(eqn))
    # The rules of control flow, such as `custom_root`, are made of the user's code.
    if not body_file.is_relative_to(_JAX_FOLDER) or "control_flow" in body_file.parts:
        return False
    if rule_file == body_file:
        return True
    # A user's rule around one of these leaves JAX's own call inside the body.
    rewrapped = any(inner.primitive.name in CUSTOM_CALLS for inner in body.eqns)
    return name.lstrip("_") in _ANONYMOUS_RULES and rule_file.is_relative_to(_JAX_FOLDER) and not rewrapped


def _located(source: str | None) -> tuple[str, Path]:
    found = re.fullmatch(r"(\S+) at (.*):\d+", source or "")
    return (found[1], Path(found[2])) if found else ("", Path())


def needs_no_rule(eqn: Any, incoming: Flow) -> bool:
    """Whether JAX differentiates a custom call's body rightly, so that the rule can only be worse."""
    return Flow.ARGUMENT in incoming and Flow.OBSCURED not in incoming and _is_regular(eqn)


def _is_regular(eqn: Any) -> bool:
    match eqn.primitive.name:
        case "jit":
            return all(map(_is_regular, eqn.params["jaxpr"].eqns))
        case "custom_jvp_call" | "custom_vjp_call":
            return all(map(_is_regular, eqn.params["call_jaxpr"].eqns))
        case "integer_pow":
            return eqn.params["y"] >= 0
        case "div":
            return isinstance(eqn.invars[1], core.Literal) and is_inexact(eqn.outvars[0].aval)
        case "convert_element_type":
            return eqn.params["new_dtype"] == jnp.result_type(float)
    return eqn.primitive.name in _REGULAR


def trace_rule(eqn: Any, moving: Sequence[int]) -> core.ClosedJaxpr:
    """From operands and seeds to results and derivatives: tangents, or for a custom_vjp cotangents.

    Only the `moving` operands are differentiated, since a rule may refuse a tangent for the others.
    """
    reverse = eqn.primitive.name == "custom_vjp_call"
    avals = [var.aval for var in eqn.invars]

    def rule(args: list[Any], seeds: list[Any]) -> Any:
        def call(*moved: Any) -> tuple[list[Any], list[Any]]:
            operands = dict(enumerate(args)) | dict(zip(moving, moved, strict=True))
            results = apply_primitive(eqn.primitive, eqn.params, list(operands.values()))
            return list(filter(is_inexact, results)), results

        primals = [args[i] for i in moving]
        if reverse:
            _, pull, results = jax.vjp(call, *primals, has_aux=True)
            return results, pull(seeds)
        _, slopes, results = jax.jvp(call, primals, seeds, has_aux=True)
        return results, slopes

    seeds = [v.aval for v in eqn.outvars if is_inexact(v.aval)] if reverse else [avals[i] for i in moving]
    return jax.make_jaxpr(rule)(avals, seeds)
