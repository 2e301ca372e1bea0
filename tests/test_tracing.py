import jax
import jax.numpy as jnp
import numpy as np
import pytest

from laxjax.problem.tracing import trace

X = np.array([0.3, -0.7, 0.0])
VECTOR = jax.ShapeDtypeStruct((3,), np.float64)


def with_slope(slope, reverse=False):
    if reverse:
        f = jax.custom_vjp(lambda x: x)
        f.defvjp(lambda x: (f(x), None), lambda _, g: (slope * g,))
    else:
        f = jax.custom_jvp(lambda x: x)
        f.defjvp(lambda xs, ts: (f(*xs), slope * ts[0]))
    return f


def closing_over(p):
    f = jax.custom_jvp(lambda x: jnp.sin(p * x))
    f.defjvp(lambda xs, ts: (f(*xs), p * jnp.cos(p * xs[0]) * ts[0]))
    return f


FAMILIES = {
    "plain": lambda p: lambda x: jnp.sin(p * x) * np.arange(3.0),
    "jit": lambda p: jax.jit(lambda x: p * x**2.0),
    "remat": lambda p: jax.checkpoint(lambda x: jnp.exp(p * x)),
    "activations": lambda p: lambda x: jax.nn.softplus(p * x) + jax.nn.relu(x * p),
    "scan": lambda p: lambda x: jax.lax.fori_loop(0, 2, lambda _, y: jax.nn.softplus(p * y), x),
    "cond": lambda p: lambda x: jax.lax.cond(x[0] > 0, lambda y: p * y, jnp.cos, x),
    "closure": closing_over,
}


def test_new_numbers_compile_once():
    traces = []
    call = jax.jit(lambda f: traces.append(1) or f(X))
    for scale in (1.0, 2.0, 3.5):
        fn = lambda x, s=scale: jax.nn.softplus(s * x) + (s * np.eye(3)) @ x**2.0  # noqa: E731
        np.testing.assert_allclose(call(trace(fn, VECTOR)), fn(X))
    assert len(traces) == 1


def test_captures_are_fresh_and_copied():
    data = np.ones(3)
    fn = lambda x: x * data  # noqa: E731
    before = trace(fn, VECTOR)
    data[:] = 2
    np.testing.assert_allclose(before(X), X)
    np.testing.assert_allclose(trace(fn, VECTOR)(X), 2 * X)


@pytest.mark.parametrize("name", FAMILIES)
def test_nested_numbers_are_never_shared(name):
    call = jax.jit(lambda f: f(X))
    for p in (1.5, 2.5):
        np.testing.assert_allclose(call(trace(FAMILIES[name](p), VECTOR)), FAMILIES[name](p)(X))


@pytest.mark.parametrize("name", FAMILIES)
def test_closed_over_tracers(name):
    call = jax.jit(lambda f: f(X).sum())
    loss = lambda p: call(trace(FAMILIES[name](p), VECTOR))  # noqa: E731
    with jax.checking_leaks():
        slope = jax.grad(loss)(1.5)
        low, high = jax.vmap(loss)(np.array([1.5 - 1e-6, 1.5 + 1e-6]))
    np.testing.assert_allclose(slope, (high - low) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("reverse", [False, True])
def test_custom_rules_are_kept_and_keyed(reverse):
    slope = jax.jit(lambda f: jax.grad(lambda x: f(x).sum())(X))
    for value in (2.0, 3.0):
        np.testing.assert_allclose(slope(trace(with_slope(value, reverse), VECTOR)), value)


def test_rules_hold_at_high_order():
    ours, theirs = trace(jax.nn.softplus, jax.ShapeDtypeStruct((), np.float64)), jax.nn.softplus
    for _ in range(4):
        ours, theirs = jax.grad(ours), jax.grad(theirs)
    np.testing.assert_allclose(jax.jit(ours)(0.0), jax.jit(theirs)(0.0))


def test_callbacks_compare_by_identity():
    programs = [
        trace(lambda x, f=f: jax.pure_callback(f, VECTOR, x), VECTOR).program for f in (np.sin, np.cos)
    ]
    assert programs[0] != programs[1]


def test_consts_stay_concrete_under_jit():
    table = jnp.arange(3.0)

    def inside(x):
        traced = trace(lambda y: 2.0 * y * table + np.ones(3), VECTOR)
        assert not any(isinstance(c, jax.core.Tracer) for c in traced.consts)
        return traced(x)

    np.testing.assert_allclose(jax.jit(inside)(X), 2 * X * table + 1)


@pytest.mark.parametrize("x64", [False, True])
def test_arguments_are_cast(x64):
    with jax.enable_x64(x64):
        traced = trace(lambda t: 0.5 * t, jax.ShapeDtypeStruct((), np.float32))
        assert traced(3).dtype == np.float32 and traced(3.0) == 1.5 and traced.shape == ()
