"""Linear algebra in a model gives LAPACK's results, and never hands it a batch, which can hang XLA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scenarios import base

import laxjax as lj
from laxjax.analysis.graphs.tracing import trace
from laxjax.backend import lapack
from laxjax.solving.entry import prepare


def definite(a):
    return a @ a.T + jnp.eye(len(a))


def triangular(**options):
    return lambda a: lax.linalg.triangular_solve(a + 5 * jnp.eye(len(a)), a, **options)


FUNCTIONS = {
    "solve": lambda a: jnp.linalg.solve(a, a[0]),
    "inv": jnp.linalg.inv,
    "slogdet": lambda a: jnp.linalg.slogdet(a)[1],
    "wide lu": lambda a: jax.scipy.linalg.lu(a[1:])[2],
    "tall lu": lambda a: jax.scipy.linalg.lu(a[:, 1:])[1],
    "cho_solve": lambda a: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(definite(a)), a[0]),
    "stack": lambda a: jnp.linalg.cholesky(jnp.stack([definite(a), definite(a.T)])),
    "right": triangular(lower=True),
    "right transposed": triangular(transpose_a=True, unit_diagonal=True),
    "left transposed": triangular(left_side=True, lower=True, transpose_a=True),
    "tridiagonal": lambda a: lax.linalg.tridiagonal_solve(a[0].at[0].set(0), 9 + a[1], a[2].at[-1].set(0), a),
    "eigh": lambda a: jnp.linalg.eigvalsh(definite(a)),
    "qr": lambda a: jnp.linalg.qr(a)[1],
    "pinv": lambda a: jnp.linalg.pinv(a[1:]),
    "in a loop": lambda a: lax.fori_loop(0, 2, lambda _, b: jnp.linalg.solve(definite(a), b), a[0]),
}


def batched_calls(text):
    """The calls to LAPACK in a lowered program whose first operand holds several matrices."""
    calls = re.findall(r"@(lapack_\w+)\(.*?: \(tensor<([\dx]+)x\w+>", text)
    return [name for name, shape in calls if np.prod([int(size) for size in shape.split("x")[:-2]]) > 1]


@pytest.mark.parametrize(("name", "size"), [*((name, 3) for name in FUNCTIONS), ("inv", 9), ("cho_solve", 9)])
def test_values_and_two_derivatives_are_those_of_lapack(name, size):
    def figures(fn):
        def total(a):
            return jnp.sin(fn(a)).sum()

        return jax.jit(jax.vmap(lambda a: (fn(a), *jax.jvp(jax.grad(total), (a,), (a.T,)))))

    matrices = np.random.default_rng(0).normal(size=(4, size, size))
    ours = figures(trace(FUNCTIONS[name], jax.ShapeDtypeStruct((size, size), float), prefer_bodies=True))
    theirs = figures(FUNCTIONS[name])
    assert batched_calls(theirs.lower(matrices).as_text()) or name == "tridiagonal"
    assert not batched_calls(ours.lower(matrices).as_text())
    for found, expected in zip(ours(matrices), theirs(matrices), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


def test_a_matrix_that_is_not_definite_has_no_factor():
    assert np.isnan(lapack.cholesky(jnp.array([[1.0, 2], [2, 1]]))).any()


SOLVES = {
    "solve": jnp.linalg.solve,
    "inv": lambda a, b: jnp.linalg.inv(a) @ b,
    "cholesky": lambda a, b: jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(a), True), b),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_solve_is_proved_linear_in_its_right_side_and_no_more(name):
    def structure(inertia, force=lambda u: u):
        def dynamics(t, x, u, p):
            return SOLVES[name](jnp.eye(2) * inertia(x, u) + 0.1, jnp.concatenate([force(u), -x[:1]]))

        found = prepare(base(2, dynamics=dynamics, controls=lj.Box(-1, 1)), [0.1, 0.2]).stage.structure
        return found.affine, found.smooth, found.controls.exact

    assert structure(lambda x, u: 2.0) == (True, True, True)
    assert structure(lambda x, u: 2 + jnp.cos(x[1])) == (False, True, True)
    assert structure(lambda x, u: 2 + jnp.abs(x[1]))[:2] == (False, False)
    assert not structure(lambda x, u: 2 + u[0])[2] and not structure(lambda x, u: 2.0, jnp.sin)[2]


def test_a_mass_matrix_has_the_gradient_of_its_written_out_inverse():
    def slope(solve):
        def dynamics(t, x, u, p):
            coupling = p * jnp.cos(x[0])
            return solve(jnp.array([[2, coupling], [coupling, 1]]), jnp.array([u[0], -x[0]]))

        problem = base(
            5,
            dynamics=dynamics,
            controls=lj.Box(-1, 1),
            running_cost=lambda t, x, u, p: x @ x + u @ u,
            scheme=lj.RK4(),
        )
        return jax.value_and_grad(lambda p: lj.value(problem, [0.5, 0.3], p))(0.4)

    def cramer(a, b):
        return jnp.array([a[1, 1] * b[0] - a[0, 1] * b[1], a[0, 0] * b[1] - a[1, 0] * b[0]]) / (
            2 - a[0, 1] ** 2
        )

    np.testing.assert_allclose(slope(SOLVES["cholesky"]), slope(cramer), rtol=1e-6)


def test_no_solve_or_plan_hands_lapack_a_batch():
    problem = base(
        3,
        dynamics=lambda t, x, u, p: jnp.sin(u[:2]) * u[2] - x**3,
        controls=lj.Product(lj.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1]), lj.Finite([1, 2])),
        terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box(0, 1)),
        scheme=lj.Radau(),
    )
    plans = jax.vmap(lambda x0: lj.synthesize(problem, lj.solve(problem, x0), lj.Search(nodes=0)))
    text = jax.jit(plans).lower(np.ones((2, 2))).as_text()
    assert "lapack_" in text and not batched_calls(text)
