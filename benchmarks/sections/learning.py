"""Plans in a batch, and a training step through them beside PyEPO."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness.compiled import compiled
from harness.page import Run, duration, ratio, table
from harness.processes import measure
from harness.timing import best_time, timed

import laxjax as lj

PACKAGES = ("pyepo", "torch", "highspy", "optax")
HOURS, NEEDED, LEAST, BATCH, RATE = 24, 8, 3, 32, 0.02
METHOD = lj.Search(dwell=lj.Dwell(0, 1, at_least=LEAST))
_SHARED = {"controls": lj.Finite([0, 1]), "times": np.arange(HOURS + 1), "scheme": lj.Discrete()}
LOAD = lj.Problem(
    dynamics=lambda t, x, u, p: x + u,
    running_cost=lambda t, x, u, p: p * u[0],
    terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box(NEEDED, NEEDED)),
    **_SHARED,
)
STORE = lj.Problem(
    dynamics=lambda t, x, u, p: 0.93 * x + u - 0.25,
    running_cost=lambda t, x, u, p: p * u[0],
    constraints=lj.Constraint(lambda t, x, p: x, lj.Box(-1, 3)),
    **_SHARED,
)


def days(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Five features and a constant. The prices are a noisy quartic of them, after Elmachtoub and Grigas."""
    mixing, random = np.random.default_rng(0).integers(2, size=(5, HOURS)), np.random.default_rng(seed)
    features = random.normal(size=(count, 5))
    prices = ((features @ mixing / 5**0.5 + 3) ** 4 + 1) / 3.5**4 * random.uniform(0.75, 1.25, (count, HOURS))
    return np.c_[features, np.ones(count)], prices


def _planner(problem: lj.Problem):
    return jax.vmap(lambda prices: lj.plan(problem, 0.0, lj.PerStep(prices), METHOD))


def plans(name: str, count: int) -> tuple[float, float, int]:
    """The seconds to compile and for each plan, and how many are proved optimal."""
    prices = days(count, 1)[1]
    run, setup = compiled(_planner({"load": LOAD, "store": STORE}[name]), prices)
    found, seconds = best_time(lambda: jax.block_until_ready(run(prices)))
    return setup, seconds / count, int(found.optimal.sum())


class Training(NamedTuple):
    setup: float
    #: The seconds of a step, for each of the two, and the weights that each ends with.
    seconds: np.ndarray
    regrets: np.ndarray


def training(steps: int) -> Training:
    """The two take turns, on the same batches."""
    from peers import pyepo

    (features, prices), optimiser = days(512, 1), optax.adam(RATE)
    planned = jax.jit(_planner(LOAD))
    best = jax.device_put(planned(prices))

    def update(weights, memory, rows):
        def loss(weights, features, true, best):
            forecasts = lj.PerStep(features @ weights), lj.PerStep(true)
            return lj.learning.spo_plus(LOAD, 0.0, *forecasts, METHOD, best=best)

        batch = jax.tree.map(lambda own: jnp.asarray(own)[rows], (features, prices, best))
        gradient = jax.grad(lambda own: jax.vmap(loss, (None, 0, 0, 0))(own, *batch).mean())(weights)
        updates, memory = optimiser.update(gradient, memory)
        return optax.apply_updates(weights, updates), memory

    batches = np.random.default_rng(2).integers(len(prices), size=(steps, BATCH))
    weights = jnp.zeros((features.shape[1], HOURS))
    memory, seconds = optimiser.init(weights), np.zeros(2)
    ours, setup = compiled(update, weights, memory, batches[0])
    theirs, their_weights = pyepo.trainer(pyepo.Load(HOURS, NEEDED, LEAST), features, prices, RATE)
    for rows in batches:
        (weights, memory), own = timed(lambda: jax.block_until_ready(ours(weights, memory, rows)))  # noqa: B023
        seconds += own, timed(lambda: theirs(rows))[1]  # noqa: B023

    features, prices = days(512, 3)
    paid = [(planned(features @ own).controls[..., 0] * prices).sum() for own in (weights, their_weights())]
    return Training(setup, seconds / steps, np.array(paid) / float(planned(prices).cost.sum()) - 1)


def report(run: Run) -> str:
    count, rows = run.count(256), []
    for name, label in (("load", f"On for {NEEDED} steps"), ("store", "It fills a leaking store")):
        setup, each, proved = measure(plans, name, count)
        rows.append((label, duration(setup), duration(each), f"{proved} of {count}"))
    batched = table(("The load", "Compile", "Per plan", "Proved optimal"), rows)

    found = measure(training, run.count(300))
    names, setups = ("laxjax", "PyEPO with HiGHS"), (duration(found.setup), "")
    rows = [
        (name, setup, duration(seconds), ratio(seconds / found.seconds[0]), f"{regret:.2%}")
        for name, setup, seconds, regret in zip(names, setups, found.seconds, found.regrets, strict=True)
    ]
    header = "SPO+", "Compile", f"A step of {BATCH}", "÷ laxjax", "Held-out regret"
    return f"{batched}\n\n{table(header, rows)}"
