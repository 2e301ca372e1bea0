"""The Hopf-Lax problem on a grid, by hj_reachability's fifth-order scheme."""

import hj_reachability as hj
import jax
import jax.numpy as jnp
import numpy as np
from harness.compiled import compiled
from harness.processes import peak_memory
from harness.timing import Timing, best_time


class _Integrator(hj.ControlAndDisturbanceAffineDynamics):
    def __init__(self, n: int):
        still = hj.sets.Box(jnp.zeros(1), jnp.zeros(1))
        super().__init__("min", "max", hj.sets.Box(-jnp.ones(n), jnp.ones(n)), still)

    def open_loop_dynamics(self, state: jax.Array, time: jax.Array) -> jax.Array:
        return jnp.zeros_like(state)

    def control_jacobian(self, state: jax.Array, time: jax.Array) -> jax.Array:
        return jnp.eye(len(state))

    def disturbance_jacobian(self, state: jax.Array, time: jax.Array) -> jax.Array:
        return jnp.zeros((len(state), 1))


def on_grid(x0s: np.ndarray, points: int) -> Timing:
    """Solves on `[-2.5, 2.5]^n`, with `points` nodes along each axis, and interpolates at the states."""
    n = x0s.shape[1]

    def values(x0s: jax.Array, horizon: jax.Array) -> jax.Array:
        domain = hj.sets.Box(jnp.full(n, -2.5), jnp.full(n, 2.5))
        grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(domain, (points,) * n)
        settings, final = hj.SolverSettings.with_accuracy("very_high"), (grid.states**2).sum(-1) / 2
        table = hj.step(settings, _Integrator(n), grid, 0.0, final, -horizon, progress_bar=False)
        return jax.vmap(grid.interpolate, (None, 0))(table, x0s)

    run, setup = compiled(values, x0s, 1.0)
    found, seconds = best_time(lambda: np.asarray(run(x0s, 1.0)))
    return Timing(setup, seconds / len(x0s), found, peak_memory())
