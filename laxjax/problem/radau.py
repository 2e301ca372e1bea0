"""An implicit scheme, for stiff dynamics."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import Legendre, Polynomial

from ..backend import lapack
from .schemes import Field, Scheme

_MOST_STAGES = 7
_MOST_NEWTON_STEPS = 50
# A Newton step is halved at most this many times, until the next one would be shorter.
_MOST_HALVINGS = 20


@functools.cache
def _tableau(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes `c` are the roots of `P_s - P_(s-1)` on [0, 1]. `A_ij` integrates basis `j` to `c_i`."""
    nodes = np.sort(Legendre([0] * (stages - 1) + [-1, 1], domain=[0, 1]).roots().real)
    nodes[-1] = 1
    columns = []
    for j in range(stages):
        basis = Polynomial.fromroots(np.delete(nodes, j)) if stages > 1 else Polynomial([1.0])
        columns.append((basis / basis(nodes[j])).integ()(nodes))
    return nodes, np.stack(columns, 1)


def _newton(size: Array, residual: Callable[[Array], Array], guess: Array) -> Array:
    """The root, or NaN if none is found. `size` is that of the state which the unknowns are added to."""
    precision = jnp.finfo(guess.dtype)

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, _, count = state
        factors = lapack.lu(jax.jacfwd(residual)(z))
        step = lapack.lu_solve(factors, residual(z))
        scale = size + jnp.abs(z) + jnp.abs(step)
        # A state that is zero beside large ones is known only to their rounding.
        scale = scale + precision.eps**0.5 * scale.max() + precision.tiny
        length = jnp.linalg.norm(step / scale)
        converged = length < precision.eps**0.6

        def too_long(share: Array) -> Array:
            following = lapack.lu_solve(factors, residual(z - share * step))
            shorter = jnp.linalg.norm(following / scale) < length
            return ~converged & ~shorter & (share > 0.5**_MOST_HALVINGS)

        share = lax.while_loop(too_long, lambda share: share / 2, jnp.ones((), z.dtype))
        return z - share * step, converged, count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return ~state[1] & (state[2] < _MOST_NEWTON_STEPS) & jnp.isfinite(state[0]).all()

    root, converged, _ = lax.while_loop(unfinished, iterate, (guess, jnp.array(False), jnp.int32(0)))
    return jnp.where(converged, root, jnp.nan)


def _solve_linear(function: Callable[[Array], Array], right: Array) -> Array:
    return lapack.solve(jax.jacfwd(function)(jnp.zeros_like(right)), right)


class Radau(Scheme):
    """Radau IIA collocation, of order `2 stages - 1`. It is stable at any step, however stiff the dynamics.

    Each step solves its equations by Newton's method, and gives NaN if they have no root nearby.
    """

    stages: int = eqx.field(static=True, default=2)

    def __check_init__(self) -> None:
        if not isinstance(self.stages, int) or not 1 <= self.stages <= _MOST_STAGES:
            raise ValueError(
                f"`Radau.stages` is {self.stages!r}. Pass a Python integer from 1 to {_MOST_STAGES}."
            )

    @property
    def nodes(self) -> tuple[float, ...]:
        return tuple(_tableau(self.stages)[0].tolist())

    @property
    def quadrature(self) -> tuple[float, ...]:
        return tuple(_tableau(self.stages)[1][-1].tolist())

    def depth(self, states: int) -> int:
        return states + 1

    def mean(self, samples: Float[Array, " nodes"]) -> Float[Array, ""]:
        return (np.array(self.quadrature, samples.dtype) * samples).sum()

    def increment(
        self, field: Field, x: Float[Array, " n"], dt: Float[Array, ""]
    ) -> tuple[Array, Array, Any]:
        matrix = _tableau(self.stages)[1].astype(x.dtype)

        def evaluate(moves: Array) -> tuple[Array, Array, Any]:
            return jax.vmap(field)(jnp.arange(self.stages), x[None] + moves.reshape(self.stages, -1))

        def residual(moves: Array) -> Array:
            # z_i - dt Σ_j A_ij f(x + z_j)
            return moves - dt * (matrix[:, :, None] * evaluate(moves)[0][None]).sum(1).reshape(-1)

        size = jnp.tile(jnp.abs(lax.stop_gradient(x)), self.stages)
        moves = lax.custom_root(
            residual, jnp.zeros_like(size), functools.partial(_newton, size), _solve_linear
        )
        _, integrands, samples = evaluate(moves)
        # The last node is the end of the step.
        return moves[-len(x) :], dt * self.mean(integrands), samples

    def step(self, field: Field, x: Float[Array, " n"], dt: Float[Array, ""]) -> tuple[Array, Array, Any]:
        increment, integral, samples = self.increment(field, x, dt)
        return x + increment, integral, samples
