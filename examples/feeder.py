"""On/off heat pumps behind one feeder. Left alone they heat in the same cheap hours, and overload it."""

import matplotlib.pyplot as plt
import numpy as np
from arguments import save, start

import laxjax as lj


def main():
    options = start(__doc__)
    count, steps = (30, 12) if options.quick else (300, 48)
    times, random = np.arange(steps + 1) / 2, np.random.default_rng(0)
    hours = times[:-1]
    tariff = 0.2 + 0.1 * np.exp(-((hours - 8) ** 2) / 4) + 0.2 * np.exp(-((hours - 18) ** 2) / 6)
    own = {
        "hours": random.uniform(18, 32, count),  # the time constant of the house
        "heat": random.uniform(1.3, 1.7, count),  # degrees an hour
        "kW": random.uniform(2, 4, count),
    }
    shared = {"outside": lj.PerStep(4 - 4 * np.cos((hours - 3) * np.pi / 12)), "tariff": lj.PerStep(tariff)}
    house = lj.Problem(
        dynamics=lambda t, x, u, p: (p["outside"] - x) / p["hours"] + p["heat"] * u,
        controls=lj.Finite([0, 1]),
        running_cost=lambda t, x, u, p: p["tariff"] * p["kW"] * u[0],
        constraints=lj.Constraint(lambda t, x, p: x, lj.Box(20, 22)),
        terminal_constraints=lj.Constraint(lambda t, x, p: x, lj.Box(21, np.inf)),
        times=times,
    )
    rooms, limit = random.uniform(20.6, 21.4, count), (0.7 if options.quick else 0.56) * own["kW"].sum()

    def plan(upper):
        fleet = lj.Fleet(house, lambda t, x, u, p: p["kW"] * u, upper=upper)
        batched = dict.fromkeys(own, True) | dict.fromkeys(shared, False)
        return fleet.plan(rooms, own | shared, batched_params=batched)

    print("Planning; the first call compiles.", flush=True)
    alone, together = plan(np.inf), plan(limit)
    print(f"The feeder takes {limit:.1f} kW")
    for name, found in (("Alone", alone), ("Together", together)):
        print(f"{name}: a peak of {found.usage.max():.1f} kW. {found.message}")

    figure, (load, prices) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    load.stairs(alone.usage[:, 0], times, baseline=None, label="each house alone")
    load.stairs(together.usage[:, 0], times, baseline=None, linewidth=2, label="coordinated")
    load.axhline(limit, color="black", linestyle="--", linewidth=1, label="the limit")
    load.set(xlabel="hour", ylabel="the feeder's load [kW]")
    prices.stairs(tariff, times, baseline=None, label="the tariff")
    surcharge = together.prices[:, 0] / np.diff(times)
    prices.stairs(tariff + surcharge, times, baseline=None, linewidth=2, label="with the limit's price")
    prices.set(xlabel="hour", ylabel="price per kWh")
    load.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    prices.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    save(figure, options)


if __name__ == "__main__":
    main()
