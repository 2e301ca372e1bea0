"""Trains an Equinox network, through the solver, to output the prices by which a battery should trade.

The loss is the bill that the resulting schedule runs up at the true prices. The problem is a linear program,
whose solution is piecewise constant in the prices, so the gradient comes from `smoothing`.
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

HOURS, HALF_FULL, SMOOTHING = 24, 2.0, 2.0
BATTERY = lj.Problem(
    dynamics=lambda t, x, u, p: u,
    controls=lj.Finite([-1, 0, 1]),
    running_cost=lambda t, x, u, prices: prices[jnp.round(t).astype(int)] * u[0],
    constraints=lj.Constraint(lambda t, x, p: x, lj.Box(0, 2 * HALF_FULL)),
    terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box(HALF_FULL, HALF_FULL)),
    times=np.arange(HOURS + 1),
)


def days(random, count):
    """Each day's weather, and its prices: a dip at noon when it is sunny, and an evening peak that moves."""
    weather, hours = random.uniform(-1, 1, (count, 3)), np.arange(HOURS)[None]
    sun, cold, dusk = (weather.T[:, :, None] + 1) / 2

    def bump(at):
        return np.exp(-(((hours - at) / 2.5) ** 2))

    return weather, 1 + cold * bump(7) - 1.2 * sun * bump(12) + bump(15 + 6 * dusk)


def bill(network, weather, prices, smoothing):
    """The mean bill at the true prices, of schedules made for the network's."""
    solutions = jax.vmap(lambda w: lj.solve(BATTERY, HALF_FULL, network(w), smoothing=smoothing))(weather)
    bills = (solutions.controls[..., 0] * prices).sum(1)
    return jnp.where(solutions.ok, bills, 0).mean(), solutions.states[..., 0]


def main():
    options = start(__doc__)
    random, size, steps = np.random.default_rng(0), 32, 40 if options.quick else 1000
    held_out = days(random, size)
    best = jax.vmap(lambda prices: lj.solve(BATTERY, HALF_FULL, prices))(held_out[1])

    # Bounded prices cannot outgrow the smoothing, which would end the gradient.
    network = eqx.nn.MLP(3, HOURS, 32, 2, jax.nn.tanh, jax.nn.tanh, key=jax.random.key(0))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.005, steps))
    memory = optimiser.init(eqx.filter(network, eqx.is_array))
    evaluate = eqx.filter_jit(eqx.filter_value_and_grad(bill, has_aux=True))

    @eqx.filter_jit
    def update(network, memory, slopes):
        updates, memory = optimiser.update(slopes, memory)
        return eqx.apply_updates(network, updates), memory

    # An array is traced, so the two amounts of smoothing share one compilation.
    shares = {}
    for step in (bar := trange(steps + 1)):
        if step % 10 == 0 or step == steps:
            (paid, charges), _ = evaluate(network, *held_out, np.array(1e-3))
            shares[step] = float(paid / best.value.mean())
            bar.set_postfix(held_out=f"{shares[step]:.1%}", refresh=False)
        _, slopes = evaluate(network, *days(random, size), np.array(SMOOTHING))
        network, memory = update(network, memory, slopes)
    print(
        f"Held-out profit, as a share of the best possible: {shares[0]:.1%} before, {shares[steps]:.1%} after"
    )

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    left.plot(list(shares), list(shares.values()))
    left.axhline(1, color="k", linestyle="--")
    left.set(xlabel="step", title="Held-out profit over the best possible")
    middle.stairs(held_out[1][0], BATTERY.times, baseline=None, color="k")
    middle.set(xlabel="hour", title="True prices on a held-out day")
    right.plot(charges[0], label="by the network's prices")
    right.plot(best.states[0], "k--", label="by the true prices")
    right.set(xlabel="hour", title="Charge on that day")
    figure.legend(loc="outside lower right", ncols=2, frameon=False)
    save(figure, options)


if __name__ == "__main__":
    main()
