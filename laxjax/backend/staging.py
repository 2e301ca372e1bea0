"""Control flow that Python runs where its condition is known, so an eager call compiles only what it reaches.

Under a trace it is JAX's own. The work between two conditions belongs in jitted functions.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .arrays import is_concrete

T = TypeVar("T")


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    if is_concrete(condition):
        return compute() if condition else otherwise
    return lax.cond(condition, compute, lambda: otherwise)


def repeat(going: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    while is_concrete(condition := going(state)):
        if not condition:
            return state
        state = body(state)
    return lax.while_loop(going, body, state)


def when_needed(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """A loop of one turn or none. Unlike a branch, it is skipped under `vmap` if no instance needs it."""
    return lax.while_loop(
        lambda loop: loop[0], lambda _: (jnp.array(False), compute()), (condition, otherwise)
    )[1]
