"""Derivatives of the published nonlinear problems, against central differences of IPOPT's solutions."""

from typing import NamedTuple

import jax
import numpy as np
from peers.shooting import Shooting
from published import PROBLEMS
from published.for_laxjax import guess_of, problem_of
from published.statement import Statement, sides

import laxjax as lj

from .report import Outcome, collect, count_wrong, print_table

# Relative to the states. A long step may cross a kink, and a short one drown in IPOPT's error.
_STEPS = (1e-3, 1e-4, 1e-5, 1e-6)


FAMILIES, COUNT = PROBLEMS, 1
_TOLERANCE = 1e-4


class Errors(NamedTuple):
    """Relative, at the step that agrees best. NaN where either solver failed."""

    optimum: float
    value: float
    states: float


def _start_and_direction(statement: Statement, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The first state, moved inside any bound that it lies on, and a random direction."""
    x0 = np.array(statement.x0, float)
    direction = np.random.default_rng(seed).uniform(0.5, 1, len(x0)) * np.maximum(np.abs(x0), 0.1)
    for index, lower, upper in zip(*sides(statement.bounds), strict=True):
        room = 2 * max(_STEPS) * direction[index]
        x0[index] = np.clip(x0[index], lower + room, upper - room)
    return x0, direction


def errors_of(name: str, seed: int) -> Errors:
    statement = PROBLEMS[name]
    problem, (x0, direction) = problem_of(statement), _start_and_direction(statement, seed)

    def solved(x0):
        solution = lj.solve(problem, x0, guess=guess_of(statement))
        return (solution.value, solution.states), solution.ok

    (value, states), slopes, ok = jax.jit(lambda x: jax.jvp(solved, (x,), (direction,), has_aux=True))(x0)
    ipopt = Shooting(statement, "ipopt", 1e-11)
    centre = ipopt.solve(ipopt.start(guessed=True), x0)
    if not ok or np.isnan(centre.value):
        return Errors(np.nan, np.nan, np.nan)
    sizes, found = np.abs(states).max(0, keepdims=True) + 1e-9, []
    for step in _STEPS:
        ahead, behind = (ipopt.solve(centre.variables, x0 + sign * step * direction) for sign in (1, -1))
        in_value, in_states = ((ahead[i] - behind[i]) / (2 * step) for i in (0, 2))
        miss = np.abs((slopes[1] - in_states) / sizes).max() / np.abs(in_states / sizes).max()
        found.append([abs(slopes[0] / in_value - 1), np.nan if np.isnan(in_value) else miss])
    return Errors(float(value / centre.value - 1), *np.fmin.reduce(np.array(found, float)))


def _judged(name: str, seed: int) -> list[Outcome]:
    errors = errors_of(name, seed)
    if not abs(errors.optimum) <= _TOLERANCE:
        return [Outcome(name, seed, "value", "no reference")]
    found = {"value": errors.value, "states": errors.states}
    return [
        Outcome(
            name,
            seed,
            subject,
            "right" if error <= _TOLERANCE else "wrong",
            f"off by {error:.0e}",
            error=error,
        )
        for subject, error in found.items()
    ]


def run(names: list[str], seeds: range) -> int:
    outcomes = collect(
        names, lambda name: [found for seed in seeds for found in _judged(name, seed)], {"right"}
    )
    print_table(outcomes, "subject", ["right", "no reference", "wrong"], "Derivative of", errors=True)
    return count_wrong(outcomes)
