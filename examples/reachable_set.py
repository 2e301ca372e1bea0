"""The states from which a mass can reach a target within a second, beside hj_reachability's grid solution.

The set is where the least distance along the path, less the target's radius, is negative. It needs the
package hj_reachability.
"""

import hj_reachability as hj
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from arguments import save, start

import laxjax as lj

HORIZON, RADIUS, EXTENT = 1.0, 0.4, 2.0


class Mass(hj.ControlAndDisturbanceAffineDynamics):
    def __init__(self):
        super().__init__(
            "min", "max", hj.sets.Box(-jnp.ones(1), jnp.ones(1)), hj.sets.Box(jnp.zeros(1), jnp.zeros(1))
        )

    def open_loop_dynamics(self, state, time):
        return jnp.array([state[1], 0.0])

    def control_jacobian(self, state, time):
        return jnp.array([[0.0], [1.0]])

    def disturbance_jacobian(self, state, time):
        return jnp.zeros((2, 1))


def on_a_grid(states, nodes):
    """The Hamilton-Jacobi equation is solved everywhere, and then read at the states."""
    domain = hj.sets.Box(jnp.full(2, -1.5 * EXTENT), jnp.full(2, 1.5 * EXTENT))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(domain, (nodes, nodes))
    settings = hj.SolverSettings.with_accuracy(
        "high", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )
    distance = jnp.linalg.norm(grid.states, axis=-1) - RADIUS
    values = hj.step(settings, Mass(), grid, 0.0, distance, -HORIZON, progress_bar=False)
    return jax.vmap(grid.interpolate, (None, 0))(values, states)


def state_by_state(states, steps):
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([x[1], u[0]]),
        controls=lj.Finite([-1, 1]),
        terminal_cost=lj.Norm(lambda t, x, p: x),
        times=np.linspace(0, HORIZON, steps + 1),
        scheme=lj.RK4(),
        stop="best",
    )
    return lj.solve_batch(problem, states, keep=["value"], progress=True, chunk_size=32).value - RADIUS


def main():
    options = start(__doc__)
    axis = np.linspace(-EXTENT, EXTENT, 8 if options.quick else 60)
    states = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    found = {
        "laxjax": state_by_state(states, 8 if options.quick else 16),
        "hj_reachability": on_a_grid(states, 61 if options.quick else 151),
    }
    ours, theirs = found.values()
    difference = np.abs(ours - theirs)[theirs > -RADIUS / 2].max()
    print(f"The values differ by at most {difference:.3f} near or outside the set.")
    print(f"The two agree on whether {((ours < 0) == (theirs < 0)).mean():.1%} of the states are in it.")

    figure, panels = plt.subplots(1, 2, figsize=(9.5, 4.2), sharey=True, layout="constrained")
    for panel, (name, values) in zip(panels, found.items(), strict=True):
        table = np.reshape(values, (len(axis), len(axis)))
        filled = panel.contourf(axis, axis, table, np.linspace(-RADIUS - 0.1, 2.5, 16), cmap="Blues")
        panel.contour(axis, axis, table, [0], colors="#D55E00")
        panel.add_patch(plt.Circle((0, 0), RADIUS, fill=False, linestyle="--"))
        panel.set(title=name, xlabel="position", aspect="equal")
    panels[0].set_ylabel("speed")
    figure.colorbar(filled, label="least distance to the target")
    save(figure, options)


if __name__ == "__main__":
    main()
