"""Solves thousands of generated problems in both precisions and judges each against Clarabel."""

import functools
from collections import Counter

import generated
import jax
import numpy as np
from generated import Answer, Family
from tqdm import tqdm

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


def judge(family: Family, problems: list[generated.Data], answers: list[Answer], x64: bool) -> list[str]:
    data = generated.stacked(problems)
    with jax.enable_x64(x64):
        solution = jax.device_get(jax.jit(jax.vmap(functools.partial(generated.solve, family)))(data))
    verdicts = []
    for d, answer, status, value in zip(problems, answers, solution.status, solution.value, strict=True):
        verdict = generated.verdict(answer, status, value / d["cost_unit"], x64)
        # Where multipliers are huge, Clarabel can gain more than the tolerance by breaking a constraint.
        if verdict == "wrong" and value / d["cost_unit"] > answer.value:
            verdict = "disputed" if np.isnan(generated.reference(family, d, audited=True).value) else verdict
        verdicts.append(verdict)
    return verdicts


def run(names: list[str], seeds: range) -> int:
    tallies: dict[str, Counter] = {"float64": Counter(), "float32": Counter()}
    touchy = Counter[str]()
    for family in (FAMILIES[name] for name in names):
        problems = [generated.draw(family, seed) for seed in seeds]
        answers = [generated.reference(family, d) for d in tqdm(problems, leave=False, disable=None)]
        for (name, tally), tol, widened in zip(tallies.items(), (1e-6, 1e-3), (1, 2), strict=True):
            verdicts = judge(family, problems, answers, name == "float64")
            tally.update(verdicts)
            touchy[name] += sum(not np.isclose(a[0], a[widened], tol, 1e-3 * tol, True) for a in answers)
            others = {s: v for s, v in zip(seeds, verdicts, strict=True) if v not in ("solved", "certified")}
            print(family, name, others, flush=True)
    print("\n| Precision | " + " | ".join(VERDICTS) + " | sensitive |\n|---|" + "--:|" * (len(VERDICTS) + 1))
    for name, tally in tallies.items():
        print(f"| {name} | " + " | ".join(str(tally[v]) for v in VERDICTS) + f" | {touchy[name]} |")
    return sum(tally["wrong"] + tally["falsely infeasible"] for tally in tallies.values())
