"""A member's offers: plans of its own, each with its simulated cost and usage."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.staging import when
from ..solving.solution import Solution
from ..synthesis.entry import plan_for, solver_of_plans
from ..synthesis.evaluator import Evaluator
from ..synthesis.mixture import as_mixture
from ..synthesis.sum_up import Limited
from .members import Member, Profile
from .sharding import memberwise


class Offer(NamedTuple):
    """Controls of the set, and what they do when they are simulated."""

    controls: Float[Array, "K m"]
    start: Float[Array, " n"]
    #: The member's own; infinite if it breaks a constraint or a limit on switching.
    cost: Float[Array, ""]
    usage: Profile

    def priced(self, prices: Profile) -> Array:
        """Also along leading axes."""
        return self.cost + (self.usage * jnp.broadcast_to(prices, self.usage.shape)).sum((-2, -1))


def offer_of(member: Member, evaluator: Evaluator, controls: Array, start: Array) -> Offer:
    controls = jax.vmap(member.stage.model.stated.controls.project)(controls)
    found = evaluator.candidate(controls, start=start)
    usage = member.usage_along(found.states, controls)
    is_defined = jnp.isfinite(usage).all()
    cost = jnp.where(found.is_feasible & is_defined, found.cost, jnp.inf)
    return Offer(controls, found.states[0], cost, jnp.where(is_defined, usage, 0))


class Reach(NamedTuple):
    """What a member's control can change on a step."""

    least: Profile
    most: Profile
    #: Of the cost, with the state's worth, on average.
    stake: Float[Array, ""]


def _reach(member: Member, evaluator: Evaluator) -> Reach:
    """Along the relaxed trajectory, from the corner of the controls' box and from the corners next to it."""
    mixture = evaluator.mixture
    model, (lower, upper) = mixture.model, mixture.model.control_bounds()
    corners = jnp.where(np.eye(len(lower) + 1, len(lower), dtype=bool), upper[None], lower[None])

    def on_step(k: Array, x: Array, costate: Array, mean: Array) -> tuple[Array, Array]:
        def figures(u: Array) -> tuple[Array, Array]:
            following, cost = model.at(k).advance(model.times[k], mixture.lengths[k], x, u)
            return member.usage.at(k)(model.times[k], x, u), jnp.stack([cost, costate @ following])

        return jax.vmap(figures)(jax.vmap(model.controls.project)(jnp.concatenate([corners, mean[None]])))

    steps = (jnp.arange(len(mixture.weights)), mixture.states[:-1], mixture.costates[1:], mixture.means)
    usage, worth = jax.vmap(on_step)(*steps)
    stake = jnp.nan_to_num(jnp.ptp(worth, 1), posinf=0).max(1).mean()
    return Reach(jnp.nan_to_num(usage.min(1)), jnp.nan_to_num(usage.max(1)), stake)


@memberwise
def prepared(member: Member, solution: Solution, method: Limited) -> tuple[Evaluator, Reach, Offer]:
    """The judge of a member's offers, its reach, and the offer that is nearest to its relaxed controls."""
    model = member.stage.model.stated
    # Neither a part of the fleet's optimum, nor an optimum without the prices, says how far a plan may go.
    solution = dataclasses.replace(solution, is_global=jnp.array(False))
    mixture = as_mixture(model, member.stage.structure.controls, solution, jnp.array(True))
    evaluator = Evaluator(
        mixture, method.limits.automaton(mixture.modes, model.times), None, mixture.cost_scale
    )
    return evaluator, _reach(member, evaluator), offer_of(member, evaluator, solution.controls, mixture.x0)


def _by_method(priced: Member, is_wanted: Array, method: Limited) -> tuple[Array, Array, Array]:
    """The controls, the first state, and the plan's bound."""
    request, stage = priced.request, priced.stage
    dtype = stage.x0.dtype

    def planned() -> tuple[Array, Array, Array]:
        found = plan_for(stage, method.relaxed(request), method, solver_of_plans(request.solver, dtype))
        return found.controls, found.states[0], jnp.asarray(found.lower_bound, dtype)

    unknown = jnp.full((stage.steps, stage.model.stated.controls.dim), jnp.nan, dtype)
    return when(is_wanted, planned, (unknown, stage.x0, jnp.array(-jnp.inf, dtype)))


by_method = memberwise(_by_method, one_by_one=True)


@memberwise
def simulated(member: Member, own: tuple[Evaluator, Array, Array], _: None) -> Offer:
    return offer_of(member, *own)
