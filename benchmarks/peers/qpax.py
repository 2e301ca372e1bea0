"""qpax, a dense interior-point method in JAX, under `vmap` on the problem without its states."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import qpax
from harness.compiled import compiled

from .program import Program, Solve

VARIANTS = ("condensed",)
TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-9)
STATES = 4


def _minimiser(program: Program, tol: float) -> Callable[[jax.Array], jax.Array]:
    (inputs, start), (rows, limits) = program.condensed(), program.one_sided()
    hessian, cross, price = inputs.T @ program.P @ inputs, inputs.T @ program.P @ start, program.q @ inputs
    equalities = jnp.zeros((0, len(price))), jnp.zeros(0)

    def minimiser(x0: jax.Array) -> jax.Array:
        cost = jnp.asarray(hessian), price + cross @ x0
        inequalities = jnp.asarray(rows @ inputs), limits - (rows @ start) @ x0
        # The default `target_kappa` smooths the derivatives; a small one brings them near the exact ones.
        w = qpax.solve_qp_primal(*cost, *equalities, *inequalities, solver_tol=tol, target_kappa=10 * tol)
        return inputs @ w + start @ x0

    return minimiser


def build(program: Program, count: int, variant: str, tol: float) -> Solve:
    run = compiled(jax.vmap(_minimiser(program, tol)), np.zeros((count, program.n)))[0]
    return lambda x0s: program.values(x0s, np.asarray(run(x0s)))


def build_vjp(program: Program, count: int, variant: str, tol: float) -> Solve:
    # The smoothing follows the tolerance, and one that will do for the value is too loose for derivatives.
    tol = min(tol, 1e-7)

    def loss(x0: jax.Array) -> jax.Array:
        return _minimiser(program, tol)(x0)[program.is_state] @ program.cotangent().ravel()

    run = compiled(jax.vmap(jax.grad(loss)), np.zeros((count, program.n)))[0]
    return lambda x0s: np.asarray(run(x0s))
