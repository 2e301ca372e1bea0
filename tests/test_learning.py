"""Gradients through discrete plans, against enumeration and against a convex program written for Clarabel."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import laxjax as lj

STEPS, NEEDED, SMOOTHING = 8, 4, 1.5
LOAD = lj.Problem(
    dynamics=lambda t, x, u, p: x + u,
    controls=lj.Finite([0, 1]),
    running_cost=lambda t, x, u, p: p * u[0],
    terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box(NEEDED, NEEDED)),
    times=np.arange(STEPS + 1),
    scheme=lj.Discrete(),
)
METHOD = lj.Search(dwell=lj.Dwell(0, 1, at_least=2))
TRUE, PREDICTED = np.random.default_rng(0).uniform(0, 2, (2, 12, STEPS))


def runs_of(sequence):
    return [len(list(run)) for is_on, run in itertools.groupby(sequence) if is_on]


def is_legal(sequence):
    """The horizon may cut the last run short."""
    complete = runs_of(sequence)[: -1 if sequence[-1] else None]
    return sum(sequence) == NEEDED and min(complete, default=2) >= 2


LEGAL = np.array(list(filter(is_legal, itertools.product([0, 1], repeat=STEPS))), float)


def cheapest(prices):
    return LEGAL[(prices @ LEGAL.T).argmin(1)]


def test_spo_plus_and_regret_match_enumeration_and_an_infeasible_instance_adds_nothing():
    def losses(predicted, true, x0):
        arguments = (LOAD, x0, lj.PerStep(predicted), lj.PerStep(true), METHOD)
        best = lj.plan(LOAD, x0, lj.PerStep(true), METHOD)
        return lj.learning.spo_plus(*arguments, best=best), lj.learning.regret(*arguments, best=best)

    x0s = np.r_[np.zeros(11), 5]
    (spo, regret), slopes = jax.jit(jax.vmap(jax.value_and_grad(losses, has_aux=True)))(PREDICTED, TRUE, x0s)
    best, reflected = cheapest(TRUE), 2 * PREDICTED - TRUE
    expected = (((TRUE - 2 * PREDICTED) @ LEGAL.T).max(1) + ((2 * PREDICTED - TRUE) * best).sum(1))[:-1]
    np.testing.assert_allclose(spo[:-1], expected, atol=1e-9)
    np.testing.assert_allclose(slopes[:-1], 2 * (best - cheapest(reflected))[:-1], atol=1e-9)
    np.testing.assert_allclose(regret[:-1], (TRUE * (cheapest(PREDICTED) - best)).sum(1)[:-1], atol=1e-9)
    assert np.isnan(spo[-1]) and np.isnan(regret[-1]) and (slopes[-1] == 0).all()


def smoothed_by_clarabel(prices, least, most, age):
    """The weights of "on", which it has been for the `age`."""
    on, starts = cp.Variable(STEPS), cp.Variable(STEPS, nonneg=True)
    before = cp.hstack([np.ones(1), on[:-1]])
    rows = [on >= 0, on <= 1, cp.sum(on) == NEEDED, starts >= on - before, starts <= 1 - before]
    for k in range(STEPS):
        rows.append(cp.sum(starts[max(k - least + 1, 0) : k + 1]) + (age + k < least) <= on[k])
        rows.append(cp.sum(starts[max(k - most + 1, 0) : k + 1]) + (age + k < most) >= on[k])
    cost = prices @ on + SMOOTHING * cp.sum_squares(on - 0.5)
    cp.Problem(cp.Minimize(cost), rows).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    return on.value


def test_a_smoothed_plan_is_the_real_one_with_the_slopes_of_a_relaxation_that_dwells():
    limits = {"dwell": lj.Dwell(0, 1, at_least=2, at_most=3), "previous": [1], "elapsed": 1}
    reference = {"least": 2, "most": 3, "age": 1}

    def bill(predicted, true, x0):
        plan = lj.plan(LOAD, x0, lj.PerStep(predicted), lj.Search(**limits), smoothing=SMOOTHING)
        return true @ plan.controls[:, 0], plan

    x0s = np.array([0, 0, 0, 5.0])
    slopes, plans = jax.jit(jax.vmap(jax.grad(bill, has_aux=True)))(PREDICTED[:4], TRUE[:4], x0s)
    assert np.isin(plans.controls[:3], [0, 1]).all() and plans.optimal[:3].all()
    assert not plans.feasible[3] and (slopes[3] == 0).all()
    for slope, predicted, true in zip(slopes[:3], PREDICTED, TRUE, strict=False):
        moved = [
            [true @ smoothed_by_clarabel(predicted + sign * 1e-3 * move, **reference) for sign in (1, -1)]
            for move in np.eye(STEPS)
        ]
        assert np.abs(slope).max() > 0.01
        np.testing.assert_allclose(slope, -np.diff(moved)[:, 0] / 2e-3, atol=1e-4)


def test_the_perturbed_optimiser_and_the_fenchel_young_loss_of_optax_take_a_plan():
    def decide(gains):
        return lj.plan(LOAD, 0.0, lj.PerStep(-gains), METHOD).controls[:, 0]

    def enumerated(gains):
        return jnp.asarray(LEGAL)[(LEGAL @ gains).argmax()]

    def slopes(optimiser, gains):
        def perturbed(function):
            return optax.perturbations.make_perturbed_fun(function, 16, 0.5, optax.perturbations.Normal())

        key, target = jax.random.key(0), cheapest(TRUE)[0]
        most = perturbed(lambda own: own @ optimiser(jax.lax.stop_gradient(own)))
        loss = optax.losses.make_fenchel_young_loss(lambda own: most(key, own))
        return jax.grad(lambda own: TRUE[0] @ perturbed(optimiser)(key, own))(gains), jax.grad(loss)(
            gains, target
        )

    found, expected = (jax.jit(slopes, static_argnums=0)(own, -PREDICTED[0]) for own in (decide, enumerated))
    assert np.abs(expected).max(1).min() > 0.01
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_closed_loop_has_the_smoothed_slopes_of_its_steps_in_a_chain():
    room = lj.Problem(
        dynamics=lambda t, x, u, p: 0.8 * x + u,
        controls=lj.Finite([0, 1]),
        running_cost=lambda t, x, u, p: (x[0] - 2) ** 2 + p * u[0],
        times=np.arange(5),
        scheme=lj.Discrete(),
    )

    def by_controller(price):
        return lj.Controller(room, lj.SumUp(), smoothing=4.0).rollout([1.0], 3, price).states[:, 0]

    def by_hand(price, controls):
        def step(x, u):
            soft = lj.solve(room, x, price, smoothing=4.0).controls[0]
            return (0.8 * x + u + soft - jax.lax.stop_gradient(soft),) * 2

        return jax.lax.scan(step, jnp.ones(1), controls)[1][:, 0]

    states, slopes = jax.jit(lambda price: jax.jvp(by_controller, (price,), (1.0,)))(0.7)
    controls = states[1:] - 0.8 * states[:-1]
    np.testing.assert_allclose(controls, controls.round(), atol=1e-12)
    expected = jax.jit(jax.jacfwd(by_hand))(0.7, controls[:, None])
    assert np.abs(expected).min() > 0.01
    np.testing.assert_allclose(slopes[1:], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: lj.plan(LOAD, 0.0, 1.0, smoothing=-1), "negative"),
        (lambda: lj.plan(LOAD, 0.0, 1.0, lj.Split(), smoothing=1), "Split"),
        (lambda: lj.learning.spo_plus(LOAD, 0.0, lj.PerStep(TRUE[0]), TRUE[0]), "different pytrees"),
        (lambda: lj.learning.spo_plus(LOAD, 0.0, lj.PerStep(TRUE[0]), lj.PerStep(TRUE[0, 1:])), "shape"),
    ],
)
def test_bad_arguments_are_named(call, text):
    with pytest.raises(ValueError, match=text):
        call()
