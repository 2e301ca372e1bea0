"""Verdicts, and their tables."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax


class Outcome(NamedTuple):
    family: str
    seed: int
    #: The method of a plan, or which derivative.
    subject: str
    verdict: str
    reason: str = ""
    #: "batched" or "unjitted" if the verdict compares that run with the single, compiled one.
    twin: str = ""
    error: float = 0.0


def collect(names: list[str], judge: Callable[[str], Iterable[Outcome]], good: set[str]) -> list[Outcome]:
    """Judges each family in turn, and lists the seeds of whatever is not good."""
    outcomes = []
    for name in names:
        start, processor_start = time.perf_counter(), time.process_time()
        found = list(judge(name))
        elapsed, busy = time.perf_counter() - start, time.process_time() - processor_start
        print(f"{name}: {len(found)} verdicts in {elapsed:.0f} s ({busy:.0f} s of processor time)")
        seeds = defaultdict(list)
        for outcome in found:
            label = f"{outcome.verdict}, {outcome.twin} {outcome.subject}".replace("  ", " ")
            if outcome.verdict == "wrong":
                print(f"  {label}, seed {outcome.seed}: {outcome.reason}")
            elif outcome.verdict not in good:
                seeds[label].append(outcome.seed)
        for label, listed in sorted(seeds.items()):
            print(f"  {label}: seeds", *listed)
        print(end="", flush=True)
        outcomes += found
        # No family reuses another's programs, which are large.
        jax.clear_caches()
    return outcomes


def print_table(outcomes: list[Outcome], by: str, verdicts: list[str], heading: str, errors: bool = False):
    """One row for each value of the field `by`. With `errors`, also the largest error that was right."""
    if not outcomes:
        return
    rows = defaultdict(list)
    for outcome in outcomes:
        rows[getattr(outcome, by)].append(outcome)
    columns = ["Judged", *map(str.capitalize, verdicts), *["Largest right error"] * errors]
    print(f"\n| {heading} | " + " | ".join(columns) + " |\n|---|" + "--:|" * len(columns))
    for name, row in (rows | {"All": outcomes}).items():
        tally = Counter(outcome.verdict for outcome in row)
        cells = [f"{count:,}" for count in (len(row), *(tally[verdict] for verdict in verdicts))]
        if errors:
            cells.append(f"{max((o.error for o in row if o.verdict == 'right'), default=0):.0e}")
        print(f"| {name} | " + " | ".join(cells) + " |")


def count_wrong(outcomes: list[Outcome]) -> int:
    return sum(outcome.verdict == "wrong" for outcome in outcomes)
