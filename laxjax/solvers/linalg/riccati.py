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

from ...backend import scans
from ...backend.factors import ULPS, inverse_factor, orthogonalised
from ...backend.fusion import kernel, stored_transpose
from ...backend.lanes import apply, apply_transposed, identity, inner, join, smallest, transpose, widen
from ..program import Block, QuadraticProgram
from .free_start import first_state, given_part, start_curvature, start_gradient
from .row_products import bounds_curvature
from .transitions import Transitions
from .weights import Elimination, SeparateEliminations, eliminate_weights


class Penalty(eqx.Module):
    """The term `matrix' diag(weight) matrix` in the Hessian of the running or the terminal stage."""

    #: None for the identity.
    matrix: Array | None
    weight: Array
    terminal: bool = eqx.field(static=True)

    @staticmethod
    def on(block: Block, weight: Array, matrix: Array | None = None) -> "Penalty":
        if block.bounds is not None:
            return Penalty(None, bounds_curvature(block.bounds, weight), block.terminal)
        matrix = block.matrix if matrix is None else matrix
        if block.simple_bounds:
            return Penalty(None, apply_transposed(matrix * matrix, weight), block.terminal)
        return Penalty(matrix, weight, block.terminal)


class Damping(NamedTuple):
    """Diagonal terms in the Hessian. The weights' must be positive."""

    weights: Array
    inputs: Array
    final: Array
    start: Array


class _Gains(NamedTuple):
    """A stage's elimination. With `V` the inverse Cholesky factor of its reduced Hessian:"""

    inverse: Array  # V
    lifted: Array  # V, acting on gradients in the moments and the inputs
    coupling: Array  # V, applied to the cross term with the state
    value: Array  # the Hessian of the cost to go


class Factors(NamedTuple):
    weights: Elimination | SeparateEliminations
    running: _Gains
    terminal: _Gains
    #: The Hessian of the cost to go at the first node, and `V` for the free variables there, if any.
    first_value: Array
    start: Array | None
    #: Whether the quadratic is convex along the dynamics. None where it is so by construction.
    definite: Array | None


class Direction(NamedTuple):
    running: Array  # (K, N): the stage vectors
    terminal: Array  # (1, n + e)
    weights: Array
    costates: Array


def _eliminate(own: Array, inputs: Array, lift: Array, damping: Array) -> tuple[_Gains, Array]:
    """Minimises over a stage's inputs, which are `lift' ξ`, given two blocks of its Hessian."""
    n, eye = len(own), identity(len(lift), own.dtype)
    columns = transpose(lift)
    # V' V = (T Q_vv T' + damping)^-1, for T = lift;  coupling = V T Q_vx;  P = Q_xx - coupling' coupling
    inverse, least = inverse_factor(inner(columns, inner(inputs[:, n:], columns)) + eye * damping[None])
    lifted = inner(transpose(inverse), lift)
    coupling = inner(transpose(lifted), inputs[:, :n])
    margin = ULPS * jnp.finfo(own.dtype).eps * identity(n, own.dtype) * jnp.abs(own)
    value = 0.5 * (own + stored_transpose(own)) + margin - inner(coupling, coupling)
    return _Gains(inverse, lifted, coupling, value), least


def _penalised(hessian: Array, terms: Sequence[Penalty]) -> Array:
    for term in terms:
        if term.matrix is None:
            hessian = hessian + identity(len(hessian), hessian.dtype) * term.weight[None]
        else:
            hessian = hessian + inner(term.matrix, term.weight[:, None] * term.matrix)
    return hessian


class _StageData(NamedTuple):
    transition: Transitions
    hessian: Array
    penalties: Sequence[Penalty]
    factor: Array  # from the weights' coordinates to the moments
    damping: Array  # of the inputs


def _minimised(value: Array, stage: _StageData) -> tuple[_Gains, Array]:
    """The stage's elimination, given the Hessian of the cost to go after it."""
    n, rank, count, dtype = len(value), len(stage.factor), len(stage.damping), value.dtype
    # Q = H + C' diag(weight) C + J' P J
    hessian = _penalised(stage.hessian, stage.penalties)
    own, inputs = stage.transition.curvature(value)
    lift = jnp.pad(stage.factor, ((0, count), (0, count), (0, 0)))
    lift = lift + jnp.diag(jnp.arange(rank + count) >= rank).astype(dtype)[:, :, None]
    damping = join([jnp.ones((rank, 1), dtype), stage.damping])
    return _eliminate(own + hessian[:n, :n], inputs + hessian[n:], lift, damping)


def closed_loop(transition: Transitions, lifted: Array, coupling: Array) -> Array:
    """The next state as a function of the state, under the stage's optimal feedback."""
    n = len(transition.dense)
    return transition.dense[:, :n] - inner(transpose(transition.dense[:, n:]), inner(lifted, coupling))


class _Span(NamedTuple):
    """Several stages as one, with cost `x' value x / 2 + |ζ|² / 2` and next state `passage x + reach' ζ`."""

    value: Array
    passage: Array
    reach: Array


def _span(stages: _StageData) -> _Span:
    """The recursion as if nothing followed, with `ζ` for the departures from its feedback."""
    n, width, dtype = stages.transition.dense.shape[1], stages.factor.shape[-1], stages.factor.dtype

    def extend(carry: tuple[Array, Array], stage: _StageData) -> tuple[tuple[Array, Array], Array]:
        gains, to_end = _minimised(carry[0], stage)[0], inner(transpose(carry[1]), stage.transition.dense)
        reach = inner(transpose(gains.lifted), transpose(to_end[:, n:]))
        return (gains.value, to_end[:, :n] - inner(reach, gains.coupling)), reach

    start = widen((jnp.zeros((n, n, 1), dtype), identity(n, dtype)), width)
    (value, passage), reaches = lax.scan(extend, start, stages, reverse=True)
    return _Span(value, passage, orthogonalised(jnp.moveaxis(reaches, 2, 0)[None]).factor[0])


def _across(value: Array, span: _Span) -> Array:
    n, transition = len(value), join([span.passage, transpose(span.reach)])
    hessian, eye = inner(transition, inner(value, transition)), identity(n, value.dtype)
    return _eliminate(span.value + hessian[:n, :n], hessian[n:], eye, jnp.ones_like(eye[0]))[0].value


@kernel
def _recursion(last: Array, stages: _StageData, convex: bool) -> tuple[Array, tuple[_Gains, Array]]:
    """The Hessian of the cost to go at the first node, and each stage's gains and least pivot."""

    def step(value: Array, stage: _StageData) -> tuple[Array, tuple[_Gains, Array]]:
        gains, pivot = _minimised(value, stage)
        return gains.value, (gains._replace(value=value), pivot)

    if convex:
        return scans.scan(step, last, stages, _span, _across, reverse=True)
    # Without the cost that follows it, a block of a nonconvex program may have no minimum.
    return lax.scan(step, last, stages, reverse=True)


@kernel
def factorise(program: QuadraticProgram, penalties: Sequence[Penalty], damping: Damping) -> Factors:
    n, width, dtype = program.state_size, damping.weights.shape[-1], damping.weights.dtype
    weights = eliminate_weights(program, damping.weights + program.weight_curvature)

    terms = jax.tree.map(lambda a: a[0], [p for p in penalties if p.terminal])
    hessian = widen(_penalised(program.terminal.hessian[0], terms), width)
    if extra := len(hessian) - n:
        terminal, least = _eliminate(hessian[:n, :n], hessian[n:], identity(extra, dtype), damping.final[0])
    else:
        terminal = _Gains(hessian[:0, :0], hessian[:0, :0], hessian[:0], hessian)
        least = jnp.ones(width, dtype)

    terms = [p for p in penalties if not p.terminal]
    stages = _StageData(
        Transitions.of(program), program.running.hessian, terms, weights.factor, damping.inputs
    )
    start, (running, pivots) = _recursion(terminal.value, stages, program.convex is None)
    free = None
    if count := len(program.start_kinds):
        free, pivot = inverse_factor(
            start_curvature(program, start) + identity(count, dtype) * damping.start[None]
        )
        least = jnp.minimum(least, pivot)
    positive = jnp.minimum(least[None], pivots) > -100 * jnp.finfo(dtype).eps
    definite = smallest(positive.astype(dtype), 0) > 0
    return Factors(weights, running, terminal, start, free, None if program.convex is None else definite)


def solve(
    program: QuadraticProgram,
    factors: Factors,
    running: Array,
    terminal: Array,
    weights: Array,
    defect: Array,
) -> Direction:
    """The minimiser for the given gradients and dynamics offsets, and its costates."""
    n, rank = program.state_size, program.moment_size
    gains, last = factors.running, factors.terminal
    feedback = (Transitions.of(program), gains.lifted, gains.coupling)
    scaled, along = factors.weights.split(weights)

    def backward(slope: Array, data: Any) -> tuple[Array, Any]:
        (transition, lifted, coupling), gradient, shift, own = data
        # q = g + J' (p + P defect);  offset = V T q_v;  p <- q_x - coupling' offset
        gradient = gradient + transition.pull_back(slope + shift)
        offset = own + apply(lifted, gradient[n:])
        return gradient[:n] - apply_transposed(coupling, offset), (offset, slope)

    last_offset = apply(last.lifted, terminal[0, n:])
    slope = terminal[0, :n] - apply_transposed(last.coupling, last_offset)
    own = apply(gains.inverse[:, :, :rank], along)
    # P is symmetric, and the transposed product is the one that vectorises.
    data = (feedback, running, apply_transposed(gains.value, defect), own)
    slope, (offsets, slopes) = scans.affine_scan(
        backward, slope, data, lambda stage: transpose(closed_loop(*stage[0])), reverse=True
    )

    def forward(state: Array, data: Any) -> tuple[Array, Any]:
        (transition, lifted, coupling), defect, offset = data
        # v = -T' V' (offset + coupling x);  x <- J (x, v) + defect
        whitened = -offset - apply(coupling, state)
        vector = join([state, apply_transposed(lifted, whitened)])
        return transition.advance(vector) + defect, (vector, whitened)

    first = jnp.zeros_like(slope)
    first_costate = slope
    if factors.start is not None:
        # x_0 = -E (E' P E + damping)^-1 E' p
        first = -first_state(
            program, apply_transposed(factors.start, apply(factors.start, start_gradient(program, slope)))
        )
        first_costate = given_part(program, slope + apply(factors.first_value, first))
    state, (vectors, whitened) = scans.affine_scan(
        forward, first, (feedback, defect, offsets), lambda stage: closed_loop(*stage[0])
    )
    final = apply_transposed(last.lifted, -last_offset - apply(last.coupling, state))
    following = join([vectors[1:, :n], state[None]], 0)
    # λ = p + P x
    costates = join([first_costate[None], slopes + apply_transposed(gains.value, following)], 0)
    coordinates = apply_transposed(gains.inverse[:, :, :rank], whitened)
    return Direction(
        vectors, join([state, final])[None], factors.weights.step(scaled, along, coordinates), costates
    )
