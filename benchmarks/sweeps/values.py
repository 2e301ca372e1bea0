"""Solves thousands of generated problems in both precisions and judges each against Clarabel."""

import functools
from collections import Counter

import generated
import jax
import numpy as np
from generated import Answer, Family
from tqdm import tqdm

from . import runs

COUNT = 160
FAMILIES = {
    "small": Family(states=2, modes=3, steps=20, rows=1),
    "medium": Family(states=4, modes=4, steps=60, rows=2),
    "many-modes": Family(states=6, modes=9, steps=30, rows=3),
    "long": Family(states=3, modes=2, steps=200, rows=2),
    "direct": Family(states=3, modes=3, steps=25, rows=2, direct=True),
    "conic": Family(states=3, modes=3, steps=15, rows=1, direct=True, conic=True),
    "sparse": Family(states=3, modes=4, steps=40, rows=1, sparse=True),
    "sparse-direct": Family(states=9, modes=5, steps=20, rows=2, direct=True, sparse=True),
    "equalities": Family(states=3, modes=4, steps=30, rows=1, direct=True, equalities=True),
    "levels": Family(states=4, modes=9, steps=30, rows=2, direct=True, levels=True),
}
VERDICTS = [
    "solved",
    "unsolved",
    "certified",
    "uncertified",
    "wrong",
    "falsely infeasible",
    "disputed",
    "no reference",
]


def _solutions(family: Family, problems: list[generated.Data], across_starts: bool) -> list:
    if not across_starts:
        return runs.batched(functools.partial(generated.solve, family), problems)

    def solve(d):
        return runs.solve_across_starts(
            generated.problem_of(family, d), d["x0"] * d["units"], units=d["units"]
        )

    found = runs.singly(solve, problems)
    # Only a projection leaves a weight at exactly zero.
    print(f"ADMM finished {sum(s.ok and s.weights.min() == 0 for s in found)} of {len(found)} by itself")
    return found


def judge(
    family: Family,
    problems: list[generated.Data],
    answers: list[Answer],
    x64: bool,
    across_starts: bool = False,
) -> list[str]:
    with jax.enable_x64(x64):
        solutions = _solutions(family, problems, across_starts)
    verdicts = []
    for d, answer, solution in zip(problems, answers, solutions, strict=True):
        value = solution.value
        verdict = generated.verdict(answer, solution.status, value / d["cost_unit"], x64)
        # Where multipliers are huge, Clarabel can gain more than the tolerance by breaking a constraint.
        if verdict == "wrong" and value / d["cost_unit"] > answer.value:
            verdict = "disputed" if np.isnan(generated.reference(family, d, audited=True).value) else verdict
        verdicts.append(verdict)
    return verdicts


def run(names: list[str], seeds: range, across_starts: bool = False) -> int:
    tallies: dict[str, Counter] = {"float64": Counter(), "float32": Counter()}
    touchy = Counter[str]()
    for family in (FAMILIES[name] for name in names):
        problems = [generated.draw(family, seed) for seed in seeds]
        answers = [generated.reference(family, d) for d in tqdm(problems, leave=False, disable=None)]
        for (name, tally), tol, widened in zip(tallies.items(), (1e-6, 1e-3), (1, 2), strict=True):
            verdicts = judge(family, problems, answers, name == "float64", across_starts)
            tally.update(verdicts)
            touchy[name] += sum(not np.isclose(a[0], a[widened], tol, 1e-3 * tol, True) for a in answers)
            others = {s: v for s, v in zip(seeds, verdicts, strict=True) if v not in ("solved", "certified")}
            print(family, name, others, flush=True)
    print("\n| Precision | " + " | ".join(VERDICTS) + " | sensitive |\n|---|" + "--:|" * (len(VERDICTS) + 1))
    for name, tally in tallies.items():
        print(f"| {name} | " + " | ".join(str(tally[v]) for v in VERDICTS) + f" | {touchy[name]} |")
    return sum(tally["wrong"] + tally["falsely infeasible"] for tally in tallies.values())
