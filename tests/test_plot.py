import subprocess
import sys

import matplotlib
import numpy as np

import laxjax as lj

matplotlib.use("Agg")


def test_matplotlib_loads_on_first_use():
    code = "import sys, laxjax; assert 'matplotlib' not in sys.modules; laxjax.plot.compare"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_compare_draws_the_plans_and_a_moving_bound():
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: u,
        controls=lj.Finite([-1, 1]),
        running_cost=lambda t, x, u, p: -x[0],
        constraints=lj.Constraint(lambda t, x, p: 2 * x - t, lj.Box(-np.inf, 0.4)),
        times=np.linspace(0, 1, 11),
    )
    solution = lj.solve(problem, 0.0)
    plans = {"split": lj.synthesize(problem, solution, lj.Split())}
    controls, states = lj.plot.compare(problem, solution, plans).axes
    lines = {line.get_label(): line.get_ydata() for line in states.lines}
    np.testing.assert_allclose(lines["bound"], 0.2 + problem.times / 2)
    np.testing.assert_array_equal(lines["relaxed"], solution.states[:, 0])
    np.testing.assert_array_equal(lines["split"], plans["split"].states[:, 0])
    relaxed, applied = (patch.get_data() for patch in controls.patches)
    assert set(applied.values) == {-1, 1}
    np.testing.assert_allclose(
        *(stairs.values @ np.diff(stairs.edges) for stairs in (relaxed, applied)), atol=1e-5
    )
