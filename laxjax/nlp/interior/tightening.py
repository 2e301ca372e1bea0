"""How the rounding of a model's corners follows the barrier, until the true functions agree with it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...analysis.corners.shapes import SHAPES
from ...backend.calls import ByCall
from ...backend.staging import when
from ...relaxation.bends import Survey, surveyed
from ...relaxation.corners import corner_sizes, rounded
from ...relaxation.lagrangian import evaluate
from ...relaxation.stage import Stage
from ...solvers.program import Point
from ...solvers.records import Rounding
from ...solvers.termination.stopping import Errors
from .barrier import Barrier

# The widths are this share of their arguments' sizes at first, and then this multiple of the relative gap.
_WIDEST, _PER_GAP = 0.1, 100.0
# The barrier takes them down to this share of the tolerance. While the true functions differ at an optimum,
# they are cut by the second.
_OF_TOLERANCE, _CUT = 1e-3, 0.01
# A size falls by no more than this at once, since an argument may come to rest on its corner throughout.
_LEAST_KEPT = 0.1
# A dual keeps this share of its distance from either end of its range.
_KEPT = 0.1


class Corner(NamedTuple):
    """For each evaluation of one, its dual; and the next, as a line in the argument's share of its size."""

    dual: Array
    intercept: Array
    rate: Array


class Tightening(NamedTuple):
    rounding: Rounding
    #: Of the running and the terminal stages.
    corners: tuple[ByCall, ByCall]
    #: Whether those have been evaluated, and whether the iterate is an earlier optimum.
    has_begun: Array
    is_warm: Array

    def of(self, stage: Stage) -> Stage:
        return rounded(stage, self.rounding)

    @property
    def is_tightest(self) -> Array:
        return self.rounding.share <= jnp.finfo(self.rounding.share.dtype).eps


def _narrow(tol: Array) -> Array:
    return jnp.maximum(_OF_TOLERANCE * tol, float(jnp.finfo(tol.dtype).eps) ** 0.6)


def first_tightening(stage: Stage, point: Point, is_warm: Array, tol: Array) -> Tightening:
    sizes, share = corner_sizes(stage, point), jnp.where(is_warm, _narrow(tol), _WIDEST)
    rounding = Rounding(jnp.where(sizes > 0, sizes, 1), share)
    shapes = jax.eval_shape(lambda: surveyed(rounded(stage, rounding), point, 1.0))
    corners = jax.tree.map(
        lambda own: Corner(*[jnp.zeros_like(own.argument)] * 3), shapes, is_leaf=_is_survey
    )
    return Tightening(rounding, corners, jnp.array(False), is_warm)


def _is_survey(node: Any) -> bool:
    return isinstance(node, Survey)


def with_duals(stage: Stage, point: Point, cost_weight: Array, old: Tightening) -> tuple[Tightening, Any]:
    """Moves the corners' duals by the step that led to `point`. Returns their curvatures for the next too."""
    share = old.rounding.share

    def moved(found: Survey, before: Corner) -> tuple[Corner, Array]:
        shape, t = SHAPES[found.shape], found.argument
        aimed = before.intercept + before.rate * t * share
        dual = jnp.clip(aimed, _KEPT * (before.dual + 1) - 1, 1 - _KEPT * (1 - before.dual))
        # A cold start has the curvature of a parabola that lies above the corner.
        dual = jnp.where(old.has_begun, dual, jnp.where(old.is_warm, shape.slopes(t, dual)[0], 0))
        slope, rate = shape.slopes(t, dual)
        return Corner(dual, slope - rate * t, rate / share), shape.bend(t, rate, found.price)

    surveys = surveyed(old.of(stage), point, cost_weight)
    corners, bends = (
        jax.tree.map(lambda *own, part=part: moved(*own)[part], surveys, old.corners, is_leaf=_is_survey)
        for part in (0, 1)
    )
    return old._replace(corners=corners, has_begun=jnp.array(True)), bends


def with_barrier(stage: Stage, point: Point, old: Tightening, barrier: Barrier, tol: Array) -> Tightening:
    """For a new barrier problem. The sizes are measured again only while the corners are wide."""
    sizes, before = old.rounding
    share = jnp.clip(_PER_GAP * barrier.gap / barrier.cost, _narrow(tol), _WIDEST)
    share = jnp.where(before < _narrow(tol), before, share)

    def measured() -> Array:
        return jnp.maximum(corner_sizes(stage, point), _LEAST_KEPT * sizes)

    sizes = when(share >= _LEAST_KEPT * _WIDEST, measured, sizes)
    return old._replace(rounding=Rounding(sizes, share))


def cut(old: Tightening) -> Tightening:
    return old._replace(rounding=old.rounding._replace(share=_CUT * old.rounding.share))


def on_true_functions(
    stage: Stage, point: Point, now: Tightening, barrier: Barrier, errors: Errors
) -> Errors:
    """The errors of an optimum of the rounded stage, with all that the true one differs by there."""
    true, near = evaluate(stage, point), evaluate(now.of(stage), point)
    drift = jnp.abs(true.increment - near.increment)
    primal = (drift.sum(0) / barrier.states).max()
    gap = jnp.abs(true.cost - near.cost) + jnp.abs(point.costates[1:] * drift).sum()
    for own, other, unit, z in zip(true.rows, near.rows, barrier.rows, point.multipliers, strict=True):
        primal = jnp.maximum(primal, (jnp.abs(own - other) / unit).max())
        gap = gap + jnp.abs(z * (own - other)).sum()
    value = errors.value + (true.cost - near.cost)
    return errors._replace(value=value, primal=jnp.maximum(errors.primal, primal), gap=errors.gap + gap)
