"""`Controller`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..analysis.binding import as_states, cast
from ..analysis.model import Model
from ..backend.arrays import Numbers, as_floats, either, is_concrete, nan_aware_max, precise, require
from ..backend.staging import when_needed
from ..problem import Problem
from ..problem.series import rows_from, series_in
from ..problem.tables import by_name
from ..relaxation.preparation import restricted
from ..relaxation.stage import Stage
from ..simulation.allowances import ByConstraint
from ..simulation.step import step_terms
from ..solvers.solver import Solver
from ..solvers.status import Status
from ..solving.entry import as_solver, prepare
from ..solving.explanation import MISSING
from ..solving.pipeline import solution_of
from ..solving.request import Request
from ..solving.solution import Solution
from ..synthesis import Plan, Search, SumUp
from ..synthesis.entry import method_after, plan_for, solver_of_plans
from ..synthesis.plan import Method
from ..synthesis.smoothing import as_smoothing, check_smoothable, undifferentiated, with_smoothed_slopes
from ..synthesis.sum_up import Limited
from ..synthesis.switching import SwitchLimits
from .forecasts import forecast_at, require_even
from .memory import Held, Memory, held_after, interval_at, latest, overridden, shifted, stored
from .recovery import can_recover, recovering_controls, recovery_stage
from .safeguard import safeguarded


class Decision(NamedTuple):
    #: To be held for the first interval of the problem's grid. It always lies in the control set.
    control: Float[Array, " m"]
    solution: Solution
    plan: Plan


class ClosedLoop(NamedTuple):
    """What the plant did. `ok`, `status`, `values` and `iterations` describe each step's plan and solve."""

    times: Float[Array, " N+1"]
    states: Float[Array, "N+1 n"]
    controls: Float[Array, "N m"]
    violation: Float[Array, ""]
    switches: Int[Array, ""]
    ok: Bool[Array, " N"]
    status: Int[Array, " N"]
    values: Float[Array, " N"]
    iterations: Int[Array, " N"]


def _following(request: Request, control: Array, has_run: Array) -> Request:
    """Once a control has been applied, changes count from it."""
    model = request.stage.model
    if model.changes is None:
        return request
    changes = dataclasses.replace(
        model.changes,
        previous=jnp.where(has_run, control, model.changes.previous),
        resumed=has_run | model.changes.resumed,
    )
    stage = dataclasses.replace(request.stage, model=dataclasses.replace(model, changes=changes))
    return dataclasses.replace(request, stage=stage if model.kinks is None else restricted(stage))


def _with_limits(method: Method, limits: SwitchLimits | None) -> Method:
    return method if limits is None else eqx.tree_at(lambda own: own.limits, method, limits)


def _dated(result: Any, now: Array) -> Any:
    """A solution or a plan whose times count from `now`, with those of the clock."""
    times = {"times": now + result.times, "stop_time": now + result.stop_time}
    if isinstance(result, Plan) and result.worst_misses is not None:
        times["worst_misses"] = result.worst_misses.at[0].add(now)
    return dataclasses.replace(result, **times)


@precise
def _violation(model: Model, x: Array, u: Array, following: Array) -> Array:
    """The largest miss of a hard constraint on the first step of `model`, or at either of its nodes."""
    t, end = model.times[0], model.times[1]
    before, follows = (u, False) if model.changes is None else (model.changes.previous, model.changes.resumed)
    terms = step_terms(
        model.at(0), ByConstraint(), (t, end - t), x, u, jnp.asarray(before), jnp.asarray(follows)
    )
    nodes = jnp.stack([model.at(0).node_violation(t, x), model.at(1).node_violation(end, following)])
    return nan_aware_max(jnp.concatenate([nodes, terms.mixed.distance, terms.change.distance]))


class Controller:
    """Receding-horizon control. Each step solves `problem` on its grid moved to the present time.

    Whatever fails, the control keeps the hard constraints on the control and the dwell times, if any control
    can. Changes of control count from the one applied last. A `PerStep` that is longer than the horizon
    slides on by a row at each step.

    Args:
        problem: A problem with a fixed final time. Its first interval is the sampling time.
        method: `Search()`, the default; `Exact()`, `SumUp()` or `Nearest()`. `min_dwell` and `dwell` hold
            across steps; `max_switches` limits each plan; `previous` and `elapsed` describe the time before
            the first step.
        solver: As for `solve`. A tolerance below the default also holds for the plan.
        recover: Whether an infeasible step steers back, by the least violation of the state's constraints.
            If not, and after any other failure, the last plan goes on, and then its final control.
        smoothing: As for `plan`. The controls are the same, and have derivatives that a closed loop can be
            trained by.
    """

    # A controller that an earlier release pickled has none of its own.
    smoothing: Numbers | None = None

    def __init__(
        self,
        problem: Problem,
        method: Method | None = None,
        *,
        solver: Solver | None = None,
        recover: bool = True,
        smoothing: Any = 0.0,
    ):
        if not isinstance(problem, Problem):
            raise TypeError(f"`problem` is a {type(problem).__name__}. Pass a Problem.")
        self.problem, self.method = problem, Search() if method is None else method
        self.solver = as_solver(solver)
        self.recover, self.smoothing = bool(recover), as_smoothing(smoothing)
        require(
            problem.final_time is None,
            "`problem` has a free `final_time`. A receding horizon needs a fixed one.",
        )
        if not isinstance(self.method, Method) or not self.method.on_grid:
            raise TypeError(
                f"`method` is {method!r}. A step holds one control: pass Search(), SumUp() or Nearest()."
            )

    @precise
    def start(self, x0: Any, params: Any = None) -> Memory:
        """The memory before the first step, at `problem.times[0]`. Nothing is solved yet."""
        params = forecast_at(params, self.problem.times, jnp.asarray(self.problem.times[0]))[0]
        request = prepare(self.problem, x0, params, self.solver, checks_start=False)
        model, shapes = request.stage.model.stated, jax.eval_shape(lambda: stored(solution_of(request)))
        times = jnp.asarray(model.times)
        method = method_after(self.method, self.problem, times.dtype)
        method.prepared(request.stage)
        blank = jax.tree.map(lambda a: jnp.ones(a.shape, a.dtype), shapes)
        ignored = dataclasses.replace(blank, status=jnp.int32(Status.INVALID_INPUT))
        before = self.problem.previous_control
        control = model.controls.project(
            jnp.add(*model.control_bounds()) / 2 if before is None else jnp.asarray(before, times.dtype)
        )
        elapsed = jnp.zeros(())
        if isinstance(method, Limited) and method.limits.previous is not None:
            control, elapsed = method.limits.previous, method.limits.elapsed
        control, elapsed = (jnp.asarray(a, times.dtype) for a in (control, elapsed))
        idle = jnp.tile(control[None], (len(times) - 1, 1))
        dwell = method.limits.dwell if isinstance(method, Limited) else ()
        ages = jnp.full(len(dwell), elapsed) if dwell else None
        return Memory(
            taken=jnp.int32(0),
            time=times[0],
            warm_start=ignored,
            control=control,
            elapsed=elapsed,
            plan_times=times - times[0],
            plan_controls=idle,
            ages=ages,
            time_error=jnp.zeros_like(elapsed),
            earlier=Held(control, elapsed, ages),
        )

    def step(
        self, memory: Memory, x: Any, params: Any = None, *, time: Any = None, applied: Any = None
    ) -> tuple[Memory, Decision]:
        """Decides the control at the measured state `x`. Wrap it in `jax.jit` for speed.

        Args:
            memory: From `start`, or from the last step.
            x: The state, which may lie outside the constraints.
            params: As in `solve`.
            time: The present time, as after an outage. By default it is one interval after the last step.
            applied: The control that was really held since the last step, as after an override.

        Returns:
            The next memory, and a decision with the `control` to apply and this step's `solution` and `plan`.
        """
        return self._decide(memory, x, params, time, applied)[:2]

    def _corrected(
        self, memory: Memory, limits: SwitchLimits | None, length: Array, time: Any, applied: Any
    ) -> tuple[Memory, Array, Array]:
        """The memory of what really happened, whether a control has been held, and whether all is finite."""
        dtype, controls = memory.time.dtype, self.problem.controls
        has_run, is_valid = memory.taken > 0, jnp.array(True)
        if applied is not None:
            u = as_floats(by_name(applied, self.problem.control_names, "applied"), "applied", 1)
            require(
                u.shape == (controls.dim,),
                f"`applied` has shape {u.shape}. Pass one control, of shape ({controls.dim},).",
            )
            is_valid = jnp.isfinite(u).all()
            told = overridden(memory, jnp.asarray(u, dtype), length, controls, limits)
            memory, has_run = memory.holding(either(is_valid, told, memory.held)), has_run | is_valid
        if time is not None:
            now = jnp.asarray(as_floats(time, "time", 0), dtype)
            is_valid &= jnp.isfinite(now)
            memory = memory.at(jnp.where(jnp.isfinite(now), now, memory.time))
        return memory, has_run, is_valid

    def _planned(self, stage: Stage, solution: Solution, method: Method) -> Plan:
        solver = solver_of_plans(self.solver, stage.x0.dtype)
        if self.smoothing is None:
            return plan_for(stage, solution, method, solver)
        check_smoothable(stage, method)
        fixed, solution, method = undifferentiated((stage, solution, method))
        plan = plan_for(fixed, solution, method, solver)
        return with_smoothed_slopes(plan, stage, method, self.solver, self.smoothing)

    def _recovered(self, stage: Stage, limits: SwitchLimits | None, solution: Solution, plan: Plan) -> Array:
        """The plan's controls, or where the problem is infeasible those that steer back."""
        if not (self.recover and can_recover(stage.model.stated, len(stage.x0))):
            return plan.controls
        lost = jnp.isin(solution.status, np.array(MISSING))
        if is_concrete(lost) and not lost:
            return plan.controls
        stage, limits, fixed = undifferentiated((stage, limits, plan.controls))
        softened, rounding = recovery_stage(stage), _with_limits(SumUp(), limits)

        def steered() -> Array:
            return recovering_controls(softened, self.solver, rounding, lost)

        found = steered() if is_concrete(lost) else when_needed(lost, steered, fixed)
        return jnp.where(lost, found, plan.controls)

    @precise
    def _decide(
        self, memory: Memory, x: Any, params: Any, time: Any, applied: Any
    ) -> tuple[Memory, Decision, Model]:
        dtype, controls = memory.time.dtype, self.problem.controls
        # The grid stays at zero, where its steps are exact. Only the user's functions see the clock.
        grid = cast(self.problem.times - self.problem.times[0], dtype)
        problem, length = eqx.tree_at(lambda p: p.times, self.problem, grid), jnp.asarray(grid[1])
        method = method_after(self.method, self.problem, dtype)
        limits = cast(method.limits, dtype) if isinstance(method, Limited) else None
        memory, has_run, is_valid = self._corrected(memory, limits, length, time, applied)
        resumed = has_run if limits is None else has_run | limits.resumed
        if limits is not None:
            limits = dataclasses.replace(
                limits,
                previous=controls.project(memory.control).astype(dtype),
                elapsed=memory.elapsed,
                resumed=resumed,
                ages=memory.ages,
                running_for=memory.taken.astype(dtype) * length,
            )

        params, lasts = forecast_at(params, self.problem.times, memory.time)
        request = prepare(
            problem, x, params, self.solver, memory.warm_start, checks_start=False, origin=memory.time
        )
        request = dataclasses.replace(_following(request, memory.control, has_run), wanted=lasts & is_valid)
        stage, solution = request.stage, solution_of(request)
        plan = self._planned(stage, solution, _with_limits(method, limits))

        planned = self._recovered(stage, limits, solution, plan)
        last_plan = (memory.plan_times, memory.plan_controls)
        plan_times, plan_controls = either(jnp.isfinite(planned).all(), (grid, planned), last_plan)
        proposed = plan_controls[interval_at(plan_times, length / 2)]
        # If the sensor has failed, the last solution says where the state should be.
        state = jnp.where(jnp.isfinite(stage.x0), stage.x0, memory.warm_start.states[0])
        is_checked = plan.feasible & (jnp.asarray(plan.stop_time) > 0)
        control = safeguarded(stage.model.stated, limits, state, proposed, is_checked)

        ages = jax.tree.map(lambda age: jnp.where(resumed, age, 0), (memory.elapsed, memory.ages))
        before = Held(memory.control, *ages)
        warm_start = shifted(latest(solution, memory.warm_start), jnp.asarray(grid))
        following = memory.holding(held_after(before, control, length, controls, limits))._replace(
            warm_start=lax.stop_gradient(warm_start),
            plan_times=plan_times,
            plan_controls=plan_controls,
            earlier=before,
        )
        decision = Decision(control, _dated(solution, memory.time), _dated(plan, memory.time))
        return following.ticked(length), decision, stage.model.stated

    def rollout(
        self, x0: Any, steps: int, params: Any = None, *, plant: Callable | None = None
    ) -> ClosedLoop:
        """Simulates the closed loop from `x0`, as one compiled program.

        Args:
            x0: The first state.
            steps: How many controls to apply.
            params: As in `solve`. With a horizon of `K` steps, a `PerStep` needs `steps + K - 1` rows.
            plant: `plant(t, dt, x, u)` returns the state after holding `u` for `dt`. By default it is the
                problem's own dynamics under its scheme.

        Returns:
            The plant's `times`, `states` and `controls`; the run's largest `violation` and its `switches`;
                and each step's `ok`, `status`, `values` and `iterations`.
        """
        require(
            isinstance(steps, int) and steps > 0, f"`steps` is {steps!r}. Pass a positive Python integer."
        )
        grid = self.problem.times
        horizon = len(grid) - 1
        for name, series in series_in(params).items():
            require(
                len(series.values) >= steps + horizon - 1,
                f"`{name}` has {len(series.values)} rows. To slide a horizon of {horizon} steps along it for "
                f"{steps} steps, give it {steps + horizon - 1}.",
            )
            if steps > 1:
                require_even(grid, name)
        first = self.start(x0, rows_from(params, jnp.int32(0), horizon))
        x0 = jnp.asarray(as_states(self.problem, x0, "x0"), first.time.dtype).reshape(-1)

        def advance(carry: tuple[Memory, Array], _: None) -> tuple[tuple[Memory, Array], tuple[Array, ...]]:
            (memory, x), t = carry, carry[0].time
            forecast = rows_from(params, memory.taken, horizon)
            memory, (u, solution, plan), model = self._decide(memory, x, forecast, None, None)
            if model.free_initial:
                x = jnp.where(jnp.isfinite(plan.states[0]), plan.states[0], x)
            length = jnp.asarray(grid[1] - grid[0], x0.dtype)
            moved = (
                model.at(0).advance(model.times[0], length, x, u)[0]
                if plant is None
                else plant(t, length, x, u)
            )
            moved = as_floats(moved, "plant")
            require(
                moved.shape == x0.shape,
                f"`plant` returns shape {moved.shape}. It must return the next state, {x0.shape}.",
            )
            following = jnp.asarray(moved, x0.dtype)
            reports = (plan.ok, solution.status, solution.value, solution.iterations)
            return (memory, following), (t, x, u, _violation(model, x, u, following), *reports)

        (memory, x), (times, states, controls, misses, *reports) = lax.scan(
            advance, (first, x0), length=steps
        )
        times, states = jnp.append(times, memory.time), jnp.concatenate([states, x[None]])
        violation = jnp.where(jnp.isfinite(states).all(), nan_aware_max(misses), jnp.nan)
        switches = (jnp.diff(jax.vmap(self.problem.controls.mode)(controls), axis=0) != 0).any(1).sum()
        return ClosedLoop(times, states, controls, violation, switches, *reports)
