"""Kinks and jumps in nonlinear models."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scenarios import central_difference

import laxjax as lj
from laxjax.analysis.corners.rounding import Rounded, corner_count
from laxjax.analysis.graphs.tracing import trace
from laxjax.analysis.prover import analyse
from laxjax.solving.entry import prepare

pytestmark = pytest.mark.filterwarnings("error")

KNOTS, VALUES = np.array([-1, 0, 0.5, 2.0]), np.array([1, -1, 0, 0.5])
# Each has a corner at `x[0] == 0`.
SPELLINGS = {
    "abs": lambda x: jnp.abs(x),
    "clip": lambda x: jnp.clip(x, 0, np.array([np.inf, 0.5])),
    "clamp": lambda x: lax.clamp(0.0, x, 1.0),
    "relu": jax.nn.relu,
    "max": lambda x: jnp.append(x, 0.0).max() + jnp.stack([x, 2 * x, -x]).min(0),
    "table": lambda x: jnp.interp(x, KNOTS, VALUES),
    "table of tables": lambda x: jnp.interp(x[0], KNOTS, jnp.interp(x[1] * KNOTS, KNOTS, VALUES)),
    "where": lambda x: jnp.where(x > 0, 3 * x, jnp.sin(x)),
    "sign": lambda x: jnp.sign(x) * x,
    "truth": lambda x: ((x[0] <= 0) & ~(x[1] > 1) | (x[1] > 5)) * x[0],
    "cond": lambda x: lax.cond(x[0] >= 0, lambda: x[0] * x, lambda: 0 * x),
    "loop": lambda x: lax.fori_loop(0, 3, lambda _, y: y + 0.1 * jnp.abs(y), x),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_rounded_function_is_smooth_and_tends_to_the_true_one(name):
    function, both = SPELLINGS[name], (True, True)
    traced = trace(function, jax.ShapeDtypeStruct((2,), float))

    @jax.jit
    def rounded(x, share):
        own = Rounded.of(traced, both, jnp.ones(corner_count(traced, both)), share)
        return own(x), jax.jacfwd(own)(x), jax.hessian(own)(x)

    for x in np.random.default_rng(0).uniform(-2, 2, (10, 2)):
        np.testing.assert_allclose(rounded(x, 1e-10)[0], function(x), atol=1e-7)
        for order in (1, 2):
            expected = central_difference(
                lambda x, order=order: rounded(x, 0.1)[order - 1], x, np.ones(2), 1e-6
            )
            np.testing.assert_allclose(rounded(x, 0.1)[order].sum(-1), expected, atol=1e-6)
    left, right = (rounded(np.array([side, -0.7]), 0.1)[1] for side in (-1e-9, 1e-9))
    np.testing.assert_allclose(left, right, atol=1e-6)


def test_an_undefined_branch_stays_out_of_a_rounded_where():
    traced = trace(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0), jax.ShapeDtypeStruct((1,), float))
    assert Rounded.of(traced, (True,), jnp.ones(1), jnp.array(0.1))(-jnp.ones(1)) == 0


@pytest.mark.parametrize(
    ("turn", "degree", "smooth"),
    [(lambda y: y[::-1] + 1, 1, True), (lambda y: y * y[0], 3, True), (lambda y: jnp.abs(y - 1), 3, False)],
)
def test_what_is_proved_of_a_loop(turn, degree, smooth):
    traced = trace(lambda x: lax.fori_loop(0, 9, lambda _, y: turn(y), x), jax.ShapeDtypeStruct((2,), float))
    facts = analyse(traced, np.ones(2, bool))
    assert (facts.degree, facts.smooth) == (degree, smooth)


def test_a_dependence_that_takes_many_turns_of_a_loop_is_found():
    def shifted(x):
        return lax.fori_loop(0, 5, lambda _, y: jnp.append(y[1:], 0.0), x)[:1]

    assert analyse(trace(shifted, jax.ShapeDtypeStruct((6,), float)), np.ones(6, bool)).depends[0, 5]


def pendulum(torque=lambda u: u, cost=lambda x, p: x[0] ** 2, scheme=None):
    return lj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([x[1], torque(u[0]) - jnp.sin(x[0])]),
        controls=lj.Box(-0.6, 0.6),
        running_cost=lambda t, x, u, p: cost(x, p) + 0.05 * u[0] ** 2,
        times=np.linspace(0, 8, 41),
        scheme=scheme or lj.Euler(),
    )


@pytest.mark.parametrize(
    ("torque", "is_idle"),
    [
        (lambda u: jnp.clip(u, -0.6, 0.6), True),
        (lambda u: jnp.abs(u - 0.6) + jax.nn.relu(2 * u + 1.2) + jnp.minimum(1.0, u), True),
        (lambda u: jnp.clip(u, -0.6, 0.59), False),
        (lambda u: jnp.maximum(1 / u, -9), False),
    ],
)
def test_a_kink_is_removed_only_if_no_control_reaches_it(torque, is_idle):
    problem = pendulum(torque)
    stage = prepare(problem, np.ones(2)).stage
    assert (stage.structure.controls.inputs.tolist() == [0]) == is_idle
    for u in np.linspace(-0.6, 0.6, 6)[:, None]:
        np.testing.assert_array_equal(
            stage.model.dynamics(0.0, np.ones(2), u), problem.dynamics(0, np.ones(2), u, None)
        )


def by_epigraph(aim):
    """The pendulum whose cost is its distance from `aim`, by IPOPT on a smooth program."""
    program = ca.Opti()
    x, u, distance = program.variable(2, 41), program.variable(1, 40), program.variable(1, 40)
    rates = ca.vertcat(x[1, :-1], u - ca.sin(x[0, :-1]))
    program.subject_to(
        [x[:, 0] == [1.5, 0], x[:, 1:] == x[:, :-1] + 0.2 * rates, program.bounded(-0.6, u, 0.6)]
    )
    program.subject_to([distance >= x[0, :-1] - aim, distance >= aim - x[0, :-1]])
    program.minimize(0.2 * ca.sum2(distance + 0.05 * u**2))
    options = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
    program.solver("ipopt", {"print_time": False}, options)
    found = program.solve()
    return found.value(program.f), found.value(x).T


def test_a_solve_that_rests_on_a_kink_and_its_derivatives_as_the_kink_moves():
    problem = pendulum(cost=lambda x, p: jnp.where(x[0] > p, x[0] - p, p - x[0]))

    def solved(aim):
        solution = lj.solve(problem, np.array([1.5, 0]), aim)
        return solution.value, solution.states

    (value, states), slopes = jax.jit(lambda aim: jax.jvp(solved, (aim,), (1.0,)))(0.2)
    expected, ahead, behind = by_epigraph(0.2), by_epigraph(0.2 + 1e-5), by_epigraph(0.2 - 1e-5)
    assert (np.abs(states[:, 0] - 0.2) < 1e-6).sum() > 10
    assert value == pytest.approx(expected[0], rel=1e-7)
    np.testing.assert_allclose(states, expected[1], atol=1e-4)
    for slope, a, b in zip(slopes, ahead, behind, strict=True):
        np.testing.assert_allclose(slope, (a - b) / 2e-5, atol=1e-3)


def test_a_solve_with_a_kink_in_a_refined_control_can_be_differentiated():
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: u - x * x,
        controls=lj.Box(-1, 1),
        running_cost=lambda t, x, u, p: jnp.where(u[0] * x[0] > 0, u[0] * x[0] / 0.88, p * (u[0] * x[0])),
        times=np.linspace(0, 0.5, 6),
    )
    # Full reverse keeps the state positive, and earns `p x` on each step.
    states = [1.0]
    for _ in range(4):
        states.append(states[-1] - 0.1 * (1 + states[-1] ** 2))
    value, slope = jax.value_and_grad(lambda p: lj.value(problem, 1.0, p))(0.5)
    np.testing.assert_allclose([value, slope], -0.1 * sum(states) * np.array([0.5, 1]), rtol=1e-6)


def test_a_solve_that_fails_names_the_function_with_the_kink():
    with pytest.warns(RuntimeWarning, match="kink or a jump in `running_cost`"):
        solution = lj.solve(pendulum(cost=lambda x, p: jnp.abs(x[0])), [1.5, 0], solver=lj.ADMM(max_steps=5))
    assert "`running_cost`" in solution.message and "`dynamics`" not in solution.message


def train(controls, force, traction):
    """It crosses a hill with the least work."""

    def dynamics(t, x, u, p):
        slope = jnp.interp(x[0], jnp.array([0.0, 1, 2]), jnp.array([0.0, 0.1, 0]))
        return jnp.array([x[1], force(u) - 0.05 * x[1] ** 2 - slope])

    return lj.Problem(
        dynamics=dynamics,
        controls=controls,
        running_cost=lambda t, x, u, p: traction(u) * x[1],
        constraints=lj.Constraint(lambda t, x, p: x[1], lj.Box(0, np.inf)),
        terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box([2, 0], [2, 0])),
        times=np.linspace(0, 5, 21),
    )


def test_a_control_that_is_cut_into_pieces_beside_a_table_of_the_state():
    kinked = train(lj.Box(-1, 1), lambda u: u[0], lambda u: jnp.maximum(u[0], 0))
    split = train(lj.Box([0, 0], [1, 1]), lambda u: u[0] - u[1], lambda u: u[0])
    solution, reference = lj.solve(kinked, np.zeros(2)), lj.solve(split, np.zeros(2))
    assert solution.ok and reference.ok
    np.testing.assert_allclose(solution.value, reference.value, rtol=1e-5)
