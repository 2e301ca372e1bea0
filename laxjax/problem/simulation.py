"""`simulate`: the true dynamics under given controls. It is an entry point, so it may import `analysis`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..analysis.binding import bind, cast
from ..analysis.model import Model
from ..backend.arrays import as_floats, precise, require
from ..simulation.rollout import rollout
from .pickles import restore
from .precision import check_grid
from .problem import Problem, as_grid
from .schemes import Discrete
from .tables import by_name


class Trajectory(eqx.Module):
    """The result of `simulate`.

    Attributes:
        times: The nodes.
        states: The state at each.
        cost: The whole cost, with the penalties of soft constraints.
        violation: The largest distance of a hard constraint from its set.
        stop_time: The final time, or that of the best or the worst stop if the problem asks for one.
    """

    times: Float[Array, " K+1"]
    states: Float[Array, "K+1 n"]
    cost: Float[Array, ""]
    violation: Float[Array, ""]
    stop_time: Float[Array, ""] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore(self, state)


def _rows(model: Model, times: Array) -> Array:
    """The step of the model that each node of `times` begins, or lies in."""
    grid = jnp.asarray(model.times)
    if len(times) == len(grid):
        return jnp.arange(len(grid))
    if model.final_time is not None:
        grid = times[0] + (grid - grid[0]) * (times[-1] - times[0]) / (grid[-1] - grid[0])
    middles = jnp.append((times[:-1] + times[1:]) / 2, times[-1] + jnp.diff(grid).min() / 1e3)
    return jnp.maximum(jnp.searchsorted(grid, middles, side="right") - 1, 0)


@precise
def simulate(
    problem: Problem, x0: Any, controls: Any, params: Any = None, *, times: Any = None, refine: int = 1
) -> Trajectory:
    """Integrates the problem's dynamics and costs from `x0`, under its scheme.

    Args:
        problem: The problem.
        x0: The first state.
        controls: One row for each interval of `times`. They are applied as given, in the control set or not.
        params: As in `solve`.
        times: By default, the problem's grid. On another, an interval gets the `PerStep` row of the problem's
            step that holds its middle.
        refine: Splits each interval into this many equal steps, to check what happens between the nodes.
    """
    model, x0 = bind(problem, x0, params)
    if not isinstance(refine, int) or refine < 1:
        raise ValueError(f"`refine` is {refine!r}. Pass a Python integer of at least 1.")
    times = problem.times if times is None else as_grid(times)
    check_grid(times, x0.dtype)
    times = cast(times, x0.dtype)
    require(times[1:] >= times[:-1], "`times` decreases. Sort it.")
    controls = cast(as_floats(by_name(controls, problem.control_names, "controls"), "controls"), x0.dtype)
    shape = (len(times) - 1, model.controls.dim)
    require(
        controls.shape == shape or (*controls.shape, 1) == shape,
        f"`controls` has shape {controls.shape}. Pass one row for each interval of `times`: shape {shape}.",
    )
    controls = controls.reshape(shape)
    rows = _rows(model, jnp.asarray(times)) if model.dynamics.indexed or model.changes else None
    if refine > 1:
        require(not isinstance(model.scheme, Discrete), "`refine` divides steps, which Discrete() cannot.")
        rows = None if rows is None else jnp.append(jnp.repeat(rows[:-1], refine), rows[-1])
        fractions = jnp.arange(refine, dtype=x0.dtype) / refine
        times = jnp.append(times[:-1, None] + jnp.diff(times)[:, None] * fractions[None], times[-1])
        controls = jnp.repeat(controls, refine, axis=0)
    path = rollout(model, x0, controls, times, rows=rows)
    # Traced numbers escape the checks above, and must not yield a plausible answer.
    valid = model.valid() & (times[1:] >= times[:-1]).all()
    cost, violation = (jnp.where(valid, figure, jnp.nan) for figure in (path.cost, path.violation))
    times = jnp.asarray(times)
    return Trajectory(times, path.states, cost, violation, times[path.stop])
