"""The result of synthesis, and what every method provides."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..analysis.model import Model
from ..backend.arrays import Numbers, is_concrete, nan_aware_max, require, safe_norm
from ..mip.incumbent import Outcome
from ..mip.settings import OPTIMAL, SCHEDULE, WIDE_GAP
from ..problem.labels import Labels
from ..problem.pickles import restore
from ..relaxation.stage import Stage
from ..simulation.misses import Miss, constraint_names, listed
from ..simulation.rollout import rollout
from ..solvers.status import Status
from ..solving.explanation import MISSING, explain
from ..solving.pipeline import solution_of
from ..solving.request import Request
from ..solving.solution import Solution
from ..solving.table import as_table
from .mixture import Mixture
from .restriction import Restriction
from .verdict import verdict_on


class Plan(eqx.Module):
    """Controls that lie in the control set. Every number comes from simulating just those controls.

    If the solve failed, or traced settings were invalid, the flags are False and the numbers are NaN.

    Attributes:
        times: The ends of the intervals. Under `Split` some intervals have no length. A search chooses a
            free final time again.
        controls: The control held over each interval.
        states: The trajectory under the problem's scheme. The first holds the chosen `free_initial`.
        cost: Its cost, soft constraints included.
        violation: The largest distance of a hard constraint from its set, over `times`.
        switches: The number of times at which the discrete mode changes.
        gap: `cost - solution.value`.
        deviation: The largest distance from the relaxed trajectory, over the solution's grid.
        feasible: Whether the method's limits hold, and each output of each hard constraint does, to 1e-7 of
            its size (1e-4 in float32). A plan that costs less than a global relaxed value is never feasible.
        within_tolerance: Whether `deviation` is within the method's `tolerance`, if it has one.
        stop_time: The time of the node that gives the cost, under the problem's `stop`.
        lower_bound: No plan on the grid that meets the constraints and the method's limits is cheaper. It is
            `-inf` if nothing is proved, and `+inf` if there is proved to be no such plan.
        optimal: Whether the plan is feasible, and its cost within 1e-4 of that bound, relative, or within the
            `gap` of the method.
        nodes: How many nodes of branch and bound were solved.
        timed_out: Whether the method's `time_limit` ended the search.
        solve_status: The `Status` of the relaxed solve. None in a stored plan that did not record it.
    """

    times: Float[Array, " K+1"]
    controls: Float[Array, "K m"]
    states: Float[Array, "K+1 n"]
    cost: Float[Array, ""]
    violation: Float[Array, ""]
    switches: Int[Array, ""]
    gap: Float[Array, ""]
    deviation: Float[Array, ""]
    feasible: Bool[Array, ""]
    within_tolerance: Bool[Array, ""]
    stop_time: Float[Array, ""] | None = None
    lower_bound: Float[Array, ""] | float = -math.inf
    optimal: Bool[Array, ""] | bool = False
    #: What `misses` lists: a time and an amount for each hard constraint, and their names.
    worst_misses: Float[Array, "2 count"] | None = None
    constraint_names: tuple[str, ...] = eqx.field(static=True, default=())
    labels: Labels = eqx.field(static=True, default=Labels())
    nodes: Int[Array, ""] | int = 0
    timed_out: Bool[Array, ""] | bool = False
    solve_status: Int[Array, ""] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        shape = np.shape(state["cost"])
        unproved = {"lower_bound": np.full(shape, -np.inf), "optimal": np.zeros(shape, bool)}
        unproved |= {"nodes": np.zeros(shape, np.int32), "timed_out": np.zeros(shape, bool)}
        unrecorded = {"worst_misses": None, "constraint_names": (), "labels": Labels(), "solve_status": None}
        restore(self, unproved | unrecorded | state)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the plan is feasible and within the tolerance."""
        return self.feasible & self.within_tolerance

    @property
    def misses(self) -> list[Miss]:
        """The `constraint`, `time` and `amount` of each constraint's worst miss. Not under `jit`."""
        require(
            is_concrete(self) and np.ndim(self.cost) == 0,
            "The plan is traced or a batch. Pick one, outside `jit`.",
        )
        return [] if self.worst_misses is None else listed(self.constraint_names, self.worst_misses)

    @property
    def message(self) -> str:
        """What the plan misses, or how near it is to optimal. For one plan, outside `jit`."""
        lines = list(map(str, self.misses))
        if not np.isfinite(self.cost) or self.solve_status == Status.INVALID_INPUT:
            lines = self._why_absent() or lines
        elif not (self.feasible or lines) and self.gap < 0:
            lines = [
                f"The plan costs {-float(self.gap):.4g} less than the relaxed value, as no feasible plan "
                "can. If the problem is declared `convex=True`, check that it is."
            ]
        elif np.isfinite(self.cost) and not self.within_tolerance:
            lines.append(
                f"The plan strays {float(self.deviation):.4g} from the relaxed path, beyond `tolerance`."
            )
        if self.lower_bound == np.inf:
            lines.append("It is proved that no plan meets the constraints and the limits.")
        elif self.optimal:
            lines.append("The plan is feasible, and proved optimal.")
        elif self.feasible:
            known = (
                f"None costs less than {float(self.lower_bound):.6g}."
                if np.isfinite(self.lower_bound)
                else ""
            )
            lines.append(f"The plan is feasible, at a cost of {float(self.cost):.6g}. {known}".strip())
        lines = lines or ["The plan misses a constraint."]
        if not (self.optimal or self.lower_bound == np.inf):
            lines += self._ending()
        return "\n".join(lines)

    def _why_absent(self) -> list[str]:
        """Why there is no plan, unless the proof that none exists says it all."""
        status = None if self.solve_status is None else Status(int(self.solve_status))
        if status is not None and status != Status.SOLVED:
            pointer = "To see which constraints are missed, call `solve` and read its `message`."
            ending = explain(status, lambda: pointer if status in MISSING else None)
            return [f"The relaxed solve ended {ending}"]
        if self.lower_bound == np.inf:
            return []
        causes = "a limit on switching is broken or invalid, or the simulation is not finite."
        return [f"There is no plan: {'the solve failed, ' if status is None else ''}{causes}"]

    def _ending(self) -> list[str]:
        """Why a search ended without a proof, and what to try."""
        spent = f"after {int(self.nodes):,} {'node' if self.nodes == 1 else 'nodes'}"
        if self.timed_out:
            remedy = " Raise it. On a linear schedule, Highs is usually quicker than Search or Exact."
            return [f"The search reached its `time_limit`, {spent}.{'' if self.feasible else remedy}"]
        if not (self.nodes or self.feasible) and np.isfinite(self.lower_bound):
            return ["A feasible plan may exist. To search for one, use Exact(), Highs() or Scip()."]
        if not (self.nodes and np.isfinite(self.lower_bound)):
            is_wide = self.feasible and self.gap > WIDE_GAP * abs(self.cost)
            return [self._gap_in_words()] if is_wide and not np.isfinite(self.lower_bound) else []
        if self.feasible and self.cost - self.lower_bound <= SCHEDULE.far * abs(self.cost):
            return [f"The search ended near that bound, {spent}."]
        return [
            f"The search ended {spent}. For a better plan or a tighter bound, raise `nodes` of Search or "
            "`max_nodes` of Exact. Highs() and Scip() go on until their `gap`."
        ]

    def _gap_in_words(self) -> str:
        return (
            f"That is {float(self.gap):.4g} above the relaxed value of {float(self.cost - self.gap):.6g}. "
            "A finer grid narrows that gap, and Search with more `nodes` may."
        )

    def to_columns(self) -> dict[str, np.ndarray]:
        """As `Solution.to_columns`, with the controls that are applied."""
        return as_table(self.times, self.states, self.controls, self.labels)

    def __repr__(self) -> str:
        if not eqx.is_array(self.cost) or not is_concrete(self):
            return "Plan(traced)"
        if self.cost.ndim:
            return f"Plan(batch of shape {self.cost.shape}, {int(self.ok.sum())} ok)"
        return (
            f"Plan(ok={bool(self.ok)}, cost={float(self.cost):.8g}, gap={float(self.gap):.3g}, "
            f"violation={float(self.violation):.3g}, switches={int(self.switches)})"
        )


class Schedule(NamedTuple):
    times: Float[Array, " K+1"]
    controls: Float[Array, "K m"]
    #: False if settings that could not be checked beforehand rule the controls out.
    valid: Array | bool = True
    #: What a search found, of which these are the controls.
    outcome: Outcome | None = None


class Method(eqx.Module):
    #: Whether the controls change only at the nodes of the solution's grid.
    on_grid: ClassVar[bool] = True
    #: Whether it judges plans by simulating them, and solves again for their continuous controls.
    searches: ClassVar[bool] = False

    @property
    def allowed_gap(self) -> float:
        return OPTIMAL

    @property
    def allowed_deviation(self) -> Numbers:
        return jnp.inf

    @property
    def chooses_cells(self) -> bool:
        """Whether it works on the cells of a piecewise-affine control, rather than on real controls."""
        return True

    def relaxed(self, request: Request) -> Solution:
        """The relaxed solution, where only a plan by this method will read it."""
        return solution_of(request)

    def prepared(self, stage: Stage) -> tuple["Method", Restriction | None]:
        """The part that needs concrete data: checks, and the problem to re-optimise if there is one."""
        return self, None

    def limits_hold(self, mixture: Mixture, times: Array, controls: Array) -> Bool[Array, " K+1"]:
        """Whether these controls of the set keep the method's limits on switching, up to each node."""
        return jnp.ones(len(times), bool)

    def allows(self, mixture: Mixture, controls: Float[Array, "K m"]) -> Bool[Array, ""]:
        """Whether the method's settings let it return these controls of the set."""
        return self.limits_hold(mixture, mixture.model.times, controls)[-1]

    @abc.abstractmethod
    def schedule(self, mixture: Mixture, restriction: Restriction | None) -> Schedule: ...


def _lower_bound(model: Model, mixture: Mixture, method: Method, found: Outcome | None) -> Array:
    # A search keeps to the relaxed stop, so what it proves says nothing of the others.
    if found is None or model.stop == "best":
        return jnp.where(method.on_grid, mixture.lower_bound, -jnp.inf)
    return jnp.where(mixture.bounds_plans, found.dual_bound, mixture.lower_bound)


def plan_of(
    model: Model, mixture: Mixture, method: Method, schedule: Schedule, start: Array, allowed: Array
) -> Plan:
    """`model` is the stated one, with its own `stop`, and the schedule holds real controls.

    The method's limits let them be applied up to the nodes that are `allowed`.
    """
    times, controls, valid, found = schedule
    parts = len(controls) // len(mixture.weights)
    rows = jnp.arange(len(times)) // parts
    path = rollout(model, start, controls, times, mixture.allowances, rows, allowed)
    # After the best stop the relaxed state is only held.
    compared = jnp.append(True, mixture.lengths > 0)
    deviation = nan_aware_max(jnp.where(compared, safe_norm(path.states[::parts] - mixture.states), 0))

    # An interval of no length takes the mode of the last one that has some.
    lasting = jnp.diff(times) > 0
    source = jax.lax.cummax(jnp.where(lasting, jnp.arange(len(controls)), lasting.argmax()))
    switched = (jnp.diff(jax.vmap(mixture.modes.stated.of)(controls)[source], axis=0) != 0).any(1)
    last = path.stop if model.stop == "best" else len(controls)
    switches = (switched & (jnp.arange(1, len(controls)) < last)).sum()

    valid = mixture.ok & valid & allowed[last]
    claimed = _lower_bound(model, mixture, method, found)
    feasible, lower_bound = verdict_on(path, mixture, valid, method.on_grid, claimed)
    figures = (controls, path.states, path.cost, path.violation, path.cost - mixture.value, deviation)
    controls, states, cost, violation, gap, deviation = (jnp.where(valid, a, jnp.nan) for a in figures)
    room = method.allowed_gap * jnp.abs(cost) + mixture.resolution
    return Plan(
        times,
        controls,
        states,
        cost,
        violation,
        jnp.where(valid, switches, 0),
        gap,
        deviation,
        feasible=feasible,
        within_tolerance=deviation <= method.allowed_deviation,
        stop_time=times[path.stop],
        lower_bound=lower_bound,
        optimal=feasible & (lower_bound >= cost - room),
        worst_misses=jax.lax.stop_gradient(jnp.where(valid, path.misses, 0)),
        constraint_names=constraint_names(model),
        labels=model.labels,
        nodes=jnp.int32(0) if found is None else found.nodes,
        timed_out=jnp.array(False) if found is None else found.timed_out,
        solve_status=mixture.status,
    )
