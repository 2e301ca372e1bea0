"""With every member's modes held, the continuous controls of the whole fleet are one convex program."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..synthesis.encode import members_of, restricted_stage
from ..synthesis.evaluator import Evaluator
from ..synthesis.modes import Modes
from .members import Member
from .offers import Offer, offer_of
from .relaxation import Trial, relax
from .sharding import memberwise
from .solving import Task


@memberwise
def _vertices_of_modes(member: Member, offer: Offer, _: None) -> Array:
    """Of the mode, or the cell of a kinked control, whose box is nearest to the offer's control."""
    stage = member.stage
    roles, m = stage.structure.controls, offer.controls.shape[1]
    is_in_mode = members_of(stage, Modes.of_simplices(stage.model, roles.groups))

    def on_step(k: Array, vertices: Array, is_in_mode: Array, u: Array) -> Array:
        candidates = stage.candidates(vertices, stage.inputs_near(None))
        offsets = (jax.vmap(jax.vmap(stage.model.at(k).real))(candidates) - u[None, None])[:, :, None]
        above = jnp.where(is_in_mode[..., None], offsets, jnp.inf).min(1)
        below = jnp.where(is_in_mode[..., None], -offsets, jnp.inf).min(1)
        distances = jnp.where(roles.owned()[:, None, :m], jnp.maximum(jnp.maximum(above, below), 0), 0).sum(2)
        nearest = jnp.where(is_in_mode.any(1), distances, jnp.inf).argmin(1)
        usable = jnp.take_along_axis(is_in_mode, nearest[:, None, None], 2)[..., 0]
        # The choices of lifted kinks stay open.
        return usable | (jnp.arange(len(usable)) >= len(usable) - roles.choices)[:, None]

    usable = jax.vmap(on_step)(jnp.arange(stage.steps), stage.vertices_by_step, is_in_mode, offer.controls)
    return restricted_stage(stage, usable).vertices


@memberwise
def _as_offer(member: Member, own: tuple[Evaluator, Trial], _: None) -> Offer:
    evaluator, trial = own
    stage = trial.of(member).stage
    means = stage.mean_controls(trial.point)
    controls = jax.vmap(lambda k, u: stage.model.at(k).real(u))(jnp.arange(stage.steps), means)
    return offer_of(member, evaluator, controls, trial.point.states[0, : len(stage.x0)])


def best_in_modes(task: Task, evaluators: Evaluator, offers: Offer) -> Offer:
    """They are judged by simulation, like any others, so the solve need not have succeeded."""
    members = task.groups.members
    found = relax(task.groups, task.limits, task.tol, _vertices_of_modes(members, offers))
    return _as_offer(members, (evaluators, found.trials.members))
