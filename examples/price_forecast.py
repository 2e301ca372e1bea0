"""Trains a forecaster of prices through the plan of a load with a least run, beside a least-squares fit.

A linear forecaster cannot fit these prices, so it matters which errors it makes. A network can.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from arguments import save, start
from tqdm import trange

import laxjax as lj

HOURS, NEEDED, BATCH, SMOOTHING = 24, 6, 32, 0.5
LOAD = lj.Problem(
    dynamics=lambda t, x, u, p: x + u,
    controls=lj.Finite([0, 1]),
    running_cost=lambda t, x, u, price: price * u[0],
    terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box(NEEDED, NEEDED)),
    times=np.arange(HOURS + 1),
    scheme=lj.Discrete(),
)
METHOD = lj.Search(dwell=lj.Dwell(0, 1, at_least=3))


def days(random, count):
    """Each day's weather, and its prices. They soar when the demand nears the supply, at hours that move."""
    weather, hours = random.uniform(-1, 1, (count, 4)), np.arange(HOURS)[None]
    sun, cold, dusk, wind = weather.T[:, :, None]

    def bump(at, width):
        return np.exp(-(((hours - at) / width) ** 2))

    demand = (0.6 + 0.6 * cold) * bump(6, 3) + bump(19 + 3 * dusk, 3) - (0.5 + 0.6 * sun) * bump(13, 3)
    return weather, 0.5 + 0.5 * np.exp(2 * (demand + 0.5 * wind * np.cos(hours * np.pi / 12)))


@jax.jit
@jax.vmap
def planned(prices):
    return lj.plan(LOAD, 0.0, lj.PerStep(prices), METHOD)


def spo_plus(predicted, true, best):
    return lj.learning.spo_plus(LOAD, 0.0, lj.PerStep(predicted), lj.PerStep(true), METHOD, best=best)


def smoothed_regret(predicted, true, best):
    forecasts = lj.PerStep(predicted), lj.PerStep(true)
    return lj.learning.regret(LOAD, 0.0, *forecasts, METHOD, smoothing=SMOOTHING, best=best)


# Compiled apart from the forecaster, so that one compilation serves both.
SLOPES = {"SPO+": spo_plus, "smoothed regret": smoothed_regret}
SLOPES = {name: jax.jit(jax.vmap(jax.grad(loss))) for name, loss in SLOPES.items()}


def in_batches(function, array):
    parts = [function(batch) for batch in np.split(np.asarray(array), len(array) // BATCH)]
    return jax.tree.map(lambda *own: np.concatenate(own), *parts)


def relative_regret(forecaster, weather, prices):
    decided, best = (in_batches(planned, own) for own in (jax.vmap(forecaster)(weather), prices))
    return (decided.controls[..., 0] * prices).sum() / best.cost.sum() - 1


def least_squares(weather, prices):
    weights = np.linalg.lstsq(np.c_[weather, np.ones(len(weather))], prices)[0]
    linear = eqx.nn.Linear(weather.shape[1], HOURS, key=jax.random.key(0))
    return eqx.tree_at(
        lambda own: (own.weight, own.bias), linear, (jnp.array(weights[:-1].T), jnp.array(weights[-1]))
    )


def trained(forecaster, loss, weather, prices, steps, rate, random):
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps))
    memory, best = optimiser.init(eqx.filter(forecaster, eqx.is_array)), in_batches(planned, prices)

    @eqx.filter_jit
    def update(forecaster, memory, weather, slopes):
        gradient = eqx.filter_grad(lambda own: (jax.vmap(own)(weather) * slopes).mean())(forecaster)
        updates, memory = optimiser.update(gradient, memory)
        return eqx.apply_updates(forecaster, updates), memory

    for _ in trange(steps, desc=loss, leave=False):
        batch = random.choice(len(weather), BATCH, replace=False)
        features, *truth = jax.tree.map(lambda own, batch=batch: own[batch], (weather, prices, best))
        slopes = SLOPES[loss](jax.vmap(forecaster)(features), *truth)
        forecaster, memory = update(forecaster, memory, features, slopes)
    return forecaster


def main():
    options = start(__doc__)
    seeds, steps, count = (1, 60, 128) if options.quick else (5, 300, 512)
    losses = list(SLOPES)[: 1 if options.quick else None]
    regrets = {name: [] for name in ("least squares", *losses)}
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        training, held_out = days(random, count), days(random, count)
        forecasters = {"least squares": least_squares(*training)}
        for loss in losses:
            forecasters[loss] = trained(forecasters["least squares"], loss, *training, steps, 0.05, random)
        for name, forecaster in forecasters.items():
            regrets[name].append(100 * relative_regret(forecaster, *held_out))
    for name, own in regrets.items():
        each = ", ".join(f"{regret:.2f}" for regret in own)
        print(f"Linear, by {name}: held-out regret of {np.mean(own):.2f}% ({each})")

    network = eqx.nn.MLP(4, HOURS, 64, 2, jax.nn.gelu, key=jax.random.key(0))
    network = trained(network, "SPO+", *training, 2 * steps, 0.01, random)
    print(f"A network, by SPO+: held-out regret of {100 * relative_regret(network, *held_out):.2f}%")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for place, own in enumerate(regrets.values()):
        left.bar(place, np.mean(own), color=f"C{place}", alpha=0.5)
        left.plot([place] * len(own), own, "k.")
    left.set_xticks(range(len(regrets)), list(regrets))
    left.set(ylabel="held-out regret (%)", title="A linear forecaster; a dot for each seed")
    right.stairs(held_out[1][0], LOAD.times, baseline=None, color="k", label="true")
    for name, forecaster in forecasters.items():
        right.stairs(forecaster(held_out[0][0]), LOAD.times, baseline=None, label=name)
    right.set(xlabel="hour", title="Prices on a held-out day")
    right.legend(frameon=False)
    save(figure, options)


if __name__ == "__main__":
    main()
