"""Custom derivative rules that last through reverse mode in a loop.

To reverse a `scan`, JAX 0.10 replaces each `custom_jvp` call in it by the call's body. A further derivative
then silently ignores the rule. A call that lies inside a primitive of our own is left as it is.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

#: The primitive's name. It only evaluates its parameter `jaxpr`.
SEALED_CALL = "laxjax_sealed_call"


class LastingJVP(jax.custom_jvp):
    """A `custom_jvp` that closes over no tracer. Its rule must get the results by calling it."""

    def __init__(self, function: Callable[..., Any], nondiff_argnums: Sequence[int] = ()):
        # `vmap` batches every result of a sealed call, and so of the rule. The body must agree with that.
        @functools.wraps(function)
        def body(*args: Any) -> Any:
            return _sealed_but_for(nondiff_argnums, function, args)

        super().__init__(body, nondiff_argnums)

    def __call__(self, *args: Any) -> Any:  # type: ignore[override]
        return _sealed_but_for(self.nondiff_argnums, super().__call__, args)


def _sealed_but_for(static_places: Sequence[int], function: Callable[..., Any], args: Sequence[Any]) -> Any:
    static = {index: arg for index, arg in enumerate(args) if index in static_places}
    traced = [None if index in static else arg for index, arg in enumerate(args)]
    return _sealed(lambda *own: function(*_with(own, static)), traced)


def _with(items: Sequence[Any], replacements: dict[int, Any]) -> list[Any]:
    return [replacements.get(index, item) for index, item in enumerate(items)]


def _sealed(function: Callable[..., Any], args: Sequence[Any]) -> Any:
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), _sealed_p.bind(*jax.tree.leaves(args), jaxpr=jaxpr))


def _evaluate(*operands: Any, jaxpr: Any) -> list[Any]:
    return core.jaxpr_as_fun(jaxpr)(*operands)


def _of_some(jaxpr: Any, operands: Sequence[Any], indices: list[int]) -> Callable[..., list[Any]]:
    """The call as a function of the operands at `indices`."""
    return lambda *some: _evaluate(*_with(operands, dict(zip(indices, some, strict=True))), jaxpr=jaxpr)


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Any) -> tuple[list[Any], list[Any]]:
    moving = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    results, slopes = jax.jvp(
        _of_some(jaxpr, operands, moving), [operands[i] for i in moving], [tangents[i] for i in moving]
    )
    return results, [
        ad.Zero(aval.to_tangent_aval()) if slope.dtype == jax.dtypes.float0 else slope
        for slope, aval in zip(slopes, jaxpr.out_avals, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: Any) -> list[Any]:
    """For a rule that applies another such function to its tangents."""
    linear = [index for index, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    transposed = jax.linear_transpose(_of_some(jaxpr, operands, linear), *(operands[i].aval for i in linear))
    pulled = transposed(list(map(ad.instantiate_zeros, cotangents)))
    return _with([None] * len(operands), dict(zip(linear, pulled, strict=True)))


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, jaxpr: Any) -> tuple[list[Any], list[int]]:
    results = _sealed(jax.vmap(core.jaxpr_as_fun(jaxpr), tuple(axes)), operands)
    return results, [0] * len(results)


_sealed_p = core.Primitive(SEALED_CALL)
_sealed_p.multiple_results = True
_sealed_p.def_impl(_evaluate)
_sealed_p.def_effectful_abstract_eval(lambda *_, jaxpr: (jaxpr.out_avals, jaxpr.effects))
ad.primitive_jvps[_sealed_p] = _jvp
ad.primitive_transposes[_sealed_p] = _transpose
batching.primitive_batchers[_sealed_p] = _batch
mlir.register_lowering(_sealed_p, mlir.lower_fun(_evaluate, multiple_results=True))
