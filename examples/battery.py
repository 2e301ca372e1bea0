"""A home battery under a tariff with a peak charge: one day's plan, and what the charge does to the peak."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from arguments import save, start
from tqdm import tqdm

import laxjax as lj


def forecast(hours):
    def bump(at, width):
        return np.exp(-(((hours - at) / width) ** 2))

    load = 0.6 + 2.5 * bump(7.5, 1) + 4 * bump(19, 2) - 3 * bump(13, 2.5)
    return load, 0.18 + 0.1 * bump(8, 2) + 0.2 * bump(18.5, 2.5)


def main():
    options = start(__doc__)
    problem = lj.problems.battery(steps=12 if options.quick else 96)
    times = problem.times
    load, price = forecast(times[:-1])

    def solve(peak_charge):
        params = {"load": lj.PerStep(load), "price": lj.PerStep(price), "peak_charge": peak_charge}
        return lj.solve(problem, [5.0, 0.0], params, throw=True)

    print("Solving; the first call compiles.", flush=True)
    plan = lj.synthesize(problem, solve(0.4))
    without = np.diff(times) @ (np.where(load > 0, price, 0.05) * load) + 0.4 * load.max()
    print(f"Without the battery: a bill of {without:.4f}, and a peak of {load.max():.3f} kW")
    print(f"With it: a bill of {plan.cost:.4f}, and a peak of {plan.states[0, 1]:.3f} kW. {plan.message}")
    charges = np.linspace(0.01, 0.6, 3 if options.quick else 30)
    peaks = [jax.device_get(solve(charge).states[0, 1]) for charge in tqdm(charges, desc="Peak charges")]

    figure, (power, level, sweep) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    power.stairs(load, times, baseline=None, label="the house's load")
    power.stairs(load + plan.controls[:, 0], times, baseline=None, label="import, with the battery")
    power.set(xlabel="hour", ylabel="kW")
    power.legend(frameon=False)
    level.plot(times, plan.states[:, 0])
    level.set(xlabel="hour", ylabel="charge [kWh]")
    sweep.plot(charges, peaks)
    sweep.set(xlabel="peak charge, per kW", ylabel="peak import [kW]")
    save(figure, options)


if __name__ == "__main__":
    main()
