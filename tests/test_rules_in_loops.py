"""Derivative rules inside `scan`, where JAX 0.10 drops them after one pass in reverse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import laxjax as lj
from laxjax.analysis.graphs.tracing import trace
from laxjax.backend.lasting import LastingJVP

SCALAR = jax.ShapeDtypeStruct((), np.float64)


def hidden_exp(x):
    return lax.stop_gradient(jnp.exp(x))


forward_exp = jax.custom_jvp(hidden_exp)
forward_exp.defjvps(lambda tangent, y, _: tangent * y)
reverse_exp = jax.custom_vjp(hidden_exp)
reverse_exp.defvjp(lambda x: (hidden_exp(x),) * 2, lambda y, cotangent: (cotangent * y,))


def iterated(function):
    return lambda x: lax.scan(lambda y, _: (function(-y), None), x, length=3)[0]


def derivatives(function, x):
    """Every order of the modes, and the value that is computed beside a gradient."""
    beside = jax.jacfwd(lambda x: jax.value_and_grad(function)(x)[0])
    second = [
        outer(inner(function))(x) for outer in (jax.jacfwd, jax.grad) for inner in (jax.jacfwd, jax.grad)
    ]
    return beside(x), *second, jax.grad(jax.hessian(function))(x)


@pytest.mark.parametrize(
    ("ruled", "plain"),
    [(forward_exp, jnp.exp), (reverse_exp, jnp.exp), (jax.nn.softplus, lambda x: jnp.log(1 + jnp.exp(x)))],
    ids=["jvp", "vjp", "softplus"],
)
@pytest.mark.parametrize("loop", ["inside", "outside"])
def test_a_traced_function_keeps_its_rule(ruled, plain, loop):
    ours = trace(iterated(ruled), SCALAR) if loop == "inside" else iterated(trace(ruled, SCALAR))
    points = jnp.array([0.0, 0.7])
    found, expected = (
        jax.jit(jax.vmap(lambda x, f=f: derivatives(f, x)))(points) for f in (ours, iterated(plain))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_rule_may_apply_a_ruled_function_to_its_tangent():
    scaled = LastingJVP(jnp.multiply)
    scaled.defjvp(lambda xs, ts: (scaled(*xs), scaled(ts[0], xs[1]) + scaled(xs[0], ts[1])))
    assert jax.grad(lambda x: scaled(x, x**2))(2.0) == 12


def test_a_ruled_function_keeps_its_effects_and_integer_results():
    seen = []

    def body(x):
        jax.debug.callback(seen.append, x)
        return 2 * x, (x > 0).astype(int)

    ruled = LastingJVP(body)
    ruled.defjvp(lambda xs, ts: (ruled(*xs), (5 * ts[0], np.zeros((), jax.dtypes.float0))))
    assert jax.jit(jax.grad(lambda x: jnp.multiply(*ruled(x))))(3.0) == 5
    jax.effects_barrier()
    assert seen == [3.0]


def test_a_rule_in_the_dynamics_holds_under_rk4():
    def outcome(exp):
        problem = lj.Problem(
            dynamics=lambda t, x, u, p: jnp.array([x[1], u[0] - p * exp(x[0])]),
            controls=lj.Box(-5.0, 5.0),
            running_cost=lambda t, x, u, p: u[0] ** 2 + (x[0] - 1) ** 2,
            times=np.linspace(0, 2, 9),
            scheme=lj.RK4(),
        )

        def end(p):
            solution = lj.solve(problem, jnp.zeros(2), p)
            return solution.states[-1, 0], solution.value

        (state, value), slope = jax.jit(jax.value_and_grad(end, has_aux=True))(1.0)
        return state, value, slope

    np.testing.assert_allclose(outcome(forward_exp), outcome(jnp.exp), rtol=1e-6)


def regulator(controls):
    """Its value is 0.9 x², and its last state 0.8 x, while the bounds are slack."""
    return lj.Problem(
        dynamics=lambda t, x, u, p: u,
        controls=controls,
        running_cost=lambda t, x, u, p: u[0] ** 2 + x[0] ** 2,
        times=np.linspace(0, 1, 3),
    )


BOX = regulator(lj.Box(-5.0, 5.0))
OUTCOMES = {
    "value": (lambda x: lj.value(BOX, x), 0.9),
    "state": (lambda x: lj.solve(BOX, x).states[-1, 0] ** 2, 0.64),
    "plan": (lambda x: lj.synthesize(BOX, lj.solve(BOX, x), lj.Search(nodes=0)).cost, 0.9),
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_the_hessian_of_solves_in_a_scan(name):
    outcome, weight = OUTCOMES[name]

    def total(x):
        return lax.scan(lambda x, _: (x / 2, outcome(x)), x, length=2)[1].sum()

    assert jax.jit(jax.hessian(total))(jnp.ones(1)).item() == pytest.approx(2.5 * weight, rel=1e-6)


def test_the_hessian_of_a_simulation_by_radau():
    def end(scheme, x):
        problem = lj.Problem(
            dynamics=lambda t, x, u, p: -(x**2),
            controls=lj.Finite([0]),
            times=np.linspace(0, 1, 9),
            scheme=scheme,
        )
        return lj.simulate(problem, x, jnp.zeros((8, 1))).states[-1, 0]

    # x / (1 + x)
    assert jax.hessian(end, 1)(lj.Radau(3), jnp.ones(1)).item() == pytest.approx(-0.25, rel=1e-6)
