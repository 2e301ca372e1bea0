"""An optimal control problem, as the user states it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..backend.arrays import Numbers, as_floats, is_concrete, is_finite, require
from ..sets import Box, Set, factors
from .frozen import as_function
from .labels import Label, as_labels, check_count
from .schemes import Discrete, Euler, Scheme
from .tables import by_name
from .terms import Constraint, Cost, as_cost

_EULER = Euler()
_STOPS = ("end", "best", "worst")


class Problem(eqx.Module):
    """Minimise `∫ running_cost dt + terminal_cost` subject to `x' = dynamics`, `u` in `controls`.

    Args:
        dynamics: `(t, x, u, p) -> x'`, with `x` and `u` one-dimensional and `p` any pytree.
        controls: The set that `u` lies in, convex or not. A `Box` may be unbounded where the problem is
            smooth in it.
        times: An increasing grid, from the initial time to the final one. A control is held over each step.
        running_cost: `(t, x, u, p) -> scalar`, a `Norm`, or a list of these to be summed.
        terminal_cost: `(t, x, p) -> scalar`, a `Norm`, or a list of these to be summed.
        constraints: `Constraint`s in `(t, x, p)`, which hold at every node, or in `(t, x, u, p)`, which hold
            at the start of every step.
        terminal_constraints: `Constraint`s in `(t, x, p)` that hold at the last node.
        scheme: How a step is integrated: `Euler()`, `RK4()`, `Radau()` or `Discrete()`.
        convex: Declares the costs convex, where that cannot be proved from their code. It is not checked.
        final_time: A `Box` within which the solver chooses the final time. `times` then gives the shape of
            the grid and the first guess.
        change_cost: `(t, before, u, p) -> scalar`, a `Norm`, or a list of these, paid once a step. `before`
            is the previous step's control.
        change_constraints: `Constraint`s in `(t, before, u, p)`.
        previous_control: `before` on the first step. With None, that step has no change cost or constraint.
        free_initial: The indices of `x0` that the solver chooses. Their given values are its guess.
        boundary_constraints: `Constraint`s in `(x_first, x_last, p)`, which link the two ends.
        stop: Stopping at a node costs the running cost up to there plus the terminal cost there. "end"
            minimises that at the last node, "best" at the cheapest and "worst" at the dearest. Under "best"
            the constraints hold only up to the stop.
        state_names: A name for each state, for plots and tables; or a dictionary from each name to its unit.
        control_names: The same for each component of the control.
    """

    dynamics: Callable
    controls: Set
    times: Numbers
    running_cost: Cost | None
    terminal_cost: Cost | None
    constraints: tuple[Constraint, ...]
    terminal_constraints: tuple[Constraint, ...]
    scheme: Scheme
    convex: bool = eqx.field(static=True)
    final_time: Box | None
    change_cost: Cost | None
    change_constraints: tuple[Constraint, ...]
    previous_control: Numbers | None
    free_initial: tuple[int, ...] = eqx.field(static=True)
    boundary_constraints: tuple[Constraint, ...]
    stop: str = eqx.field(static=True)
    state_names: tuple[Label, ...] = eqx.field(static=True)
    control_names: tuple[Label, ...] = eqx.field(static=True)
    #: The components of the control that have an infinite bound. It stays known when the bounds are traced.
    unbounded: tuple[int, ...] = eqx.field(static=True, init=False)

    def __init__(
        self,
        *,
        dynamics: Callable,
        controls: Set,
        times: Any,
        running_cost: Callable | Sequence[Callable] | None = None,
        terminal_cost: Callable | Sequence[Callable] | None = None,
        constraints: Constraint | Sequence[Constraint] = (),
        terminal_constraints: Constraint | Sequence[Constraint] = (),
        scheme: Scheme = _EULER,
        convex: bool = False,
        final_time: Box | None = None,
        change_cost: Callable | Sequence[Callable] | None = None,
        change_constraints: Constraint | Sequence[Constraint] = (),
        previous_control: Any = None,
        free_initial: int | Sequence[int] = (),
        boundary_constraints: Constraint | Sequence[Constraint] = (),
        stop: str = "end",
        state_names: Sequence[str] | Mapping[str, str] | None = None,
        control_names: Sequence[str] | Mapping[str, str] | None = None,
    ):
        if not isinstance(controls, Set):
            raise TypeError(f"`controls` is a {type(controls).__name__}. Pass a set, such as Finite([0, 1]).")
        if not isinstance(scheme, Scheme):
            raise TypeError(f"`scheme` is {scheme!r}. Pass Euler(), RK4() or another, with the parentheses.")
        self.dynamics = as_function(dynamics, "dynamics")
        self.controls = controls
        self.unbounded = _unbounded_components(controls)
        self.times = as_grid(times)
        require(self.times[1:] > self.times[:-1], "`times` does not increase. Sort it and remove repeats.")
        self.running_cost = as_cost(running_cost, "running_cost")
        self.terminal_cost = as_cost(terminal_cost, "terminal_cost")
        self.constraints = _as_constraints(constraints, "constraints")
        self.terminal_constraints = _as_constraints(terminal_constraints, "terminal_constraints")
        self.scheme = scheme
        self.convex = bool(convex)
        self.final_time = final_time
        self.change_cost = as_cost(change_cost, "change_cost")
        self.change_constraints = _as_constraints(change_constraints, "change_constraints")
        self.free_initial = _as_indices(free_initial)
        self.boundary_constraints = _as_constraints(boundary_constraints, "boundary_constraints")
        self.stop = stop
        require(
            isinstance(stop, str) and stop in _STOPS, f"`stop` is {stop!r}. Pass 'end', 'best' or 'worst'."
        )
        self.state_names = as_labels(state_names, "state_names")
        self.control_names = as_labels(control_names, "control_names")
        check_count(self.control_names, controls.dim, "control_names")
        previous_control = by_name(previous_control, self.control_names, "previous_control")
        self.previous_control = _as_previous(previous_control, controls.dim)
        headings = ["instance", "time", *map(str, self.state_names + self.control_names)]
        require(
            len(set(headings)) == len(headings),
            "A name is used twice, or is 'time' or 'instance'. Rename it.",
        )
        if final_time is not None:
            self._check_final_time(final_time)

    def _check_final_time(self, allowed: Box) -> None:
        if not isinstance(allowed, Box) or allowed.dim != 1:
            raise TypeError("`final_time` must be a one-dimensional Box. Pass Box(earliest, latest).")
        require(
            (allowed.lower >= self.times[0]) & (allowed.upper > self.times[0]),
            "`final_time` allows an end before `times[0]`. Raise its bounds.",
        )
        require(
            not isinstance(self.scheme, Discrete),
            "`final_time` stretches the steps, which have no length under Discrete(). Use stop='best'.",
        )
        require(self.stop == "end", f"`final_time` and stop={self.stop!r} both choose the end. Drop one.")


def _unbounded_components(controls: Set) -> tuple[int, ...]:
    endless: list[bool] = []
    for part in factors(controls):
        if isinstance(part, Box):
            endless.append(any(is_concrete(side) and not is_finite(side).all() for side in part.bounds()))
            continue
        require(
            not is_concrete(part) or part.compact(),
            f"`controls` is unbounded or empty in its {type(part).__name__}. Only a Box that stands alone or "
            "in a Product may be unbounded; a Cone can only be a constraint.",
        )
        endless += [False] * part.dim
    return tuple(np.flatnonzero(endless).tolist())


def _as_previous(control: Any, size: int) -> Numbers | None:
    if control is None:
        return None
    control = as_floats(control, "previous_control", 1)
    require(
        control.shape == (size,),
        f"`previous_control` has shape {control.shape}. Pass one control: ({size},).",
    )
    require(is_finite(control), "`previous_control` holds NaN or infinity. Pass a control, or None.")
    return control


def _as_indices(indices: Any) -> tuple[int, ...]:
    message = "`free_initial` must hold indices of `x0`, such as [0, 2], that are not traced."
    require(is_concrete(indices), message)
    found = np.atleast_1d(() if indices is None else indices)
    require(found.ndim == 1 and (found.size == 0 or found.dtype.kind in "iu"), message)
    return tuple(found.tolist())


def as_grid(times: Any) -> Numbers:
    times = as_floats(times, "times")
    require(
        times.ndim == 1 and times.size >= 2,
        f"`times` has shape {times.shape}. Pass two or more times, such as linspace(0, T, K + 1).",
    )
    require(is_finite(times), "`times` holds NaN or infinity. Pass finite, increasing times.")
    return times


def _as_constraints(constraints: Any, name: str) -> tuple[Constraint, ...]:
    if constraints is None:
        return ()
    items = tuple(constraints) if isinstance(constraints, list | tuple) else (constraints,)
    for index, item in enumerate(items):
        if not isinstance(item, Constraint):
            raise TypeError(f"`{name}[{index}]` is a {type(item).__name__}. Pass Constraint(fn, set).")
    return items
