"""The loop around a first-order method: an epoch of cheap steps, then one look at the stopping rule."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..relaxation.qp import Point, Program
from .certificate import proves_infeasible
from .lanes import anywhere, choose
from .optimality import Outcome, inspect
from .scales import Scales
from .status import RUNNING, Status

M = TypeVar("M")


class Epoch(NamedTuple, Generic[M]):
    memory: M
    point: Point


def iterate(
    program: Program,
    scales: Scales,
    start: Outcome,
    memory: M,
    epoch: Callable[[M, Outcome], Epoch[M]],
    length: int,
    tol: Array,
    max_steps: int,
) -> Outcome:
    def body(carry: tuple[M, Outcome]) -> tuple[M, Outcome]:
        memory, before = carry
        memory, point = epoch(memory, before)
        found = inspect(program, scales, point)[1]
        steps = before.steps + length
        status = jnp.where(steps + length > max_steps, Status.MAX_STEPS, RUNNING)
        status = jnp.where(found.finite, status, Status.STALLED)
        if program.blocks and not program.elastic:
            # The multipliers of an infeasible program run off along a certificate.
            growth = tuple(a - b for a, b in zip(point.multipliers, before.point.multipliers, strict=True))
            proved = proves_infeasible(program, scales, growth) | proves_infeasible(
                program, scales, point.multipliers
            )
            status = jnp.where(proved, Status.INFEASIBLE, status)
        status = jnp.where(
            found.within(tol, found.settled_since(before.errors)), Status.SOLVED, status
        ).astype(jnp.int32)
        return memory, choose(before.status == RUNNING, Outcome(point, found, status, steps), before)

    return lax.while_loop(lambda carry: anywhere(carry[1].status == RUNNING), body, (memory, start))[1]
