"""From a task to a `FleetPlan`: the relaxation opens the search, and a last simulation judges its result."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from ..analysis.binding import cast
from ..backend.executables.waiting import working_time
from ..problem import Problem
from ..problem.terms import Cost
from ..solvers.status import Status
from ..synthesis.entry import method_after
from ..synthesis.evaluator import Evaluator
from ..synthesis.plan import Plan, Schedule, plan_of
from ..synthesis.progress import Deadline
from ..synthesis.restriction import is_continuous
from ..synthesis.sum_up import Limited
from .members import Member
from .offers import Offer
from .relaxation import obstacle, relax
from .results import FleetPlan, failure_message
from .search import Candidate, Opening, Search
from .sharding import memberwise
from .solving import Task, alone, concave_members, outcome_of

# For discrete members the relaxation only starts the prices, so this tolerance will do.
_ROUGH = 1e-2


class Settings(NamedTuple):
    gap: float
    deadline: Deadline | None
    shows_progress: bool


def _opening(task: Task) -> Opening:
    members, no_prices = task.groups.members, np.zeros(task.limits[0].shape)
    if obstacle(members.common) is not None:
        return Opening(alone(members), no_prices)
    tol = task.tol if is_continuous(members.common.stage) else max(task.tol, _ROUGH)
    found = relax(task.groups, task.limits, tol)
    if concave_members(task, found):
        return Opening(alone(members), no_prices)

    outcome, errors = outcome_of(task, found), found.optimum.errors
    status, solutions = Status(int(outcome.status)), outcome.members
    is_exact = members.total(solutions.exact_hull) == members.count
    if status == Status.SOLVED:
        bound = float(errors.value - errors.gap) if is_exact else -np.inf
        prices, usage = (np.asarray(a, float) for a in (found.optimum.prices, outcome.usage))
        return Opening(solutions, prices, bound, is_convex=True, usage=usage)
    if status == Status.INVALID_INPUT or (status == Status.INFEASIBLE and is_exact):
        own, times = np.asarray(members.gathered(solutions.status)), members.form.stage.model.times
        bound = np.inf if status == Status.INFEASIBLE else -np.inf
        return Opening(
            solutions, no_prices, bound, failure=failure_message(status, own, outcome.excess, times)
        )
    return Opening(solutions, no_prices, is_convex=True)


def _is_late(search: Search, deadline: Deadline | None) -> bool:
    """Every host must come to the same answer, whatever its own clock says."""
    if deadline is None:
        return False
    return bool(search.total(np.full(search.members.is_member.shape, working_time() >= deadline.time)))


def _run(search: Search, settings: Settings) -> bool:
    """Whether time ran out."""
    with tqdm(desc="Fleet", unit=" rounds", disable=not settings.shows_progress, leave=False) as bar:
        for _ in search.stages(settings.gap):
            best = search.incumbent.cost if search.incumbent.is_feasible else np.inf
            bar.set_postfix_str(f"best {best:.7g}, bound {search.bound:.7g}", refresh=False)
            bar.update(search.rounds - bar.n)
            if _is_late(search, settings.deadline):
                search.cut_short()
                return True
    return False


@memberwise
def _as_plan(member: Member, own: tuple[Evaluator, Offer], method: Limited) -> tuple[Plan, Offer]:
    """The last check, as of any plan; and the offer as that simulation has it."""
    (evaluator, offer), model = own, member.stage.model.stated
    mixture, schedule = evaluator.mixture, Schedule(model.times, offer.controls)
    allowed = method.limits_hold(mixture, model.times, offer.controls)
    plan = plan_of(model, mixture, method, schedule, offer.start, allowed)
    cost = jnp.where(plan.feasible, plan.cost, jnp.inf)
    return plan, offer._replace(cost=cost, usage=member.usage_along(plan.states, plan.controls))


def _checked_bound(search: Search, found: Candidate) -> float:
    """A feasible plan may undercut a bound by its allowances. If by more, the bound does not stand."""
    if not found.is_feasible or search.bound <= found.cost:
        return search.bound
    scale = abs(found.cost) + search.worth @ np.abs(found.usage).sum(0)
    return found.cost if search.bound - found.cost <= 10 * search.task.tol * scale else -np.inf


def plan(task: Task, problem: Problem, cost: Cost | None, method: Limited, settings: Settings) -> FleetPlan:
    members, dtype = task.groups.members, task.limits[0].dtype
    method = cast(method_after(method, problem, dtype), dtype)
    method.limits.check(members.form.stage.model.stated.controls)
    search = Search(task, cost, method, _opening(task))
    timed_out = _run(search, settings)

    plans, simulated = _as_plan(members, (search.bidders.evaluators, search.incumbent.offers), method)
    found = search.judged(simulated)
    return FleetPlan(
        cost=jnp.asarray(np.nan if found.planless else found.cost, dtype),
        lower_bound=jnp.asarray(_checked_bound(search, found), dtype),
        feasible=jnp.asarray(found.is_feasible and not search.opening.failure),
        usage=jnp.asarray(found.usage, dtype),
        members=members.gathered(plans),
        prices=jnp.asarray(search.bounding_prices, dtype),
        excess=jnp.asarray(found.excess, dtype),
        rounds=search.rounds,
        timed_out=timed_out,
        failure=search.opening.failure,
    )
