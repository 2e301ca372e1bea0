"""Published nonlinear problems beside IPOPT, one solve at a time, from a guess and from none."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness.page import Run, duration, megabytes, ratio, table
from harness.processes import measure, peak_memory
from harness.timing import best_time, timed
from published import PROBLEMS

PACKAGES = ("casadi",)
# Values that differ by more than this, relative, are different local optima.
_SAME = 1e-4


class Outcome(NamedTuple):
    #: NaN if the solve failed.
    value: float
    steps: int
    setup: float
    seconds: float
    peak: int


def by_laxjax(name: str, guessed: bool) -> Outcome:
    import jax
    from harness.compiled import compiled
    from published.for_laxjax import guess_of, problem_of

    import laxjax as lj

    statement = PROBLEMS[name]
    problem, guess = problem_of(statement), guess_of(statement) if guessed else None
    x0 = jax.device_put(np.array(statement.x0, float))
    run, setup = compiled(lambda x0: lj.solve(problem, x0, guess=guess), x0)
    found, seconds = best_time(lambda: jax.block_until_ready(run(x0)), budget=0.5)
    return Outcome(
        float(found.value) if found.ok else np.nan, int(found.iterations), setup, seconds, peak_memory()
    )


def by_ipopt(name: str) -> list[Outcome]:
    from peers.shooting import Shooting

    peer, setup = timed(lambda: Shooting(PROBLEMS[name], "ipopt"))
    runs = [best_time(functools.partial(peer.solve, peer.start(own)), budget=0.2) for own in (True, False)]
    return [Outcome(answer.value, answer.steps, setup, seconds, peak_memory()) for answer, seconds in runs]


def _cells(outcome: Outcome) -> tuple:
    return (
        "**failed**" if np.isnan(outcome.value) else f"{outcome.value:.7g}",
        outcome.steps,
        duration(outcome.seconds),
    )


def _summary(pairs: list[tuple[Outcome, Outcome]]) -> str:
    values, seconds = (
        np.array([[getattr(one, name) for one in pair] for pair in pairs]) for name in ("value", "seconds")
    )
    solved = np.isfinite(values)
    both = solved.all(1)
    excess = (values[both, 0] - values[both, 1]) / np.abs(values[both, 1])
    ratios = seconds[both, 1] / seconds[both, 0]
    return (
        f"Of {len(pairs)}, laxjax solves {solved[:, 0].sum()} and IPOPT {solved[:, 1].sum()}. Where both do, "
        f"laxjax's optimum is lower on {(excess < -_SAME).sum()} and higher on {(excess > _SAME).sum()}. "
        f"IPOPT then takes {ratio(np.exp(np.log(ratios).mean()))} as long in geometric mean, and "
        f"{ratio(ratios.min())} at the least."
    )


def _draw_profile(results: dict[str, list[tuple[Outcome, Outcome]]], path: Path) -> None:
    """Dolan and Moré's performance profile."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    factors = np.geomspace(1, 50, 300)
    for axes, (title, pairs) in zip(figure.subplots(1, 2, sharey=True), results.items(), strict=True):
        seconds = np.array(
            [[np.nan if np.isnan(one.value) else one.seconds for one in pair] for pair in pairs]
        )
        relative = seconds / np.fmin(*seconds.T)[:, None]
        for name, own in zip(("laxjax", "IPOPT"), relative.T, strict=True):
            axes.semilogx(factors, (own[None] <= factors[:, None]).mean(1), label=name)
        axes.set(title=title, xlabel="time, as a multiple of the faster solver's", ylim=(0, 1.02))
    figure.axes[0].set_ylabel("share of problems solved")
    figure.axes[0].legend(loc="lower right")
    figure.savefig(path, dpi=110)


def report(run: Run) -> str:
    names = ["zermelo", "pendulum"] if run.quick else list(PROBLEMS)
    results = {
        title: [(measure(by_laxjax, name, index == 0), measure(by_ipopt, name)[index]) for name in names]
        for index, title in enumerate(("From the guess", "From none"))
    }
    _draw_profile(results, run.images / "published.png")
    parts = ["![Performance profiles of laxjax and IPOPT](images/published.png)"]
    header = ("Problem", "Value", "Steps", "Time", "Compile", "Peak memory", "IPOPT's value", "Steps", "Time")
    for title, pairs in results.items():
        rows = [
            (name, *_cells(own), duration(own.setup), megabytes(own.peak), *_cells(peer))
            for name, (own, peer) in zip(names, pairs, strict=True)
        ]
        parts += [f"### {title}", _summary(pairs), table(header, rows)]
    sources = dict.fromkeys(PROBLEMS[name].source for name in names)
    credits = (
        f"{source} ({', '.join(n for n in names if PROBLEMS[n].source == source)})" for source in sources
    )
    return "\n\n".join([*parts, f"Sources: {'; '.join(credits)}."])
