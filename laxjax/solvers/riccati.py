"""The one stage-wise linear solve, shared by the solvers and the derivatives.

It minimises a quadratic in the stage variables and the weights subject to the dynamics and to the weights'
sums, in time linear in the steps and in the vertices.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..relaxation.qp import Program
from .fusion import kernel
from .lanes import (
    apply,
    apply_transposed,
    diagonal,
    identity,
    inner,
    join,
    sweep,
    transpose,
    widen,
)
from .transitions import Transitions
from .weights import Elimination, eliminate

# Cancellation leaves errors of a few ulps of a matrix's diagonal. This much damping keeps them positive.
_ULPS = 4


class Penalty(eqx.Module):
    """The term `matrix' diag(weight) matrix` in the Hessian of the running or the terminal stage."""

    matrix: Array
    weight: Array
    terminal: bool = eqx.field(static=True)
    axial: bool = eqx.field(static=True, default=False)


class Damping(NamedTuple):
    """Diagonal terms in the Hessian. The weights' must be positive."""

    weights: Array
    direct: Array
    final: Array
    start: Array


class _Gains(NamedTuple):
    """A stage's elimination. With `V` the inverse Cholesky factor of its reduced Hessian:"""

    inverse: Array  # V
    lifted: Array  # V, acting on gradients in the features and direct variables
    coupling: Array  # V, applied to the cross term with the state
    value: Array  # the Hessian of the cost to go


class Factors(NamedTuple):
    weights: Elimination
    running: _Gains
    terminal: _Gains
    start: Array
    #: Whether the quadratic is convex along the dynamics.
    definite: Array


class Step(NamedTuple):
    running: Array  # (K, N): the stage vectors
    terminal: Array  # (1, n + e)
    weights: Array
    costates: Array


def _inverse_factor(matrix: Array) -> tuple[Array, Array]:
    """The inverse of the Cholesky factor, and the smallest pivot relative to its diagonal entry."""
    size = matrix.shape[0]
    precision = jnp.finfo(matrix.dtype)
    scale = jnp.abs(diagonal(matrix)) + precision.tiny**0.5
    order = jnp.arange(size)[:, None, None]

    def pivot(j: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, inverse, least = state
        root = lax.rsqrt(jnp.maximum(jnp.abs(rest[j, j]), _ULPS * precision.eps * scale[j]))[None, None]
        row, unit = rest[j][None] * root, inverse[j][None] * root
        column = jnp.where(order > j, transpose(row), 0)
        least = jnp.minimum(least, rest[j, j] / scale[j])
        return rest - column * row, jnp.where(order == j, unit, inverse - column * unit), least

    start = (matrix, widen(identity(size, matrix.dtype), matrix.shape[-1]), jnp.ones_like(matrix[0, 0]))
    return sweep(size, pivot, start)[1:]


def _eliminate(own: Array, inputs: Array, lift: Array, damping: Array) -> tuple[_Gains, Array]:
    """Minimises over a stage's inputs, which are `lift' ξ`, given the Hessian's state block and input rows."""
    n, eye = len(own), identity(len(lift), own.dtype)
    columns = transpose(lift)
    inverse, least = _inverse_factor(inner(columns, inner(inputs[:, n:], columns)) + eye * damping[None])
    lifted = inner(transpose(inverse), lift)
    coupling = inner(transpose(lifted), inputs[:, :n])
    margin = _ULPS * jnp.finfo(own.dtype).eps * identity(n, own.dtype) * jnp.abs(own)
    value = 0.5 * (own + transpose(own)) + margin - inner(coupling, coupling)
    return _Gains(inverse, lifted, coupling, value), least


def _penalised(hessian: Array, terms: Sequence[Penalty]) -> Array:
    for term in terms:
        if term.axial:
            on_diagonal = apply_transposed(term.matrix * term.matrix, term.weight)
            hessian = hessian + identity(len(hessian), hessian.dtype) * on_diagonal[None]
        else:
            hessian = hessian + inner(term.matrix, term.weight[:, None] * term.matrix)
    return hessian


@kernel
def factorise(program: Program, penalties: Sequence[Penalty], damping: Damping) -> Factors:
    n, rank = program.state_size, program.feature_size
    width, dtype = damping.weights.shape[-1], damping.weights.dtype
    weights = eliminate(program.features, damping.weights + program.weight_curvature)

    terms = jax.tree.map(lambda a: a[0], [p for p in penalties if p.terminal])
    hessian = widen(_penalised(program.terminal.hessian[0], terms), width)
    extra = hessian.shape[0] - n
    if extra:
        terminal, least = _eliminate(hessian[:n, :n], hessian[n:], identity(extra, dtype), damping.final[0])
    else:
        terminal, least = (
            _Gains(hessian[:0, :0], hessian[:0, :0], hessian[:0], hessian),
            jnp.ones(width, dtype),
        )

    def stage(carry: tuple[Array, Array], data: Any) -> tuple[tuple[Array, Array], _Gains]:
        value, least = carry
        transition, hessian, terms, factor, direct = data
        hessian, (own, inputs) = _penalised(hessian, terms), transition.curvature(value)
        count = direct.shape[0]
        lift = jnp.pad(factor, ((0, count), (0, count), (0, 0)))
        lift = lift + jnp.diag(jnp.arange(rank + count) >= rank).astype(dtype)[:, :, None]
        gains, pivot = _eliminate(
            own + hessian[:n, :n], inputs + hessian[n:], lift, join([jnp.ones((rank, 1), dtype), direct])
        )
        return (gains.value, jnp.minimum(least, pivot)), gains._replace(value=value)

    terms = [p for p in penalties if not p.terminal]
    data = (Transitions.of(program), program.running.hessian, terms, weights.factor, damping.direct)
    (start, least), running = lax.scan(stage, (terminal.value, least), data, reverse=True)
    if program.free_start:
        start = start + jnp.diag(jnp.arange(n) == n - 1).astype(dtype)[:, :, None] * damping.start[None, None]
        least = jnp.minimum(least, jnp.sign(start[-1, -1]))
    return Factors(weights, running, terminal, start, least > -100 * jnp.finfo(dtype).eps)


def solve(
    program: Program, factors: Factors, running: Array, terminal: Array, weights: Array, defect: Array
) -> Step:
    """The minimiser for the given gradients and dynamics offsets, and its costates."""
    n, rank = program.state_size, program.feature_size
    gains, last = factors.running, factors.terminal
    scaled, along = factors.weights.split(weights)

    def backward(slope: Array, data: Any) -> tuple[Array, Any]:
        transition, gradient, shift, lifted, coupling, own = data
        gradient = gradient + transition.pull_back(slope + shift)
        offset = own + apply(lifted, gradient[n:])
        return gradient[:n] - apply_transposed(coupling, offset), (offset, slope)

    last_offset = apply(last.lifted, terminal[0, n:])
    slope = terminal[0, :n] - apply_transposed(last.coupling, last_offset)
    own = apply(gains.inverse[:, :, :rank], along)
    data = (Transitions.of(program), running, apply(gains.value, defect), gains.lifted, gains.coupling, own)
    slope, swept = lax.scan(backward, slope, data, reverse=True)
    offsets, slopes = swept

    def forward(state: Array, data: Any) -> tuple[Array, Any]:
        transition, defect, lifted, coupling, offset = data
        whitened = -offset - apply(coupling, state)
        vector = join([state, apply_transposed(lifted, whitened)])
        return transition.advance(vector) + defect, (vector, whitened)

    first = jnp.zeros_like(slope)
    if program.free_start:
        first = join([first[:-1], -slope[-1:] / jnp.abs(factors.start[-1, -1:])])
    state, swept = lax.scan(
        forward, first, (Transitions.of(program), defect, gains.lifted, gains.coupling, offsets)
    )
    vectors, whitened = swept
    final = apply_transposed(last.lifted, -last_offset - apply(last.coupling, state))
    following = join([vectors[1:, :n], state[None]], 0)
    costates = join([(slope + apply(factors.start, first))[None], slopes + apply(gains.value, following)], 0)
    coordinates = apply_transposed(gains.inverse[:, :, :rank], whitened)
    return Step(
        vectors, join([state, final])[None], factors.weights.step(scaled, along, coordinates), costates
    )
