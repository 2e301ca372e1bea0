"""Plans and proofs beside HiGHS and SCIP: whether they are right, and how soon they come."""

import sys
from typing import NamedTuple

import numpy as np
from harness.page import Run, duration, ratio, table
from harness.processes import measure
from harness.timing import timed
from mixed import KINDS

PACKAGES = ("highspy", "pyscipopt")
#: The problems of each kind, and the nodes that `Exact` may solve.
SEEDS, _NODES = 39, 10_000
# The peers prove to 1e-4, and meet their constraints only to 1e-6.
_SLACK = 2e-4


class Found(NamedTuple):
    #: `inf` if the plan is not feasible.
    cost: float
    bound: float
    proved: bool
    seconds: float


def by_laxjax(name: str, count: int) -> list[tuple[float, list[Found]]]:
    """For `Search` and for `Exact`: the time to compile, and each seed's result. Times include the solve."""
    import jax
    from harness.compiled import compiled
    from mixed.for_laxjax import dwell_of, params_of, problem_of

    import laxjax as lj

    kind = KINDS[name]
    problem, dwell = problem_of(kind.plant, kind.numbers(0)), dwell_of(kind.plant)
    draws = [jax.device_put(params_of(kind.numbers(seed))) for seed in range(count)]
    solve, setup = compiled(lambda params: lj.solve(problem, params.x0, params), draws[0])
    results = []
    for method in (lj.Search(dwell=dwell), lj.Exact(max_nodes=_NODES, dwell=dwell)):
        run, more = compiled(
            lambda solution, own=method: lj.synthesize(problem, solution, own), solve(draws[0])
        )
        found = []
        for index, params in enumerate([draws[0], *draws]):
            plan, seconds = timed(lambda run=run, params=params: jax.block_until_ready(run(solve(params))))
            cost, bound = float(plan.cost) if plan.feasible else np.inf, float(plan.lower_bound)
            # The first call only warms up.
            found += [Found(cost, bound, bool(plan.optimal) or bound == np.inf, seconds)] * (index > 0)
        results.append((setup + more, found))
    return results


def by_peer(name: str, count: int) -> list:
    from peers import integer

    return [integer.solve(KINDS[name].plant, KINDS[name].numbers(seed)) for seed in range(count)]


def _geometric_mean(values) -> float:
    return float(np.exp(np.mean(np.log(values))))


class _Tally(NamedTuple):
    with_plan: int
    feasible: int
    within: int
    proved: int
    wrong: int


def _is_wrong(found: Found, answer) -> bool:
    """A bound above the peer's plan, a plan below its bound, or a proof of another optimum."""
    room = _SLACK * abs(answer.cost) if np.isfinite(answer.cost) else 0
    return (
        found.bound > answer.cost + room
        or found.cost < answer.bound - room
        or (found.proved and found.cost > answer.cost + room)
    )


def _compared(name: str, count: int) -> tuple[_Tally, list[float], list[float]]:
    """The tally, the geometric means of the times, and the times to compile."""
    (search, exact), answers = measure(by_laxjax, name, count), measure(by_peer, name, count)
    rows = list(zip(search[1], exact[1], answers, strict=True))
    planned = [(default, answer) for default, _, answer in rows if np.isfinite(answer.cost)]
    tally = _Tally(
        with_plan=len(planned),
        feasible=sum(np.isfinite(default.cost) for default, _ in planned),
        within=sum(default.cost <= 1.01 * answer.cost for default, answer in planned),
        proved=sum(proof.proved for _, proof, _ in rows),
        wrong=sum(_is_wrong(default, answer) or _is_wrong(proof, answer) for default, proof, answer in rows),
    )
    times = [
        [default.seconds for default, _ in planned],
        [answer.time_to(np.inf) for _, answer in planned],
        [answer.time_to(1.01 * answer.cost) for _, answer in planned],
        [proof.seconds for _, proof, _ in rows],
        [answer.seconds for answer in answers],
    ]
    return tally, list(map(_geometric_mean, times)), [search[0], exact[0]]


def _speeds(name: str, times: list[float], setups: list[float]) -> tuple:
    near = (*map(duration, times[:3]), ratio(times[2] / times[0]))
    proof = (*map(duration, times[3:]), ratio(times[4] / times[3]))
    return (
        name,
        "SCIP" if KINDS[name].plant.weight else "HiGHS",
        *near,
        *proof,
        ", ".join(map(duration, setups)),
    )


def report(run: Run) -> str:
    count, found = 3 if run.quick else SEEDS, {}
    for name in ["thruster"] if run.quick else KINDS:
        found[name] = _compared(name, count)
        print(name, found[name], file=sys.stderr, flush=True)
    tallies = [(name, KINDS[name].summary, KINDS[name].plant.steps, *own[0]) for name, own in found.items()]
    tallies.append(("All", "", "", *np.sum([own[0] for own in found.values()], 0)))
    speeds = [_speeds(name, times, setups) for name, (_, times, setups) in found.items()]
    near, proof = (
        _geometric_mean([times[a] / times[b] for _, times, _ in found.values()]) for a, b in ((2, 0), (4, 3))
    )
    return "\n\n".join(
        [
            f"{count} seeds of each kind:",
            table(
                (
                    "Kind",
                    "Problem",
                    "Steps",
                    "With a plan",
                    "Default feasible",
                    "Within 1%",
                    "`Exact` proves",
                    "Wrong",
                ),
                tallies,
            ),
            f"In geometric mean, the peer takes {ratio(near)} as long as the default to reach 1%, "
            f"and {ratio(proof)} as long as `Exact` to prove.",
            table(
                (
                    "Kind",
                    "Peer",
                    "Default",
                    "Peer, feasible",
                    "Peer, 1%",
                    "÷ laxjax",
                    "`Exact`",
                    "Peer, proof",
                    "÷ laxjax",
                    "Compile both",
                ),
                speeds,
            ),
        ]
    )
