"""Dense linear algebra that never hands LAPACK a batch.

jaxlib 0.10 splits a batch over XLA's threads, and waits for them on one of those threads. As many such calls
at once as there are threads wait for ever. So LU, Cholesky and triangular solves are written out here, and
the other decompositions take one matrix at a time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, Float, Int

from .lanes import sweep
from .lasting import LastingJVP
from .serial import one_by_one_on_cpu


def _swapped(a: Array, first: Any, second: Array) -> Array:
    """With two rows exchanged. A selection, unlike a gather, has a transpose that is no scatter."""
    rows = jnp.arange(len(a)).reshape(-1, *[1] * (a.ndim - 1))
    other = jnp.where(rows == second, a, 0).sum(0, keepdims=True, dtype=a.dtype)
    return jnp.where(rows == first, other, jnp.where(rows == second, a[first][None], a))


def lu(matrix: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Int[Array, " k"], Int[Array, " m"]]:
    """As `lax.linalg.lu`: both factors in one matrix, the pivots, and the order of the rows."""
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in matrix.shape)
    steps = rows[: len(columns)]

    def eliminate(j: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, pivots, order = state
        largest = jnp.where(rows >= j, jnp.abs(a[:, j]), -1).argmax().astype(jnp.int32)
        a = _swapped(a, j, largest)
        factors = (a[:, j] / jnp.where(a[j, j] == 0, 1, a[j, j]))[:, None]
        below, right, at = (rows > j)[:, None], (columns > j)[None], (columns == j)[None]
        a = jnp.where(below & right, a - factors * a[j][None], jnp.where(below & at, factors, a))
        return a, jnp.where(steps == j, largest, pivots), _swapped(order, j, largest)

    return sweep(len(steps), eliminate, (matrix, steps, rows))


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor, from the lower triangle. It holds NaN unless the matrix is positive definite."""
    order = jnp.arange(len(matrix))

    def eliminate(j: Any, a: Array) -> Array:
        column = jnp.where(order >= j, a[:, j], 0) / jnp.sqrt(a[j, j].real).astype(a.dtype)
        rest = jnp.where((order > j)[None], a - column[:, None] * column.conj()[None], a)
        return jnp.where((order == j)[None], column[:, None], rest)

    return sweep(len(matrix), eliminate, matrix)


def _substituted(a: Float[Array, "n n"], b: Float[Array, "n k"], lower: bool, unit_diagonal: bool) -> Array:
    """`x` with `a x = b`. It reads one triangle of `a`."""
    rows = jnp.arange(len(a))[:, None]

    def substitute(step: Any, x: Array) -> Array:
        j = step if lower else len(a) - 1 - step
        known = (x[j] if unit_diagonal else x[j] / a[j, j])[None]
        later = rows > j if lower else rows < j
        return jnp.where(rows == j, known, x - jnp.where(later, a[:, j][:, None], 0) * known)

    return sweep(len(a), substitute, b)


def triangular_solve(
    a: Float[Array, "n n"],
    b: Array,
    *,
    lower: bool,
    left_side: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    """As `lax.linalg.triangular_solve`. Derivatives of the substitution itself would be slow to compile."""
    a = a.conj() if conjugate_a else a
    # x a = b is a' x' = b'.
    if transpose_a == left_side:
        a, lower = a.T, not lower
    a = jnp.tril(a) if lower else jnp.triu(a)
    a = jnp.where(jnp.eye(len(a), dtype=bool), 1, a) if unit_diagonal else a
    x = lax.custom_linear_solve(
        lambda x: a @ x,
        b if left_side else b.T,
        solve=lambda _, y: _substituted(a, y, lower, unit_diagonal),
        transpose_solve=lambda _, y: _substituted(a.T, y, not lower, unit_diagonal),
    )
    return x if left_side else x.T


def lu_solve(factors: tuple[Array, Array, Array], b: Array) -> Array:
    """`b` is a vector or a matrix."""
    packed, _, order = factors
    halfway = _substituted(packed, b[order].reshape(len(b), -1), lower=True, unit_diagonal=True)
    return _substituted(packed, halfway, lower=False, unit_diagonal=False).reshape(b.shape)


def solve(matrix: Float[Array, "n n"], b: Array) -> Array:
    """As `jnp.linalg.solve`, for one matrix. Its derivatives reuse the factors."""
    factors = packed, _, order = lu(lax.stop_gradient(matrix))

    def transposed(_: Any, y: Array) -> Array:
        halfway = _substituted(packed.T, y.reshape(len(y), -1), lower=True, unit_diagonal=False)
        x = _substituted(packed.T, halfway, lower=False, unit_diagonal=True)
        return x[jnp.argsort(order)].reshape(y.shape)

    return lax.custom_linear_solve(lambda x: matrix @ x, b, lambda _, y: lu_solve(factors, y), transposed)


def _tridiagonal_solve(below: Array, diagonal: Array, above: Array, b: Array, **_: Any) -> Array:
    return solve(jnp.diag(below[1:], -1) + jnp.diag(diagonal) + jnp.diag(above[:-1], 1), b)


_WRITTEN_OUT: dict[str, Callable[..., Any]] = {
    "cholesky": cholesky,
    "lu": lu,
    "triangular_solve": triangular_solve,
    "tridiagonal_solve": _tridiagonal_solve,
}
_ONE_AT_A_TIME = (
    *("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"),
    *("qr", "geqrf", "geqp3", "householder_product", "ormqr"),
)
#: The primitives that call LAPACK on a CPU.
PRIMITIVES = frozenset({*_WRITTEN_OUT, *_ONE_AT_A_TIME})


def _bound(primitive: core.Primitive, params: dict[str, Any], *operands: Any) -> Any:
    return primitive.bind(*operands, **primitive.get_bind_params(params))


def apply_primitive(primitive: core.Primitive, params: dict[str, Any], operands: Sequence[Any]) -> list[Any]:
    """Applies any primitive, and lists its results."""
    function: Callable[..., Any] = functools.partial(_bound, primitive, params)
    if primitive.name in PRIMITIVES:
        written = _WRITTEN_OUT.get(primitive.name)
        function = one_at_a_time(function) if written is None else functools.partial(written, **params)
        operands = list(map(jnp.asarray, operands))
        for _ in range(max(operand.ndim for operand in operands) - 2):
            function = jax.vmap(function)
    results = function(*operands)
    return list(results) if primitive.multiple_results else [results]


def _calls_lapack(jaxpr: Any) -> bool:
    inner = core.subjaxprs(jaxpr)
    return any(eqn.primitive.name in PRIMITIVES for eqn in jaxpr.eqns) or any(map(_calls_lapack, inner))


def _run(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    """Evaluates the derivative of a decomposition, which calls that decomposition again."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if eqn.primitive.name == "jit":
            results = _run(eqn.params["jaxpr"], operands)
        elif any(map(_calls_lapack, core.jaxprs_in_params(eqn.params))):
            results = one_at_a_time(functools.partial(_bound, eqn.primitive, eqn.params))(*operands)
        else:
            results = apply_primitive(eqn.primitive, eqn.params, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """A decomposition of one matrix, which `vmap` loops over on a CPU. So it does for its derivatives."""
    routed = one_by_one_on_cpu(function)
    wrapped = LastingJVP(lambda *matrices: routed(*matrices))

    @wrapped.defjvp
    def rule(primals: tuple, tangents: tuple) -> Any:
        derived, shapes = jax.make_jaxpr(functools.partial(jax.jvp, function), return_shape=True)(
            primals, tangents
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(derived, [*primals, *tangents]))

    return wrapped


eigh = one_at_a_time(jnp.linalg.eigh)
eigvalsh = one_at_a_time(jnp.linalg.eigvalsh)
pinv = one_at_a_time(jnp.linalg.pinv)
qr = one_at_a_time(jnp.linalg.qr)
singular_values = one_at_a_time(jnp.linalg.svdvals)
