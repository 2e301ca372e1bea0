"""Tunes the cost weights of an on/off heat pump's controller, by the gradient of its closed loop.

The controller looks only three hours ahead, so the weights that serve the whole day best are not those of
the day's own score. Its controls are always on or off, and keep a least run.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from arguments import save, start
from tqdm import trange

import laxjax as lj

HORIZON, DAY, COMFORT, SMOOTHING = 6, 48, 21.0, 1.0
HOURS = np.arange(DAY + HORIZON) / 2
PRICES = 0.2 + 0.25 * np.exp(-(((HOURS - 8) / 2) ** 2)) + 0.4 * np.exp(-(((HOURS - 18) / 2) ** 2))
ROOM = lj.Problem(
    dynamics=lambda t, x, u, p: (p["outside"] - x) / 25 + 1.4 * u,
    controls=lj.Finite([0, 1]),
    running_cost=lambda t, x, u, p: 3 * p["price"] * u[0] + p["weight"] * (x[0] - p["aim"]) ** 2,
    terminal_cost=lambda t, x, p: -p["heat"] * x[0],
    times=np.arange(HORIZON + 1) / 2,
)
CONTROLLER = lj.Controller(ROOM, lj.Search(dwell=lj.Dwell(0, 1, at_least=1)), smoothing=SMOOTHING)


def day(tuning, x0, mean_outside):
    """The bill plus the discomfort, and the run."""
    outside = mean_outside - 4 * np.cos((HOURS - 3) * np.pi / 12)
    weights = {"weight": jnp.exp(tuning[0]), "aim": COMFORT + tuning[1], "heat": tuning[2]}
    run = CONTROLLER.rollout(
        x0[None], DAY, weights | {"outside": lj.PerStep(outside), "price": lj.PerStep(PRICES)}
    )
    rates = 3 * PRICES[:DAY] * run.controls[:, 0] + 0.1 * (run.states[1:, 0] - COMFORT) ** 2
    return rates.sum() / 2, run


@jax.jit
def score_and_slope(tuning, x0s, outsides):
    def score(tuning):
        scores, runs = jax.vmap(day, (None, 0, 0))(tuning, x0s, outsides)
        return scores.mean(), runs

    return jax.value_and_grad(score, has_aux=True)(tuning)


def days(random, count=8):
    return random.uniform(20.5, 21.5, count), random.uniform(0, 10, count)


def main():
    options = start(__doc__)
    random, steps = np.random.default_rng(0), 10 if options.quick else 60
    held_out, optimiser = days(random), optax.adam(optax.cosine_decay_schedule(0.1, steps))
    # It starts with the score's own weights.
    tuning = jnp.array([np.log(0.1), 0, 0])
    memory, scores, runs = optimiser.init(tuning), [], []
    for _ in (bar := trange(steps + 1)):
        (score, run), _ = score_and_slope(tuning, *held_out)
        scores.append(float(score))
        runs.append(run)
        bar.set_postfix(held_out=f"{scores[-1]:.3f}", refresh=False)
        updates, memory = optimiser.update(score_and_slope(tuning, *days(random))[1], memory)
        tuning = optax.apply_updates(tuning, updates)
    print(f"Held-out score of a day: {scores[0]:.3f} before, {scores[-1]:.3f} after")
    print(f"Weight {np.exp(tuning[0]):.3f}, aim {COMFORT + tuning[1]:.2f} °C, worth of heat {tuning[2]:.3f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    left.plot(scores)
    left.set(xlabel="step", title="Held-out bill plus discomfort")
    for name, run in (("before", runs[0]), ("after", runs[-1])):
        right.plot(run.times[0], run.states[0, :, 0], label=name)
    right.axhline(COMFORT, color="k", linestyle="--")
    right.set(xlabel="hour", ylabel="°C", title="The room on a held-out day")
    right.legend(frameon=False)
    save(figure, options)


if __name__ == "__main__":
    main()
