"""jaxopt's BoxOSQP, on the problem without its states, stopped after 4,000 steps."""

import warnings

import jax
import numpy as np
from harness.compiled import compiled

from .program import Program, Solve

with warnings.catch_warnings(action="ignore"):
    import jaxopt

VARIANTS = ("lu",)
TOLERANCES = (1e-6,)
STATES = 2


def build(program: Program, count: int, variant: str, tol: float) -> Solve:
    (inputs, start), (rows, lower, upper) = program.condensed(), program.ranges()
    # BoxOSQP does not equilibrate, so its rows are scaled here.
    scales = 1 / np.linalg.norm(rows @ inputs, axis=1)
    matrix, shift = scales[:, None] * (rows @ inputs), scales[:, None] * (rows @ start)
    hessian, cross, price = inputs.T @ program.P @ inputs, inputs.T @ program.P @ start, program.q @ inputs
    solver = jaxopt.BoxOSQP(eq_qp_solve=variant, tol=tol, maxiter=4000, check_primal_dual_infeasability=False)

    def minimiser(x0: jax.Array, hessian: jax.Array, matrix: jax.Array) -> jax.Array:
        cost = hessian, price + cross @ x0
        box = scales * lower - shift @ x0, scales * upper - shift @ x0
        return inputs @ solver.run(None, cost, matrix, box).params.primal[0] + start @ x0

    # As constants, the matrices would be multiplied out by the compiler, slowly.
    matrices = jax.device_put((hessian, matrix))
    # One state at a time: under `vmap` its conditional refactorisation would run at every step.
    run = compiled(minimiser, np.zeros(program.n), *matrices)[0]
    return lambda x0s: program.values(x0s, np.array([run(x0, *matrices) for x0 in x0s]))
