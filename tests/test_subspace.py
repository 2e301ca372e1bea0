"""Where many vertices interact with the state, a few directions of the weights give the whole expansion."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import central_difference

import laxjax as lj
from laxjax.relaxation.expansion import expand, resting_point
from laxjax.relaxation.subspace import Subspace
from laxjax.solving.entry import prepare

X0 = np.array([1.5, 0.5])


def swing(count, **changes):
    """The modes' velocities are linearly independent functions of the state."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)

    def dynamics(t, x, u, p):
        return jnp.array(
            [x[1] + jnp.cos(3 * x[0] * u[1]) * u[0], u[1] * jnp.exp(u[0] * x[1]) - jnp.sin(x[0] + t)]
        )

    given = {
        "dynamics": dynamics,
        "controls": lj.Finite(np.stack([np.cos(angles), np.sin(angles)], 1)),
        "running_cost": lambda t, x, u, p: x @ x + 0.1 * jnp.sin(4 * u[0] * x[1]),
        "times": np.linspace(0, 1, 3),
        "scheme": lj.RK4(),
    }
    return lj.Problem(**given | changes)


def in_weights(program):
    """The first and second derivatives of every stage in its state, weights and inputs."""
    steps, n, rank = len(program.defect), program.state_size, program.moment_size
    moments = np.reshape(program.moments, (steps, rank, -1))
    unit = np.tile(np.eye(program.transition.shape[2]), (steps, 1, 1))
    lift = np.concatenate([unit[..., :n], unit[..., n : n + rank] @ moments, unit[..., n + rank :]], 2)
    firsts = [program.transition, program.running.gradient[:, None]]
    firsts += [block.matrix for block in program.blocks if not block.terminal]
    return [np.asarray(a) @ lift for a in firsts] + [lift.mT @ np.asarray(program.running.hessian) @ lift]


CASES = {
    "free time": {"final_time": lj.Box(0.5, 2)},
    "implicit": {"scheme": lj.Radau(1)},
    "rows and signals": {
        "scheme": lj.Euler(),
        "constraints": [lj.Constraint(lambda t, x, u, p: x @ u + u[0] ** 3, lj.Box(-5, 5))],
        "terminal_cost": lambda t, x, p: x @ x,
        "stop": "worst",
    },
}


@pytest.mark.parametrize("name", CASES)
def test_the_expansion_is_the_one_in_all_the_weights(name, monkeypatch):
    stage, rng = prepare(swing(48, **CASES[name]), X0).stage, np.random.default_rng(0)
    point = jax.tree.map(lambda a: a + 0.1 * rng.normal(size=a.shape), resting_point(stage))
    point = dataclasses.replace(point, weights=rng.dirichlet(np.ones(48), point.weights.shape[:2]))
    short = jax.jit(lambda at: expand(stage, at))(point)
    monkeypatch.setattr(Subspace, "of", lambda stage, is_exact=True: None)
    whole = jax.jit(lambda at: expand(stage, at))(point)
    assert short.moment_size < 32 < whole.moment_size
    for found, expected in zip(in_weights(short), in_weights(whole), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max())


def test_the_moments_do_not_grow_with_the_modes():
    stages = [prepare(swing(count), X0).stage for count in (32, 512)]
    sizes = [jax.eval_shape(expand, stage, resting_point(stage)).moment_size for stage in stages]
    assert sizes == [17, 17]


def test_the_solution_and_its_derivative():
    problem = swing(24, times=np.linspace(0, 1, 9), scheme=lj.Euler())

    def moved(x0, direction):
        def solved(x0):
            solution = lj.solve(problem, x0)
            return jnp.append(solution.states[4], solution.value), solution

        return jax.jvp(solved, (x0,), (direction,), has_aux=True)

    moved, direction = jax.jit(moved), np.array([0.6, 0.8])
    _, slopes, solution = moved(X0, direction)
    assert solution.ok
    expected = central_difference(lambda x: moved(x, direction)[0], X0, direction, 1e-4)
    np.testing.assert_allclose(slopes, expected, rtol=1e-4, atol=1e-6)
