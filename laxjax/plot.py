"""Figures of solutions, plans and values. This is the only module that needs matplotlib."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase
except ImportError as error:
    raise ImportError("laxjax.plot needs matplotlib. Run `pip install matplotlib`.") from error

from .analysis.binding import bind
from .analysis.masks import varying
from .analysis.prover import analyse
from .backend.arrays import as_floats, require
from .problem import Problem
from .problem.labels import Label
from .sets import Box
from .solving.indifference import indifferent
from .solving.solution import Solution
from .solving.value_function import feedback, value_function
from .synthesis import Plan

__all__ = ["compare", "controls", "states", "value_slice"]

Plans = Plan | Mapping[str, Plan] | None

# The palette of Okabe and Ito, which stays distinct under colour blindness.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9")
_RELAXED = {"color": "0.15", "linestyle": "--", "linewidth": 1.0, "label": "relaxed", "zorder": 3}
# Beyond this many panels a figure cannot be read, so the first ones are drawn.
_PANELS = 12


def _named(solution: Solution, plans: Plans) -> dict[str, Plan]:
    named = {} if plans is None else {"plan": plans} if isinstance(plans, Plan) else dict(plans)
    single = np.ndim(solution.status) == 0 and all(np.ndim(plan.cost) == 0 for plan in named.values())
    require(single, "`solution` or a plan is a batch. Pick one with jax.tree.map(lambda a: a[i], ...).")
    return named


def _literal(text: object) -> str:
    """matplotlib reads what stands between two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def _heading(labels: Sequence[Label], index: int, letter: str) -> str:
    return _literal(labels[index]) if labels else f"${letter}_{{{index + 1}}}$"


def _grid(figure: FigureBase | None, rows: int, columns: int) -> tuple[FigureBase, np.ndarray]:
    figure = figure or plt.figure(figsize=(1 + 3.4 * columns, 0.8 + 1.8 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for panel in panels.flat:
        panel.spines[["top", "right"]].set_visible(False)
    for panel in panels[-1]:
        panel.set_xlabel("time")
    return figure, panels


def _bounds(problem: Problem, solution: Solution) -> list[tuple[int, np.ndarray]]:
    """The path constraints that bound one state each: its index, and the bound at every node."""
    model, x0 = bind(problem, solution.carried.x0, solution.carried.params.thaw())
    times, path, found = solution.times, np.asarray(solution.states), []
    for item in model.constraints:
        fn: Any = item.fn
        if not isinstance(item.set, Box) or analyse(fn, varying(len(x0), 0, x=True)).degree > 1:
            continue
        along = (np.arange(len(times)), times, path)
        values = np.asarray(jax.vmap(lambda k, t, x, fn=fn: fn.at(k)(t, x))(*along))
        slopes = np.asarray(jax.vmap(jax.jacfwd(lambda k, t, x, fn=fn: fn.at(k)(t, x), 2))(*along))
        for row, sides in enumerate(zip(*item.set.bounds(), strict=True)):
            (involved,) = np.nonzero(slopes[:, row].any(0))
            if len(involved) == 1:
                i = int(involved[0])
                slope = np.where(slopes[:, row, i] == 0, np.nan, slopes[:, row, i])
                found += [
                    (i, path[:, i] + (side - values[:, row]) / slope) for side in sides if np.isfinite(side)
                ]
    return found


def _legend(figure: FigureBase, panels: Sequence[Axes]) -> None:
    entries = {
        label: line
        for panel in panels
        for line, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries), frameon=False)


def states(
    problem: Problem, solution: Solution, plans: Plans = None, *, figure: FigureBase | None = None
) -> FigureBase:
    """Each state with its bounds: relaxed, and under a plan or a dictionary of named plans."""
    named, count = _named(solution, plans), min(solution.states.shape[-1], _PANELS)
    columns = min(count, 4)
    figure, grid = _grid(figure, math.ceil(count / columns), columns)
    panels = list(grid.flat)
    for unused in panels[count:]:
        unused.remove()
    for i, panel in enumerate(panels[:count]):
        panel.plot(solution.times, solution.states[:, i], **_RELAXED)
        for index, (name, plan) in enumerate(named.items()):
            panel.plot(
                plan.times, plan.states[:, i], color=_COLOURS[index % len(_COLOURS)], label=_literal(name)
            )
        if problem.stop != "end":
            panel.axvline(float(solution.stop_time), color="0.6", linewidth=0.8, label=f"{problem.stop} stop")  # type: ignore[arg-type]
        panel.set_ylabel(_heading(solution.labels.states, i, "x"))
    for i, bound in _bounds(problem, solution):
        if i < count:
            panels[i].plot(solution.times, bound, color="#D55E00", linestyle=":", label="bound")
    _legend(figure, panels[:count])
    return figure


def controls(
    solution: Solution,
    plans: Plans = None,
    *,
    figure: FigureBase | None = None,
    problem: Problem | None = None,
) -> FigureBase:
    """The relaxed mean control against the applied one: a row for each component, a column for each plan.

    Given the `problem`, it leaves out the relaxed mean wherever that mixes values which all do the same.
    """
    named, count = _named(solution, plans), min(solution.controls.shape[-1], _PANELS)
    relaxed = (
        solution.controls
        if problem is None
        else np.where(indifferent(problem, solution), np.nan, solution.controls)
    )
    figure, grid = _grid(figure, count, max(len(named), 1))
    for (i, _), panel in np.ndenumerate(grid):
        panel.stairs(relaxed[:, i], solution.times, baseline=None, **_RELAXED)
        panel.sharey(grid[i, 0])
        grid[i, 0].set_ylabel(_heading(solution.labels.controls, i, "u"))
    for index, (name, plan) in enumerate(named.items()):
        times = np.asarray(plan.times)
        lasting = np.diff(times) > 0
        edges, colour = np.append(times[:-1][lasting], times[-1]), _COLOURS[index % len(_COLOURS)]
        for i, panel in enumerate(grid[:, index]):
            panel.stairs(
                np.asarray(plan.controls)[lasting, i], edges, baseline=None, color=colour, linewidth=1.5
            )
        figures = f"cost {plan.cost:.6g}, violation {plan.violation:.1g}, switches {plan.switches}"
        grid[0, index].set_title(f"{_literal(name)}\n{figures}", fontsize="medium")
    for panel in grid[:, 0]:
        # A constant control would be magnified until its rounding errors filled the panel.
        low, high = panel.get_ylim()
        if high - low < 1e-4 * abs(high):
            panel.set_ylim(low - 0.05 * abs(high), high + 0.05 * abs(high))
    return figure


def compare(problem: Problem, solution: Solution, plans: Plans = None) -> Figure:
    """The methods side by side, as in `controls`, above the states that they lead to."""
    named = _named(solution, plans)
    n, m = (min(array.shape[-1], _PANELS) for array in (solution.states, solution.controls))
    heights = (0.6 + 1.5 * m, 0.8 + 2.0 * math.ceil(n / 4))
    width = max(7, 3 * min(n, 4), 4 * len(named))
    figure = plt.figure(figsize=(width, sum(heights)), layout="constrained")
    upper, lower = figure.subfigures(2, 1, height_ratios=heights, squeeze=False)[:, 0]
    controls(solution, named, figure=upper, problem=problem)
    states(problem, solution, named, figure=lower)
    return figure


def _slice(x: Any, grids: Mapping[int, Any]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The states of a slice, in rows along the first of `grids`, and the grids as arrays."""
    x = np.asarray(as_floats(x, "x", 1))
    require(
        isinstance(grids, Mapping) and len(grids) in (1, 2) and all(i in range(len(x)) for i in grids),
        f"`grids` must map one or two indices below {len(x)} to values, as in {{0: linspace(-1, 1, 50)}}.",
    )
    axes = [np.asarray(as_floats(axis, "grids", 1)) for axis in grids.values()]
    require(
        all(len(axis) > 1 and (np.diff(axis) > 0).all() for axis in axes),
        "`grids` holds values that do not increase. Pass two or more, in order.",
    )
    meshes = np.meshgrid(*axes)
    points = np.tile(x, (*np.atleast_2d(meshes[0]).shape, 1))
    for i, mesh in zip(grids, meshes, strict=True):
        points[..., i] = mesh
    return points, axes


def value_slice(
    problem: Problem,
    x: Any,
    t: Any,
    grids: Mapping[int, Any],
    params: Any = None,
    *,
    law: bool = False,
    progress: bool = False,
    figure: FigureBase | None = None,
    **options: Any,
) -> FigureBase:
    """`V(x, t)` on a line or a plane through `x`. It is blank where infeasible or unsolved.

    Args:
        problem: The problem.
        x: The state, whose components outside `grids` are held.
        t: The time.
        grids: The values that one or two components take, by index.
        params: As in `solve`.
        law: Whether to draw each component of `feedback` as well.
        progress: Whether to show a progress bar.
        figure: Where to draw. By default, a new figure.
        **options: As in `value`.
    """
    points, axes = _slice(x, grids)

    def fields(x: jax.Array) -> jax.Array:
        found = value_function(problem, x, t, params, **options)[None]
        return jnp.append(found, feedback(problem, x, t, params, **options)) if law else found

    along_row = jax.jit(jax.vmap(fields))
    table = np.stack([np.asarray(along_row(row)) for row in tqdm(points, disable=not progress, unit="row")])
    table = np.where(np.isfinite(table[..., :1]), table, np.nan)[..., : 1 + _PANELS]
    count, labels = table.shape[-1], [_heading(problem.state_names, i, "x") for i in grids]
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure = figure or plt.figure(figsize=(5 * columns, 4 * rows), layout="constrained")
    for i in range(count):
        panel, field = figure.add_subplot(rows, columns, i + 1), table[..., i]
        title = f"$V(x, {float(t):g})$"
        if i:
            title = f"feedback {_heading(problem.control_names, i - 1, 'u')}"
        panel.set(xlabel=labels[0], title=title)
        if len(axes) == 1:
            panel.plot(axes[0], field[0], color=_COLOURS[0], drawstyle="steps-mid" if i else "default")
            continue
        figure.colorbar(panel.pcolormesh(*axes, field, cmap="coolwarm" if i else "viridis"))
        panel.set_ylabel(labels[1])
        if not i and np.isfinite(field).any():
            panel.contour(*axes, field, 12, colors="white", linewidths=0.5)
    return figure
