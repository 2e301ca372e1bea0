"""Three plants meet a day's demand at least cost, with start-up costs and then with least up times too."""

import matplotlib.pyplot as plt
import numpy as np
from arguments import save, start

import laxjax as lj

PLANTS = ("base", "middle", "peaking")


def main():
    options = start(__doc__)
    problem = lj.problems.unit_commitment(steps=6 if options.quick else 24)
    print("Solving; the first call compiles.", flush=True)
    solution = lj.solve(problem, [0.0], throw=True)
    # Mode 1 of a plant is "on". `Exact` shows a progress bar if it takes long.
    limits = {
        "Start-up costs": [],
        "Least up times too": [lj.Dwell(1, 1, at_least=8), lj.Dwell(2, 1, at_least=4)],
    }

    figure, panels = plt.subplots(1, 2, figsize=(12, 3.8), layout="constrained")
    for (title, dwell), panel in zip(limits.items(), panels, strict=True):
        print(f"{title}: searching.", flush=True)
        plan = lj.synthesize(problem, solution, lj.Exact(dwell=dwell))
        print(f"{title}: a cost of {plan.cost:.1f}. {plan.message}")
        table = plan.to_columns()
        powers = [np.nan_to_num(table[f"{plant} [MW]"]) for plant in PLANTS]
        panel.stackplot(table["time"], powers, labels=PLANTS, step="post")
        panel.set(xlabel="hour", ylabel="MW", title=f"{title}: {plan.cost:,.0f}")
    panels[0].legend(loc="upper left", frameon=False)
    save(figure, options)


if __name__ == "__main__":
    main()
