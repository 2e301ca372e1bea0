"""Curvature of a scalar quadratic from its Hessian, where all its second-order coefficients are known."""

import numpy as np

from . import values as v
from .arithmetic import as_matrices
from .values import Value

# Shared subexpressions are walked once per use, so the walk is bounded.
_MAX_TERMS = 200


def prove_curvature(value: Value) -> None:
    """Clear the curvature flags of a scalar quadratic that its Hessian refutes."""
    undecided = value.may(v.NOT_CONVEX) and value.may(v.NOT_CONCAVE)
    if value.flags.size != 1 or value.may(v.NONQUADRATIC) or not undecided:
        return
    value.form = _quadratic_form(value)
    if value.form is not None and np.isfinite(value.form).all():
        hessian = value.form + value.form.T
        proved = v.NOT_CONVEX * _semidefinite(hessian) | v.NOT_CONCAVE * _semidefinite(-hessian)
        value.flags = np.asarray(value.flags & ~proved)


def _quadratic_form(root: Value) -> np.ndarray | None:
    total = np.zeros((root.depends.shape[-1],) * 2)
    pending: list[tuple[Value, np.ndarray]] = [(root, np.ones(root.shape))]
    for _ in range(_MAX_TERMS):
        if not pending:
            return total
        value, weights = pending.pop()
        if not value.may(v.NONLINEAR):
            continue
        if value.form is not None:
            # A long sum hands its matrix on, so it is neither rebuilt nor kept for every partial sum.
            total += weights.sum() * value.form
            value.form = None
            continue
        if not value.args:
            return None
        # The weights may have a broadcast shape, which keeps them valid for elementwise operations only.
        op, a, b = value.op, value.args[0], value.args[-1]
        if op in ("add", "sub"):
            pending += [(a, weights), (b, weights if op == "add" else -weights)]
        elif op == "neg":
            pending.append((a, -weights))
        elif op in ("mul", "div") and b.known is not None:
            pending.append((a, weights * b.known if op == "mul" else weights / b.known))
        elif op == "mul" and a.known is not None:
            pending.append((b, weights * a.known))
        elif op in ("mul", "square") and a.slope is not None and b.slope is not None:
            left, right = (v.spread(x.slope, weights.shape).reshape(weights.size, -1) for x in (a, b))  # type: ignore[arg-type]
            total += left.T @ (weights.reshape(-1, 1) * right)
        elif weights.shape != value.shape:
            return None
        elif op == "reduce_sum":
            pending.append((a, np.broadcast_to(np.expand_dims(weights, value.params["axes"]), a.shape)))
        elif op == "take" and len(value.args) == 1:
            summed = np.bincount(value.params["index"].ravel(), weights.ravel(), a.flags.size)
            pending.append((a, summed.reshape(a.shape)))
        elif op == "dot_general" and (a.known is not None or b.known is not None):
            other = b if a.known is not None else a
            factor = a.known if a.known is not None else b.known
            if factor is None or value.shape or factor.ndim != 1:
                return None
            pending.append((other, weights * factor))
        elif op == "dot_general" and a.slope is not None and b.slope is not None:
            (a_summed, b_summed), (a_batch, b_batch) = value.params["dimension_numbers"]
            left = as_matrices(a.slope, len(a.shape), a_batch, a_summed)
            right = as_matrices(b.slope, len(b.shape), b_batch, b_summed)
            weights = weights.reshape(*left.shape[:2], right.shape[1])
            total += np.einsum("bmp,bmki,bpkj->ij", weights, left, right, optimize=True)
        else:
            return None
    return None


def _semidefinite(matrix: np.ndarray) -> bool:
    """Tested at a unit diagonal, so that a small negative direction does not hide behind large units."""
    diagonal = np.diag(matrix)
    curved = diagonal > 0
    if matrix[~curved].any():
        return False
    scale = diagonal[curved] ** -0.5
    unit = matrix[np.ix_(curved, curved)] * scale * scale[:, None]
    rounding = 8 * len(unit) * np.finfo(float).eps
    return bool(np.isfinite(unit).all() and (np.linalg.eigvalsh(unit) >= -rounding).all())
