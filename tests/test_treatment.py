"""What a solve says of how it treats a problem."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import base

import laxjax as lj
from laxjax.solving.entry import prepare
from laxjax.solving.treatment import described

TWO = {"controls": lj.Box([-1, -1], [1, 1]), "dynamics": lambda t, x, u, p: u.sum()}


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        (
            TWO | {"running_cost": lambda t, x, u, p: jnp.abs(jnp.sin(u.sum()))},
            r"`running_cost` has components \[0, 1\]",
        ),
        (
            {"constraints": lj.Constraint(lambda t, x, p: jnp.abs(jnp.sin(x)), lj.Box(0.1, np.inf))},
            r"state, in `constraints\[0\]`",
        ),
    ],
)
def test_a_kink_that_loses_exactness_is_named(changes, text):
    with pytest.warns(UserWarning, match=text):
        prepare(base(**changes), 0.5)


@pytest.mark.filterwarnings("error")
def test_a_kink_of_a_problem_that_is_nonlinear_anyway_is_described_and_not_warned_of():
    keep_out = lj.Constraint(lambda t, x, p: jnp.abs(x), lj.Box(0.1, np.inf))
    assert "kink or a jump in `constraints[0]`" in described(
        prepare(base(constraints=keep_out, bend=0.1), 0.5).stage
    )


def test_exact_kinks_are_described_and_not_warned_of():
    problem = base(
        dynamics=lambda t, x, u, p: u.sum(),
        controls=lj.Product(lj.Finite([0, 1]), lj.Box(-1, 1)),
        running_cost=lambda t, x, u, p: jnp.abs(u[1]),
        constraints=lj.Constraint(lambda t, x, u, p: u[0] - t, lj.Box(-np.inf, 0.5)),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        whole, switch, power, limit = described(prepare(problem, 0.5).stage).splitlines()
    assert "linear" in whole and "20 steps" in whole and "u[0], a Finite" in switch
    assert "2 exact pieces" in power and "constraints[0]" in limit and "unavailable" in limit
