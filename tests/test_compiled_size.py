"""How much is traced and compiled, which is what a first call waits for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import base

import laxjax as lj
from laxjax.backend import executables
from laxjax.solving.eager import posed
from laxjax.solving.entry import prepare

UNIT = lj.Union(lj.Finite([[0, 0]]), lj.Product(lj.Finite([1]), lj.Box(2, 5)))


def boilers(count, steps):
    return base(
        steps,
        dynamics=lambda t, x, u, p: u[1::2].sum() - x,
        controls=lj.Product(*[UNIT] * count),
        running_cost=lambda t, x, u, p: u.sum(),
        change_cost=lambda t, before, u, p: jnp.maximum(u[::2] - before[::2], 0).sum(),
    ), 0.5


def float_switches(count, steps):
    """Each pump must run while its tank is low, which gives each a hull of its own."""
    return base(
        steps,
        dynamics=lambda t, x, u, p: u - 0.4,
        controls=lj.Product(*[lj.Finite([0, 1])] * count),
        running_cost=lambda t, x, u, p: u.sum(),
        constraints=[
            lj.Constraint(lambda t, x, p: x, lj.Box(np.zeros(count), 1)),
            lj.Constraint(lambda t, x, u, p: (1 - u) * (x - 0.3), lj.Box(np.zeros(count), np.inf)),
        ],
    ), np.linspace(0.35, 0.6, count)


@pytest.mark.parametrize("plant", [boilers, float_switches])
def test_the_expansion_hardly_grows_with_the_devices_or_the_steps(plant):
    def size(count, steps):
        stage = prepare(*plant(count, steps)).stage
        return jax.jit(lambda stage: posed(stage, True, None, None)).lower(stage).as_text().count("\n")

    few = size(4, 12)
    assert few < 3000 and size(20, 12) < 1.5 * few and size(4, 1200) < 1.05 * few


def test_hulls_that_are_traced_together_are_each_their_own():
    problem, x0 = float_switches(3, 8)
    alone = [float(lj.value(float_switches(1, 8)[0], start)) for start in x0]
    assert len(set(np.round(alone, 6))) == 3
    assert lj.value(problem, x0) == pytest.approx(sum(alone), rel=1e-6)


def test_a_plan_compiles_no_more_for_a_longer_horizon():
    def loops(steps):
        problem, method = base(steps), lj.Search(min_dwell=3 / steps)
        plan = jax.jit(lambda x0: lj.synthesize(problem, lj.solve(problem, x0), method))
        return plan.lower(0.52).as_text().count("stablehlo.while")

    # Loops take most of the time to compile. Raise this budget only with a measurement.
    assert loops(20) <= 26
    # Longer horizons also have a dive.
    assert loops(4000) <= loops(400) <= 40


def test_an_edited_model_keeps_the_solver_and_the_tree(monkeypatch):
    names, compile_step = [], executables._compiled
    monkeypatch.setattr(
        executables, "_compiled", lambda f, *rest: names.append(f.__name__) or compile_step(f, *rest)
    )

    def compiled_for(running_cost):
        names.clear()
        problem = base(
            6,
            controls=lj.Union(lj.Finite([0]), lj.Box(1, 2)),
            running_cost=running_cost,
            terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box(0.4, 0.4)),
        )
        assert lj.plan(problem, 0.0).optimal
        return list(names)

    first = compiled_for(lambda t, x, u, p: (1 + t) * u[0])
    edited = compiled_for(lambda t, x, u, p: jnp.exp(t) * u[0])
    shared = {"solve_program", "_select", "_round", "_branch_and_select"}
    assert shared <= set(first) and not shared & set(edited)
    assert [first.count(name) for name in ("solve_program", "posed", "_evaluate")] == [1, 1, 1]
