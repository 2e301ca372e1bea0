"""Functions mapped entry by entry, against `vmap`."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from laxjax.backend import entrywise

RANDOM = np.random.default_rng(0)
MATRIX, LARGE = RANDOM.normal(size=(3, 4)) * [1, 0, 1, 1], RANDOM.normal(size=(80, 4))
KNOTS = np.linspace(0, 2, 300)


@jax.custom_jvp
def steepened(x):
    return jnp.sin(x)


steepened.defjvps(lambda tangent, _, x: 3 * tangent * jnp.cos(x))


def scanned(x, p, reverse):
    def turn(carry, item):
        gain, index = item
        return jnp.sin(carry * gain + p[index]), carry[0] * x[index]

    last, record = lax.scan(turn, x, (np.array([0.5, 0.0, 1.0]), np.array([1, 0, 1])), reverse=reverse)
    return jnp.concatenate([last, record])


SUITED = {
    "arithmetic": lambda x, p: jnp.array([x[0] * x[1] / p[0], 1 / x[2] - x[3] ** 3, x[0] ** x[1], 2.0]),
    "functions": lambda x, p: jnp.tanh(x) * jnp.arctan2(x[::-1], p[1]) + jax.nn.softplus(-jnp.sqrt(x)),
    "choices": lambda x, p: jnp.where(x > 1, x**2, jnp.clip(x, 0.7, p[0])) + jnp.maximum(x, x[0]),
    "products": lambda x, p: jnp.einsum("ij,kj,k->i", jnp.outer(p, x), MATRIX, jnp.cross(x[:3], x[1:])),
    "moves": lambda x, p: jnp.pad(jnp.roll(x**2, 1), (1, 2)) * jnp.tile(x.reshape(2, 2).T.ravel(), 2)[:7],
    "known indices": lambda x, p: x.at[np.array([0, 0, 2])].add(x[np.array([3, 1, 1])] ** 2).at[1].set(p[0]),
    "outside indices": lambda x, p: jnp.take(x**2, np.array([1, 7]), mode="fill", fill_value=2.0),
    "traced indices": lambda x, p: x[jnp.argmax(x)] * lax.dynamic_slice_in_dim(x, p[0].astype(int), 2),
    "reductions": lambda x, p: jnp.array([x.prod(), x.max(), jnp.linalg.norm(x), jnp.cumsum(x**2)[2]]),
    "integers": lambda x, p: x * (jnp.arange(4) // 2 + (jnp.arange(4) - 2) % 3 + (p[0] > 1)) * x[0],
    "booleans": lambda x, p: jnp.where((MATRIX > 0) @ (x > 1), x[:3], 0) * jnp.dot(x > 1, x < p[0]),
    "saturating cast": lambda x, p: x * jnp.array([-1.0, 3e10, 2.5, 0.0]).astype(jnp.uint32),
    "network": lambda x, p: jnp.tanh(LARGE @ x) @ LARGE,
    "table": lambda x, p: x * (x[0] * KNOTS**2)[(100 * p[0]).astype(int)],
    "own rule": lambda x, p: steepened(x * x[0]),
    "recomputed": lambda x, p: jax.checkpoint(lambda y: steepened(y * p[0]) ** 2, prevent_cse=False)(x),
    "stopped": lambda x, p: x * x * lax.stop_gradient(x[0]),
    "scan": lambda x, p: scanned(x, p, reverse=False),
    "scan backwards": lambda x, p: scanned(x, p, reverse=True),
    "empty": lambda x, p: jnp.concatenate([x[:0] * 2, x[:0].sum() + x**2]),
    "constant": lambda x, p: jnp.ones(2, x.dtype),
    "long scan": lambda x, p: lax.fori_loop(0, 40, lambda _, y: jnp.sin(y) + p[0], x),
    "long scan with rows": lambda x, p: lax.scan(
        lambda y, row: (jnp.sin(y + row * p[0]), y[0] * x), x, LARGE, reverse=True
    )[1].sum(0),
    "scan of a large state": lambda x, p: lax.fori_loop(0, 3, lambda _, y: jnp.sin(y * x[0]), KNOTS * x[1])[
        :4
    ],
    "nested scans": lambda x, p: lax.fori_loop(0, 20, lambda _, y: scanned(y, p, False)[:4] + 0.1 * x, x),
    "while": lambda x, p: x * lax.while_loop(lambda y: y < 9, lambda y: y + p[0], 0 * p[1]),
    "branch": lambda x, p: lax.cond(x[0] > 1, jnp.sin, jnp.cos, x),
    "linear solve": lambda x, p: jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(4), x),
}
UNSUITED = {
    "random": lambda x, p: x**2 * jax.random.normal(jax.random.key(0), (4,)),
}
FUNCTIONS = SUITED | UNSUITED


def points(*shape, dtype=float):
    random = np.random.default_rng(1)
    return tuple(jnp.asarray(random.uniform(0.5, 1.5, (*shape, size)), dtype) for size in (4, 2))


def with_gradient(function):
    def expanded(x, p):
        return (function(x, p), jax.grad(lambda x: (function(x, p) ** 2).sum())(x)), function(x, p)

    return expanded


def assert_agree(found, expected, tolerance=1e-12):
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (own.shape, own.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(own, other, rtol=tolerance, atol=tolerance * np.abs(other).max())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_two_derivatives_are_those_of_vmap(name):
    function, expanded = FUNCTIONS[name], with_gradient(FUNCTIONS[name])

    @jax.jit
    def both(x, p):
        found = entrywise.values(function, x, p), entrywise.jacobians(expanded, x, p)
        return found, (jax.vmap(function)(x, p), jax.vmap(jax.jacfwd(expanded, has_aux=True))(x, p))

    assert_agree(*both(*points(5)))


def test_a_broadcast_that_permutes_its_axes():
    def function(x, p):
        return lax.broadcast_in_dim(jnp.outer(x[:2], p), (2, 3, 2), (2, 0))

    x, p = points(5)
    expected = np.einsum("ki,kj,l->kjli", x[:, :2], p, np.ones(3))
    np.testing.assert_allclose(jax.jit(lambda x, p: entrywise.values(function, x, p))(x, p), expected)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_only_what_is_unsuited_is_left_to_vmap(name, monkeypatch):
    monkeypatch.setenv("LAXJAX_FUSION", "1")
    with mock.patch.object(entrywise, "run_in_loops", wraps=entrywise.run_in_loops) as spy:
        jax.eval_shape(lambda x, p: entrywise.values(FUNCTIONS[name], x, p), *points(5))
    assert spy.called == (name in SUITED)


@pytest.mark.parametrize(("count", "dtype", "tolerance"), [(1, float, 1e-12), (4, np.float32, 1e-5)])
def test_in_a_batch_with_a_traced_matrix(count, dtype, tolerance):
    def both(matrix, x, p):
        expanded = with_gradient(lambda x, p: jnp.sin(matrix @ x) * p[0])
        return entrywise.jacobians(expanded, x, p), jax.vmap(jax.jacfwd(expanded, has_aux=True))(x, p)

    matrices = jnp.asarray(np.stack([MATRIX, MATRIX + 1]), dtype)
    assert_agree(*jax.jit(jax.vmap(both))(matrices, *points(2, count, dtype=dtype)), tolerance)
