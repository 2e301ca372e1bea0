"""What `Fleet.solve` and `Fleet.plan` return."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..backend.arrays import is_concrete
from ..mip.settings import WIDE_GAP
from ..solvers.status import Status
from ..solving.solution import Solution
from ..synthesis.plan import Plan

# A message lists at most so many members or steps.
_LISTED = 5


def named(indices: Sequence[int] | np.ndarray, noun: str = "member") -> str:
    listed = ", ".join(map(str, indices[:_LISTED]))
    more = f" and {len(indices) - _LISTED:,} more" if len(indices) > _LISTED else ""
    return f"{noun}{'s' * (len(indices) != 1)} {listed}{more}"


def _worst_excess(excess: np.ndarray, times: np.ndarray) -> str:
    step, row = np.unravel_index(np.abs(excess).argmax(), excess.shape)
    side = "above `upper`" if excess[step, row] > 0 else "below `lower`"
    where = f" in row {row}" if excess.shape[1] > 1 else ""
    steps = np.flatnonzero(excess.any(1))
    others = f" It misses on {named(steps, 'step')}." if len(steps) > 1 else ""
    return f"{abs(excess[step, row]):.4g} {side}{where} on step {step}, at t = {times[step]:.6g}.{others}"


class FleetSolution(eqx.Module):
    """The relaxed optimum of a fleet. Only `value` has a derivative; that of the other fields is NaN.

    Attributes:
        value: The members' costs and the shared cost; `+inf` if infeasible, NaN after any other failure.
        status: A `Status` code.
        prices: What one more unit of usage would cost the fleet, on each step and in each row. It is positive
            at `upper` and negative at `lower`, and includes the slope of the shared cost.
        usage: The members' total. If the limits cannot be met, it is the total that comes nearest.
        members: A stack of each member's part, whose `value` is its own cost, without the prices. If the
            fleet was not solved, each is solved alone instead, and its `status` shows if it is at fault.
        excess: If the limits cannot be met, how far `usage` is above `upper`, or if negative, below `lower`.
        duality_gap: The solver's estimate of the error in the value.
        iterations: The solver's steps.
    """

    value: Float[Array, ""]
    status: Int[Array, ""]
    prices: Float[Array, "K r"]
    usage: Float[Array, "K r"]
    members: Solution
    excess: Float[Array, "K r"]
    duality_gap: Float[Array, ""]
    iterations: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the status is `SOLVED`."""
        return jnp.asarray(self.status) == Status.SOLVED

    @property
    def message(self) -> str:
        """What the status means, and which members or steps fail. Not available under `jit`."""
        status = Status(int(self.status))
        if status == Status.SOLVED:
            return f"SOLVED: {status.message}"
        return failure_message(status, np.asarray(self.members.status), self.excess, self.members.times[0])

    def __repr__(self) -> str:
        if not eqx.is_array(self.status) or not is_concrete(self.status, self.value) or self.status.ndim:
            return "FleetSolution(traced or stacked)"
        return (
            f"FleetSolution(status={Status(int(self.status)).name}, value={float(self.value):.8g}, "
            f"members={len(self.members.status)}, iterations={int(self.iterations)})"
        )


def failure_message(status: Status, own: np.ndarray, excess: Array, times: Array) -> str:
    """`own` has the status of each member by itself."""
    lines = [
        f"{code.name}: {named(np.flatnonzero(own == code))}, even without the shared limits. {code.message} "
        f"{code.remedy}"
        for code in (Status.INVALID_INPUT, Status.INFEASIBLE, Status.UNBOUNDED)
        if (own == code).any()
    ]
    if np.any(excess):
        lines.append(
            f"{status.name}: The members cannot meet the shared limits. The total that comes nearest is "
            f"{_worst_excess(np.asarray(excess), np.asarray(times))} Widen the limits, or charge for the "
            "excess in `cost`."
        )
    if not lines and status == Status.INVALID_INPUT:
        return (
            "INVALID_INPUT: Each member is valid by itself. Check that `lower` <= `upper`, that `usage` and "
            "`cost` are finite, and that all costs are convex."
        )
    return "\n".join(lines) or f"{status.name}: {status.message} Raise `tol`, or enable float64."


class FleetPlan(eqx.Module):
    """A plan for every member. Each number but the bound comes from simulating just those plans.

    Attributes:
        cost: The members' costs and the shared cost together.
        lower_bound: No plans on the grid that meet all constraints and limits are cheaper. It is `-inf` if
            nothing is proved, and `+inf` if there are proved to be no such plans.
        feasible: Whether each member's plan is, and the total keeps the limits, to 1e-7 of its size (1e-4 in
            float32).
        usage: The members' total.
        members: A stack of their plans. The `cost` of each is its own, without the prices; its `gap` and
            `deviation` refer to its part in the relaxed optimum.
        prices: Those that give `lower_bound`.
        excess: How far `usage` is above `upper`, or if negative, below `lower`. It is zero where they hold.
        rounds: How often the members were planned at new prices.
        timed_out: Whether `time_limit` ended the rounds.
    """

    cost: Float[Array, ""]
    lower_bound: Float[Array, ""]
    feasible: Bool[Array, ""]
    usage: Float[Array, "K r"]
    members: Plan
    prices: Float[Array, "K r"]
    excess: Float[Array, "K r"]
    rounds: int
    timed_out: bool
    #: Why the relaxation failed, if that rules out every plan.
    failure: str = eqx.field(static=True, default="")

    @property
    def ok(self) -> Bool[Array, ""]:
        """The same as `feasible`."""
        return self.feasible

    @property
    def message(self) -> str:
        """What the plans miss, or how near they are to optimal."""
        if self.failure and np.all(self.members.feasible) and np.any(self.excess):
            worst = _worst_excess(np.asarray(self.excess), np.asarray(self.members.times[0]))
            return f"{self.failure}\nThat is if controls may be mixed. The total of these plans is {worst}"
        if self.failure:
            return self.failure
        lines = []
        if len(lacking := np.flatnonzero(~np.asarray(self.members.feasible))):
            lines.append(
                f"No feasible plan was found for {named(lacking)}, even without the shared limits. Ease the "
                "constraints or the dwell times."
            )
        elif not self.feasible:
            worst = _worst_excess(np.asarray(self.excess), np.asarray(self.members.times[0]))
            lines.append(
                f"No plans were found that keep the shared limits. The total is {worst} Widen the limits, or "
                "charge for the excess in `cost`."
            )
        else:
            lines.append(f"The plans are feasible, at a cost of {float(self.cost):.6g}.")
        if np.isfinite(self.lower_bound):
            lines[-1] += f" No feasible plans cost less than {float(self.lower_bound):.6g}."
        if self.lower_bound == np.inf:
            lines.append("It is proved that some member has none.")
        if self.timed_out:
            lines.append(f"The search reached its `time_limit`, after {self.rounds} rounds.")
        elif self.feasible and self.cost - self.lower_bound > WIDE_GAP * abs(self.cost):
            lines.append(
                f"The search ended after {self.rounds} rounds. A wide gap may lie in the bound as well as in "
                "the plans, above all with dwell times or few members."
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        if not eqx.is_array(self.cost) or not is_concrete(self):
            return "FleetPlan(traced)"
        return (
            f"FleetPlan(feasible={bool(self.feasible)}, cost={float(self.cost):.8g}, "
            f"lower_bound={float(self.lower_bound):.8g}, members={len(self.members.cost)})"
        )
