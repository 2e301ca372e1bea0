"""Batches across initial states: the default beside the fastest peer, and its kernels."""

import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from harness import kernels
from harness.cases import CHAINS, FORMATION, MASSES, Case
from harness.compiled import compiled
from harness.ours import problem_of
from harness.page import Run, duration, ratio, table
from harness.processes import measure
from harness.timing import ACCURACY, errors, in_turns
from peers.models import model_of
from peers.reference import reference
from peers.tuning import Settings, built, linear_algebra, tuned

import laxjax as lj
from laxjax.solvers.admm import Automatic
from laxjax.solvers.shared import sweep

PACKAGES = ("casadi", "piqp", "clarabel")
_COUNTS = {MASSES: 1024, FORMATION: 256} | {case: 1024 if case.masses <= 8 else 256 for case in CHAINS}
_PEERS, _PEER_STATES, _LOOSE = ("HPIPM", "PIQP"), 32, 1e-3
_TOLERANCES = (1e-1, 3e-2, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_BATCHES = 7


class _AnyTolerance(Automatic):
    """The default, with its tolerance as an argument of the compiled program."""

    traced: Any

    def __init__(self, traced: Any):
        super().__init__()
        self.traced = traced

    def tolerance(self, dtype: Any) -> Any:
        return self.traced


class Row(NamedTuple):
    tol: float
    steps: float
    error: float
    #: Seconds for each solve.
    own: float
    peer: float
    rival: str


def compared(case: Case, count: int, exact: np.ndarray, rivals: dict) -> list[Row]:
    """At the default tolerance, and then at the loosest that reach each accuracy."""

    def solved(x0, tol):
        solution = lj.solve(problem_of(case), x0, solver=_AnyTolerance(tol))
        return solution.value, solution.iterations

    x0s, rows = jax.device_put(case.states(count)), []
    executable, _ = compiled(jax.vmap(solved, (0, None)), x0s, np.float64(ACCURACY))
    run = functools.cache(lambda tol: jax.device_get(executable(x0s, np.float64(tol))))
    for accuracy, tolerances in ((ACCURACY, [ACCURACY]), (ACCURACY, _TOLERANCES), (_LOOSE, _TOLERANCES)):
        tol = next((tol for tol in tolerances if errors(run(tol)[0], exact).max() <= accuracy), ACCURACY)
        calls = [lambda tol=tol: jax.block_until_ready(executable(x0s, np.float64(tol)))]
        for peer, settings in rivals[accuracy].items():
            calls.append(functools.partial(built(peer, case, len(exact), settings), case.states(len(exact))))
        own, *peers = in_turns(calls, 2 if case.masses > 8 else 7, time.process_time)
        values, steps = run(tol)
        rival = list(rivals[accuracy])[np.argmin(peers)]
        rows.append(
            Row(tol, steps.mean(), errors(values, exact).max(), own / count, min(peers) / len(exact), rival)
        )
    return rows


def best_settings(case: Case, exact: np.ndarray) -> dict[float, dict[str, Settings]]:
    def best(peer: str, accuracy: float) -> Settings:
        """The variant is chosen on a few states, and its tolerance on all."""
        variant = tuned(peer, case, exact[:4], accuracy, accuracy / ACCURACY)[1].variant
        return tuned(peer, case, exact, accuracy, accuracy / ACCURACY, variant)[1]

    return {accuracy: {peer: best(peer, accuracy) for peer in _PEERS} for accuracy in (ACCURACY, _LOOSE)}


def product_rate() -> float:
    """XLA's best operations a second in float32, over square matrices."""

    def rate(size: int) -> float:
        matrix, turns = np.eye(size, dtype=np.float32), 2**30 // size**3
        run = jax.jit(lambda a: jax.lax.fori_loop(0, turns, lambda _, b: a @ b, a))
        return (
            2 * size**3 * turns / in_turns([lambda: run(matrix).block_until_ready()], 7, time.process_time)[0]
        )

    return max(map(rate, (96, 192, 384, 768)))


def _operations(case: Case) -> int:
    """In the matrix products of one step."""
    model = model_of(case)
    controls = model.push.shape[1] // 2
    sizes = sweep.Sizes(
        case.steps, len(model.drift), controls, controls + int(np.isfinite(model.limits).sum())
    )
    return 4 * sizes.multiplications(sizes.block_length(sweep.CPU_OVERHEAD))


def launched(count: int, shared: bool) -> list[kernels.Launches]:
    """For several batches, since the slowest instance of each sets its count."""
    kernels.as_accelerator()
    solver = None if shared else lj.InteriorPoint()
    batches = np.split(MASSES.states(_BATCHES * count), _BATCHES)
    with jax.enable_x64(False):
        value = jax.vmap(lambda x0: lj.value(problem_of(MASSES), x0, solver=solver))
        executable = jax.jit(value).lower(batches[0]).compile()
        assert not any(np.isnan(executable(x0s)).any() for x0s in batches)
        return [kernels.launches(executable, x0s) for x0s in batches]


def _kernel_table() -> str:
    rows = []
    for name, shared in (("`InteriorPoint()`", False), ("The default", True)):
        counts, waits = np.transpose(measure(launched, 256, shared))
        rows.append(
            (
                name,
                *(f"{own:,.0f}" for own in (np.median(counts), min(counts), max(counts), np.median(waits))),
            )
        )
    heading = f"masses, {_BATCHES} batches of 256, float32"
    return table((heading, "Kernels, median", "Fewest", "Most", "Waits for the host, median"), rows)


def report(run: Run) -> str:
    rate, found = measure(product_rate), {}
    for case, count in _COUNTS.items():
        exact = reference(case, run.count(_PEER_STATES)).values
        rivals = measure(best_settings, case, exact)
        found[case] = measure(compared, case, 64 if run.quick else count, exact, rivals)
    parts, build = [], measure(linear_algebra, "HPIPM")
    for index, title in enumerate(
        ("At 1e-6, by default", "At 1e-6, tuned as the peers are", "At 1e-3, tuned")
    ):
        rows = []
        for case, own in found.items():
            row = own[index]
            share = "" if case == FORMATION else f"{_operations(case) * row.steps / row.own / rate:.0%}"
            times = duration(row.own), f"{duration(row.peer)} ({row.rival})", ratio(row.peer / row.own)
            rows.append(
                (
                    case,
                    f"{_COUNTS[case]:,}",
                    f"{row.tol:.0e}",
                    f"{row.steps:.0f}",
                    *times,
                    f"{row.error:.1e}",
                    share,
                )
            )
        mean = np.exp(np.mean([np.log(own[index].peer / own[index].own) for own in found.values()]))
        header = (
            "Problem",
            "States",
            "`tol`",
            "Steps",
            "laxjax",
            "Fastest peer",
            "÷ laxjax",
            "Error",
            "Share of the rate",
        )
        parts += [f"### {title}", table(header, rows), f"The geometric mean of the ratios is {ratio(mean)}."]
    parts.append(
        f"HPIPM ran with {build}. The processor's rate is {rate / 1e9:.0f} billion operations a second."
    )
    return "\n\n".join([*parts, "### Kernels", _kernel_table()])
