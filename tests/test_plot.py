import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from scenarios import base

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


def test_value_slice_draws_the_closed_form_and_its_law():
    problem = lj.Problem(
        dynamics=lambda t, x, u, p: u,
        controls=lj.Box(-np.ones(3), np.ones(3)),
        terminal_cost=lambda t, x, p: x @ x / 2,
        constraints=lj.Constraint(lambda t, x, p: x[0], lj.Box(-np.inf, 2.5)),
        times=np.linspace(0, 1, 5),
    )
    across, up = np.array([-2.0, -1.0, 1.5]), np.array([-1.0, 1.0, 2.0, 3.0])
    figure = lj.plot.value_slice(problem, [0, 1.5, 0], 0.5, {2: across, 0: up}, law=True)
    value, *law = (panel.collections[0].get_array() for panel in figure.axes if panel.get_title())
    last, first = np.meshgrid(across, up[:-1])
    exact = ((abs(first) - 0.5) ** 2 + 1 + (abs(last) - 0.5) ** 2) / 2
    np.testing.assert_allclose(value[:-1].filled(np.nan), exact, rtol=1e-6)
    for drawn, component in zip(law, (first, 1.5, last), strict=True):
        np.testing.assert_allclose(drawn[:-1].filled(np.nan), -np.sign(component), atol=1e-6)
    assert all(field.mask[-1].all() for field in (value, *law))


@pytest.mark.parametrize("grids", [{}, {2: [0, 1]}, {0: [1, 0]}, {0: [1]}, [[0, 1]]])
def test_value_slice_refuses_bad_grids(grids):
    with pytest.raises(ValueError, match="`grids`"):
        lj.plot.value_slice(lj.problems.hopf_lax(), [0, 0], 0, grids)


def test_dollars_in_names_are_not_mathematics():
    problem = base(4, state_names={"cost_$": "$^"}, control_names={"bid in $": "$/MWh"})
    solution = lj.solve(problem, 0.5)
    figure = lj.plot.compare(problem, solution, {"$1 or $2": lj.synthesize(problem, solution, lj.Split())})
    figure.canvas.draw()
    assert [panel.get_ylabel() for panel in figure.axes] == [r"bid in \$ [\$/MWh]", r"cost_\$ [\$^]"]
    assert figure.axes[0].get_title().startswith(r"\$1 or \$2")
