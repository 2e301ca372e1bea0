import jax
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from laxjax.sets import Ball, Box, Finite, Polytope, Product, Sphere, Union, delta_net

GEAR = Product(Finite([1, 2]), Box(0, 1))


@pytest.mark.parametrize(
    ("set", "delta"),
    [
        (GEAR, 0.02),
        (GEAR, 1.0),
        (Box(0, 1), 0.5),
        (Box(np.zeros(3), 1), 0.25),
        (Box(np.zeros(5), 1), 0.5),
        (Ball([0, 0], 1), 0.1),
        (Sphere(np.zeros(4), 1), 0.5),
        (Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1]), 0.1),
        (Union(Finite([0, 0.45]), Box(0.5, 1)), 0.1),
    ],
)
def test_net_is_separated_and_covers(set, delta):
    net = delta_net(set, delta)
    lower, upper = set.bounds()
    probes = np.random.default_rng(0).uniform(lower - 0.2, upper + 0.2, (20_000, set.dim))
    projected = np.asarray(jax.jit(jax.vmap(set.project))(np.concatenate([net, probes])))
    np.testing.assert_allclose(projected[: len(net)], net, atol=1e-12)
    assert (pdist(net) > delta).all()
    assert KDTree(net).query(np.concatenate([projected, set.sample(1000)]))[0].max() < delta


def test_the_papers_net():
    expected = [[gear, torque] for gear in (1, 2) for torque in np.linspace(0, 1, 50)]
    np.testing.assert_allclose(delta_net(GEAR, 0.02), expected)


@pytest.mark.parametrize(
    ("set", "delta", "message"),
    [
        (Box(np.zeros(12), 1), 1e-3, "limit"),
        (Box(0, np.inf), 0.1, "unbounded"),
        (Box(0, 1), 0, "positive"),
        (Finite([0, 1]), 1, "exactly"),
    ],
)
def test_refusals(set, delta, message):
    with pytest.raises(ValueError, match=message):
        delta_net(set, delta)
