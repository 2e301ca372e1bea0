"""`jnp.interp` as one operation. As JAX traces it, it is a search and a look-up, in which no kink shows."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# A longer table is left to JAX's search.
_MOST_KNOTS = 65

Axes = tuple[int | None, ...]


@jax.jit
def _interpolated(x: Array, knots: Array, values: Array) -> Array:
    """`jnp.interp`, without its loop."""
    x, knots, values = (own.astype(jnp.result_type(x, knots, values, 1.0)) for own in (x, knots, values))
    beyond = (x[..., None] >= jnp.expand_dims(knots[1:-1], range(x.ndim))).sum(-1, dtype=jnp.int32)
    left, right, low, high = jnp.unstack(
        jnp.stack([knots[:-1], knots[1:], values[:-1], values[1:]], 1)[beyond], axis=-1
    )
    length = right - left
    inside = low + jnp.where(length > 0, x - left, 0) / jnp.where(length > 0, length, 1) * (high - low)
    inside = jnp.where(jnp.isnan(x + length), jnp.nan, inside)
    return jnp.where(x < knots[0], values[0], jnp.where(x > knots[-1], values[-1], inside))


def offsets_from(x: Array, knots: Array) -> Array:
    return x[..., None] - jnp.expand_dims(knots, range(x.ndim))


def slope_changes(knots: Array, values: Array) -> Array:
    """At each knot. They are NaN unless the knots increase."""
    lengths = jnp.diff(knots)
    return jnp.diff(jnp.pad(jnp.diff(values) / jnp.where(lengths > 0, lengths, jnp.nan), 1))


def _mapped(function: Callable, axes: Axes) -> Callable:
    return jax.vmap(function, axes) if 0 in axes else function


@dataclass(frozen=True)
class Interpolation:
    """Its operands are the points, the knots and the values. Each may be mapped over its first axis."""

    axes: Axes
    name: str = "interp"

    def apply(self, operands: Sequence[Any]) -> Array:
        return _mapped(_interpolated, self.axes)(*operands)

    def for_each_table(
        self, function: Callable[[Array, Array, Array], Array], operands: Sequence[Any]
    ) -> Array:
        """`function(points, knots, values)`, mapped as the operation is."""
        floats = (jnp.asarray(own, jnp.result_type(*operands, 1.0)) for own in operands)
        return _mapped(function, self.axes)(*floats)

    def by_hinges(self, operands: Sequence[Any], hinge: Callable[[Array], Array]) -> Array:
        """`f_0 + Σ_i (change of slope at knot i) hinge(x - knot_i)`."""

        def summed(hinges: Array, knots: Array, values: Array) -> Array:
            return values[0] + hinges @ slope_changes(knots, values)

        hinges = hinge(self.for_each_table(lambda x, knots, _: offsets_from(x, knots), operands))
        mapped = Interpolation((0 if 0 in self.axes else None, *self.axes[1:]))
        return mapped.for_each_table(summed, (hinges, *operands[1:]))


def as_interpolation(eqn: Any, knots: Any) -> Interpolation | None:
    """If the equation is a plain call of `jnp.interp`. Its `knots`, where they are known, must increase."""
    if eqn.primitive.name != "jit" or eqn.params["name"] not in _FUNCTIONS or len(eqn.invars) != 3:
        return None
    if knots is not None and not isinstance(knots, jax.core.Tracer) and not (np.diff(knots) > 0).all():
        return None
    if not any(jnp.issubdtype(own.aval.dtype, jnp.floating) for own in eqn.invars):
        return None
    types = tuple((own.aval.shape, own.aval.dtype, own.aval.weak_type) for own in eqn.invars)
    axes = _axes_of(eqn.params["name"], types, eqn.params["jaxpr"])
    return None if axes is None else Interpolation(axes)


_FUNCTIONS: dict[str, Callable] = {"_interp": jnp.interp, "_interpolated": _interpolated}


@functools.lru_cache(maxsize=64)
def _axes_of(name: str, types: tuple, body: Any) -> Axes | None:
    """Options such as `left="extrapolate"` show only in the body, so it is compared with the plain one."""
    arguments = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    if not all(own.ndim in (1, 2) and 2 <= own.shape[-1] <= _MOST_KNOTS for own in arguments[1:]):
        return None
    tables = [0 if own.ndim == 2 else None for own in arguments[1:]]
    for axis in (None, 0)[: 1 + bool(arguments[0].shape)]:
        axes = (axis, *tables)
        sizes = {own.shape[0] for own, mapped in zip(arguments, axes, strict=True) if mapped == 0}
        if len(sizes) <= 1 and arguments[1].shape[-1] == arguments[2].shape[-1]:
            plain = jax.make_jaxpr(_mapped(_FUNCTIONS[name], axes))(*arguments).eqns[-1].params.get("jaxpr")
            if plain is body or str(plain) == str(body):
                return axes
    return None
