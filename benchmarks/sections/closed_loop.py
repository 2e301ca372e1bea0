"""A closed loop and its gradient in the cost's weights, in the sizes of TurboMPC's linear benchmark."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from harness.compiled import compiled
from harness.page import Run, duration, ratio, table, worst
from harness.processes import measure
from harness.timing import best_time, errors
from scipy import sparse

import laxjax as lj

PACKAGES = ("moreau", "qpax")
STATES, CONTROLS, HORIZON, STARTS, STEPS = 8, 4, 40, 16, 20
_RANDOM = np.random.default_rng(0)
A = np.eye(STATES) + 0.1 * _RANDOM.normal(size=(STATES, STATES))
A = 0.99 * A / np.abs(np.linalg.eigvals(A)).max()
B = 0.3 * _RANDOM.normal(size=(STATES, CONTROLS))
X0S, WEIGHTS = 3 * _RANDOM.normal(size=(STARTS, STATES)), _RANDOM.uniform(0.5, 2, STATES)
# The gradient must be this accurate, and a solver gets the loosest of its tolerances that is.
_ACCURACY = 1e-4

#: From the weights and a state to the first control.
Policy = Callable[[jax.Array, jax.Array], jax.Array]


def _laxjax(tol: float) -> Policy:
    problem = lj.Problem(
        dynamics=lambda k, x, u, p: A @ x + B @ u,
        controls=lj.Box(-np.ones(CONTROLS), np.ones(CONTROLS)),
        running_cost=lambda k, x, u, p: p @ x**2 + u @ u,
        terminal_cost=lambda k, x, p: p @ x**2,
        times=np.arange(HORIZON + 1),
        scheme=lj.Discrete(),
    )
    return lambda weights, x: lj.solve(problem, x, weights, solver=lj.ADMM(tol)).controls[0]


def _qpax(tol: float) -> Policy:
    """Without the states."""
    import qpax

    powers = [np.linalg.matrix_power(A, k) for k in range(HORIZON + 1)]
    free, steps, size = np.vstack(powers[1:]), range(HORIZON), HORIZON * CONTROLS
    forced = np.block([[powers[k - j] @ B if j <= k else 0 * B for j in steps] for k in steps])
    bounds = jnp.asarray(np.vstack([np.eye(size), -np.eye(size)])), jnp.ones(2 * size)

    def policy(weights: jax.Array, x: jax.Array) -> jax.Array:
        weighted = forced.T * jnp.tile(weights, HORIZON)[None]
        cost = weighted @ forced + np.eye(size), weighted @ (free @ x)
        nothing = jnp.zeros((0, size)), jnp.zeros(0)
        return qpax.solve_qp_primal(*cost, *nothing, *bounds, solver_tol=tol, target_kappa=10 * tol)[
            :CONTROLS
        ]

    return policy


def _moreau(tol: float) -> Policy:
    """The variables are the controls and then the states after them."""
    import moreau
    import moreau.jax

    size, count, eye = HORIZON * CONTROLS, HORIZON * (CONTROLS + STATES), sparse.eye_array
    flow = [-sparse.kron(eye(HORIZON), B), eye(count - size) - sparse.kron(eye(HORIZON, k=-1), A)]
    rows = sparse.csr_array(sparse.vstack([sparse.hstack(flow), eye(size, count), -eye(size, count)]))
    rows.eliminate_zeros()
    rows.sort_indices()
    cones = moreau.Cones(num_zero_cones=count - size, num_nonneg_cones=2 * size)
    method = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    pattern = np.arange(count + 1), np.arange(count), rows.indptr, rows.indices
    solver = moreau.jax.Solver(
        count, rows.shape[0], *pattern, cones, moreau.Settings(solver="ipm", ipm_settings=method)
    )

    def policy(weights: jax.Array, x: jax.Array) -> jax.Array:
        diagonal = jnp.concatenate([jnp.ones(size), jnp.tile(weights, HORIZON)])
        limits = jnp.concatenate([A @ x, jnp.zeros(count - size - STATES), jnp.ones(2 * size)])
        return solver.solve(diagonal, jnp.asarray(rows.data), jnp.zeros(count), limits).x[:CONTROLS]

    return policy


SOLVERS = {"laxjax": _laxjax, "qpax": _qpax, "Moreau": _moreau}


def _score(policy: Policy, starts: int) -> Callable[[jax.Array], jax.Array]:
    def score(weights: jax.Array) -> jax.Array:
        def step(xs: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            us = jax.vmap(policy, (None, 0))(weights, xs)
            return xs @ A.T + us @ B.T, (xs**2).sum() + (us**2).sum()

        return jax.lax.scan(step, X0S[:starts], length=STEPS)[1].sum()

    return score


def gradient(name: str, tol: float, starts: int) -> tuple[float, float, np.ndarray]:
    """The seconds to compile and for each solve with its share of the gradient, and that gradient."""
    # Moreau's callback holds its solver weakly, so the policy must outlive the calls.
    policy = SOLVERS[name](tol)
    run, setup = compiled(jax.grad(_score(policy, starts)), WEIGHTS)
    found, seconds = best_time(lambda: np.asarray(run(WEIGHTS)))
    return setup, seconds / (starts * STEPS), found


def differences(starts: int) -> np.ndarray:
    """Central ones, of Moreau's closed loop at a tight tolerance."""
    score, step = jax.jit(_score(_moreau(1e-12), starts)), 1e-5
    return np.array([score(WEIGHTS + step * own) - score(WEIGHTS - step * own) for own in np.eye(STATES)]) / (
        2 * step
    )


def report(run: Run) -> str:
    starts, rows, base = 2 if run.quick else STARTS, [], None
    reference = measure(differences, starts)
    for name in SOLVERS:
        for tol in (1e-6, 1e-8, 1e-10):
            setup, each, found = measure(gradient, name, tol, starts)
            if (error := errors(found[None], reference[None])).max() <= _ACCURACY:
                break
        base = base or each
        rows.append(
            (name, f"{tol:.0e}", duration(setup), duration(each), ratio(each / base), worst(error, _ACCURACY))
        )
    return table(
        ("Solver", "Tolerance", "Compile", "Per solve, with the gradient", "÷ laxjax", "Error"), rows
    )
