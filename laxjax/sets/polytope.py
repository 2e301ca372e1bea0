"""Intersections of half-spaces."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend import lapack
from ..backend.arrays import (
    INFINITE,
    Numbers,
    as_floats,
    is_concrete,
    is_finite,
    namespace,
    nan_aware_max,
    precise,
    require,
    safe_norm,
    with_entry,
)
from ..backend.sizes import MAX_VERTICES, check_size
from .base import Pinned, Rows, Set


class Polytope(Set):
    """`A @ y <= b`. An infinite entry of `b` turns its row off."""

    A: Numbers
    b: Numbers

    def __init__(self, A: Any, b: Any):
        self.A, self.b = as_floats(A, "Polytope.A", 2), as_floats(b, "Polytope.b", 1)
        require(self.A.size > 0, "`Polytope.A` is empty. Give at least one row and one column.")
        require(
            len(self.A) == len(self.b),
            f"`Polytope.A` has shape {self.A.shape} and `Polytope.b` has {len(self.b)} entries. "
            "Give one entry of b for each row of A.",
        )
        require(self.valid(), "`Polytope.A` or `Polytope.b` holds NaN or infinity. Only b may be +inf.")

    @property
    def dim(self) -> int:
        return self.A.shape[1]

    @property
    def extreme_count(self) -> int:
        subsets = math.comb(*self.A.shape)
        return len(self._distinct_bases()) if is_concrete(self) and 0 < subsets <= MAX_VERTICES else subsets

    def valid(self) -> Numbers:
        return is_finite(self.A).all() & (self.b > -INFINITE).all()

    def compact(self) -> Numbers:
        if not is_concrete(self):
            return _compact(*jax.lax.stop_gradient(self._unit_rows()))
        with jax.core.eval_context():
            return np.asarray(_compact(*self._unit_rows()))

    def bounds(self) -> tuple[Numbers, Numbers]:
        compact = self.compact()
        if len(self.A) <= self.dim or (is_concrete(compact) and not compact):
            return np.full(self.dim, -np.inf, self.A.dtype), np.full(self.dim, np.inf, self.A.dtype)
        xp, vertices = namespace(self), self.extreme_points()
        return xp.where(compact, vertices.min(0), -np.inf), xp.where(compact, vertices.max(0), np.inf)

    def project(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        """The nearest point; NaN if the polytope is empty."""
        return _project(*self._unit_rows(), jnp.asarray(y))

    def miss(self, y: Float[Array, " m"], units: Float[Array, " m"]) -> Float[Array, ""]:
        beyond = self.A @ y - self.b
        return nan_aware_max(jnp.where(beyond <= 0, 0, beyond / (abs(self.A) @ units)))

    def conic(self, y: Float[Array, " m"], pinned: Pinned = None) -> tuple[Rows, ...]:
        on = jnp.asarray(is_finite(self.b))
        return (Rows(jnp.where(on, self.b - self.A @ jnp.asarray(y), 0), on),)

    def extreme_points(self) -> Numbers:
        A, b = self._unit_rows()
        bases: Numbers
        if is_concrete(self):
            bases = self._distinct_bases()
        else:
            # The count must be static, so a subset that gives no vertex repeats one that does.
            subsets = jnp.asarray(self._subsets())
            _, good = _candidates(*jax.lax.stop_gradient((A, b)), subsets)
            bases = jnp.where(good[:, None], subsets, subsets[jnp.argmax(good)][None])
        return _meeting_points(A[bases], b[bases])

    def sample(self, count: int) -> Numbers:
        vertices = self.extreme_points()
        xp, total = namespace(self), len(vertices)
        centre = vertices.mean(axis=0, keepdims=True)
        rng, extra = np.random.default_rng(0), max(count - total - 1, 0)
        # Mixing a few vertices at a time reaches the faces; mixing all would crowd the centre.
        chosen = rng.integers(total, size=(extra, self.dim + 1))
        shares = rng.dirichlet(np.full(self.dim + 1, 0.7), size=extra).astype(vertices.dtype)
        return xp.concatenate([vertices, centre, (vertices[chosen] * shares[..., None]).sum(axis=1)])

    def _unit_rows(self) -> tuple[Numbers, Numbers]:
        """The same set with rows of unit length; a row that is off reads `0 <= 0`."""
        xp, on = namespace(self), is_finite(self.b)
        squares = (self.A**2).sum(axis=1)
        lengths = xp.sqrt(xp.where(squares == 0, 1, squares))
        return xp.where(on[:, None], self.A, 0) / lengths[:, None], xp.where(on, self.b, 0) / lengths

    def _subsets(self) -> np.ndarray:
        remedy = "Use fewer rows, or list the vertices in a Finite."
        check_size("The Polytope's candidate vertices", math.comb(*self.A.shape), MAX_VERTICES, remedy)
        require(len(self.A) >= self.dim, "The Polytope has no vertices. Add rows that bound it.")
        return np.array(list(itertools.combinations(range(len(self.A)), self.dim)))

    def _distinct_bases(self) -> np.ndarray:
        subsets = self._subsets()
        points, good = _candidates(*self._unit_rows(), subsets)
        points, subsets = points[good], subsets[good]
        tolerance = 100 * np.finfo(points.dtype).eps * np.abs(points).max(axis=0, initial=0)
        kept: list[int] = []
        for index, point in enumerate(points):
            if not (np.abs(points[kept] - point) <= tolerance).all(axis=1).any():
                kept.append(index)
        return subsets[kept]


_spectra = jax.vmap(lapack.singular_values)


def _meeting_points(systems: Numbers, sides: Numbers) -> Numbers:
    if is_concrete(systems, sides):
        return np.linalg.solve(systems, sides[..., None])[..., 0]
    return jax.vmap(lapack.solve)(jnp.asarray(systems), jnp.asarray(sides))


def _candidates(A: Numbers, b: Numbers, subsets: Numbers) -> tuple[Numbers, Numbers]:
    """Where each subset of the rows meets, and whether that is a vertex."""
    xp, eps = namespace(A, b), np.finfo(A.dtype).eps
    spectra = np.linalg.svd(A[subsets], compute_uv=False) if xp is np else _spectra(jnp.asarray(A)[subsets])
    regular = spectra[:, -1] > 20 * eps
    systems = xp.where(regular[:, None, None], A[subsets], xp.eye(A.shape[1], dtype=A.dtype)[None])
    points = _meeting_points(systems, b[subsets])
    tolerance = 50 * eps * (abs(points).max(axis=1, keepdims=True) + abs(b)[None])
    return points, regular & (points @ A.T - b[None] <= tolerance).all(axis=1)


def _active_rows(A: Array, b: Array, y: Array) -> tuple[Array, Bool[Array, ""]]:
    """The rows that hold with equality at the projection (-1 fills spare slots), and whether it exists.

    The dual active-set method of Goldfarb and Idnani (1983), for an identity Hessian.
    """
    rows, dim = A.shape
    eps = jnp.finfo(y.dtype).eps

    def worst(x: Array, active: Array) -> Array:
        # A row that depends on the active ones inherits their rounding, and must not count as violated.
        shifts = A @ lapack.pinv(jnp.where(active[:, None] >= 0, A[active], 0))
        residual, size = A @ x - b, abs(x) + abs(y)
        rounding = 4 * eps * (abs(A) @ size + abs(b) + abs(shifts).sum(axis=1) * size.max())
        excess = residual - shifts @ jnp.where(active >= 0, residual[active], 0) - rounding
        excess = jnp.where((jnp.arange(rows)[:, None] == active[None]).any(axis=1), 0, excess)
        return jnp.where(excess.max() > 0, jnp.argmax(excess), -1)

    def step(state: tuple) -> tuple:
        x, active, forces, entering, force, _, count = state
        normals = jnp.where(active[:, None] >= 0, A[active], 0)
        shift = jnp.where(active >= 0, A[entering] @ lapack.pinv(normals), 0)
        direction = A[entering] - shift @ normals
        square = direction @ direction
        free = (square > (30 * eps * (1 + abs(shift).sum())) ** 2) & (active < 0).any()
        full = jnp.where(free, (A[entering] @ x - b[entering]) / square, jnp.inf)
        ratios = jnp.where(shift > 10 * eps, forces / shift, jnp.inf)
        length, enters = jnp.minimum(full, ratios.min()), full <= ratios.min()
        slot = jnp.where(enters, jnp.argmin(active), jnp.argmin(ratios))
        x = jnp.where(free, x - length * direction, x)
        forces = (forces - length * shift).at[slot].set(jnp.where(enters, force + length, 0))
        active = with_entry(active, slot, jnp.where(enters, entering, -1))
        entering = jnp.where(enters, worst(x, active), entering)
        return x, active, forces, entering, jnp.where(enters, 0, force + length), length < jnp.inf, count + 1

    none = jnp.full(dim, -1, int)
    start = (y, none, jnp.zeros_like(y), worst(y, none), jnp.zeros((), y.dtype), jnp.array(True), 0)
    _, active, _, entering, _, feasible, _ = jax.lax.while_loop(
        lambda state: (state[3] >= 0) & state[5] & (state[6] < 20 * (rows + dim)), step, start
    )
    return active, feasible & (entering < 0)


@jax.jit
@precise
def _project(A: Array, b: Array, y: Array) -> Array:
    dtype = jnp.result_type(A, b, y)
    A, b, y = A.astype(dtype), b.astype(dtype), y.astype(dtype)
    active, found = _active_rows(*jax.lax.stop_gradient((A, b, y)))
    normals = jnp.where(active[:, None] >= 0, A[active], 0)
    excess = normals @ y - jnp.where(active >= 0, b[active], 0)
    return jnp.where(found, y - lapack.pinv(normals) @ excess, jnp.nan)


@jax.jit
def _compact(A: Array, b: Array) -> Bool[Array, ""]:
    # A unit direction of recession has a component of at least dim^-1/2 along some signed axis.
    dim = A.shape[1]
    axes = jnp.eye(dim, dtype=A.dtype)
    starts = jnp.concatenate([axes, -axes, 0 * axes[:1]])
    sides = jnp.zeros((2 * dim + 1, len(b)), b.dtype).at[-1].set(b)
    nearest = jax.vmap(_project, (None, 0, 0))(A, sides, starts)
    return (safe_norm(nearest[:-1]) < 0.5 / dim**0.5).all() & jnp.isfinite(nearest[-1]).all()
