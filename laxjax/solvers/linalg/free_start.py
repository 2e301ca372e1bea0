"""Products with `E`, which maps the free variables of the start to the first state."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...backend.lanes import apply, apply_transposed, inner
from ..program import QuadraticProgram


def _constant(matrix: np.ndarray, like: Array) -> Array:
    return jnp.asarray(matrix[:, :, None], like.dtype)


def first_state(program: QuadraticProgram, variables: Array) -> Array:
    """`E z`."""
    return apply(_constant(program.free_start.mask, variables), variables)


def start_gradient(program: QuadraticProgram, costate: Array) -> Array:
    """`E' λ`."""
    return apply_transposed(_constant(program.free_start.mask, costate), costate)


def start_curvature(program: QuadraticProgram, hessian: Array) -> Array:
    """`E' P E`."""
    basis = _constant(program.free_start.mask, hessian)
    return inner(basis, inner(hessian, basis))


def given_part(program: QuadraticProgram, costate: Array) -> Array:
    """`(I - E E⁺) λ`."""
    return apply(_constant(given_directions(program.free_start.mask), costate), costate)


def given_directions(free_start: np.ndarray) -> np.ndarray:
    """`I - E E⁺`, which projects onto the directions in which the first state is given."""
    return np.eye(len(free_start)) - (free_start / np.maximum(free_start.sum(0), 1)) @ free_start.T
