"""A free final time, as a constant last state that stretches the grid."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..problem import Constraint, Model, Norm
from ..problem.tracing import Traced, trace
from ..sets import Box
from ..sets.arrays import namespace

# The shortest horizon, as a fraction of the first guess: at zero the controls would have no effect.
_SHORTEST = 1e-9


def stretched_times(times: Array, stretch: Array) -> Array:
    return times[0] + stretch * (times - times[0])


def with_duration(model: Model, n: int) -> Model:
    """The model on its fixed grid, with the ratio of real to grid time appended to the state."""
    assert model.final_time is not None
    start, span = model.times[0], model.times[-1] - model.times[0]
    t, x, u = (jax.ShapeDtypeStruct(shape, span.dtype) for shape in ((), (n + 1,), (model.controls.dim,)))

    def retimed(fn: Callable, *examples: jax.ShapeDtypeStruct, rate: bool = False) -> Traced:
        def call(t: Array, x: Array, *rest: Array) -> Array:
            value = fn(start + x[n] * (t - start), x[:n], *rest)
            return x[n] * value if rate else value

        return trace(call, t, x, *examples)

    def constraint(item: Constraint) -> Constraint:
        return Constraint(retimed(item.fn), item.set, item.penalty)

    lower, upper = ((bound - start) / span for bound in model.final_time.bounds())
    allowed = Constraint(
        trace(lambda t, x: x[n:], t, x), Box(namespace(lower).maximum(lower, _SHORTEST), upper)
    )
    return dataclasses.replace(
        model,
        dynamics=retimed(lambda *args: jnp.append(model.dynamics(*args), 0), u, rate=True),
        running_cost=retimed(model.running_cost, u, rate=True),
        terminal_cost=retimed(model.terminal_cost),
        running_norms=tuple(Norm(retimed(v.fn, u, rate=True), v.ord, v.weight) for v in model.running_norms),
        terminal_norms=tuple(Norm(retimed(v.fn), v.ord, v.weight) for v in model.terminal_norms),
        constraints=tuple(map(constraint, model.constraints)),
        terminal_constraints=(allowed, *map(constraint, model.terminal_constraints)),
    )
