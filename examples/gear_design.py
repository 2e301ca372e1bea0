"""Chooses the gear drive's ratio and speed limit with jaxopt, trading its optimal cost against its price."""

import jax
import jaxopt
import matplotlib.pyplot as plt
import numpy as np
from arguments import save, start

import laxjax as lj

LOWER, UPPER = np.array([1.0, 0.04]), np.array([5.0, 0.2])


def main():
    options = start(__doc__)

    def design(fractions):
        """The optimiser works in fractions of each range, so that the two are of one scale."""
        return LOWER + fractions * (UPPER - LOWER)

    @jax.jit
    @jax.value_and_grad
    def total(fractions):
        ratio, bound = design(fractions)
        problem = lj.problems.gear(steps=20 if options.quick else 100, bound=bound)
        price = 120 / ratio**2 + 2000 * bound**2
        return lj.value(problem, np.zeros(4), {"ratio": ratio}) + price

    path = []

    def show(fractions):
        path.append(design(np.asarray(fractions)))
        print("ratio {:.4f}, speed limit {:.5f}: total {:.5f}".format(*path[-1], total(fractions)[0]))

    first = np.array([0.9, 0.1])
    show(first)
    optimiser = jaxopt.ScipyBoundedMinimize(
        fun=total, value_and_grad=True, jit=False, method="l-bfgs-b", maxiter=30, callback=show
    )
    optimiser.run(first, bounds=(np.zeros(2), np.ones(2)))

    axis = np.linspace(0, 1, 4 if options.quick else 25)
    totals = np.array([[total(np.array([a, b]))[0] for a in axis] for b in axis])
    print(f"The least total on a grid of {totals.size} designs is {totals.min():.5f}")
    figure, panel = plt.subplots(figsize=(6.5, 4.5), layout="constrained")
    filled = panel.contourf(*np.transpose([design(a) for a in axis]), totals, 24)
    figure.colorbar(filled, label="optimal cost + price")
    panel.plot(*np.transpose(path), "w.-")
    panel.plot(*path[-1], "*", color="C1", markersize=14)
    panel.set(xlabel="ratio", ylabel="speed limit", title="The path of L-BFGS-B")
    save(figure, options)


if __name__ == "__main__":
    main()
