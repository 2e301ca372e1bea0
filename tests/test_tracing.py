import jax
import jax.numpy as jnp
import numpy as np
import pytest

from laxjax.analysis.graphs.tracing import trace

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


def cube_root(a):
    """By bisection, so that JAX's own derivative is zero."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(middle**3 < a, jnp.stack([middle, ends[1]]), jnp.stack([ends[0], middle]))

    return jax.lax.fori_loop(0, 60, halve, jnp.array([0.0, 10.0]))[0]


def root_with_rule(kind):
    """Each rule calls the raw bisection."""
    if kind == "forward":
        f = jax.custom_jvp(cube_root)
        f.defjvp(lambda xs, ts: (y := cube_root(*xs), ts[0] / (3 * y**2)))
        return f

    def looped(y, g):
        return (jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] / y), (0, g / 3))[1],)

    f = jax.custom_vjp(cube_root)
    f.defvjp(lambda a: (cube_root(a),) * 2, looped if kind == "looped" else lambda y, g: (g / (3 * y**2),))
    return f


@pytest.mark.parametrize("kind", ["forward", "reverse", "looped"])
def test_the_result_of_a_rule_is_differentiated_by_the_rule(kind):
    ours = trace(root_with_rule(kind), jax.ShapeDtypeStruct((), np.float64))

    def derivatives(f, a):
        value_beside_slope = jax.jacfwd(lambda a: jax.value_and_grad(f)(a)[0])
        third = jax.grad(jax.jacfwd(jax.grad(f)))
        return value_beside_slope(a), jax.hessian(f)(a), jax.grad(jax.grad(f))(a), third(a)

    found = jax.jit(lambda a: derivatives(ours, a))(2.0)
    np.testing.assert_allclose(found, derivatives(jnp.cbrt, 2.0), rtol=1e-12)


@pytest.mark.parametrize("looped", [False, True])
def test_a_reverse_rule_of_several_arrays_serves_both_modes(looped):
    def plain(matrix, count, v):
        return jnp.sin(matrix @ v) * count, count + 1, jnp.outer(v, v)

    def backward(args, cotangents):
        def pull():
            floats = lambda matrix, v: plain(matrix, args[1], v)[::2]  # noqa: E731
            return jax.vjp(floats, *args[::2])[1](cotangents[::2])

        first = (0, jax.tree.map(jnp.zeros_like, args[::2]))
        pulled = jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (1, pull()), first)[1] if looped else pull()
        return pulled[0], None, pulled[1]

    ruled = jax.custom_vjp(plain)
    ruled.defvjp(lambda *args: (plain(*args), args), backward)

    def through(f):
        def fn(x):
            wave, count, outer = f(jnp.stack([x, x**2]), jnp.array(2), jnp.cos(x))
            return jnp.concatenate([wave * count, outer[0]])

        return fn

    for mode in (jax.jacfwd, jax.jacrev, jax.hessian):
        found = jax.jit(mode(trace(through(ruled), VECTOR)))(X)
        np.testing.assert_allclose(found, jax.jit(mode(through(plain)))(X), atol=1e-12)


def test_a_reverse_rule_with_a_result_that_vmap_leaves_unbatched():
    def plain(x, scale):
        return jnp.sin(x) * scale, jnp.exp(scale)

    ruled = jax.custom_vjp(plain)
    ruled.defvjp(lambda *args: (plain(*args), args), lambda args, g: jax.vjp(plain, *args)[1](g))

    def slopes(f):
        batch = jax.jit(jax.vmap(f, (0, None)))
        return jax.jacfwd(batch, 1)(np.stack([X, 2 * X]), X)

    ours = trace(lambda x, scale: jnp.concatenate(ruled(x, scale)), VECTOR, VECTOR)
    np.testing.assert_allclose(
        slopes(lambda *args: ours(*args)), slopes(lambda *a: jnp.concatenate(plain(*a)))
    )


def test_a_rule_in_a_loop_is_kept_and_holds_no_tracer():
    def loss(p):
        traced = trace(
            lambda x: jax.lax.fori_loop(0, 2, lambda _, y: with_slope(3.0, True)(p * y), x), VECTOR
        )
        return jax.jit(lambda f: f(X).sum())(traced)

    with jax.checking_leaks():
        np.testing.assert_allclose(jax.jacfwd(loss)(1.5), (9 + 3) * 1.5 * X.sum())


def test_a_rule_is_dropped_only_where_the_body_can_replace_it():
    attach = jax.custom_jvp(lambda y, x: y)
    attach.defjvp(lambda xs, ts: (attach(*xs), 5 * ts[1]))

    def slope(fn):
        return jax.grad(lambda x: trace(fn, VECTOR, prefer_bodies=True)(x).sum())(X)

    np.testing.assert_allclose(slope(with_slope(2.0)), 1)
    np.testing.assert_allclose(slope(lambda x: attach(jax.lax.stop_gradient(5 * x), x)), 5)
    in_captured = jax.grad(
        lambda p: trace(lambda x: with_slope(2.0)(p) + x[0], VECTOR, prefer_bodies=True)(X)
    )
    assert in_captured(1.0) == 2


def test_callbacks_compare_by_identity():
    programs = [trace(lambda x, f=f: jax.pure_callback(f, VECTOR, x), VECTOR).graph for f in (np.sin, np.cos)]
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
