"""The running cost, divided into what is priced at each vertex and what gets an epigraph."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis.graphs.differences import difference
from ..analysis.model import Model
from ..analysis.structure import Structure
from .rows import RowBuilder, epigraph_size


class RunningCost(NamedTuple):
    """Its methods take real controls, and `model` is at the step in question."""

    model: Model
    structure: Structure

    def priced(self, t: Array, x: Array, u: Array) -> Float[Array, ""]:
        """The cost without the parts that have an epigraph."""
        cost = self.model.running_cost(t, x, u)
        if self.structure.controls.doubtful:
            cost = cost - self._bulge(t, x, u)
        return cost + self._priced_norms(t, x, u)

    def rates(self, t: Array, x: Array, u: Array) -> tuple[Array, Array]:
        """The velocity and the priced cost."""
        return self.model.dynamics(t, x, u), self.priced(t, x, u)

    def priced_change(self, t: Array, x: Array, u: Array, base: Array) -> Float[Array, ""]:
        """`priced(u) - priced(base)`, between controls with the same continuous inputs."""
        norms = self._priced_norms(t, x, u) - self._priced_norms(t, x, base)
        return difference(self.model.running_cost, (t, x), u, base) + norms

    @property
    def epigraph_size(self) -> int:
        evaluations = len(self.model.scheme.quadrature)
        return sum(
            epigraph_size(len(lifting.outputs), norm.ord) * (1 if lifting.steady else evaluations)
            for norm, lifting in zip(self.model.running_norms, self.structure.liftings, strict=True)
        )

    def lifted_arguments(self, t: Array, x: Array, u: Array) -> list[Array]:
        """The outputs of each norm's function that get an epigraph."""
        pairs = zip(self.model.running_norms, self.structure.liftings, strict=True)
        return [norm.fn(t, x, u)[np.array(lifting.outputs, int)] for norm, lifting in pairs]

    def lifted_rate(self, samples: list[Array], rows: RowBuilder) -> Array | float:
        """The mean rate of those parts over a step, given their arguments at each evaluation."""
        rate: Array | float = 0.0
        for norm, lifting, arguments in zip(
            self.model.running_norms, self.structure.liftings, samples, strict=True
        ):
            shares = () if not lifting.outputs else (1.0,) if lifting.steady else self.model.scheme.quadrature
            for share, argument in zip(shares, arguments, strict=False):
                rate = rate + share * norm.weight * rows.norm(argument, norm.ord)
        return rate

    def _priced_norms(self, t: Array, x: Array, u: Array) -> Array:
        cost = jnp.zeros((), x.dtype)
        for norm, lifting in zip(self.model.running_norms, self.structure.liftings, strict=True):
            rest = np.setdiff1d(np.arange(norm.fn.shape[0]), np.array(lifting.outputs, int))
            if rest.size:
                cost = cost + norm.of(norm.fn(t, x, u)[rest])
        return cost

    def _bulge(self, t: Array, x: Array, u: Array) -> Array:
        """How far a cost that is concave in an input lies above its chord, which is its hull."""
        indices = np.array(self.structure.controls.doubtful)
        lower, upper = (jnp.asarray(bound)[indices] for bound in self.model.controls.bounds())

        def curvature(axis: Array) -> Array:
            def slope(v: Array) -> Array:
                return jax.jvp(lambda w: self.model.running_cost(t, x, w), (v,), (axis,))[1]

            return jax.jvp(slope, (jax.lax.stop_gradient(u),), (axis,))[1]

        # L(u) - chord(u) = L'' (u - lower) (u - upper) / 2
        bends = jax.vmap(curvature)(jnp.eye(len(u), dtype=u.dtype)[indices])
        return (jnp.where(bends < 0, bends, 0) / 2 * (u[indices] - lower) * (u[indices] - upper)).sum()
