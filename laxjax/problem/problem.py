"""An optimal control problem, as the user states it."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx

from ..backend.arrays import Numbers, as_floats, is_concrete, is_finite, require
from ..sets import Box, Set
from .frozen import as_function
from .schemes import Euler, Scheme
from .terms import Constraint, Cost, as_cost

_EULER = Euler()


class Problem(eqx.Module):
    """Minimise `∫ running_cost dt + terminal_cost` subject to `x' = dynamics`, `u` in `controls`.

    Args:
        dynamics: `(t, x, u, p) -> x'`, with `x` and `u` one-dimensional and `p` any pytree.
        controls: a bounded set, convex or not.
        times: an increasing grid, from the initial time to the final one.
        running_cost: `(t, x, u, p) -> scalar`, a `Norm`, or a list of these to be summed.
        terminal_cost: `(t, x, p) -> scalar`, a `Norm`, or a list of these to be summed.
        constraints: `Constraint`s that hold at every node.
        terminal_constraints: `Constraint`s that hold at the last node.
        scheme: `Euler()` or `RK4()`.
        convex: declares the costs convex, where that cannot be proved from their code.
        final_time: frees the final time within a `Box`. `times` then gives the shape of the grid
            and the first guess.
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
    ):
        if not isinstance(controls, Set):
            raise TypeError(f"`controls` is a {type(controls).__name__}. Pass a set, such as Finite([0, 1]).")
        if is_concrete(controls):
            message = "`controls` is unbounded or empty. Give finite bounds; a Cone can only be a constraint."
            require(controls.compact(), message)
        if not isinstance(scheme, Scheme):
            raise TypeError(f"`scheme` is {scheme!r}. Pass Euler() or RK4(), with the parentheses.")
        self.dynamics = as_function(dynamics, "dynamics")
        self.controls = controls
        self.times = as_grid(times)
        require(self.times[1:] > self.times[:-1], "`times` does not increase. Sort it and remove repeats.")
        self.running_cost = as_cost(running_cost, "running_cost")
        self.terminal_cost = as_cost(terminal_cost, "terminal_cost")
        self.constraints = _as_constraints(constraints, "constraints")
        self.terminal_constraints = _as_constraints(terminal_constraints, "terminal_constraints")
        self.scheme = scheme
        self.convex = bool(convex)
        self.final_time = final_time
        if final_time is not None:
            if not isinstance(final_time, Box) or final_time.dim != 1:
                raise TypeError("`final_time` must be a one-dimensional Box. Pass Box(earliest, latest).")
            require(
                (final_time.lower >= self.times[0]) & (final_time.upper > self.times[0]),
                "`final_time` allows an end before `times[0]`. Raise its bounds.",
            )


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
