"""From a solved stage to the `Solution` that the user sees."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend import lapack
from ..relaxation.lagrangian import lagrangian
from ..relaxation.spans import with_spans
from ..relaxation.stage import Stage
from ..solvers.program import Point


def convex_in_inputs(stage: Stage, point: Point) -> Array:
    """Checks what could not be proved: that a cost quadratic in the continuous inputs curves upward."""
    controls = stage.structure.controls
    if controls.proved:
        return jnp.array(True)
    intervals = stage.intervals()

    def spectrum(k: Array, t: Array, state: Array, vertices: Array, inputs: Array) -> Array:
        model = stage.model.at(k)
        u = model.real(stage.candidates(vertices, inputs)[0, 0])
        hessian = jax.hessian(model.running_cost, 2)(stage.real_time(t, state), state[: len(stage.x0)], u)
        return lapack.eigvalsh(hessian[controls.inputs][:, controls.inputs])

    spectra = jax.vmap(spectrum)(
        intervals.k, intervals.t, point.states[:-1], intervals.vertices, point.inputs
    )
    return (spectra[:, 0] >= -100 * jnp.finfo(spectra.dtype).eps * jnp.abs(spectra).max(1)).all()


def with_inputs(stage: Stage, vertices: Array, inputs: Array) -> Float[Array, "*K G M m"]:
    """The continuous inputs ride on the first simplex."""
    if not len(stage.structure.controls.inputs):
        return vertices
    vertices = jnp.broadcast_to(vertices, (stage.steps, *vertices.shape[-3:]))
    return vertices.at[:, 0].add(jax.vmap(stage.embed)(inputs)[:, None])


def _real(stage: Stage, vertices: Array) -> Float[Array, "K G M m"]:
    """The ends of the cells, as the controls that they are."""
    owned = stage.structure.controls.owned()[:, None, : stage.model.stated.controls.dim]

    def on_step(k: Array, vertices: Array) -> Array:
        return jnp.where(owned, jax.vmap(jax.vmap(stage.model.at(k).real))(vertices), 0)

    return jax.vmap(on_step, (0, 0 if vertices.ndim == 4 else None))(jnp.arange(stage.steps), vertices)


def own_weights(stage: Stage, weights: Array) -> Array:
    """With the weight of each stand-in given back. Refined vertices are reported as they are."""
    if stage.availability is None or stage.structure.controls.replaceable:
        return weights
    return stage.availability.returned(weights)


def without_choices(stage: Stage, vertices: Array) -> Array:
    """The choices of lifted kinks depend on what is known when tracing, so a solution leaves them out."""
    controls = stage.structure.controls
    if not controls.choices:
        return vertices
    return vertices[..., : -controls.choices, : controls.largest, : -controls.choices]


def _folded(stage: Stage, weights: Array) -> Array:
    """The weights of `without_choices`."""
    controls = stage.structure.controls
    if not controls.choices:
        return weights
    own = jnp.pad(
        weights[:, : -controls.choices], ((0, 0), (0, 0), (0, -weights.shape[2] % controls.largest))
    )
    return own.reshape(*own.shape[:2], -1, controls.largest).sum(2)


def mixture(stage: Stage, point: Point) -> tuple[Array, Array, Array]:
    """The mean control, and the flat weights and vertices."""
    vertices = stage.vertices
    if stage.availability is not None and not stage.structure.controls.replaceable:
        vertices = stage.availability.listed
    if stage.model.pieces is not None:
        real = _real(stage, vertices)
        inputs = with_inputs(stage, jnp.zeros_like(vertices), point.inputs)[..., : real.shape[-1]]
        vertices = real + jnp.broadcast_to(inputs, real.shape)
        vertices = jnp.pad(vertices, [(0, 0)] * 3 + [(0, stage.structure.controls.choices)])
    else:
        vertices = with_inputs(stage, vertices, point.inputs)
    vertices = without_choices(stage, vertices)
    vertices = vertices.reshape(*vertices.shape[:-3], -1, vertices.shape[-1])
    weights = _folded(stage, own_weights(stage, point.weights)).reshape(stage.steps, -1)
    return (weights[:, :, None] * vertices.reshape(-1, *vertices.shape[-2:])).sum(1), weights, vertices


def costates(stage: Stage, point: Point) -> Float[Array, "K+1 n"]:
    """The first is the value's whole gradient in `x0`, which some terms read beside the first state."""
    own = point.costates[:, : len(stage.x0)]
    if not any(term.reads_x0 for term in stage.terms):
        return own
    gradient = jax.grad(lambda x0: lagrangian(with_spans(dataclasses.replace(stage, x0=x0)), point))(stage.x0)
    return jnp.where((np.arange(len(own)) == 0)[:, None], gradient[None], own)
