"""Step (ii') of Kim and Yang (arXiv 2204.02050): the control with the nearest velocity."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Numbers, as_floats, is_concrete, require
from ..relaxation.stage import Stage
from ..sets import Set, delta_net
from .mixture import Mixture
from .plan import Method, Schedule
from .switching import contains


@jax.jit
def _all_inside(controls: Set, net: Array) -> Bool[Array, ""]:
    return jax.vmap(lambda u: contains(controls, u))(net).all()


def _closest(errors: Float[Array, "*G M n"], last: Array) -> Array:
    """The index of the smallest error. An exact tie goes to the last choice."""
    squares = jnp.nan_to_num((errors**2).sum(-1), nan=jnp.inf)
    held = jnp.take_along_axis(squares, last[..., None], -1)[..., 0]
    return jnp.where(held <= squares.min(-1), last, squares.argmin(-1)).astype(jnp.int32)


def nearest_vertices(mixture: Mixture) -> Float[Array, "K m"]:
    """The rule on the solution's own vertices, simplex by simplex."""
    velocities = mixture.rates(mixture.vertices)[..., :-1]
    errors = velocities - (mixture.weights[..., None] * velocities).sum(2, keepdims=True)
    start = jnp.zeros(mixture.modes.groups, jnp.int32)
    rows = lax.scan(lambda last, error: (_closest(error, last),) * 2, start, errors)[1]
    return jax.vmap(mixture.modes.pick)(mixture.vertices, rows)


class Nearest(Method):
    """On each step, the point of a net whose velocity is nearest to the relaxed one.

    It switches rarely. It carries no error forward, so it can miss the optimum and the constraints.

    Args:
        net: Points of the control set, `(M, m)`. By default, the solution's vertices.
        delta: Builds the net as `delta_net(problem.controls, delta)`.
    """

    net: Numbers | None
    delta: float | None = eqx.field(static=True)

    def __init__(self, net: Any = None, *, delta: float | None = None):
        require(net is None or delta is None, "`Nearest` got both `net` and `delta`. Pass one of them.")
        require(is_concrete(delta), "`delta` is traced. Pass a Python number, or build the net outside jit.")
        self.net = None if net is None else as_floats(net, "net")
        self.delta = None if delta is None else float(delta)

    def prepared(self, stage: Stage) -> tuple["Nearest", None]:
        model, m = stage.model.stated, stage.model.stated.controls.dim
        net = self.net if self.delta is None else delta_net(model.controls, self.delta)
        if net is None:
            return self, None
        require(
            net.size > 0 and (net.shape[1:] == (m,) or (net.ndim == 1 and m == 1)),
            f"`net` has shape {net.shape}. Pass controls of shape (M, {m}), or use `Nearest(delta=...)`.",
        )
        net = net.reshape(-1, m).astype(stage.x0.dtype)
        if is_concrete(model.controls, net):
            with jax.core.eval_context():
                inside = _all_inside(model.controls, net)
                require(inside, "`net` has a point outside `controls`. Build it with delta_net.")
        return Nearest(net), None

    @property
    def chooses_cells(self) -> bool:
        return self.net is None

    def allows(self, mixture: Mixture, controls: Array) -> Array:
        """Only points of the net, or in each simplex one of its vertices."""
        if self.net is not None:
            return (controls[:, None] == self.net[None]).all(2).any(1).all()
        same = controls[:, None] == mixture.vertices
        return (same[:, None] | ~mixture.modes.own[None, :, None]).all(3).any(2).all()

    def schedule(self, mixture: Mixture, restriction: object) -> Schedule:
        model, net = mixture.model, self.net
        if net is None:
            return Schedule(model.times, nearest_vertices(mixture))

        def step(last: Array, data: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            velocities = jax.vmap(lambda u: mixture.rate(*data, u))(net)[:, :-1]
            index = _closest(velocities - mixture.mean_rate(*data)[None, :-1], last)
            return index, net[index]

        data = (jnp.arange(len(mixture.weights)), model.times[:-1], mixture.states[:-1])
        return Schedule(model.times, lax.scan(step, jnp.int32(0), data)[1], _all_inside(model.controls, net))
