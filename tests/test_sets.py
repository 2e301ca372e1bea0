import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

from laxjax.sets import Ball, Box, Cone, Finite, Polytope, Product, Sphere, Union, factors

PYRAMID = Polytope([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1], [0, 0, -1], [0, 0, -2]], [1, 1, 1, 1, 0, 0])
CONVEX = [
    Box([-1, 0, -np.inf], [1, 2, 1e20]),
    Ball([0, 1, 0], 1.5),
    Cone([1, 1, 0], 0.6, [0, -1, 0]),
    PYRAMID,
    Product(Box(-1, 1), Ball([0, 0], 1)),
]


def satisfies(set, y):
    blocks = set.conic(y)
    slack = [
        b.values[0] - jnp.linalg.norm(b.values[1:]) if b.second_order else b.values.min() for b in blocks
    ]
    return jnp.stack(slack).min() >= -1e-12


@pytest.mark.parametrize("set", CONVEX, ids=lambda set: type(set).__name__)
def test_projection_is_optimal_and_agrees_with_the_conic_form(set):
    ys = np.random.default_rng(0).normal(size=(200, 3)) * 1.5
    ys[0] = 0

    def probe(y):
        nearest = set.project(y)
        return nearest, satisfies(set, nearest), satisfies(set, y), jax.grad(set.distance)(y)

    nearest, feasible, inside, slopes = map(np.asarray, jax.jit(jax.vmap(probe))(ys))
    lengths = np.linalg.norm(ys - nearest, axis=1)
    assert feasible.all() and np.isfinite(slopes).all()
    assert (inside == (lengths < 1e-12)).all()
    assert np.einsum("ik,ijk->ij", ys - nearest, nearest[None] - nearest[:, None]).max() < 1e-10
    np.testing.assert_allclose(slopes[~inside], (ys - nearest)[~inside] / lengths[~inside, None], atol=1e-9)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-9), (False, 1e-3)])
def test_random_polytopes_against_least_distance_programming(x64, tolerance):
    rng = np.random.default_rng(1)
    A, b, y = rng.normal(size=(200, 12, 4)), rng.uniform(0, 1, (200, 12)), 3 * rng.normal(size=(200, 4))
    A[:, 0], b[:, 0] = A[:, 1], b[:, 1]
    A[:, 2], b[:, 2:4] = -A[:, 3], 0
    with jax.enable_x64(x64):
        found = np.asarray(jax.jit(jax.vmap(lambda A, b, y: Polytope(A, b).project(y)))(A, b, y))
    for i in range(len(A)):
        assert (A[i] @ found[i] - b[i]).max() < tolerance
        active = A[i] @ found[i] - b[i] > -tolerance
        assert nnls(A[i][active].T, y[i] - found[i])[1] < tolerance


def test_polytope_vertices_concrete_and_traced():
    corners = {(-1, -1, 0), (-1, 1, 0), (1, -1, 0), (1, 1, 0), (0, 0, 1)}
    assert PYRAMID.extreme_count == 5
    for vertices in PYRAMID.extreme_points(), jax.jit(lambda set: set.extreme_points())(PYRAMID):
        assert {tuple(row) for row in np.round(vertices, 9).tolist()} == corners
    height = jax.jit(jax.grad(lambda s: Polytope(PYRAMID.A, s * PYRAMID.b).extreme_points()[:, 2].max()))
    assert height(2.0) == pytest.approx(1)
    assert PYRAMID.compact()
    assert not Polytope(PYRAMID.A[:4], PYRAMID.b[:4]).compact()
    assert not Polytope([[1], [-1]], [0, -1]).compact()


@pytest.mark.parametrize(
    "set",
    [
        Box([0, 1], [1, 1]),
        Box(np.zeros(20), 1),
        Ball(np.ones(3), 2),
        Sphere(np.zeros(64), 1),
        PYRAMID,
        Product(Finite([1, 2]), Box(0, 1), Sphere([0, 0], 1)),
        Union(Finite([0]), Box(1, 2)),
    ],
    ids=lambda set: type(set).__name__,
)
def test_samples_lie_in_the_set(set):
    points = set.sample(200)
    assert 100 <= len(points) <= 400
    assert jax.jit(jax.vmap(set.distance))(points).max() < 1e-12


def test_modes_factors_and_counts():
    set = Product(Finite([1, 2, 1]), Box([0, 0], 1), Union(Finite([0, 5]), Box(1, 2)))
    points = np.array([[1, 0, 0, 0], [2, 1, 0, 5], [1, 0, 0, 1.2], [1, 0, 0, 1.7]])
    assert jax.jit(jax.vmap(set.mode))(points).tolist() == [[0, 0], [1, 1], [0, 2], [0, 2]]
    assert [type(part) for part in factors(set)] == [Finite, Box, Box, Union]
    assert set.extreme_count == len(set.extreme_points()) == 48
    with pytest.raises(ValueError, match="limit"):
        Product(*[Finite([0, 1])] * 40).extreme_points()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box(1, 0), "above"),
        (lambda: Box([0, 0], [1, 1, 1]), "same length"),
        (lambda: Finite([]), "empty"),
        (lambda: Ball(0, -1), "radius"),
        (lambda: Cone([0, 0]), "axis"),
        (lambda: Union(Box(0, 1), Ball([0, 0], 1)), "dimension"),
    ],
)
def test_concrete_mistakes_are_refused_even_inside_jit(build, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(build)()


def test_traced_mistakes_are_flagged():
    valid = jax.vmap(lambda upper: Box(0, upper).valid())(np.array([1, 0, -1, np.nan]))
    assert valid.tolist() == [True, True, False, False]


@pytest.mark.parametrize("set", CONVEX, ids=lambda set: type(set).__name__)
def test_a_miss_is_in_each_unit_and_its_tangent_is_a_lower_bound(set):
    ys, units = np.random.default_rng(0).normal(size=(100, 3)) * 2, np.array([1e-3, 1, 1e3])
    misses, slopes = jax.vmap(jax.value_and_grad(set.miss), (0, None))(ys, units)
    nearest = np.asarray(jax.vmap(set.project)(ys))
    assert ((misses > 0) == (np.abs(ys - nearest).max(1) > 1e-12)).all()
    assert (misses <= (np.abs(ys - nearest) / units).max(1) * (1 + 1e-9) + 1e-9).all()
    # At every point of the set, where the miss is zero.
    tangents = misses[:, None] + np.einsum("ik,ijk->ij", slopes, nearest[None] - ys[:, None])
    assert tangents.max() < 1e-8 and (np.abs(slopes).max(1) > 0).tolist() == (misses > 0).tolist()


def test_a_product_keeps_the_order_of_like_and_unlike_factors():
    parts = [
        Box(0, 1),
        Union(Finite([0]), Box(2, 3)),
        Ball([0, 0], 1),
        Box(4, 5),
        Union(Finite([9]), Box(6, 7)),
    ]
    y = np.array([2.0, 1.4, 3.0, 4.0, 0.0, 8.5])
    projected, bounds = jax.jit(lambda own: (own.project(y), own.bounds()))(Product(*parts))
    np.testing.assert_allclose(projected, [1, 2, 0.6, 0.8, 4, 9])
    np.testing.assert_array_equal(bounds, [[0, 0, -1, -1, 4, 6], [1, 3, 1, 1, 5, 9]])
