"""Redraws the two figures and the table of Kim and Yang (arXiv 2204.02050, section 4)."""

import time

import jax
import numpy as np
from arguments import save, start

import laxjax as lj

# The paper's Table 1: cost and seconds, by number of steps. Its times are CVXPY's, on a 3.3 GHz i9.
PUBLISHED = {
    "Nearest": {20: (-88.5358, 0.1962), 50: (-90.7164, 0.4509), 100: (-90.7164, 0.8608)},
    "Split": {20: (-81.5702, 0.1952), 50: (-87.8400, 0.4326), 100: (-89.9517, 0.8500)},
}
NET = np.array([[gear, torque] for gear in (1, 2) for torque in np.linspace(0, 1, 50)])
METHODS = {"Nearest": lj.Nearest(NET), "Split": lj.Split(), "default": lj.Search()}


def run(problem, method):
    """The solution, the plan, and the seconds that the two take once compiled."""
    for _ in range(2):
        began = time.perf_counter()
        solution = lj.solve(problem, np.zeros(4))
        plan = jax.block_until_ready(lj.synthesize(problem, solution, method))
    return solution, plan, time.perf_counter() - began


def main():
    options = start(__doc__)
    print(
        "| Step | Method | Relaxed | Cost | Violation | Switches | Time | Published cost | Published time |"
    )
    print("|---" * 9 + "|", flush=True)
    for steps in (20,) if options.quick else (20, 50, 100):
        problem, plans = lj.problems.gear(steps=steps), {}
        for name, method in METHODS.items():
            solution, plan, seconds = run(problem, method)
            plans[name] = plan
            published = "{:.4f} | {:.2f} s".format(*PUBLISHED[name][steps]) if name in PUBLISHED else "|"
            print(
                f"| {1 / steps} | {name} | {solution.value:.4f} | {plan.cost:.4f} | {plan.violation:.0e} "
                f"| {plan.switches} | {seconds:.3f} s | {published} |",
                flush=True,
            )
    print(
        "\nThe published nearest costs at steps of 0.05 and 0.02 lie below the relaxed optimum, which no"
        "\ncontrol on that grid beats while it keeps |x2| <= 0.1, so they cannot be met within the bound."
    )
    save(lj.plot.compare(problem, solution, plans), options)


if __name__ == "__main__":
    main()
