"""The default solver."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..relaxation.qp import Program
from . import newton, splitting
from .lanes import anywhere, choose, total, widen
from .optimality import Outcome, residuals
from .scales import Scales
from .solver import Solver
from .splitting import _E
from .status import RUNNING

_OPENING_STEPS = int(_E("OS", 6))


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

    def run(
        self, program: Program, scales: Scales, start: Outcome, warm: Array | None, tol: Array
    ) -> Outcome:
        if not self.newton:
            return splitting.split(program, scales, start, tol, self.max_steps)
        ones = jnp.ones_like(scales.cost)
        penalty = splitting.penalties(scales, ones, ones)
        count = min(_OPENING_STEPS, self.max_steps)
        running = start.status == RUNNING
        pairs = newton.pair_count(program)

        def from_cold() -> newton.Iterate:
            state = splitting.Pair(program.anchor, tuple(block.offset for block in program.blocks))
            state = widen(splitting.projected(program, state), ones.shape[0])
            run = splitting.advance(program, scales, penalty, start.point, state, state, 0 * ones, count)
            # Where the cost is too far from convex for the splitting, Newton starts from the reference.
            point, state = choose(run.definite, (run.point, run.state), (start.point, state))
            size = jnp.where(run.definite, sum(jax.tree.leaves(run.residual)), scales.cost)
            size = _E("MU", 1) * size + _E("MUS", 1e-2) * scales.cost
            near = splitting.projected(program, state)
            forces = near.weights - state.weights
            state = state._replace(
                weights=near.weights - (forces - total(near.weights * forces, -2)[..., None, :])
            )
            return newton.centred(program, point, state, penalty, size / pairs)

        if warm is None:
            at, cold = from_cold(), running
        else:
            cold = running & ~warm
            state = splitting.folded(start.point, residuals(program, start.point), penalty)
            size = _E("WG", 0.1) * start.errors.gap + scales.cost * (
                _E("WS", 0.1) * jnp.minimum(start.errors.primal, 1) ** 2 + 1e-3 * tol**1.5
            )
            resumed = newton.centred(program, start.point, state, penalty, size / pairs)
            at = lax.cond(anywhere(cold), lambda: choose(cold, from_cold(), resumed), lambda: resumed)
        start = start._replace(steps=count * cold.astype(jnp.int32))
        return newton.finish(program, scales, at, start, tol, self.max_steps)
