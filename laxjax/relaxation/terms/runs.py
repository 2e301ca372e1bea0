"""Dwell times on the weights, by the inequalities of Rajan and Takriti that `mip/cuts.py` gives a program.

As a term they are part of the stage, and so of its derivatives. With `y_k` the weight of a mode:

    v_k >= y_k - y_{k-1},   0 <= v_k <= 1 - y_{k-1},   Σ binding starts <= y_k <= Σ young starts
"""

import jax.numpy as jnp
from jaxtyping import Array

from ...analysis.model import Model
from ...analysis.structure import Structure
from ...backend.arrays import joined
from ...sets import factors
from ...sets.modes import mode_number
from ...solvers.program import NONNEGATIVE, Row, Variable
from ..rows import RowBuilder
from .base import Node, StepView, Term


class RunLengths(Term):
    """The state remembers the last weight of each mode, and its last few starts."""

    def __init__(self, model: Model, structure: Structure):
        super().__init__(model, structure)
        self.signal_size = len(model.runs)
        self.memory_size = sum(run.binding.shape[1] for run in model.runs)
        self.variables = (Variable.BOUNDED,) * len(model.runs)

    def first_memory(self, x0: Array) -> Array:
        weights = ((jnp.asarray(run.was_on, x0.dtype)[None], run.binding.shape[1]) for run in self.model.runs)
        return joined([jnp.pad(was_on, (0, size - 1)) for was_on, size in weights])

    def signals(self, model: Model, t: Array, x: Array, u: Array) -> Array:
        parts, real = factors(model.stated.controls), model.real(u)

        def is_on(factor: int, covered: tuple[bool, ...]) -> Array:
            own = real[self.structure.controls.indices([factor])]
            return jnp.array(covered)[mode_number(parts[factor], own)]

        return jnp.stack([is_on(run.factor, run.covered) for run in model.runs]).astype(u.dtype)

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        memory, following = node.memory, []
        for run, y, v in zip(self.model.runs, step.means, rows.take(len(self.variables)), strict=True):
            own, memory = jnp.split(memory, [run.binding.shape[1]])
            before, starts = own[0], jnp.concatenate([v[None], own[1:]])
            rows.add(jnp.stack([v, v - y + before, 1 - before - v]), NONNEGATIVE, Row.DOMAIN)
            least = jnp.where(run.binding[node.k], starts, 0).sum() + run.must_stay[node.k]
            rows.add((y - least)[None], NONNEGATIVE, Row.CONSTRAINT)
            if run.young is not None:
                most = jnp.where(run.young[node.k], starts, 0).sum() + run.may_stay[node.k]
                rows.add((most - y)[None], NONNEGATIVE, Row.CONSTRAINT)
            following += [y[None], starts[:-1]]
        return cost, joined(following) - node.memory
