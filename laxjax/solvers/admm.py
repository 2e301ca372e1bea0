"""ADMM, the interior-point method that finishes it, and the default choice between them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..backend.lanes import anywhere, choose, widen
from ..backend.tiles import works_in_tiles
from . import cones
from .first_order import splitting
from .first_order.splitting import Pair
from .first_order.splitting_alone import split
from .interior import interior_point
from .program import Point, QuadraticProgram
from .records import Result
from .shared.lines import line_sizes
from .shared.passes import ENOUGH_STEPS, solve_together
from .solver import Solver, Task
from .status import RUNNING

_OPENING_STEPS = 6
# The first duality gap: this many times the splitting's residual, plus this share of the cost's scale.
_GAP_PER_RESIDUAL = 10
_LEAST_FIRST_GAP = 1e-3
# Light penalties make a warm start keep its multipliers, and so its active set.
_WARM_PENALTY = 0.1
# The smallest batch that shares its factors: under `ADMM`, and by default.
_FEWEST_SHARING, _FEWEST_BY_DEFAULT = 16, 64
_LOOSE = 1e-4


class InteriorPoint(Solver):
    """A primal-dual interior-point method, which factorises for each instance at each of its few steps.

    Args:
        tol: The relative accuracy of the value. By default 1e-6 in float64 and 1e-3 in float32.
        max_steps: The most steps, over the whole solve.
    """

    tol: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(self, tol: float | None = None, max_steps: int = 20_000):
        self.tol, self.max_steps = tol, max_steps

    @property
    def is_second_order(self) -> bool:
        return True

    def tolerance(self, dtype: Any) -> float:
        return self.tol or (1e-6 if dtype == jnp.float64 else 1e-3)

    def run(self, task: Task) -> Result:
        program, scales, begun = task.program, task.scales, task.begun
        ones = jnp.ones_like(scales.cost)
        gain = ones if task.warm is None else jnp.where(task.warm[0], _WARM_PENALTY, ones)
        penalty = splitting.penalties(scales, gain, gain)
        count = min(_OPENING_STEPS, self.max_steps)
        cold = begun.status == RUNNING
        if task.warm is None:
            point, state, gap = _opening(task, penalty, count)
        else:
            cold = cold & ~task.warm[0]
            resumed = (
                begun.point,
                splitting.folded(begun.point, task.warm[1], penalty),
                begun.errors.resuming_gap(task.tol),
            )
            point, state, gap = lax.cond(
                anywhere(cold), lambda: choose(cold, _opening(task, penalty, count), resumed), lambda: resumed
            )
        opened = begun._replace(point=point, steps=begun.steps + count * cold.astype(jnp.int32))
        first = interior_point.init(program, opened, state, penalty, gap)
        result = interior_point.run(program, scales, first, task.tol, self.max_steps, task.verbose)
        if task.warm is None:
            return result
        return result._replace(point=choose(begun.status == RUNNING, result.point, begun.point))


class ADMM(Solver):
    """ADMM, finished by the Newton steps of an interior-point method. Scaling and penalties are automatic.

    In a batch of 16 or more whose instances have the same matrices, they share each factorisation, and only
    the slow ones take Newton steps. Otherwise, or with `max_steps` under 5,000, it is `InteriorPoint`.

    Args:
        tol: The relative accuracy of the value. By default 1e-6 in float64 and 1e-3 in float32.
        max_steps: The most steps of either kind, over the whole solve.
        newton: Whether to hand over to the Newton finish. Without it, ADMM runs to the tolerance by itself,
            with penalties and factors for each instance.
    """

    tol: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    newton: bool = eqx.field(static=True)

    def __init__(self, tol: float | None = None, max_steps: int = 20_000, newton: bool = True):
        self.tol, self.max_steps, self.newton = tol, max_steps, newton

    @property
    def is_second_order(self) -> bool:
        return self.newton

    def tolerance(self, dtype: Any) -> float:
        return InteriorPoint(self.tol).tolerance(dtype)

    def shares_factors(self, program: QuadraticProgram, count: int) -> bool:
        return self.newton and count >= _FEWEST_SHARING and self.max_steps >= ENOUGH_STEPS

    def run(self, task: Task) -> Result:
        if not self.newton:
            return split(task, self.max_steps)
        finish = InteriorPoint(self.tol, self.max_steps).run
        return solve_together(task, finish) if task.is_shared else finish(task)


class Automatic(ADMM):
    """What `solver=None` stands for: `ADMM` where sharing its factors can pay, or else `InteriorPoint`."""

    def __init__(self, tol: float | None = None, max_steps: int = 20_000, newton: bool = True):
        super().__init__(tol, max_steps, newton)

    def shares_factors(self, program: QuadraticProgram, count: int) -> bool:
        # Under shared penalties, ADMM is slow on a linear program, and on weights that are not along lines.
        converges = not program.stays_apart and line_sizes(program) is not None
        # An accelerator's batch waits for its slowest instance, which needs Newton steps to be exact.
        has_short_tail = works_in_tiles() or self.tolerance(program.defect.dtype) >= _LOOSE
        return count >= _FEWEST_BY_DEFAULT and converges and has_short_tail


def _opening(task: Task, penalty: Pair, count: int) -> tuple[Point, Pair, Array]:
    """A few steps of the splitting find the shape of the solution and the size of its multipliers.

    Returns the point, the splitting's state, and the duality gap to go on from.
    """
    program, scales, point = task.program, task.scales, task.begun.point
    rows = tuple(cones.project(block.offset, block.cone) for block in program.blocks)
    first = widen(Pair(program.reference_weights, rows), len(scales.cost))
    run = splitting.advance(program, scales, penalty, point, first, count)
    gap = _GAP_PER_RESIDUAL * sum(jax.tree.leaves(run.residual)) + _LEAST_FIRST_GAP * scales.cost
    if run.definite is None:
        return run.point, run.state, gap
    # Where the cost is too far from convex for the splitting, Newton starts from the reference.
    return choose(run.definite, (run.point, run.state, gap), (point, first, scales.cost))
