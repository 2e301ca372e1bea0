"""Control sets with a cost of the control, each stated twice: for laxjax, and as its convex hull for IPOPT.

Where the dynamics are affine in the control, the relaxed problem needs only the mean control and the least
cost of a mixture with that mean. Each `hull` writes these down in closed form, so nothing is sampled.
Every hull holds the origin, which gives each problem a feasible control.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import jax.numpy as jnp
import numpy as np

import laxjax as lj

from .nlp import Program


class Controls(NamedTuple):
    dim: int
    #: Typical values of the set's numbers, `s`. Each problem moves them by up to `JITTER`.
    numbers: tuple[float, ...]
    #: s -> the set.
    set: Callable
    #: u -> the control's cost.
    cost: Callable
    #: (program, s) -> one step's mean control and the least cost of that mean.
    hull: Callable[[Program, Any], tuple[Any, Any]]


JITTER = 0.15
NORMALS = np.array([[1.0, 0.2], [-0.6, 1], [-0.5, -1]])


def _mixture(program: Program, points: list, cost: Callable):
    weights = program.variable(len(points), 1 / len(points), lower=0)
    program.require_zero(ca.sum1(weights) - 1)
    return ca.horzcat(*points) @ weights, ca.horzcat(*map(cost, points)) @ weights


def _in_box(program: Program, lower, upper):
    u = program.variable(lower.numel())
    program.require_nonnegative(ca.vertcat(u - lower, upper - u))
    return u


def _in_ball(program: Program, s):
    u = program.variable(2)
    program.require_nonnegative(s[2] ** 2 - ca.sumsqr(u - s[:2]))
    return u


def _square_on_sphere(u, s):
    """`u @ u` is affine on a sphere, so a mixture's follows from its mean."""
    return s[2] ** 2 + 2 * ca.dot(s[:2], u) - ca.sumsqr(s[:2])


def _finite(program, s):
    return _mixture(program, [s[index : index + 2] for index in range(0, 8, 2)], lambda u: 0.2 * ca.sumsqr(u))


def _corners(program, s):
    corners = [ca.vertcat(s[first], s[second]) for first in (0, 2) for second in (1, 3)]
    return _mixture(program, corners, lambda u: -0.1 * ca.sumsqr(u))


def _box(program, s):
    u = _in_box(program, s[:2], s[2:])
    return u, 0.2 * ca.sumsqr(u)


def _interval(program, s):
    u = _in_box(program, s[0], s[1])
    return u, 0.3 * u


def _double_well(program, s):
    """The envelope is flat between the wells: `max(u² - 1/4, 0)²`."""
    u, excess = _in_box(program, s[0], s[1]), program.variable(1, 1.0)
    program.require_nonnegative(excess - u**2 + 0.25)
    return u, excess**2


def _ball(program, s):
    u = _in_ball(program, s)
    return u, 0.2 * ca.sumsqr(u)


def _ball_concave(program, s):
    u = _in_ball(program, s)
    return u, -0.1 * _square_on_sphere(u, s)


def _ball_norm(program, s):
    """The norm is the least of `(u @ u / length + length) / 2`, which is smooth inside the barrier."""
    u, length = _in_ball(program, s), program.variable(1, 1.0, lower=0)
    return u, (ca.sumsqr(u) / length + length) / 2


def _sphere_affine(program, s):
    u = _in_ball(program, s)
    return u, 0.3 * u[0]


def _sphere_square(program, s):
    u = _in_ball(program, s)
    return u, _square_on_sphere(u, s)


def _polytope(program, s):
    u = program.variable(2)
    program.require_nonnegative(s[:3] - ca.DM(NORMALS) @ u - s[3] * u[0])
    return u, 0.3 * u[0]


def _union(program, s):
    u = _in_box(program, s[0], s[2])
    return u, 0.3 * u


def _product(program, s):
    first, cost = _mixture(program, [s[0], s[1], s[2]], lambda u: 0.2 * u**2)
    second = _in_box(program, s[3], s[4])
    return ca.vertcat(first, second), cost + 0.2 * second**2


def _square(weight: float) -> Callable:
    return lambda u: weight * u @ u


def _first(u):
    return 0.3 * u[0]


def _as_box(s):
    return lj.Box(s[: len(s) // 2], s[len(s) // 2 :])


def _as_ball(s):
    return lj.Ball(s[:2], s[2])


def _as_sphere(s):
    return lj.Sphere(s[:2], s[2])


FINITE = Controls(2, (1, 0, 0, 1, -1, 0, 0, -1), lambda s: lj.Finite(s.reshape(4, 2)), _square(0.2), _finite)
BOX_CORNERS = Controls(2, (-1, -1, 1, 1), _as_box, _square(-0.1), _corners)
BOX_VARIABLE = Controls(2, (-1, -1, 1, 1), _as_box, _square(0.2), _box)
BOX_DOUBLE_WELL = Controls(1, (-1, 1), _as_box, lambda u: (u[0] ** 2 - 0.25) ** 2, _double_well)
INTERVAL = Controls(1, (-1, 1), _as_box, _first, _interval)
BALL_VARIABLE = Controls(2, (0, 0, 1), _as_ball, _square(0.2), _ball)
BALL_CONCAVE = Controls(2, (0, 0, 1), _as_ball, _square(-0.1), _ball_concave)
BALL_NORM = Controls(2, (0, 0, 1), _as_ball, lambda u: jnp.linalg.norm(u), _ball_norm)
SPHERE_AFFINE = Controls(2, (0, 0, 1), _as_sphere, _first, _sphere_affine)
SPHERE_SQUARE = Controls(2, (0, 0, 1), _as_sphere, _square(1.0), _sphere_square)
POLYTOPE = Controls(
    2, (0.7, 0.7, 0.7, 0), lambda s: lj.Polytope(NORMALS + s[3] * np.eye(1, 2), s[:3]), _first, _polytope
)
UNION = Controls(
    1, (-0.6, 0.4, 1.2), lambda s: lj.Union(lj.Finite(s[:1]), lj.Box(s[1], s[2])), _first, _union
)
PRODUCT = Controls(
    2, (-1, 0.2, 1, -1, 1), lambda s: lj.Product(lj.Finite(s[:3]), lj.Box(s[3], s[4])), _square(0.2), _product
)
