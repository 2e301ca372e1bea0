"""What more modes cost where their effect depends on the state."""

import jax
import jax.numpy as jnp
import numpy as np
from harness.compiled import compiled
from harness.page import Run, duration, table
from harness.processes import measure
from harness.timing import best_time

import laxjax as lj

PACKAGES = ()


def _pendulum(modes: int) -> lj.Problem:
    def dynamics(t, x, u, p):
        pushes = [0.3 * u[0] * jnp.cos(x[0] * u[1]), u[1] * jnp.exp(0.3 * u[0] * x[1])]
        return jnp.array([x[1], -jnp.sin(x[0])]) + jnp.array(pushes)

    angles = np.linspace(0, 2 * np.pi, modes, endpoint=False)
    return lj.Problem(
        dynamics=dynamics,
        controls=lj.Finite(np.stack([np.cos(angles), np.sin(angles)], 1)),
        running_cost=lambda t, x, u, p: x @ x + 0.1 * (u[0] - x[1]) ** 2,
        times=np.linspace(0, 4, 101),
        scheme=lj.RK4(),
    )


def newton_steps(modes: int) -> tuple[float, int, float]:
    """The time to compile, the number of steps, and the time of each."""
    x0 = jax.device_put(np.array([1.5, 0.5]))
    run, setup = compiled(lambda x0: lj.solve(_pendulum(modes), x0), x0)
    solution, seconds = best_time(lambda: jax.block_until_ready(run(x0)))
    assert solution.ok, solution.message
    return setup, int(solution.iterations), seconds / int(solution.iterations)


def report(run: Run) -> str:
    rows = []
    for modes in (4,) if run.quick else (4, 16, 64, 256):
        setup, steps, each = measure(newton_steps, modes)
        rows.append((modes, duration(setup), steps, duration(each), duration(each / modes)))
    return table(("Modes, one core", "Compile", "Newton steps", "Per step", "Per step and mode"), rows)
