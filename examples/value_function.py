"""Draws V(x, t) and its feedback law, for a mass with an on-off thruster and a speed limit."""

import jax.numpy as jnp
import numpy as np
from arguments import save, start

import laxjax as lj


def main():
    options = start(__doc__)
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([x[1], u[0]]),
        controls=lj.Finite([-1, 0, 1]),
        running_cost=lambda t, x, u, p: x[0] ** 2 + 0.5 * jnp.abs(u[0]),
        terminal_cost=lambda t, x, p: 5 * x @ x,
        constraints=lj.Constraint(lambda t, x, p: x[1], lj.Box(-1, 1)),
        times=np.linspace(0, 4, 11 if options.quick else 41),
    )
    points = 4 if options.quick else 64
    grids = {0: np.linspace(-2, 2, points), 1: np.linspace(-1.2, 1.2, points)}
    figure = lj.plot.value_slice(problem, np.zeros(2), 1.0, grids, law=not options.quick, progress=True)
    values = figure.axes[0].collections[0].get_array()
    print(f"Where there is a feasible path, the value runs from {values.min():.4f} to {values.max():.4f}")
    save(figure, options)


if __name__ == "__main__":
    main()
