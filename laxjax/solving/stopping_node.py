"""`stop="best"`: the problem is solved up to every node, and the best of those wins."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..solvers.records import Result
from ..solvers.status import Status


def best_node(results: Result) -> tuple[Int[Array, ""], Array]:
    """Given a result for each node, the one to report; and whether every other is known to be no better."""
    status, errors = results.status, results.errors
    solved, infeasible = status == Status.SOLVED, status == Status.INFEASIBLE
    values = jnp.where(solved, errors.value, jnp.inf)
    # The earliest of those that the solver cannot tell apart.
    least = values.argmin()
    earliest = (values - jnp.where(solved, errors.gap, 0) <= values[least] + errors.gap[least]).argmax()
    unbounded = status == Status.UNBOUNDED
    # With none solved, the problem is infeasible only if every stop is.
    node = jnp.where(solved.any(), earliest, (~infeasible).argmax())
    return jnp.where(unbounded.any(), unbounded.argmax(), node), (solved | infeasible).all()
