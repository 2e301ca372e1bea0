"""How the usage of a tile of members answers a change of the prices, within one Newton system.

The Newton step minimises a quadratic. Its answer to a linear term is minus the covariance of the Gaussian
with that quadratic as its exponent, and under the Riccati factors that Gaussian is a Markov chain:

    x_{k+1} = A_k x_k + B_k ε_k,    y_k = C_k x_k + D_k ε_k + (what the weights do besides),    ε_k ~ N(0, I)

So one pass along the horizon gives the whole matrix, in place of a solve for each of its `K r` columns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend.lanes import apply, apply_transposed, inner, total, transpose
from ..solvers.linalg.free_start import first_state
from ..solvers.linalg.riccati import Factors, closed_loop
from ..solvers.linalg.transitions import Transitions
from ..solvers.program import QuadraticProgram


class LinearUsage(NamedTuple):
    """`y_k = offset + slopes s_k + table (w_k - reference)`, in a program's variables."""

    offset: Float[Array, "K r"]
    #: Zero in the moments.
    slopes: Float[Array, "K r N"]
    table: Float[Array, "K r G M"]

    def change(self, vectors: Array, weights: Array) -> Array:
        """With the members on the last axis, as in all that follows."""
        return apply(self.slopes, vectors) + total(self.table * weights[:, None], (2, 3))

    def gradients(self, prices: Float[Array, "K r"]) -> tuple[Array, Array]:
        """Of the bill, in the stage vectors and in the weights."""
        by_vertex = total(self.table * prices[:, :, None, None, None], 1)
        return apply_transposed(self.slopes, prices[..., None]), by_vertex


def _through_weights(factors: Factors, table: Array, curvature: Array) -> tuple[Array, Array]:
    """The usage's components along the moments' coordinates, and the covariance of the rest."""

    def of_row(row: Array) -> tuple[Array, Array]:
        scaled, along = factors.weights.split(row)
        return along, factors.weights.step(scaled, along, jnp.zeros_like(along))

    along, rest = jax.vmap(of_row, 1, 1)(table)
    # The rest is mostly rounding, which a product of it with itself makes negligible.
    return along, total(rest[:, :, None] * (curvature[:, None] * rest)[:, None], (3, 4))


def _first_covariance(program: QuadraticProgram, factors: Factors) -> Array:
    if factors.start is None:
        return jnp.zeros_like(factors.first_value)
    spread = jax.vmap(lambda row: first_state(program, row))(factors.start)
    return inner(spread, spread)


def response(
    program: QuadraticProgram, factors: Factors, usage: LinearUsage, curvature: Array, is_member: Array
) -> Float[Array, "Kr Kr"]:
    """`-d usage / d prices`, summed over the members. `curvature` is the weights' own."""
    n, rank, gains = program.state_size, program.moment_size, factors.running
    steps, rows, width = usage.offset.shape
    along, unexplained = _through_weights(factors, usage.table, curvature)
    # D', and C' = ∂y/∂x' - coupling' D'
    direct = inner(transpose(gains.lifted), transpose(usage.slopes[:, :, n:]))
    direct = direct + inner(transpose(gains.inverse[:, :, :rank]), transpose(along))
    by_state = transpose(usage.slopes[:, :, :n]) - inner(gains.coupling, direct)

    def advance(carry: tuple[Array, Array], stage: Any) -> tuple[tuple[Array, Array], Array]:
        # The covariance of the state with itself, and with the usage of all earlier steps.
        (spread, earlier), (k, transition, lifted, coupling, by_state, direct, unexplained) = carry, stage
        passage = transpose(closed_loop(transition, lifted, coupling))
        noise = inner(transpose(lifted), transpose(transition.dense[:, n:]))
        with_state = inner(spread, by_state)
        own = inner(by_state, with_state) + inner(direct, direct) + unexplained
        counted = jnp.where(is_member[None, None], by_state, 0)
        row = total(counted[:, :, None] * earlier[:, None], (0, 3))
        # Half, since the transpose is added.
        own = total(jnp.where(is_member[None, None], own / 2, 0), 2)
        row = lax.dynamic_update_slice_in_dim(row, own, k * rows, 1)

        with_next = inner(passage, with_state) + inner(noise, direct)
        earlier = lax.dynamic_update_slice_in_dim(inner(passage, earlier), with_next, k * rows, 1)
        return (inner(passage, inner(spread, passage)) + inner(noise, noise), earlier), row

    first = (_first_covariance(program, factors), jnp.zeros((n, steps * rows, width), direct.dtype))
    feedback = (Transitions.of(program), gains.lifted, gains.coupling)
    lower = lax.scan(advance, first, (jnp.arange(steps), *feedback, by_state, direct, unexplained))[1]
    lower = lower.reshape(steps * rows, steps * rows)
    return lower + lower.T
