"""Control flow that Python runs where its condition is known, so an eager call compiles only what it reaches.

Under a trace it is JAX's own. The work between two conditions belongs in jitted functions.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .arrays import either, is_concrete
from .executables import compiled

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def quickly_compiled(function: F, static: Sequence[str] = ()) -> F:
    """`jit`, for work that takes far longer to compile than to run. An eager call does not optimise it."""
    return compiled(function, static, optimised=False)


def when(condition: Array | bool, compute: Callable[[], T], otherwise: T) -> T:
    if is_concrete(condition):
        return compute() if condition else otherwise
    return lax.cond(condition, compute, lambda: otherwise)


def long_loop(going: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, for a body that is large.

    If the condition reads a single array, XLA takes that for a counter. To check, it copies the whole body on
    every round of simplification. A condition that also reads a count of the turns spares it that.
    """
    return lax.while_loop(
        lambda loop: going(loop[1]) & (loop[0] >= 0),
        lambda loop: (loop[0] + 1, body(loop[1])),
        (jnp.int32(0), state),
    )[1]


def repeat(going: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    while is_concrete(condition := going(state)):
        if not condition:
            return state
        state = body(state)
    return long_loop(going, body, state)


def when_needed(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """A loop of one turn or none. Unlike a branch, it is skipped under `vmap` if no instance needs it."""
    return long_loop(lambda loop: loop[0], lambda _: (jnp.array(False), compute()), (condition, otherwise))[1]


def one_of(condition: Array, chosen: T, otherwise: T) -> T:
    """`either`, for trees of many arrays and one condition. A branch only copies, and compiles no loops."""
    if is_concrete(condition):
        return chosen if condition else otherwise
    like = jax.eval_shape(either, condition, chosen, otherwise)
    trees = [
        jax.tree.map(lambda a, b: jnp.broadcast_to(jnp.asarray(a, b.dtype), b.shape), tree, like)
        for tree in (chosen, otherwise)
    ]
    # Without the barrier, XLA turns so light a branch back into selections.
    return lax.cond(condition, lambda: lax.optimization_barrier(trees[0]), lambda: trees[1])
