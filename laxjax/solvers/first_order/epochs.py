"""The loop around a first-order method: an epoch of cheap steps, then one look at the stopping rule."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...backend.lanes import anywhere, choose
from ...backend.staging import long_loop
from ..program import Point
from ..progress import print_iteration
from ..records import Result
from ..solver import Task
from ..status import RUNNING, Status
from ..termination.certificate import proves_infeasible, proves_unbounded
from ..termination.optimality import inspect

M = TypeVar("M")


class Epoch(NamedTuple, Generic[M]):
    memory: M
    point: Point


def iterate(
    task: Task,
    method: str,
    memory: M,
    epoch: Callable[[M, Point, Array], Epoch[M]],
    length: Callable[[Array], Array | int],
    max_steps: int,
) -> Result:
    """`epoch` gets the last point and a count of steps, which is `length` of the steps so far."""
    program, scales = task.program, task.scales
    most = min(max_steps, jnp.iinfo(task.begun.steps.dtype).max)

    def body(carry: tuple[M, Result, Array]) -> tuple[M, Result, Array]:
        memory, before, taken = carry
        count = jnp.minimum(length(taken), most - taken)
        memory, point = epoch(memory, before.point, count)
        errors = inspect(program, scales, point)[1]
        steps = before.steps + count
        status = jnp.where(steps >= most, Status.MAX_STEPS, RUNNING)
        status = jnp.where(errors.finite, status, Status.STALLED)
        if program.has_free_variables:
            # The variables of an unbounded program run off along a ray.
            for move in (jax.tree.map(jnp.subtract, point, before.point), point):
                runaway = proves_unbounded(program, scales, move) & (errors.primal <= task.tol)
                status = jnp.where(runaway, Status.UNBOUNDED, status)
        if program.can_be_infeasible:
            # The multipliers of an infeasible program run off along a certificate.
            growth = tuple(a - b for a, b in zip(point.multipliers, before.point.multipliers, strict=True))
            for ray in (growth, point.multipliers):
                status = jnp.where(proves_infeasible(program, scales, ray), Status.INFEASIBLE, status)
        solved = errors.within(task.tol, errors.settled_since(before.errors))
        result = Result(point, errors, jnp.where(solved, Status.SOLVED, status).astype(jnp.int32), steps)
        if task.verbose:
            print_iteration(method, (before.steps == 0).all(), before.status == RUNNING, result)
        return memory, choose(before.status == RUNNING, result, before), taken + count

    first = (memory, task.begun, jnp.zeros((), task.begun.steps.dtype))
    return long_loop(lambda carry: anywhere(carry[1].status == RUNNING), body, first)[1]
