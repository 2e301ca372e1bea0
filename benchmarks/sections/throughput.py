"""Time per solve over a batch of states, on one core and on two."""

from harness import ours
from harness.cases import CHAINS, FORMATION, GEAR, LONG_GEAR, MASSES, Case
from harness.figure import draw
from harness.page import Run, duration, megabytes, speed, table, worst
from harness.processes import measure, two_cores
from harness.timing import ACCURACY, Timing, errors
from peers.reference import reference
from peers.tuning import MOST_STATES, Settings, in_processes, linear_algebra, tightened, tuned

PACKAGES = ("casadi", "piqp", "highspy", "moreau", "osqp", "cvxpy", "clarabel", "qpax", "jaxopt")
_SPARSE, _DENSE = ("HPIPM", "PIQP", "Moreau", "OSQP", "CVXPY"), ("qpax", "jaxopt")
_CASES = {
    GEAR: (1024, ("HiGHS", *_SPARSE, *_DENSE)),
    LONG_GEAR: (64, ("HiGHS", *_SPARSE)),
    MASSES: (1024, (*_SPARSE, *_DENSE)),
    FORMATION: (256, _SPARSE),
} | {case: (256 if case.masses <= 8 else 32, ("HPIPM", "PIQP")) for case in CHAINS}
_PRESOLVED = ", presolved"
_HEADER = "Solver", "Settings", "States", "Compile or set-up", "Per solve", "÷ laxjax", "Error", "Peak memory"


def _posed(peer: str, case: Case) -> tuple[str, Case]:
    return peer.removesuffix(_PRESOLVED), case._replace(presolved=peer.endswith(_PRESOLVED))


def label(solver: str) -> str:
    """Its name in a table. HPIPM's says which build of its linear algebra ran."""
    if not solver.startswith("HPIPM"):
        return solver
    return solver.replace("HPIPM", f"HPIPM ({measure(linear_algebra, 'HPIPM')})")


def best_of(peer: str, case: Case, run: Run) -> tuple[Timing, Settings]:
    count = run.count(min(MOST_STATES, _CASES[case][0]))
    return measure(tuned, *_posed(peer, case), reference(case, count).values)


def _ranked(panel: dict[str, tuple[float, float]]) -> list[str]:
    """The fastest first, and those that miss the accuracy last."""
    return sorted(panel, key=lambda name: (panel[name][1] > ACCURACY, panel[name][0]))


def report(run: Run) -> str:
    parts, panels = ["![Time per solve of laxjax and its peers](images/performance.png)"], {}

    def add(title: str, case: Case, results: dict[str, tuple[Timing, object]]) -> None:
        own, rows, panels[title] = results["laxjax"][0], {}, {}
        for name, (timing, settings) in results.items():
            error = errors(timing.values, reference(case, len(own.values)).values)
            times = duration(timing.setup), *speed(timing.each, own.each, error)
            rows[name] = (
                label(name),
                settings,
                f"{len(error):,}",
                *times,
                worst(error),
                megabytes(timing.peak),
            )
            panels[title][name] = timing.each, error.max()
        parts.extend([f"### {title}", table(_HEADER, map(rows.get, _ranked(panels[title])))])

    for case, (count, peers) in _CASES.items():
        own = measure(ours.vmapped, case, run.count(count)), "`jit(vmap(value))`"
        if case.name == "gear":
            peers = (*peers, *(peer + _PRESOLVED for peer in ("HPIPM", "PIQP", "HiGHS")))
        add(f"{case}, one core", case, {"laxjax": own} | {peer: best_of(peer, case, run) for peer in peers})

    cores = two_cores()
    for case in (GEAR, MASSES):
        count, exact = _CASES[case][0], reference(case, run.count(256)).values
        results = {"laxjax": (measure(ours.sharded, case, run.count(count), cores=cores), "`solve_batch`")}
        for peer in [name for name in _ranked(panels[f"{case}, one core"]) if name != "laxjax"][:2]:
            posed = _posed(peer, case)
            settings = measure(tightened, *posed, exact, best_of(peer, case, run)[1])
            results[peer] = measure(in_processes, *posed, len(exact), settings, cores=cores), settings
        add(f"{case}, {'two cores' if cores == 2 else 'sharded on one core'}", case, results)

    draw(
        {title: panel for title, panel in panels.items() if "chain" not in title},
        run.images / "performance.png",
    )
    return "\n\n".join(parts)
