"""The result of a solve."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..backend.arrays import is_concrete
from ..problem import Frozen
from ..problem.labels import Labels
from ..problem.pickles import restore
from ..solvers.status import Status
from .explanation import diagnosis_of, explain
from .table import as_table


class Carried(NamedTuple):
    """What synthesis and warm starts need beyond the public fields. It is not a public interface.

    Pickles hold its fields by position, so a new one comes last and has a default.
    """

    x0: Array
    params: Frozen
    inputs: Array
    final: Array
    multipliers: tuple[Array, ...]
    #: The costates of the states that the stage adds, such as a free duration.
    hidden_costates: Array
    #: The vertices of each simplex on each step, where they were refined.
    refined: Array | None
    hidden_states: Array | None = None
    #: The vertices as the solver had them, where those are cells or hold stand-ins for unavailable ones.
    chosen: Array | None = None
    #: Whether the value includes a term for `smoothing`.
    smoothed: Array | None = None


class Solution(eqx.Module):
    """The optimum of the relaxed problem. Under `vmap` every field gains a leading axis.

    Attributes:
        value: The optimal cost; `+inf` if infeasible, `-inf` if unbounded, NaN if the input was invalid.
            Under any other status but `SOLVED` it is the last iterate's cost.
        times: The grid, stretched to the optimal final time if that is free.
        states: The relaxed trajectory.
        velocities: Its mean velocity over each step.
        controls: The mean control over each step, which need not lie in the control set.
        weights: The weight of each vertex on each step. With several `groups`, their simplices stand side by
            side, each with the same number of columns and each summing to one.
        vertices: The controls that the weights mix, `(M, m)`, or `(K, M, m)` if they differ between steps.
            A group's vertices are zero outside its own components.
        costates: The gradient of the remaining cost with respect to the state. `costates[0]` is that of the
            value with respect to `x0`.
        status: A `Status` code.
        is_global: Whether the problem was solved and is convex, by proof or by declaration.
        exact_hull: Whether the vertices stand for the whole control set exactly, rather than sample it.
        iterations: The solver's steps.
        primal_residual: The largest violation of the dynamics or a constraint, relative to its size.
        dual_residual: The error in the costate equations, relative to the size of the cost.
        duality_gap: The solver's estimate of the error in the value. Where vertices were refined it
            includes what the best controls found in the true set would still save.
        groups: The number of simplices: sets of weights that each sum to one.
        stop_time: The final time, or that of the best or the worst stop if the problem asks for one. After
            the best stop the state is held, and the controls mean nothing.
    """

    value: Float[Array, ""]
    times: Float[Array, " K+1"]
    states: Float[Array, "K+1 n"]
    velocities: Float[Array, "K n"]
    controls: Float[Array, "K m"]
    weights: Float[Array, "K M"]
    vertices: Float[Array, "*K M m"]
    costates: Float[Array, "K+1 n"]
    status: Int[Array, ""]
    is_global: Bool[Array, ""]
    exact_hull: Bool[Array, ""]
    iterations: Int[Array, ""]
    primal_residual: Float[Array, ""]
    dual_residual: Float[Array, ""]
    duality_gap: Float[Array, ""]
    carried: Carried
    groups: int = eqx.field(static=True)
    stop_time: Float[Array, ""] | None = None
    labels: Labels = eqx.field(static=True, default=Labels())

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore(self, {"labels": Labels()} | state)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the status is `SOLVED`."""
        return jnp.asarray(self.status) == Status.SOLVED

    @property
    def message(self) -> str:
        """What each status present means, and what to do about it. Not available under `jit`.

        If a plain call of `solve` or `multistart` was infeasible, it also says which constraints are missed,
        when, and by how much. The first reading then takes one more solve, that of `find_misses`.
        """
        return "\n".join(explain(Status(code), diagnosis_of(self)) for code in np.unique(self.status))

    def to_columns(self) -> dict[str, np.ndarray]:
        """The time, the states and the mean controls at each node, as `pandas.DataFrame` takes them.

        The controls are NaN at the last node. A batch also has the column "instance".
        """
        return as_table(self.times, self.states, self.controls, self.labels)

    def __repr__(self) -> str:
        if not eqx.is_array(self.status) or not is_concrete(self.status, self.value):
            return "Solution(traced)"
        if self.status.ndim:
            codes, counts = np.unique(self.status, return_counts=True)
            tally = [f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True)]
            return f"Solution({', '.join([f'batch of shape {self.status.shape}', *tally])})"
        return (
            f"Solution(status={Status(int(self.status)).name}, value={float(self.value):.8g}, "
            f"is_global={bool(self.is_global)}, iterations={int(self.iterations)})"
        )


def by_group(solution: Solution) -> tuple[Float[Array, "K G V"], Float[Array, "K G V m"]]:
    """The weights and the vertices of one solution, with an axis for the steps and one for the simplices."""
    steps = len(solution.weights)
    weights = solution.weights.reshape(steps, solution.groups, -1)
    vertices = jnp.broadcast_to(solution.vertices, (steps, *solution.vertices.shape[-2:]))
    return weights, vertices.reshape(*weights.shape, -1)
