"""The default solver."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..relaxation.qp import Point, Program
from . import cones, newton, splitting
from .lanes import anywhere, choose, widen
from .newton import Handover
from .optimality import Outcome
from .scales import Scales
from .solver import Solver, Warm
from .splitting import Pair
from .status import RUNNING

_OPENING_STEPS = 6


class ADMM(Solver):
    """Accelerated ADMM with a Newton finish. Scaling and penalties are automatic.

    Args:
        tol: The relative accuracy of the value. By default 1e-6 in float64 and 1e-3 in float32.
        max_steps: The most steps of either kind, over the whole solve.
        newton: Whether to hand over to the Newton finish after a few steps, which is much the faster way to a
            tight tolerance. Without it, ADMM runs to the tolerance by itself.
    """

    tol: float | None = eqx.field(default=None, static=True)
    max_steps: int = eqx.field(default=20_000, static=True)
    newton: bool = eqx.field(default=True, static=True)

    @property
    def overshoots(self) -> bool:
        return self.newton

    def tolerance(self, dtype: Any) -> float:
        return self.tol or (1e-6 if dtype == jnp.float64 else 1e-3)

    def run(self, program: Program, scales: Scales, start: Outcome, warm: Warm | None, tol: Array) -> Outcome:
        if not self.newton:
            return splitting.split(program, scales, start, tol, self.max_steps)
        ones = jnp.ones_like(scales.cost)
        # Light penalties make a warm start keep its multipliers, and so its active set.
        gain = ones if warm is None else jnp.where(warm.lanes, 0.1, ones)
        penalty = splitting.penalties(scales, gain, gain)
        count = min(_OPENING_STEPS, self.max_steps)
        cold = start.status == RUNNING
        if warm is None:
            handover = _opening(program, scales, penalty, start.point, count)
        else:
            cold, errors = cold & ~warm.lanes, start.errors
            unmet = 0.6 * errors.gap + scales.cost * (
                0.005 * jnp.minimum(errors.primal, 1) ** 2 + 1e-3 * tol**1.5
            )
            resumed = Handover(start.point, splitting.folded(start.point, warm.residuals, penalty), unmet)
            handover = lax.cond(
                anywhere(cold),
                lambda: choose(cold, _opening(program, scales, penalty, start.point, count), resumed),
                lambda: resumed,
            )
        begun = start._replace(steps=count * cold.astype(jnp.int32))
        outcome = newton.finish(
            program, scales, newton.centred(program, handover, penalty), begun, tol, self.max_steps
        )
        if warm is None:
            return outcome
        return outcome._replace(point=choose(start.status == RUNNING, outcome.point, start.point))


def _opening(program: Program, scales: Scales, penalty: Pair, point: Point, count: int) -> Handover:
    """A few steps of the splitting find the shape of the solution and the size of its multipliers."""
    first = Pair(program.anchor, tuple(cones.project(block.offset, block.cone) for block in program.blocks))
    first = widen(first, len(scales.cost))
    run = splitting.advance(program, scales, penalty, point, first, first, jnp.zeros_like(scales.cost), count)
    opened = Handover(run.point, run.state, 10 * sum(jax.tree.leaves(run.residual)) + 1e-3 * scales.cost)
    if run.definite is None:
        return opened
    # Where the cost is too far from convex for the splitting, Newton starts from the reference.
    return choose(run.definite, opened, Handover(point, first, scales.cost))
