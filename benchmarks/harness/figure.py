"""The plot of time per solve."""

from pathlib import Path

from matplotlib.figure import Figure

from .page import duration
from .timing import ACCURACY


def draw(panels: dict[str, dict[str, tuple[float, float]]], path: Path) -> None:
    """One panel for each title, from each solver's seconds per solve and worst error. A miss gets no bar."""
    rows = -(-len(panels) // 2)
    figure = Figure(figsize=(10, 2.5 * rows + 0.4), layout="constrained")
    for index, (title, solvers) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, 2, index)
        solved = {name: seconds for name, (seconds, error) in solvers.items() if error <= ACCURACY}
        times = [1e3 * seconds for seconds in solved.values()] or [1.0]
        for name in (name for name in solvers if name not in solved):
            axes.bar_label(axes.barh(name, min(times) / 3, color="none"), ["misses 1e-6"], padding=3, size=9)
        for name in sorted(solved, key=solved.get, reverse=True):
            bar = axes.barh(name, 1e3 * solved[name], color="C0" if name == "laxjax" else "0.65")
            axes.bar_label(bar, [duration(solved[name])], padding=3, size=9)
        spread = 10 * max(times) / min(times)
        axes.set(title=title, xscale="log", xlim=(min(times) / 3, max(times) * spread**0.5))
        axes.tick_params(which="minor", labelbottom=False)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Milliseconds per solve, on a log scale (shorter is faster)", size=11)
    figure.savefig(path, dpi=120)
