"""The outcome of a solve."""

import enum

import jax.numpy as jnp
from jaxtyping import Array


class Status(enum.IntEnum):
    """One code per instance. `solution.status == Status.SOLVED` works under `jit` and `vmap`."""

    SOLVED = 0
    INFEASIBLE = 1
    MAX_STEPS = 2
    INVALID_INPUT = 3
    STALLED = 4
    LOCALLY_INFEASIBLE = 5
    NONSMOOTH = 6
    UNBOUNDED = 7

    @property
    def message(self) -> str:
        """What the code means."""
        return _TEXT[self][0]

    @property
    def remedy(self) -> str:
        """What to try next."""
        return _TEXT[self][1]


#: Marks an instance that a solver is still working on.
RUNNING = -1
#: Nor is this: the status of a solve whose result no one reads, and which takes no step.
SKIPPED = -2

_TEXT = {
    Status.SOLVED: ("The optimality conditions hold to the tolerance.", "Nothing to do."),
    Status.INFEASIBLE: (
        "No relaxed trajectory from this state meets the constraints.",
        "Widen the constraints, lengthen the horizon, or soften a Constraint with `penalty`.",
    ),
    Status.MAX_STEPS: (
        "The solver ran out of steps before it reached the tolerance.",
        "Raise `max_steps` or `tol` on the solver, or pass a `warm_start`.",
    ),
    Status.INVALID_INPUT: (
        "The state, parameters, times, sets or warm start hold a NaN, an infinity or an impossible value, "
        "a function is not finite at the starting point, or float32 cannot hold the state or a bound to the "
        "digits that the value depends on.",
        "Check those inputs; for a function with a limited domain, pass a `guess` inside it; measure large "
        "numbers from a nearer origin, or enable float64 (`jax_enable_x64`).",
    ),
    Status.STALLED: (
        "The solver stopped making progress before it reached the tolerance.",
        "Enable float64 (`jax_enable_x64`), raise `tol`, or, on a nonlinear problem, try another `guess`.",
    ),
    Status.LOCALLY_INFEASIBLE: (
        "The local method ended where it cannot reduce the constraint violation. A solution may still exist.",
        "Try another `guess` or `multistart`, or soften a Constraint with `penalty`.",
    ),
    Status.NONSMOOTH: (
        "The solver did not converge, and a function has a kink that Newton steps cannot cross.",
        "Write absolute values, norms and maxima in a cost as `laxjax.Norm` terms, and hinges as a "
        "Constraint with `penalty`; or smooth the function. In an affine problem, bound the states and the "
        "controls that a nonconvex kink reads.",
    ),
    Status.UNBOUNDED: (
        "The cost falls without end as an unbounded control, or a free component of the start, grows.",
        "Give that variable a bound, a constraint or a cost that rises with it.",
    ),
}


def status_at_start(wanted: Array, status: Array | int = RUNNING) -> Array:
    return jnp.where(wanted, status, SKIPPED).astype(jnp.int32)
