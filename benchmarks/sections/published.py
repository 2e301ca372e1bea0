"""Published nonlinear problems beside IPOPT and compiled Fatrop, from a guess and from none."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness.page import Run, duration, megabytes, ratio, table
from harness.processes import measure, peak_memory, within
from harness.timing import best_time, timed
from published import PROBLEMS, SET_ASIDE

PACKAGES = ("casadi",)
# Values that differ by more than this, relative, are different local optima.
_SAME = 1e-4
_SOLVERS = ("laxjax", "IPOPT", "Fatrop")
# The seconds that a peer has for each start, once it is set up. Fatrop does not always return.
_PEER_LIMIT = 60
_STATEMENTS = PROBLEMS | SET_ASIDE


class Outcome(NamedTuple):
    #: NaN if the solve failed. Then `seconds` is not the time of a solve, and is neither shown nor compared.
    value: float
    #: None if the solver crashed or did not return.
    steps: int | None
    setup: float
    seconds: float
    peak: int


def by_laxjax(name: str, guessed: bool) -> Outcome:
    import jax
    from harness.compiled import compiled
    from published.for_laxjax import guess_of, problem_of

    import laxjax as lj

    statement = _STATEMENTS[name]
    problem, guess = problem_of(statement), guess_of(statement) if guessed else None
    x0 = jax.device_put(np.array(statement.x0, float))
    run, setup = compiled(lambda x0: lj.solve(problem, x0, guess=guess), x0)
    found, seconds = best_time(lambda: jax.block_until_ready(run(x0)), budget=0.5)
    return Outcome(
        float(found.value) if found.ok else np.nan, int(found.iterations), setup, seconds, peak_memory()
    )


def by_peer(solver: str, name: str, starts: tuple[bool, ...] = (True, False)) -> list[Outcome]:
    from peers.shooting import Shooting

    peer, setup = timed(lambda: Shooting(_STATEMENTS[name], solver, compiled=solver == "fatrop"))

    def outcome(guessed: bool) -> Outcome:
        answer, seconds = best_time(functools.partial(peer.solve, peer.start(guessed)), budget=0.2)
        return Outcome(answer.value, answer.steps, setup, seconds, peak_memory())

    # Each start has its own process, so that a hang or a crash from one leaves the other's answer.
    lost = Outcome(np.nan, None, setup, np.nan, 0)
    return [within(_PEER_LIMIT, functools.partial(outcome, guessed)) or lost for guessed in starts]


def _outcomes(name: str) -> list[tuple[Outcome, ...]]:
    """Each solver's, from the guess and from none."""
    found = [[measure(by_laxjax, name, guessed) for guessed in (True, False)]]
    found += [measure(by_peer, solver.lower(), name) for solver in _SOLVERS[1:]]
    rows = list(zip(*found, strict=True))
    print(*(_row(name, row) for row in rows), sep="\n", flush=True)
    return rows


def cells(outcome: Outcome) -> tuple:
    if outcome.steps is None:
        return "**no answer**", "", ""
    if np.isnan(outcome.value):
        return "**failed**", outcome.steps, ""
    return f"{outcome.value:.7g}", outcome.steps, duration(outcome.seconds)


def _row(name: str, outcomes: tuple[Outcome, ...]) -> tuple:
    own, ipopt, fatrop = outcomes
    return (
        name,
        *cells(own),
        duration(own.setup),
        megabytes(own.peak),
        *cells(ipopt),
        *cells(fatrop),
        duration(fatrop.setup),
    )


def summary(rows: list[tuple[Outcome, ...]]) -> str:
    values, seconds = (
        np.array([[getattr(one, name) for one in row] for row in rows]) for name in ("value", "seconds")
    )
    solved = np.isfinite(values)
    sentences = [f"Of {len(rows)}, laxjax solves {solved[:, 0].sum()}."]
    for index, name in enumerate(_SOLVERS[1 : len(rows[0])], 1):
        both = solved[:, 0] & solved[:, index]
        excess = (values[both, 0] - values[both, index]) / np.abs(values[both, index])
        ratios = seconds[both, index] / seconds[both, 0]
        sentences.append(
            f"{name} solves {solved[:, index].sum()}. Where both do, laxjax's optimum is lower on "
            f"{(excess < -_SAME).sum()} and higher on {(excess > _SAME).sum()}, and {name} takes "
            f"{ratio(np.exp(np.log(ratios).mean()))} as long in geometric mean, "
            f"{ratio(ratios.min())} at the least. "
            f"It is the faster on {(ratios < 1).sum()} of those {both.sum()}."
        )
    return "\n".join(sentences)


def _draw_profile(results: dict[str, list[tuple[Outcome, ...]]], path: Path) -> None:
    """Dolan and Moré's performance profile."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    factors = np.geomspace(1, 50, 300)
    for axes, (title, pairs) in zip(figure.subplots(1, 2, sharey=True), results.items(), strict=True):
        seconds = np.array(
            [[np.nan if np.isnan(one.value) else one.seconds for one in pair] for pair in pairs]
        )
        relative = seconds / np.fmin.reduce(seconds, 1)[:, None]
        for name, own in zip(_SOLVERS, relative.T, strict=True):
            axes.semilogx(factors, (own[None] <= factors[:, None]).mean(1), label=name)
        axes.set(title=title, xlabel="time, as a multiple of the fastest solver's", ylim=(0, 1.02))
    figure.axes[0].set_ylabel("share of problems solved")
    figure.axes[0].legend(loc="lower right")
    figure.savefig(path, dpi=110)


def sources(names: list[str]) -> str:
    by_source: dict[str, list[str]] = {}
    for name in names:
        by_source.setdefault(_STATEMENTS[name].source, []).append(name)
    credits = (f"{source} ({', '.join(own)})" for source, own in by_source.items())
    return f"Sources: {'; '.join(credits)}."


def report(run: Run) -> str:
    names = ["zermelo", "pendulum"] if run.quick else list(PROBLEMS)
    return _written(names, list(map(_outcomes, names)), run.images)


def _written(names: list[str], outcomes: list[list[tuple[Outcome, ...]]], images: Path) -> str:
    results = dict(zip(("From the guess", "From none"), zip(*outcomes, strict=True), strict=True))
    _draw_profile(results, images / "published.png")
    parts = ["![Performance profiles of laxjax, IPOPT and Fatrop](images/published.png)"]
    header = ["Problem", "laxjax", "Steps", "Time", "Compile", "Peak memory"]
    header += ["IPOPT", "Steps", "Time", "Fatrop", "Steps", "Time", "Compile"]
    for title, rows in results.items():
        parts += [f"### {title}", summary(rows), table(header, map(_row, names, rows))]
    return "\n\n".join([*parts, sources(names)])
