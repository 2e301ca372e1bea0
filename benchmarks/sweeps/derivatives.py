"""Judges derivatives of the value and the trajectory against differences of a tight reference.

One derivative is that of the value or of all the states, along a random direction in one input. It is right
only if forward and reverse mode both are.
"""

import functools
import itertools
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import laxjax as lj

from . import report, runs
from .derivative_families import FAMILIES, Data, Family
from .report import Outcome

COUNT = 24
EAGER_COUNT = 1
VERDICTS = ["right", "kink", "refused", "unsolved", "local", "no reference", "wrong"]
INPUTS = ("x0", "params", "set")
OUTPUTS = {"value": slice(0, 1), "states": slice(1, None)}

#: The reference is good to about 1e-11, so its differences are good to about 1e-6.
STEP = 1e-5
#: One-sided differences differ by STEP times the curvature. More than this is a kink or a jump.
KINK = 5e-4


class Result(NamedTuple):
    ok: np.ndarray
    is_global: np.ndarray
    exact_hull: np.ndarray
    outputs: np.ndarray
    #: A row for each output, and a column for each input.
    forward: np.ndarray
    reverse: np.ndarray


def value_tolerance(family: Family) -> float:
    """The solver's documented accuracy, relative to the value or to 1e-3 if that is larger."""
    return 1e-6 if family.x64 else 1e-3


def tolerance(family: Family) -> float:
    """A derivative is taken at the solution found, which is good to the root of the value's accuracy."""
    return value_tolerance(family) ** 0.5


def draw(name: str, seed: int) -> tuple[Data, Data]:
    """A problem, and a unit direction in each input."""
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    d = FAMILIES[name].draw(rng)
    directions = {key: rng.normal(size=d[key].shape) for key in INPUTS}
    return d, {key: a / np.linalg.norm(a) for key, a in directions.items()}


def moved(d: Data, directions: Data, amounts) -> Data:
    return d | {key: d[key] + amounts[index] * directions[key] for index, key in enumerate(INPUTS)}


def differentiate(family: Family, solve: Callable, d: Data, directions: Data) -> Result:
    def outputs(amounts):
        there = moved(d, directions, amounts)
        solution = solve(family.problem(there), there["x0"], there["params"])
        return jnp.append(solution.value, solution.states), (
            solution.ok,
            solution.is_global,
            solution.exact_hull,
        )

    # The two modes share one solve, which halves the compiling.
    origin = jnp.zeros(len(INPUTS))
    found, push, flags = jax.linearize(outputs, origin, has_aux=True)
    forward = jax.vmap(push, out_axes=1)(jnp.eye(len(INPUTS)))
    (reverse,) = jax.vmap(jax.linear_transpose(push, origin))(jnp.eye(len(found)))
    return Result(*flags, found, forward, reverse)


def one_sided(reference: Callable, d: Data, directions: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The reference's outputs, and their differences to the left and to the right."""
    centre = reference(d)
    left, right = (
        np.stack(
            [(reference(moved(d, directions, step * unit)) - centre) / step for unit in np.eye(len(INPUTS))],
            1,
        )
        for step in (-STEP, STEP)
    )
    return centre, left, right


def error_of(found: np.ndarray, expected: np.ndarray) -> float:
    """Relative to the largest entry, or to the problems' scale of 1 if that is larger. Skips NaN."""
    return float(np.fmax.reduce(np.abs(found - expected), None, initial=0) / max(np.abs(expected).max(), 1))


def verdict(family: Family, result: Result, entry: tuple, centre, left, right) -> tuple[str, str, float]:
    left, right, modes = left[entry], right[entry], np.stack([result.forward[entry], result.reverse[entry]])
    if np.isnan(left + right).any():
        return "no reference", "", 0
    if not result.ok:
        return ("wrong", "a failed solve has a derivative", 0) if modes.any() else ("unsolved", "", 0)
    if not abs(result.outputs[0] - centre[0]) <= value_tolerance(family) * max(abs(centre[0]), 1e-3):
        if not result.is_global and result.outputs[0] > centre[0]:
            return "local", "", 0
        return "wrong", f"the value is {result.outputs[0]:.9g}, not {centre[0]:.9g}", 0
    expected = (left + right) / 2
    smooth = error_of(left, right) <= KINK
    errors = [error_of(found, expected) for found in modes]
    if smooth and max(errors) > tolerance(family):
        return "wrong", f"off by {errors[0]:.1e} forward and {errors[1]:.1e} in reverse", 0
    if np.isnan(modes).any():
        return "refused", "", 0
    return ("right", "", max(errors)) if smooth else ("kink", "", 0)


def twin_verdict(family: Family, result: Result, twin: Result, entry: tuple, left, right) -> tuple[str, str]:
    first, second = (np.stack([run.forward[entry], run.reverse[entry]]) for run in (result, twin))
    if result.ok != twin.ok:
        return "wrong", "only one of the two runs is solved"
    if np.isnan(first + second).any():
        return "refused", ""
    if (error := error_of(second, first)) <= tolerance(family):
        return "same", ""
    if error_of(left[entry], right[entry]) > KINK:
        return "tied", ""
    return "wrong", f"off by {error:.1e} from the single, compiled run"


def entries() -> Iterator[tuple[str, tuple]]:
    for (output, rows), (column, key) in itertools.product(OUTPUTS.items(), enumerate(INPUTS)):
        yield f"{output} in {key}", (rows, column)


def judge(name: str, seeds: range, twins: bool, solve: Callable) -> Iterator[Outcome]:
    family = FAMILIES[name]
    problems, directions = zip(*(draw(name, seed) for seed in seeds), strict=True)
    reference = family.reference(problems[0])
    answers = [one_sided(reference, *case) for case in zip(problems, directions, strict=True)]

    def results_of(repeat, count=None):
        with jax.enable_x64(family.x64):
            return repeat(
                functools.partial(differentiate, family, solve), problems[:count], directions[:count]
            )

    results = results_of(runs.singly)
    for (seed, result, answer), (subject, entry) in itertools.product(
        zip(seeds, results, answers, strict=True), entries()
    ):
        word, reason, error = verdict(family, result, entry, *answer)
        yield Outcome(name, seed, subject, word, reason, error=error)
    pressed = sum(family.presses_bound(d, answer[0]) for d, answer in zip(problems, answers, strict=True))
    refined = sum(result.is_global and not result.exact_hull for result in results)
    print(
        f"{name}: of {len(seeds)} problems, {pressed} press on a state constraint and {refined} are refined"
    )

    repeats = [("batched", runs.batched, None)] * family.batched + [
        ("unjitted", runs.eagerly, EAGER_COUNT)
    ] * family.eager
    for twin, repeat, count in repeats if twins else ():
        for seed, result, again, answer in zip(
            seeds, results, results_of(repeat, count), answers, strict=False
        ):
            for subject, entry in entries():
                yield Outcome(
                    name, seed, subject, *twin_verdict(family, result, again, entry, *answer[1:]), twin
                )


def run(names: list[str], seeds: range, twins: bool = True, across_starts: bool = False) -> int:
    solve, twins = (runs.solve_across_starts, False) if across_starts else (lj.solve, twins)
    outcomes = report.collect(
        names, functools.partial(judge, seeds=seeds, twins=twins, solve=solve), good={"right", "same"}
    )
    derivatives = [outcome for outcome in outcomes if not outcome.twin]
    report.print_table(derivatives, "family", VERDICTS, "Derivatives", errors=True)
    report.print_table(derivatives, "subject", VERDICTS, "Derivative of")
    repeated = [outcome for outcome in outcomes if outcome.twin]
    report.print_table(repeated, "twin", ["same", "tied", "refused", "wrong"], "Derivatives run again")
    return report.count_wrong(outcomes)
