"""Each example runs at a small size, prints results that are right, and draws its figure.

test_batching.py runs several_hosts.py.
"""

import re
import runpy
import sys
from pathlib import Path

import cvxpy as cp
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

plt.switch_backend("Agg")

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.filterwarnings("ignore:JAXopt is no longer maintained")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs an example. Returns a function from a pattern, with # for a number, to the numbers so printed."""

    def running(name, *arguments):
        script, out = str(EXAMPLES / f"{name}.py"), tmp_path / "figure.png"
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [script, *arguments, "--quick", "--out", str(out)])
        runpy.run_path(script, run_name="__main__")
        plt.close("all")
        text = capsys.readouterr().out
        assert plt.imread(out).std() > 0 and not re.search(r"\b(nan|inf)\b", text)
        return lambda pattern: np.array(
            re.findall(pattern.replace("#", r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)"), text), float
        )

    return running


def test_every_example_has_a_test():
    scripts = {path.stem for path in EXAMPLES.glob("*.py")} - {"arguments", "several_hosts"}
    assert {f"test_{name}" for name in scripts} <= set(globals())


def bump(hours, at, width):
    return np.exp(-(((hours - at) / width) ** 2))


def test_battery(run):
    hours = np.arange(0, 24, 2)
    load = 0.6 + 2.5 * bump(hours, 7.5, 1) + 4 * bump(hours, 19, 2) - 3 * bump(hours, 13, 2.5)
    price = 0.18 + 0.1 * bump(hours, 8, 2) + 0.2 * bump(hours, 18.5, 2.5)
    stored, given = cp.Variable((2, 12), bounds=[0, 5])
    imported, charge = load + stored - given, 5 + 2 * cp.cumsum(0.95 * stored - given / 0.95)
    bill = 2 * cp.sum(cp.maximum(cp.multiply(price, imported), 0.05 * imported)) + 0.4 * cp.max(imported)
    optimum = cp.Problem(cp.Minimize(bill), [charge >= 1, charge <= 10, charge[-1] >= 5]).solve(
        solver=cp.CLARABEL
    )
    assert run("battery")("With it: a bill of #") == pytest.approx([optimum], abs=1e-4)


def test_feeder(run):
    printed = run("feeder")
    (limit,), (alone, together) = printed("takes # kW"), printed("a peak of # kW")
    costs, bounds = printed("feasible, at a cost of #"), printed("cost less than #")
    assert together <= limit < alone and costs[1] >= bounds[0] and (costs <= 1.02 * bounds).all()


def test_unit_commitment(run):
    hours = np.arange(0, 24, 4)
    demand = np.round(170 + 230 * bump(hours, 9, 2.5) + 320 * bump(hours, 18, 2.5))
    on, power = cp.Variable((6, 3), boolean=True), cp.Variable((6, 3))
    starts = cp.pos(on - cp.vstack([np.array([[1, 0, 0]]), on[:-1]]))
    cost = cp.sum(4 * (on @ [600, 350, 60] + power @ [20, 38, 75]) + starts @ [4000, 1500, 100])
    rules = [
        power >= on @ np.diag([120, 50, 10]),
        power <= on @ np.diag([300, 160, 90]),
        cp.sum(power, 1) == demand,
    ]
    # The middle plant runs for at least two steps, and the peaking one for its one.
    least_up = [on[1:, 1] >= on[:-1, 1] - cp.hstack([0, on[:-2, 1]])]
    optima = [cp.Problem(cp.Minimize(cost), rules + more).solve(solver=cp.HIGHS) for more in ([], least_up)]
    assert run("unit_commitment")(r"a cost of #\. .* proved optimal") == pytest.approx(optima, rel=1e-4)


def test_inverter(run):
    # One level of one leg moves the current by 0.67 A in a sample.
    assert run("inverter")("off by # A").item() < 0.67


def test_reachable_set(run):
    with jax.numpy_rank_promotion("allow"):  # hj_reachability relies on it.
        assert run("reachable_set")("differ by at most #").item() < 0.05


def test_gallery(run):
    printed = run("gallery", "minimum_fuel")
    assert abs(printed("differs by #").item()) < 0.02 and printed(r"Plan\(ok=\w+, cost=#").size == 1


def test_gear_design(run):
    printed = run("gear_design")
    totals = printed(": total #")
    assert totals[-1] < totals[0] and totals[-1] <= printed("designs is #").item()


def test_inverse_control(run):
    assert (run("inverse_control")("relative error #") < 0.1).tolist() == [True] * 3


def test_learned_cost(run):
    before, after = run("learned_cost")("#% before, #% after")[0]
    assert before < after <= 100


def test_neural_value(run):
    alone, with_gradients = run("neural_value")("error: value #%, gradient #%")
    # Both fits explain over three quarters of the variance, and the gradients halve what is left.
    assert (alone < 50).all() and (with_gradients**2 < alone**2 / 2).all()


def test_paper(run):
    assert run("paper")(r"default \| # \| #")[0] == pytest.approx([-88.5128, -88.4452])


def test_value_function(run):
    lowest, highest = run("value_function")("from # to #")[0]
    assert 0 <= lowest < highest


def test_price_forecast(run):
    printed = run("price_forecast")
    (fitted,), (trained,) = (
        printed(f"by {name}: held-out regret of #%")[:1] for name in ("least squares", r"SPO\+")
    )
    assert 0 < trained < fitted
    assert 0 <= printed(r"A network, by SPO\+: held-out regret of #%")[0] < fitted


def test_tuned_controller(run):
    ((before, after),) = run("tuned_controller")("# before, # after")
    assert after < 0.9 * before
