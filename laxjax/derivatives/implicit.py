"""Derivative rules for a solution that is already known.

Each rule is written in terms of differentiable functions of the solution, so it can be differentiated again,
in either mode and to any order.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..backend.arrays import precise
from ..backend.lasting import LastingJVP
from ..relaxation.expansion import expand
from ..relaxation.lagrangian import Flattened, evaluate, lagrangian
from ..relaxation.stage import Stage
from ..solvers.program import Point, QuadraticProgram
from .active import Active, find_active
from .equations import solve_active
from .settling import settled
from .singularities import vertex_nudger

T = TypeVar("T")


def frozen_unless(ok: Array, tree: T) -> T:
    """The same numbers, with derivative zero unless `ok`, even where the derivative would be NaN."""

    def gate(a: Any) -> Any:
        return jnp.where(ok, a, lax.stop_gradient(a)) if eqx.is_inexact_array(a) else a

    return jax.tree.map(gate, tree)


def along(function: Any, stage: Stage, tangent: Stage) -> Any:
    """The derivative of `function` along `tangent`, moving only the leaves that really move."""
    tree: Any
    leaves, tree = jax.tree.flatten(stage)
    moving = {i: t for i, t in enumerate(tree.flatten_up_to(tangent)) if not isinstance(t, SymbolicZero)}
    moving = {i: t for i, t in moving.items() if t.dtype != jax.dtypes.float0}

    def of_moving(values: dict[int, Array]) -> Any:
        return function(tree.unflatten(values.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


def _flatten_multipliers(point: Point, sides: Flattened) -> Point:
    """On the side of a cone the multiplier is normal to it, so its first entry says all."""

    def flatten(dual: Array, side: Array | None) -> Array:
        if side is None:
            return dual
        cones = dual.reshape(*side.shape, -1)
        tail = (jnp.arange(cones.shape[-1]) > 0)[None, None]
        return jnp.where(side[..., None] & tail, 0, cones).reshape(dual.shape)

    return dataclasses.replace(point, multipliers=tuple(map(flatten, point.multipliers, sides or ())))


def _restore_multiplier(dual: Array, rows: Array, side: Array | None) -> Array:
    if side is None:
        return dual
    cones, side = dual.reshape(*side.shape, -1), side[..., None]
    tail = jnp.where(side, rows.reshape(cones.shape)[..., 1:], 1)
    normal = -cones[..., :1] * tail / jnp.linalg.norm(tail, axis=-1, keepdims=True)
    return jnp.concatenate([cones[..., :1], jnp.where(side, normal, cones[..., 1:])], -1).reshape(dual.shape)


@LastingJVP
def _stationary(stage: Stage, point: Point, program: QuadraticProgram, active: Active) -> Point:
    """`point`, as the function of `stage` that keeps the Lagrangian stationary on the active set."""
    return point


@precise
def _stationary_rule(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    stage, _, program, active = primals
    point = _stationary(*primals)

    def conditions(stage: Stage, point: Point) -> Point:
        return jax.grad(lagrangian, 1)(stage, point, active.sides)

    # ∇L(y, θ) = 0 on the active set, so ∇²L dy = -∂∇L/∂θ dθ.
    push = along(lambda moved: conditions(moved, point), stage, tangents[0])
    # One flat vector, since JAX cannot transpose a solve whose right side has parts that are known zeros.
    right, unravel = ravel_pytree(push)

    def hessian(direction: Array) -> Array:
        return ravel_pytree(jax.jvp(lambda p: conditions(stage, p), (point,), (unravel(direction),))[1])[0]

    def inverse(_: Any, right: Array) -> Array:
        return ravel_pytree(solve_active(program, active, unravel(right)))[0]

    return point, unravel(lax.custom_linear_solve(hessian, -right, inverse, symmetric=True))


_stationary.defjvp(_stationary_rule, symbolic_zeros=True)


def _on_active_set(
    stage: Stage,
    point: Point,
    move: Callable[[Stage, Point, QuadraticProgram, Active], Point],
    shared: Stage | None = None,
) -> Point:
    """Applies `move` to the point in the form where every active constraint is a smooth equation."""
    fixed, point = lax.stop_gradient((stage if shared is None else shared, point))
    program = expand(fixed, point)
    active = find_active(program, point)
    if all(side is None for side in active.sides):
        return move(stage, point, program, active)
    flat = _flatten_multipliers(point, active.sides)
    flat = move(stage, flat, expand(fixed, flat, active.sides), active)
    duals = map(_restore_multiplier, flat.multipliers, evaluate(stage, flat).rows, active.sides)
    return dataclasses.replace(flat, multipliers=tuple(duals))


def newton_step(stage: Stage, point: Point) -> Point:
    """One Newton step on the optimality conditions, with the active set held. It is not differentiable."""

    def step(stage: Stage, point: Point, program: QuadraticProgram, active: Active) -> Point:
        residual = jax.grad(lagrangian, 1)(stage, point, active.sides)
        return jax.tree.map(jnp.subtract, point, solve_active(program, active, residual))

    return _on_active_set(stage, point, step)


@LastingJVP
def optimal_point(stage: Stage, point: Point, shared: Stage | None = None) -> Point:
    """`point`, differentiable as the solution of `stage`.

    `shared` is the same stage before `frozen_unless`, which under `vmap` copies it for every instance.
    """
    return point


@precise
def _point_rule(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    stage, point, shared = primals
    nudged = vertex_nudger(stage if shared is None else shared)

    def follow(stage: Stage, point: Point, program: QuadraticProgram, active: Active) -> Point:
        return _stationary(stage, point, program, settled(program, lax.stop_gradient(point), active))

    return optimal_point(*primals), along(
        lambda p: _on_active_set(nudged(p), point, follow, nudged(shared)), stage, tangents[0]
    )


optimal_point.defjvp(_point_rule, symbolic_zeros=True)


@LastingJVP
def optimal_value(stage: Stage, point: Point, value: Array) -> Array:
    """`value`, differentiable as the optimum of `stage` by the envelope theorem, with no further solve."""
    return value


@precise
def _value_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    stage, point, value = primals
    tracked = optimal_point(stage, point)
    nudged = vertex_nudger(stage)
    # dV = ∂L/∂θ dθ, at the solution.
    slope = along(lambda p: lagrangian(nudged(p), tracked), stage, tangents[0])
    return optimal_value(stage, point, value), slope


optimal_value.defjvp(_value_rule, symbolic_zeros=True)
