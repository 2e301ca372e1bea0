"""Recovers two cost weights and a drag coefficient from demonstrations, with optax."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from arguments import save, start
from tqdm import trange

import laxjax as lj

TRUTH = {"position": 2.0, "speed": 0.5, "drag": 0.4}
FIRST_GUESS = {"position": 0.5, "speed": 1.5, "drag": 1.2}


def dynamics(t, x, u, p):
    return jnp.array([x[1], u[0] - p["drag"] * x[1]])


def running_cost(t, x, u, p):
    # The weight of the control is known, since scaling the whole cost changes no trajectory.
    return p["position"] * x[0] ** 2 + p["speed"] * x[1] ** 2 + 0.2 * u[0] ** 2


def main():
    options = start(__doc__)
    problem = lj.Problem(
        dynamics=dynamics, controls=lj.Box(-1, 1), running_cost=running_cost, times=np.linspace(0, 3, 21)
    )
    x0s = np.random.default_rng(0).uniform(-1, 1, (8, 2))

    def misfit(logs, shown):
        params = jax.tree.map(jnp.exp, logs)
        solutions = jax.vmap(lambda x0: lj.solve(problem, x0, params))(x0s)
        errors = ((solutions.states - shown) ** 2).mean((1, 2))
        return jnp.where(solutions.ok, errors, 0).mean(), solutions.states

    evaluate = jax.jit(jax.value_and_grad(misfit, has_aux=True))
    true_logs, logs = jax.tree.map(np.log, (TRUTH, FIRST_GUESS))
    # The demonstrations are the trajectories at the true parameters.
    (_, shown), _ = evaluate(true_logs, jnp.zeros((len(x0s), len(problem.times), 2)))
    (_, before), _ = evaluate(logs, shown)

    optimiser = optax.adam(0.1, b2=0.99)
    memory, history = optimiser.init(logs), []
    for _ in (bar := trange(120 if options.quick else 400)):
        (loss, after), slopes = evaluate(logs, shown)
        updates, memory = optimiser.update(slopes, memory)
        logs = optax.apply_updates(logs, updates)
        history.append([np.exp(logs[name]) for name in TRUTH])
        bar.set_postfix(misfit=f"{loss:.1e}", refresh=False)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for (name, true), found in zip(TRUTH.items(), np.transpose(history), strict=True):
        print(f"{name:9} true {true}, found {found[-1]:.6f}, relative error {abs(found[-1] / true - 1):.1e}")
        (line,) = left.plot(found, label=name)
        left.axhline(true, color=line.get_color(), linestyle=":")
    left.set(xlabel="step", title="Estimates, and the truth (dotted)")
    left.legend(loc="center right")
    for paths, style, label in (
        (before, "0.8", "first guess"),
        (after, "C0", "fitted"),
        (shown, "k.", "shown"),
    ):
        right.plot(*paths.T, style, markersize=3)[0].set_label(label)
    right.set(xlabel="position", ylabel="speed", title="Trajectories")
    right.legend()
    save(figure, options)


if __name__ == "__main__":
    main()
