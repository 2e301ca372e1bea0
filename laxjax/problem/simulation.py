"""`simulate`: the true dynamics under given controls. It is an entry point, so it may import `analysis`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..analysis.binding import bind, cast
from ..analysis.rollout import rollout
from ..backend.arrays import as_floats, precise, require
from .precision import check_grid
from .problem import Problem, as_grid


class Trajectory(eqx.Module):
    """`cost` includes soft constraints; `violation` is the largest distance to a hard constraint's set."""

    times: Float[Array, " K+1"]
    states: Float[Array, "K+1 n"]
    cost: Float[Array, ""]
    violation: Float[Array, ""]


@precise
def simulate(
    problem: Problem, x0: Any, controls: Any, params: Any = None, *, times: Any = None, refine: int = 1
) -> Trajectory:
    """Integrate the problem's dynamics and costs from `x0`, under its scheme.

    `controls` has one row for each interval of `times`, by default the problem's grid. They are applied
    as given, in the control set or not. `refine` splits each interval into that many equal steps.
    """
    model, x0 = bind(problem, x0, params)
    if not isinstance(refine, int) or refine < 1:
        raise ValueError(f"`refine` is {refine!r}. Pass a Python integer of at least 1.")
    times = problem.times if times is None else as_grid(times)
    check_grid(times, x0.dtype)
    times = cast(times, x0.dtype)
    require(times[1:] >= times[:-1], "`times` decreases. Sort it.")
    controls = cast(as_floats(controls, "controls"), x0.dtype)
    shape = (len(times) - 1, model.controls.dim)
    require(
        controls.shape == shape or (*controls.shape, 1) == shape,
        f"`controls` has shape {controls.shape}. Pass one row for each interval of `times`: shape {shape}.",
    )
    controls = controls.reshape(shape)
    if refine > 1:
        fractions = jnp.arange(refine, dtype=x0.dtype) / refine
        times = jnp.append(times[:-1, None] + jnp.diff(times)[:, None] * fractions[None], times[-1])
        controls = jnp.repeat(controls, refine, axis=0)
    path = rollout(model, x0, controls, times)
    # Traced numbers escape the checks above, and must not yield a plausible answer.
    valid = model.valid() & (times[1:] >= times[:-1]).all()
    cost, violation = (jnp.where(valid, figure, jnp.nan) for figure in (path.cost, path.violation))
    return Trajectory(jnp.asarray(times), path.states, cost, violation)
