"""Fits a network to the value function of an eight-state problem, with and without its gradients."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from arguments import save, start
from tqdm import trange

import laxjax as lj

RANGES = np.repeat([0.4, 0.25], 4)


def labelled(count, steps):
    """States scaled to [-1, 1], their values, and the gradients in those scaled states."""
    inputs = np.random.default_rng(0).uniform(-1, 1, (count, 8))
    problem = lj.problems.masses(steps=steps)
    solutions = lj.solve_batch(
        problem, inputs * RANGES[None], keep=["costates"], chunk_size=32, progress=True
    )
    ok = np.asarray(solutions.ok)
    return inputs[ok], solutions.value[ok], solutions.costates[ok, 0] * RANGES[None]


def errors(network, inputs, values, slopes):
    """The mean squared errors of the value and of its gradient, relative to their variances."""
    predicted, gradients = jax.vmap(jax.value_and_grad(network))(inputs)
    return jnp.array(
        [((predicted - values) ** 2).mean() / values.var(), ((gradients - slopes) ** 2).mean() / slopes.var()]
    )


def main():
    options = start(__doc__)
    count, steps, epochs = (256, 10, 200) if options.quick else (1024, 40, 2000)
    data = labelled(count, steps)
    training, held_out = [a[: count // 4] for a in data], [a[count // 4 :] for a in data]
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, epochs))

    @eqx.filter_jit
    def train(network, memory, shares):
        slopes = eqx.filter_grad(lambda network: shares @ errors(network, *training))(network)
        updates, memory = optimiser.update(slopes, memory)
        return eqx.apply_updates(network, updates), memory

    figure, panels = plt.subplots(1, 2, figsize=(9, 4.5), sharey=True, layout="constrained")
    for panel, (name, share) in zip(
        panels, {"values": 0.0, "values and gradients": 1.0}.items(), strict=True
    ):
        network = eqx.nn.MLP(8, "scalar", 48, 2, jax.nn.silu, key=jax.random.key(0))
        memory = optimiser.init(eqx.filter(network, eqx.is_array))
        for _ in trange(epochs, desc=name):
            network, memory = train(network, memory, np.array([1.0, share]))
        in_value, in_slope = np.sqrt(eqx.filter_jit(errors)(network, *held_out))
        figures = f"held-out error: value {in_value:.1%}, gradient {in_slope:.1%}"
        print(f"Fitted to {name}; {figures} (root mean square, over the standard deviation)")
        panel.plot(held_out[1], jax.vmap(network)(held_out[0]), ".", markersize=3)
        panel.axline((0, 0), slope=1, color="k", linewidth=0.7)
        panel.set(xlabel="solved value", title=f"Fitted to {name}\n{figures}")
    panels[0].set_ylabel("network's value")
    save(figure, options)


if __name__ == "__main__":
    main()
