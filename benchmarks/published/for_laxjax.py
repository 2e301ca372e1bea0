"""A statement as a `Problem` and a `Guess`."""

import jax.numpy as jnp
import numpy as np

import laxjax as lj

from .statement import Bounds, Statement, sides


def _bounds(bounds: Bounds) -> list[lj.Constraint]:
    indices, lower, upper = sides(bounds)
    return [lj.Constraint(lambda t, x, p: x[np.array(indices)], lj.Box(lower, upper))] if indices else []


def problem_of(s: Statement) -> lj.Problem:
    parts = [] if s.points is None else [lj.Finite(s.points)]
    parts += [lj.Box(*np.transpose(s.box))] if s.box else []
    parts += [lj.Sphere(np.zeros(s.unit), 1)] if s.unit else []
    controls = parts[0] if len(parts) == 1 else lj.Product(*parts)
    path, ending, positive = _bounds(s.bounds), _bounds(s.ends), lj.Box(0, np.inf)
    if s.clearance:
        path.append(lj.Constraint(lambda t, x, p: s.clearance(jnp, t, x), positive))
    if s.mixed:
        path.append(lj.Constraint(lambda t, x, u, p: s.mixed(jnp, x, u), positive))
    if s.cone:
        path.append(lj.Constraint(lambda t, x, p: x[:3], lj.Cone([1, 0, 0], s.cone)))
    if s.arrival:
        ending.append(lj.Constraint(lambda t, x, p: s.arrival(jnp, x), lj.Box(0, 0)))
    return lj.Problem(
        dynamics=lambda t, x, u, p: s.dynamics(jnp, t, x, u),
        controls=controls,
        running_cost=lambda t, x, u, p: s.running(jnp, x, u),
        terminal_cost=lambda t, x, p: s.terminal(jnp, x),
        constraints=path,
        terminal_constraints=ending,
        times=np.linspace(0, s.horizon, s.steps + 1),
        final_time=s.final_time and lj.Box(*s.final_time),
        scheme=lj.RK4(),
    )


def guess_of(s: Statement) -> lj.Guess:
    return lj.Guess(s.guessed_states(), np.tile(np.array(s.control, float), (s.steps, 1)))
