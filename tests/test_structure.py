import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

from laxjax.analysis.graphs.tracing import trace
from laxjax.analysis.prover import analyse

SCALAR, VECTOR = jax.ShapeDtypeStruct((), np.float64), jax.ShapeDtypeStruct((4,), np.float64)
IN_X = np.arange(5) > 0
Q = np.array([[2.0, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 2]])


def facts_of(fn):
    """The facts in `x`, with `t` an unknown constant."""
    return analyse(trace(fn, SCALAR, VECTOR), IN_X)


def summary(facts):
    words = [word for word in ("convex", "concave", "smooth") if getattr(facts, word)]
    return " ".join([str(facts.degree), *words])


@jax.custom_jvp
def liar(x):
    return x


liar.defjvp(lambda xs, ts: (liar(*xs), 2 * ts[0][::-1]))

EXPECTED = {
    "0 convex concave smooth": [
        lambda t, x: jnp.abs(t) + 0.0 * x,
        lambda t, x: lax.fori_loop(0, 3, lambda _, y: jnp.sin(y), t),
    ],
    "1 convex concave smooth": [
        lambda t, x: jnp.sin(t) * Q @ x / (1 + t),
        lambda t, x: x[t.astype(int)] * jnp.arange(3.0)[jnp.floor(t).astype(int)],
        lambda t, x: lax.switch(t.astype(int), [lambda y: y, lambda y: -y], x),
        lambda t, x: x.at[t.astype(int)].add(x[0]),
        lambda t, x: [jnp.abs(x), x][1],
    ],
    "2 convex smooth": [
        lambda t, x: x**2.0 + jnp.square(x) + 0.5 * x * x + (x - 1.0) * (x - 1.0),
        lambda t, x: 0.5 * (x - t) @ Q @ (x - t),
        lambda t, x: jnp.einsum("i,ij,j", x, Q, x),
        lambda t, x: jnp.sum(x * (Q @ x)),
        lambda t, x: x[0] ** 2 + x[0] * x[1] + x[1] ** 2,
        lambda t, x: jnp.exp(t) * x @ x,
        lambda t, x: jnp.where(t < 1, x**2, x),
    ],
    "2 smooth": [
        lambda t, x: t * x**2,
        lambda t, x: x @ (Q - np.eye(4)) @ x,
        lambda t, x: x[0] ** 2 - 1e-30 * x[1] ** 2,
        lambda t, x: (x - 1.0) * (x - t),
    ],
    "3 convex smooth": [
        lambda t, x: jax.nn.logsumexp(Q @ x),
        lambda t, x: jax.nn.logsumexp(x.reshape(2, 2), axis=1, keepdims=True),
        lambda t, x: jnp.log(jnp.sum(jnp.exp(x))) + jnp.logaddexp(x[0], x[1]),
        lambda t, x: jnp.sqrt(1 + x @ x) + jnp.cosh(x) + x**4 - jnp.log(x) - jnp.sqrt(x),
        lambda t, x: optax.huber_loss(x, jnp.ones(4), delta=0.3),
        lambda t, x: jnp.where(jnp.abs(x) <= 2.0, 0.5 * x**2, 2.0 * (jnp.abs(x) - 1.0)),
        lambda t, x: jax.nn.softplus(t * Q) @ jax.nn.softplus(np.abs(Q) @ jax.nn.softplus(t * Q @ x)),
    ],
    "3 convex": [
        lambda t, x: jnp.linalg.norm(x) ** 2,
        lambda t, x: jnp.linalg.norm(x - t, 1) + jnp.linalg.norm(x, jnp.inf) + jax.nn.relu(x),
        lambda t, x: jnp.hypot(x[0], x[1]),
        lambda t, x: jnp.hypot(x, x[0] - t),
        lambda t, x: x + jnp.maximum(x - 1e9, 0),
    ],
    "3 concave": [lambda t, x: jnp.minimum(x, t)],
    "3 smooth": [
        lambda t, x: x + 1e-300 * x**3,
        lambda t, x: lax.stop_gradient(x),
        lambda t, x: liar(x),
        lambda t, x: 1 / x,
        lambda t, x: (x**2 - 1) ** 2,
        lambda t, x: jnp.log(jnp.sum(jnp.exp(x - x[0] ** 2))) + jnp.sin(x[1]),
    ],
    "3": [
        lambda t, x: jnp.where(x > 100, 0.0, x),
        lambda t, x: jnp.round(x),
        lambda t, x: x.astype(int).astype(float),
        lambda t, x: x[jnp.argmax(x)],
        lambda t, x: jnp.sort(x),
        lambda t, x: x.at[0].apply(jnp.abs),
        lambda t, x: jnp.abs(x + 1j),
        lambda t, x: jnp.where(jnp.abs(x) <= 2.0, 0.5 * x**2, 2.0 * (jnp.abs(x) - 1.5)),
        lambda t, x: jnp.where(jnp.isnan(jnp.sqrt(x)), 0.0, jnp.sqrt(x)),
    ],
}


@pytest.mark.parametrize(("expected", "fn"), [(key, fn) for key, fns in EXPECTED.items() for fn in fns])
def test_classification(expected, fn):
    assert summary(facts_of(fn)) == expected


LINEAR = [
    lambda x: jnp.array([x[1], 0.0, x[3] - x[0]]),
    lambda x: jnp.stack(jnp.split(x, 2), 1).T[::-1],
    lambda x: jnp.diff(jnp.roll(jnp.tile(x, 2), 3)),
    lambda x: lax.pad(x, 0.0, [(-1, 2, 1)]),
    lambda x: lax.cumsum(x, reverse=True),
    lambda x: x[jnp.array([3, -4, 9])],
    lambda x: jnp.take_along_axis(x.reshape(2, 2), jnp.array([[1], [0]]), 1),
    lambda x: x.at[1].set(x[3]).at[jnp.array([0, 0, 7])].add(x[1:]),
    lambda x: jnp.zeros((2, 4)).at[1, 1:3].set(x[:2]),
    lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (3,), (2,)), (0,)),
    lambda x: jnp.where(jnp.arange(4) < 2, x, x[0]),
    lambda x: jnp.einsum("ab,cb->ca", x.reshape(2, 2), jnp.eye(2)).sum(0),
    lambda x: jax.checkpoint(jax.jit(lambda y: Q @ y + jnp.diag(y)[0]))(x),
]


@pytest.mark.parametrize("fn", LINEAR)
def test_sparsity_is_exact(fn):
    facts = facts_of(lambda t, x: fn(x))
    columns = jax.jit(jax.vmap(fn))(np.eye(4)).reshape(4, -1)
    np.testing.assert_array_equal(facts.depends[:, 1:], columns.T != 0)
    assert facts.degree == 1 and not facts.couples.any()


def test_couples_follow_elements():
    diagonal = facts_of(lambda t, x: jnp.sum(jnp.abs(x) + jax.nn.softplus(x))).couples
    np.testing.assert_array_equal(diagonal, np.diag(IN_X))
    gear = facts_of(lambda t, x: jnp.array([x[1], x[3] / (1 + 3 * x[2] ** 2)])).couples
    assert np.argwhere(gear).tolist() == [[3, 3], [3, 4], [4, 3]]


def test_a_custom_rule_counts_as_dependence():
    assert facts_of(lambda t, x: liar(x)[0]).depends.tolist() == [[False, True, False, False, True]]


def with_rule(body, by_parts=False):
    """`body`, with a slope of one."""
    f = jax.custom_jvp(body)
    if by_parts:
        f.defjvps(lambda tangent, y, x: tangent)
    else:
        f.defjvp(lambda xs, ts: (f(*xs), ts[0]))
    return f


@pytest.mark.parametrize(
    ("agree", "fn"),
    [
        (True, lambda t, x: jax.nn.softplus(x) + jax.nn.relu(x) + jax.nn.relu6(x) + jax.nn.logsumexp(x)),
        (True, lambda t, x: jnp.logaddexp2(x, t) + jnp.hypot(x, t) + jax.scipy.special.logit(x)),
        (True, lambda t, x: jax.vmap(jax.nn.relu)(x) + jax.vmap(jnp.logaddexp, (0, None))(x, t)),
        (True, lambda t, x: liar(t * np.ones(4)) * x),
        (True, lambda t, x: [liar(x), x][1]),
        (False, lambda t, x: liar(x)),
        (False, lambda t, x: with_rule(jnp.square)(x)),
        (False, lambda t, x: with_rule(jnp.square, by_parts=True)(x)),
        (False, lambda t, x: with_rule(jax.nn.relu, by_parts=True)(x)),
        (False, lambda t, x: lax.fori_loop(0, 2, lambda _, y: liar(y), x)),
        (False, lambda t, x: lax.cond(t > 0, liar, jnp.square, x)),
    ],
)
def test_only_the_rules_of_jax_are_known_to_agree(agree, fn):
    assert facts_of(fn).rules_agree == agree


STORES = {
    "plain": lambda ref, t, x: ref.__setitem__(..., jnp.sin(x)),
    "jit": lambda ref, t, x: jax.jit(lambda y: ref.__setitem__(..., jnp.sin(y)))(x),
    "cond": lambda ref, t, x: lax.cond(t > 0, lambda: ref.__setitem__(..., jnp.sin(x)), lambda: None),
    "loop": lambda ref, t, x: lax.fori_loop(0, 4, lambda i, _: ref.__setitem__(i, jax.nn.relu(x[i])), None),
}


@pytest.mark.parametrize("name", STORES)
def test_what_passes_through_a_ref_proves_nothing(name):
    def fn(t, x):
        ref = jax.new_ref(jnp.zeros(4))

        def read():
            return lax.cond(t > 1, lambda: ref[...], lambda: -ref[...])

        before = read()
        STORES[name](ref, t, x)
        return read() + before

    facts = facts_of(fn)
    assert summary(facts) == "3" and facts.depends[:, 1:].all()
    x = np.arange(4.0)
    np.testing.assert_allclose(trace(fn, SCALAR, VECTOR)(2.0, x), fn(2.0, jnp.asarray(x)))


def test_printing_hides_nothing():
    def fn(t, x):
        jax.debug.print("{}", x)
        return lax.cond(t > 0, lambda: jax.debug.print("{}", x) or x @ x, lambda: x[0])

    assert summary(facts_of(fn)) == "2 convex smooth"


def test_concrete_values_are_known_and_tracers_are_not():
    def check(weight):
        assert facts_of(lambda t, x: jnp.cumsum(jnp.ones(4)) * x**2).convex
        assert not facts_of(lambda t, x: -1.0 * x**2).convex and facts_of(lambda t, x: 1.0 * x**2).convex
        assert not facts_of(lambda t, x: weight * x**2).convex
        assert facts_of(lambda t, x: weight**2 * x**2).convex
        return weight

    with jax.checking_leaks():
        jax.jit(jax.vmap(jax.grad(check)))(np.ones(2))


def test_mask_must_fit():
    with pytest.raises(ValueError, match="varying"):
        analyse(trace(lambda x: x, VECTOR), IN_X)


def random_expression(rng, depth):
    """A function of `(np or jnp, t, x)` with four outputs."""
    c = rng.choice([-2.0, -0.5, 0.0, 0.5, 1.0], 4)
    if depth == 0:
        index = rng.integers(0, 4, 4)
        leaves = [
            lambda m, t, x: x,
            lambda m, t, x: x[index] + c,
            lambda m, t, x: c * t,
            lambda m, t, x: c * x,
        ]
        return leaves[rng.integers(4)]
    matrix = rng.choice([0.0, 0.0, 1.0, rng.choice([-1.0, 2.0])], (4, 4))
    ones = np.ones(4)
    operations = [
        lambda m, t, a, b: a + b,
        lambda m, t, a, b: a - b,
        lambda m, t, a, b: a * b,
        lambda m, t, a, b: c * a,
        lambda m, t, a, b: -a,
        lambda m, t, a, b: a * a,
        lambda m, t, a, b: a**3,
        lambda m, t, a, b: m.abs(a),
        lambda m, t, a, b: m.exp(a / 4),
        lambda m, t, a, b: m.tanh(a),
        lambda m, t, a, b: m.sqrt(a),
        lambda m, t, a, b: m.log(a),
        lambda m, t, a, b: m.sqrt(a**2 + b**2),
        lambda m, t, a, b: a / (1 + b**2),
        lambda m, t, a, b: m.maximum(a, b),
        lambda m, t, a, b: m.minimum(a, c),
        lambda m, t, a, b: m.logaddexp(a, b),
        lambda m, t, a, b: m.where(t > 0, a, b),
        lambda m, t, a, b: m.where(a > 0.3, b, c),
        lambda m, t, a, b: matrix @ a,
        lambda m, t, a, b: (a @ b) * ones,
        lambda m, t, a, b: (a @ matrix @ a) * ones,
        lambda m, t, a, b: m.max(a) * ones,
        lambda m, t, a, b: m.cumsum(a),
        lambda m, t, a, b: m.concatenate([a[2:], b[:2]]),
    ]
    operation = operations[rng.integers(len(operations))]
    first, second = random_expression(rng, depth - 1), random_expression(rng, rng.integers(depth))
    return lambda m, t, x: operation(m, t, first(m, t, x), second(m, t, x))


def check_claims(facts, f, x, y):
    def excess(weights, points):
        """A finite difference less its rounding error; NaN outside the domain, which compares as False."""
        samples = np.array([f(point) for point in points])
        noise = 1e-7 * (1 + np.abs(samples).max(axis=0))
        difference = np.array(weights) @ samples
        return np.sign(difference) * np.maximum(np.abs(difference) - noise, 0)

    line = [x + k * (y - x) / 3 for k in range(4)]
    bend = excess([1, -2, 1], line[:3])
    assert not (facts.convex and (bend < 0).any()) and not (facts.concave and (bend > 0).any())
    if facts.degree < 3:
        stencil = [[1, -1], [1, -2, 1], [1, -3, 3, -1]][facts.degree]
        assert not (np.abs(excess(stencil, line[: len(stencil)])) > 0).any()
    moves = np.diag(y - x)
    for i, a in enumerate(moves):
        assert not (np.abs(excess([1, -1], [x, x + a])) > 0)[~facts.depends[:, i + 1]].any()
        for j, b in enumerate(moves[: i + 1]):
            if not facts.couples[i + 1, j + 1]:
                assert not (np.abs(excess([1, -1, -1, 1], [x, x + a, x + b, x + a + b])) > 0).any()


@pytest.mark.parametrize("seed", range(4))
def test_claims_about_random_expressions_hold(seed):
    rng = np.random.default_rng(seed)
    for _ in range(60):
        expression = random_expression(rng, rng.integers(1, 4))
        facts = facts_of(lambda t, x, e=expression: e(jnp, t, x))
        for t in rng.normal(size=6):
            with np.errstate(all="ignore"):
                check_claims(facts, lambda x, e=expression, t=t: e(np, t, x), *rng.normal(0, 2, (2, 4)))
