"""Nonlinear models as engineers write them. Each returns a problem, a first state and parameters."""

import jax
import jax.numpy as jnp
import numpy as np

import laxjax as lj

DENSITY = np.array([[0, 2000, 5000, 10000, 15000, 25000], [1.225, 1.007, 0.736, 0.414, 0.195, 0.04]])
DRAG = np.array([[0, 270, 340, 410, 700, 1200], [0.3, 0.3, 0.6, 0.55, 0.4, 0.3]])


def rocket_rates(lookup, x, thrust):
    resistance = 0.0075 * lookup(x[0], *DENSITY) * lookup(x[1], *DRAG) * x[1] ** 2
    return [x[1], (thrust - resistance) / x[2] - 9.81, -thrust / 2000]


def tables():
    """A rocket climbs as high as it can, with the air's density and its drag read from tables."""
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array(rocket_rates(jnp.interp, x, u[0])),
        controls=lj.Box(0, 1500),
        terminal_cost=lambda t, x, p: -x[0],
        constraints=lj.Constraint(lambda t, x, p: x[2], lj.Box(10, np.inf)),
        times=np.linspace(0, 50, 51),
        scheme=lj.RK4(),
    )
    return problem, np.array([0, 0, 20.0]), None


def disc_substep(join, x, u):
    """Three discs on springs, between two motors (a plant of do-mpc's). The last state is an inertia."""
    springs, friction = np.array([2.697, 2.66, 3.05, 2.86]) * 1e-3, np.array([6.78, 8.01, 8.82]) * 1e-5

    def field(x):
        chain = join([x[6:7], x[:3], x[7:8]])
        torque = (chain[:3] - x[:3]) * springs[:3] + (chain[2:] - x[:3]) * springs[1:] - x[3:6] * friction
        return join([x[3:6], torque / join([x[8:], np.full(2, 2.25e-4)]), 100 * (u - x[6:8]), np.zeros(1)])

    a = field(x)
    b = field(x + 0.005 * a)
    c = field(x + 0.005 * b)
    return x + 0.01 / 6 * (a + 2 * b + 2 * c + field(x + 0.01 * c))


def disc_samples():
    random, truth, samples = np.random.default_rng(0), np.array([0.5, -0.4, 0.3, 1, 0, -1, 0, 0, 2.25e-4]), []
    for command in random.uniform(-1, 1, (10, 2)):
        samples.append(np.r_[truth[:3], command] + 0.01 * random.normal(size=5))
        for _ in range(10):
            truth = disc_substep(np.concatenate, truth, command)
    return np.array(samples)


def estimation():
    """From ten noisy samples of the discs, finds their first state and the inertia, which is 1e-4 in size."""

    def misfit(k, x, u, y):
        arrival = 1e-4 * jnp.sum(x[:8] ** 2) + (x[8] - 1e-4) ** 2
        return jnp.sum((x[:3] - y[:3]) ** 2) + 20 * jnp.sum((u - y[3:]) ** 2) + jnp.where(k == 0, arrival, 0)

    problem = lj.Problem(
        dynamics=lambda k, x, u, y: jax.lax.fori_loop(
            0, 10, lambda _, x: disc_substep(jnp.concatenate, x, u), x
        ),
        controls=lj.Box([-5, -5], [5, 5]),
        running_cost=misfit,
        free_initial=list(range(9)),
        constraints=[
            lj.Constraint(lambda k, x, y: x[3:6], lj.Box(-6, 6)),
            lj.Constraint(lambda k, x, y: x[8], lj.Box(1e-5, 1e-3)),
        ],
        times=np.arange(11),
        scheme=lj.Discrete(),
    )
    return problem, np.r_[np.zeros(8), 1e-4], lj.PerStep(disc_samples())


def turbo():
    """A car whose turbo needs 10 m/s covers 500 m in least time (after CAMINO)."""
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([x[1], u[0] * (1 + u[1]) * u[2]]),
        controls=lj.Product(lj.Box(0, 10), lj.Finite([0, 1]), lj.Finite([-1, 0, 1])),
        running_cost=lambda t, x, u, p: 1.0,
        change_cost=lambda t, before, u, p: 0.5 * (u[0] - before[0]) ** 2,
        previous_control=[0, 0, 0],
        constraints=[
            lj.Constraint(lambda t, x, p: x[1], lj.Box(0, 100)),
            lj.Constraint(lambda t, x, u, p: x[1] - 10 * u[1], lj.Box(0, np.inf)),
        ],
        terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box([500, 0], [500, 0])),
        times=np.linspace(0, 15, 21),
        final_time=lj.Box(0, 20),
        scheme=lj.RK4(),
    )
    return problem, np.zeros(2), None
