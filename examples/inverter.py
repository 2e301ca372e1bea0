"""A three-level inverter in closed loop, on a load with 20% more resistance than its model has."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from arguments import save, start
from tqdm import trange

import laxjax as lj

SAMPLING, DAMPING = 0.025, 1.2 * 0.4
DRIVE = 40 * 2 / 3 * np.array([[1, -0.5, -0.5], [0, 3**0.5 / 2, -(3**0.5) / 2]])


def plant(current, levels):
    """The load's exact response over one sample. Time is in ms."""
    decay = np.exp(-DAMPING * SAMPLING)
    return decay * current + (1 - decay) / DAMPING * DRIVE @ levels


def main():
    options = start(__doc__)
    samples = 60 if options.quick else 800
    # With `nodes=0` a step takes the beam searches' plan, and spends no time on a proof.
    controller = lj.Controller(lj.problems.inverter(steps=2 if options.quick else 4), lj.Search(nodes=0))
    step, currents, levels = jax.jit(controller.step), [np.zeros(2)], []
    memory = controller.start(currents[0])
    for _ in trange(samples, desc="Samples (the first compiles)"):
        memory, decision = step(memory, currents[-1])
        levels.append(np.asarray(decision.control))
        currents.append(plant(currents[-1], levels[-1]))

    times, currents = SAMPLING * np.arange(samples + 1), np.array(currents)
    wanted = 20 * np.stack([np.cos(0.1 * np.pi * times), np.sin(0.1 * np.pi * times)], 1)
    error = np.linalg.norm(currents - wanted, axis=1)[times > 1]
    moves = np.abs(np.diff(levels, axis=0)).sum()
    print(f"After the first ms the current is off by {np.sqrt((error**2).mean()):.3f} A, root mean square.")
    print(f"The legs move {moves:.0f} times in {samples} samples.")

    figure, (upper, lower) = plt.subplots(2, figsize=(9, 5), sharex=True, layout="constrained")
    upper.plot(times, currents, label=["α", "β"])
    upper.plot(times, wanted, "k--", linewidth=0.7)
    upper.set(ylabel="current [A]")
    upper.legend(frameon=False)
    lower.stairs(np.array(levels)[:, 0], times, baseline=None)
    lower.set(xlabel="time [ms]", ylabel="leg a", yticks=[-1, 0, 1])
    save(figure, options)


if __name__ == "__main__":
    main()
