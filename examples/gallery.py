"""Solves a ready-made problem, turns the solution into a control, and draws both."""

import matplotlib.pyplot as plt
import numpy as np
from arguments import save, start

import laxjax as lj

RELAXED = {"color": "k", "linestyle": "--", "linewidth": 1}


def phase_plane(panel, solution, plan):
    paths(panel, solution, plan)
    panel.set(xlabel="position", ylabel="speed")


def paths(panel, solution, plan, columns=((0, 1),)):
    for index, pair in enumerate(columns):
        panel.plot(*plan.states[:, pair].T, "o-", markevery=[0], label=None if index else "plan")
        panel.plot(*solution.states[:, pair].T, **RELAXED, label=None if index else "relaxed")
    panel.set(xlabel="x", ylabel="y")


def bryson_denham(panel, solution, plan):
    phase_plane(panel, solution, plan)
    panel.axvline(1 / 9, color="C3", linestyle=":", label="limit")


def vehicle(panel, solution, plan):
    paths(panel, solution, plan)
    panel.add_patch(plt.Circle(plan.states[0], 1, color="0.92", label="within reach"))
    panel.plot(0, 0, "C3*", markersize=12, label="goal")
    panel.set_aspect("equal")


def formation(panel, solution, plan):
    paths(panel, solution, plan, [(i, i + 1) for i in (0, 4, 8)])
    angles = 2 * np.pi * np.arange(3) / 3
    panel.plot(np.cos(angles), np.sin(angles), "C3*", markersize=12, label="stations")
    panel.set_aspect("equal")


def landing(panel, solution, plan):
    radius, angle = np.meshgrid([0, 100], np.linspace(0, 2 * np.pi, 49))
    panel.plot_surface(radius * np.cos(angle), radius * np.sin(angle), radius, color="0.7", alpha=0.15)
    panel.plot(*plan.states[:, :3].T, "o-", markevery=[0], label="plan")
    panel.plot(*solution.states[:, :3].T, **RELAXED, label="relaxed")
    thrust = plan.controls[:, :1] * plan.controls[:, 1:]
    panel.quiver(*plan.states[:-1, :3].T, *thrust.T, length=3, color="C1", linewidth=0.7, label="thrust")
    panel.set(xlabel="x", ylabel="y", zlabel="height", xticks=[-100, 0, 100], yticks=[-100, 0, 100])
    panel.view_init(15, -75)


def obstacle(panel, solution, plan):
    paths(panel, solution, plan)
    panel.add_patch(plt.Circle((3, -0.3), 1, color="0.8", label="obstacle"))
    panel.plot(6, 0, "C3*", markersize=12, label="goal")
    panel.set_aspect("equal", "datalim")


# How each is drawn, and its value in continuous time where that has a closed form.
GALLERY = {
    "bryson_denham": (bryson_denham, 4.0),
    "minimum_fuel": (phase_plane, 1.5 - np.sqrt(0.1)),
    "vehicle": (vehicle, 1.0),
    "formation": (formation, None),
    "landing": (landing, None),
    "obstacle": (obstacle, None),
}


def main():
    options = start(__doc__, list(GALLERY))
    (draw, exact), entry = GALLERY[options.name], lj.problems.CATALOGUE[options.name]
    problem = entry.build(steps=15) if options.quick else entry.build()
    print(f"{options.name}: {entry.summary}", flush=True)
    solution = lj.solve(problem, entry.x0, throw=True)
    print(solution, flush=True)
    if exact is not None:
        print(f"Closed form {exact:.8g}; this grid's value differs by {solution.value - exact:.1e}")
    plan = lj.synthesize(problem, solution)
    print(plan)

    figure = plt.figure(figsize=(12, max(4.5, 1.1 * plan.controls.shape[1])), layout="constrained")
    left, right = figure.subfigures(1, 2)
    panel = left.add_subplot(projection="3d" if draw is landing else None)
    draw(panel, solution, plan)
    panel.set_title(entry.summary)
    panel.legend()
    lj.plot.controls(solution, plan, figure=right)
    save(figure, options)


if __name__ == "__main__":
    main()
