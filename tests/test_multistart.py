import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import laxjax as lj
from laxjax.problem import bind
from laxjax.solving.multistart import _random_controls

STEPS = 8


def passing(height):
    """Drift past a unit disc at `(0, height)`. Above and below it are both local optima."""
    return lj.Problem(
        dynamics=lambda t, x, u, p: u,
        controls=lj.Box(-3, 3),
        running_cost=lambda t, x, u, p: u @ u + 2 * u[0] * (t < 0),
        constraints=lj.Constraint(lambda t, x, p: t**2 + (x[0] - height) ** 2, lj.Box(1, np.inf)),
        times=np.linspace(-2, 2, STEPS + 1),
    )


@jax.jit
def best(height, guess):
    def value(height):
        solution = lj.multistart(passing(height), [0.0], starts=5, guess=lj.Guess(controls=guess))
        return solution.value, solution

    return jax.value_and_grad(value, has_aux=True)(height)


def cost_of_side(height, side):
    """The best cost above (1) or below (-1) the disc, from an outside solver."""
    times = np.linspace(-2, 2, STEPS + 1)
    room = np.sqrt(np.maximum(1 - times[1:] ** 2, 0))
    clear = {"type": "ineq", "fun": lambda u: (side * (np.cumsum(u) / 2 - height) - room)[room > 0]}

    def cost(u):
        return (u @ u + 2 * u @ (times[:-1] < 0)) / 2

    return minimize(cost, np.zeros(STEPS), constraints=clear, tol=1e-13).fun


@pytest.mark.parametrize(("height", "side"), [(-0.7, -1), (-2.3, 1)])
@pytest.mark.parametrize("lean", [-1.5, 1.5])
def test_the_better_side_wins_wherever_the_first_start_leans(height, side, lean):
    assert cost_of_side(height, side) < cost_of_side(height, -side) - 0.1
    (value, solution), slope = best(height, jnp.full((STEPS, 1), lean))
    assert solution.ok
    assert not solution.is_global
    assert side * (solution.states[STEPS // 2, 0] - height) > 0
    np.testing.assert_allclose(value, cost_of_side(height, side), rtol=1e-5)
    difference = (cost_of_side(height + 1e-3, side) - cost_of_side(height - 1e-3, side)) / 2e-3
    np.testing.assert_allclose(slope, difference, rtol=1e-4)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="starts"):
        lj.multistart(passing(0.0), [0.0], starts=0)
    with pytest.raises(TypeError, match="guesses"):
        lj.multistart(passing(0.0), [0.0], guesses=[np.zeros(3)])
    with pytest.raises(ValueError, match=r"guess\.controls"):
        lj.multistart(passing(0.0), [0.0], guesses=[lj.Guess(controls=np.zeros((3, 1)))])


def test_a_key_draws_the_random_starts():
    problem = passing(0.2)
    solve = jax.jit(lambda key: lj.multistart(problem, [0.0], starts=6, key=key))
    first, again, other = (solve(jax.random.key(seed)) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.states, again.states)
    draws = [_random_controls(bind(problem, [0.0])[0], jax.random.key(seed), 5) for seed in (1, 2)]
    assert (draws[0] != draws[1]).any()
    assert first.value == pytest.approx(min(cost_of_side(0.2, side) for side in (1, -1)), rel=1e-5)
    assert other.value == pytest.approx(float(first.value), rel=1e-6)
