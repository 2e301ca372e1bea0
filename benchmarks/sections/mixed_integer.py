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


class _Time(NamedTuple):
    """The geometric mean over a kind's runs, or NaN unless they all succeeded.

    The time at which a run gave up is not that of an answer, and the mean of the others is that of easier
    problems.
    """

    seconds: float
    succeeded: int
    runs: int

    @classmethod
    def of(cls, seconds: list[float]) -> "_Time":
        """From each run's time, which is NaN if it failed."""
        return cls(float(np.exp(np.mean(np.log(seconds)))), int(np.isfinite(seconds).sum()), len(seconds))

    def __str__(self) -> str:
        return duration(self.seconds) if self.succeeded == self.runs else f"{self.succeeded} of {self.runs}"


class _Times(NamedTuple):
    default: _Time
    peer_feasible: _Time
    peer_within: _Time
    exact: _Time
    peer_proof: _Time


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


class _Comparison(NamedTuple):
    tally: _Tally
    times: _Times
    #: The seconds to compile the default, and `Exact`.
    setups: tuple[float, float]


def _compared(
    search: tuple[float, list[Found]], exact: tuple[float, list[Found]], answers: list
) -> _Comparison:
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
        [default.seconds if np.isfinite(default.cost) else np.nan for default, _ in planned],
        [answer.time_to(np.inf) for _, answer in planned],
        [answer.time_to(1.01 * answer.cost) for _, answer in planned],
        [proof.seconds if proof.proved else np.nan for _, proof, _ in rows],
        [answer.seconds if answer.proved else np.nan for answer in answers],
    ]
    return _Comparison(tally, _Times(*map(_Time.of, times)), (search[0], exact[0]))


def _peer(name: str) -> str:
    return "SCIP" if KINDS[name].plant.weight else "HiGHS"


def _contests(found: _Comparison) -> list[tuple[_Time, _Time]]:
    """laxjax's time and the peer's: to come within 1%, and to prove."""
    tally, times, _ = found
    within = (
        times.default if tally.within == tally.with_plan else _Time(np.nan, tally.within, tally.with_plan)
    )
    return [(within, times.peer_within), (times.exact, times.peer_proof)]


def _speeds(name: str, found: _Comparison) -> tuple:
    factors = (peer.seconds / own.seconds for own, peer in _contests(found))
    near, proof = (ratio(factor) if np.isfinite(factor) else "" for factor in factors)
    times, setups = found.times, ", ".join(map(duration, found.setups))
    return name, _peer(name), *times[:3], near, *times[3:], proof, setups


def _summary(found: dict[str, _Comparison]) -> str:
    """Kinds are counted, since a mean of the ratios would leave out just those on which a solver fails."""
    sentences = []
    for peer in dict.fromkeys(map(_peer, found)):
        ahead = [
            [own.succeeded > other.succeeded or own.seconds < other.seconds for own, other in _contests(one)]
            for name, one in found.items()
            if _peer(name) == peer
        ]
        near, proof = np.sum(ahead, 0)
        sentences.append(
            f"Of the {len(ahead)} kinds that {peer} gets, laxjax is ahead on {near} in coming within 1%, "
            f"and on {proof} in proving."
        )
    return " ".join([*sentences, "To be ahead is to succeed on more seeds, or on all of them and sooner."])


def _written(count: int, found: dict[str, _Comparison]) -> str:
    tallies = [
        (name, KINDS[name].summary, KINDS[name].plant.steps, *own.tally) for name, own in found.items()
    ]
    tallies.append(("All", "", "", *np.sum([own.tally for own in found.values()], 0)))
    counts = "With a plan", "Default feasible", "Within 1%", "`Exact` proves", "Wrong"
    near, proof = (
        ("Default", "Peer, feasible", "Peer, 1%", "÷ laxjax"),
        ("`Exact`", "Peer, proof", "÷ laxjax"),
    )
    return "\n\n".join(
        [
            f"{count} seeds of each kind, {count * len(found)} problems in all:",
            table(("Kind", "Problem", "Steps", *counts), tallies),
            _summary(found),
            table(("Kind", "Peer", *near, *proof, "Compile both"), map(_speeds, found, found.values())),
        ]
    )


def report(run: Run) -> str:
    count, found = 3 if run.quick else SEEDS, {}
    for name in ["thruster"] if run.quick else KINDS:
        found[name] = _compared(*measure(by_laxjax, name, count), measure(by_peer, name, count))
        print(name, found[name], file=sys.stderr, flush=True)
    return _written(count, found)
