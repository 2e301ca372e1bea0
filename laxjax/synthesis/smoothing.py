"""Gives a plan the derivative of a smoothed relaxation, since its own is mostly zero."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..analysis.binding import cast
from ..analysis.model import Run
from ..backend.arrays import Numbers, as_floats, is_concrete, precise, require
from ..backend.lasting import LastingJVP
from ..derivatives.implicit import along, frozen_unless
from ..problem import freeze
from ..relaxation.stage import Stage
from ..sets import factors
from ..sets.modes import mode_count
from ..solvers.solver import Solver
from ..solving.pipeline import solution_of
from ..solving.request import Request
from .modes import Modes
from .plan import Method, Plan
from .sum_up import Limited
from .switching import SwitchLimits

# Each step that a run is followed for is a state. A longer least run is cut, and a longest left out.
_MOST_STEPS = 32

Figures = tuple[Array, Array, Array]


def as_smoothing(smoothing: Any) -> Numbers | None:
    """None for a plain zero, which leaves a plan its own derivative."""
    smoothing = as_floats(smoothing, "smoothing", 0)
    require(smoothing >= 0, "`smoothing` is negative or NaN. Pass zero or a positive number.")
    return None if is_concrete(smoothing) and smoothing == 0 else smoothing


def check_smoothable(stage: Stage, method: Method) -> None:
    require(method.on_grid, "`smoothing` needs one control on each step, and Split() has several.")
    require(
        not stage.structure.controls.replaceable,
        "`smoothing` acts on fixed vertices, and this problem's are refined. Fix them with `points=` on the "
        "continuous control sets.",
    )


def _steps_within(times: Numbers, length: Numbers) -> int | None:
    """The most steps that so long a run can have. None if that is unknown, or too many."""
    if not (is_concrete(times, length) and np.isfinite(length)):
        return None
    grid = np.asarray(times)
    ends = np.searchsorted(grid, grid[:-1] + np.asarray(length) + 1e-3 * np.diff(grid).min(), "right") - 1
    steps = max(int((ends - np.arange(len(ends))).max()), 1)
    return steps if steps <= _MOST_STEPS else None


def _runs(stage: Stage, limits: SwitchLimits) -> tuple[Run, ...]:
    """One for each `Dwell`. A `min_dwell` is a least run of every mode of every factor."""
    controls, grid = stage.model.stated.controls, stage.model.times
    automaton = limits.automaton(Modes.by_factor(controls), grid)
    times, first, holds = automaton.times, automaton.first, limits.steps_held(grid)
    steps = np.arange(len(times) - 1)

    def run(factor: int, covered: np.ndarray, least: tuple, most: tuple | None) -> Run:
        """`least` and `most` hold a length, its steps, and when the run before the horizon reaches it."""
        size = max(min(least[1], _MOST_STEPS), most[1] if most else 1)
        began = times[np.maximum(steps[:, None] - np.arange(size)[None], 0)]
        was_on = jnp.asarray(covered)[first.mode[factor]] & automaton.resumed
        binding = (times[:-1, None] < began + least[0]) | (np.arange(size) == 0)[None]
        young = None if most is None else times[1:, None] <= began + most[0]
        may_stay = was_on & (times[1:] <= (most[2] if most else jnp.inf))
        return Run(
            factor,
            tuple(covered.tolist()),
            was_on,
            binding,
            was_on & (times[:-1] < least[2]),
            young,
            may_stay,
        )

    runs = []
    for index, item in enumerate(limits.dwell):
        assert automaton.dwells is not None and first.runs is not None
        least = (automaton.dwells.at_least[index], holds[1 + index], first.runs.earliest[index])
        longest = _steps_within(grid, item.at_most)
        most = longest and (automaton.dwells.at_most[index], longest, first.runs.latest[index])
        runs.append(run(*item.located(controls), least, most or None))
    if automaton.min_dwell is not None and holds[0] > 1:
        least = (automaton.min_dwell, holds[0], first.since + automaton.min_dwell)
        for factor, count in enumerate(map(mode_count, factors(controls))):
            runs += [run(factor, own, least, None) for own in np.eye(count, dtype=bool) if count > 1]
    return tuple(runs)


def smoothed_stage(stage: Stage, method: Method, smoothing: Numbers) -> Stage:
    """The relaxation with this smoothing, and with the method's dwell times."""
    dtype, structure = stage.x0.dtype, stage.structure
    runs = _runs(stage, cast(method.limits, dtype)) if isinstance(method, Limited) else ()
    if runs:
        structure = dataclasses.replace(
            structure, sparsity=dataclasses.replace(structure.sparsity, simple_bounds=False)
        )
    model = dataclasses.replace(stage.model, runs=runs)
    return dataclasses.replace(stage, model=model, structure=structure, smoothing=cast(smoothing, dtype))


@LastingJVP
def _with_slopes(stage: Stage, solver: Solver, figures: Figures, is_wanted: Array) -> Figures:
    return figures


@precise
def _rule(primals: tuple, tangents: tuple) -> tuple[Figures, Any]:
    """Only a derivative solves the smoothed relaxation. If that fails, the slopes are NaN."""
    stage, solver, _, is_wanted = primals

    def relaxed(own: Stage) -> Figures:
        request = Request(
            frozen_unless(is_wanted, own), freeze(None), solver, None, None, None, False, wanted=is_wanted
        )
        solution = solution_of(request)
        factor = jnp.where(is_wanted, jnp.where(solution.ok, 1, jnp.nan), 0)
        return factor * solution.controls, factor * solution.states, factor * solution.value

    return _with_slopes(*primals), along(relaxed, stage, tangents[0])


_with_slopes.defjvp(_rule, symbolic_zeros=True)


def with_smoothed_slopes(
    plan: Plan, stage: Stage, method: Method, solver: Solver, smoothing: Numbers
) -> Plan:
    """`plan` has no derivative. One that is not feasible gets none."""
    if is_concrete(stage):
        return plan
    figures = (plan.controls, plan.states, plan.cost)
    controls, states, cost = _with_slopes(
        smoothed_stage(stage, method, smoothing), solver, figures, plan.feasible
    )
    return dataclasses.replace(plan, controls=controls, states=states, cost=cost)


def undifferentiated(tree: Any) -> Any:
    """Numbers that are known stay so, for the analysis to read."""
    return jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else lax.stop_gradient(leaf), tree)
