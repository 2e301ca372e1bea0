"""Faults of XLA's CPU backend that laxjax steers around. They show only under its default flags."""

import re

import jax
import numpy as np
import pytest
from scenarios import base, optimised

import laxjax as lj

INVERTER = """
import jax, jax.numpy as jnp, numpy as np, laxjax as lj
jax.config.update("jax_enable_x64", True)
step, decay = 25e-6, np.exp(-0.01)
push = (1 - decay) * 100 * np.array([[1, -0.5, -0.5], [0, 3**0.5 / 2, -(3**0.5) / 2]]) * 2 / 3
def error(t, x):
    return ((x[:2] - 20 * jnp.stack([jnp.cos(100 * np.pi * t), jnp.sin(100 * np.pi * t)])) ** 2).sum()
problem = lj.Problem(
    dynamics=lambda t, x, u, p: (jnp.concatenate([decay * x[:2] + push @ u, u]) - x) / step,
    controls=lj.Product(*[lj.Finite([-1, 0, 1])] * 3),
    running_cost=lambda t, x, u, p: (error(t, x) + 0.5 * ((u - x[2:]) ** 2).sum()) / step,
    terminal_cost=lambda t, x, p: error(t, x),
    times=step * np.arange(4),
)
solution = lj.solve(problem, np.array([17.0, -1.5, 0, 0, 0]))
for method in (lj.Nearest(), lj.SumUp(), lj.Search()):
    plan = lj.synthesize(problem, solution, method)
    print(plan.cost, *plan.controls.ravel())
"""

LOST_NAN = """
import jax, jax.numpy as jnp, numpy as np, laxjax as lj
from laxjax.backend.arrays import nan_aware_max
table = np.ones((64, 101), np.float32)
table[:, 33:] = np.nan
print(np.isnan(jax.jit(jax.vmap(nan_aware_max))(table)).all())
problem = lj.Problem(
    dynamics=lambda t, x, u, p: u,
    controls=lj.Box(-1, 1),
    constraints=[lj.Constraint(lambda t, x, p: jnp.sqrt(x), lj.Box(0, 2))] * 2,
    times=np.linspace(0, 1, 101),
)
leaving = jax.jit(jax.vmap(lambda x0: lj.simulate(problem, x0, -np.ones(100)).violation))
print(np.isnan(leaving(np.full((64, 1), 0.5))).all())
"""


@pytest.mark.parametrize("method", [lj.Search(min_dwell=0.1), lj.Split()], ids=["search", "split"])
def test_nothing_scatters_into_integers(method):
    triangle = lj.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    problem = base(
        3,
        dynamics=lambda t, x, u, p: u[:1] + u[1] * u[2] + u[1] ** 2,
        controls=lj.Product(lj.Finite(np.arange(20)), triangle),
    )

    def plan(x0):
        return lj.synthesize(problem, lj.solve(problem, x0), method)

    text = str(jax.make_jaxpr(jax.vmap(plan))(np.ones((3, 1))))
    element_types = re.findall(r":(\w+)\[[\d,]*\] = scatter", text)
    assert len(element_types) == text.count("= scatter") > 0
    assert set(element_types) <= {"f64", "bool"}


def test_three_switches_on_three_steps():
    """The optimum is by enumeration."""
    for line in optimised(INVERTER).splitlines():
        cost, *controls = map(float, line.split())
        assert controls == [1, 0, -1] * 3
        assert cost == pytest.approx(20.700439, abs=1e-6)


def test_nan_passes_a_large_maximum():
    assert optimised(LOST_NAN).split() == ["True", "True"]
