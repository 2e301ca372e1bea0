"""The exact penalty function of the sequential method, and the line search on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...backend.arrays import all_finite, either
from ...relaxation.evaluation import Evaluation
from ...relaxation.lagrangian import evaluate
from ...relaxation.stage import Stage
from ...solvers.program import Point, QuadraticProgram
from . import elastic

# The shortest step that is tried, and the share of the predicted decrease that a step must achieve.
_SHORTEST = 2.0**-12
_SUFFICIENT = 0.02
# A full step is compared with this many of the latest points.
_MEMORY = 3


class Merit(NamedTuple):
    """`weights @ figures`. The figures are the cost, the violation of the state constraints, each state's
    defect, and the violation of each other row."""

    #: How far each row yields per unit of slack, which puts the state constraints in one unit.
    yields: tuple[Array, ...]
    weights: Array
    #: The figures of the latest points, the present one first.
    history: Array

    @staticmethod
    def empty(point: Point) -> "Merit":
        count = 2 + point.states.shape[1] + sum(z.shape[1] for z in point.multipliers)
        dtype = point.states.dtype
        yields = tuple(jnp.zeros_like(z[:1]) for z in point.multipliers)
        return Merit(yields, jnp.zeros(count, dtype).at[0].set(1), jnp.zeros((_MEMORY, count), dtype))

    @property
    def present(self) -> Array:
        return self.history[0] @ self.weights

    @property
    def violation(self) -> Array:
        return self.history[0, 1]

    def figures(self, program: QuadraticProgram, values: Evaluation) -> Array:
        pairs = list(zip(elastic.shortfalls(program, values.rows), self.yields, strict=True))
        slacks = [jnp.where(unit > 0, lack / jnp.where(unit > 0, unit, 1), 0) for lack, unit in pairs]
        first = jnp.stack([values.cost, elastic.by_stage(program, slacks, jnp.max).sum()])
        others = [jnp.where(unit > 0, 0, lack).sum(0) for lack, unit in pairs]
        return jnp.concatenate([first, jnp.abs(values.increment).sum(0), *others])

    def at_reference(self, program: QuadraticProgram, sizes: tuple[Array, ...], first: Array) -> "Merit":
        """Records the program's reference. The first one also fixes the units."""
        yields = either(first, elastic.yielding(program, sizes), self.yields)
        merit = self._replace(yields=yields)
        values = Evaluation(program.defect, program.constant, tuple(block.offset for block in program.blocks))
        figures = merit.figures(program, values)[None]
        return merit._replace(
            history=jnp.where(first, figures, jnp.concatenate([figures, self.history[:-1]]))
        )

    def reweighted(self, program: QuadraticProgram, solved: Point, price: Array) -> "Merit":
        """Penalties above the multipliers make the step a descent direction."""
        load = elastic.loads(program, self.yields, solved.multipliers).max()
        duals = [jnp.abs(dual).max(0) for dual in (solved.costates[1:], *solved.multipliers)]
        needed = 1.5 * jnp.concatenate([jnp.stack([load, load]), *duals])
        weights = jnp.maximum(needed, (needed + self.weights) / 2)
        return self._replace(weights=weights.at[0].set(1).at[1].min(price))


def between(start: Point, end: Point, length: Array) -> Point:
    return jax.tree.map(lambda a, b: jnp.where(length > 0, a + length * (b - a), a), start, end)


class SqpStep(NamedTuple):
    start: Point
    end: Point
    #: What the subproblem predicts that the merit falls by, and the merit's rounding error.
    decrease: Array
    noise: Array


def line_search(
    stage: Stage, program: QuadraticProgram, merit: Merit, proposal: SqpStep, wanted: Array
) -> tuple[Array, Array]:
    """Halves the step until the merit falls; returns its length, zero if none will do, and the fall.

    A trial outside a function's domain gives NaN, and so fails. Where dynamics or constraints are curved,
    a full step need only beat the worst recent point, or the curvature would cut Newton's steps short.
    """
    worst = (
        merit.present
        if stage.structure.affine and not stage.structure.curved_rows
        else (merit.history @ merit.weights).max()
    )

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length = state[0] / 2
        values = evaluate(stage, between(proposal.start, proposal.end, length))
        reached = merit.figures(program, values) @ merit.weights
        bar = (
            jnp.where(length == 1, worst, merit.present)
            + proposal.noise
            - _SUFFICIENT * length * proposal.decrease
        )
        return length, reached, all_finite((values, reached)) & (reached <= bar)

    start = (jnp.full_like(worst, 2), worst, jnp.array(False))
    length, reached, found = lax.while_loop(lambda s: wanted & ~s[2] & (s[0] > _SHORTEST), attempt, start)
    return jnp.where(found, length, 0), merit.present - reached
