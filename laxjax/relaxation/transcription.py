"""The vertex-weight problem on the time grid, as a function of stage vectors.

A stage vector holds the state, the features of the weights, the direct controls and the auxiliary variables.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..problem import Model, node_weights
from ..problem.differences import difference
from ..sets import factors
from ..sets.arrays import Numbers, joined, matrix_times, namespace, require
from ..sets.limits import MAX_EXPANSION_ENTRIES, check_size
from .conic import RowBuilder, epigraph_size, softening_size
from .controls import Role, first_vertices, traced
from .duration import with_duration
from .layout import Layout, find_layout
from .qp import Point


class Stage(NamedTuple):
    """The data of one step, or of all of them along a leading axis."""

    t: Array
    dt: Array
    node_weight: Array
    later: Array  # False on the first step, whose state is given
    vertices: Array  # (G, M, m)
    features: Array  # (r, G, M)
    mixing: Array  # (nodes, n, r): from features to velocity, where the problem is separable
    weight_cost: Array  # (G, M)


class Evaluation(NamedTuple):
    following: Array
    #: `following` minus the state, free of the rounding of a large state.
    increment: Array
    cost: Array
    rows: dict[int, Array]


class Transcription(eqx.Module):
    """Every number of the relaxed problem. Derivatives are taken with respect to its leaves."""

    model: Model
    x0: Float[Array, " n"]
    #: The same on every step, or one table per step.
    vertices: Float[Array, "*K G M m"]
    smoothing: Float[Array, ""]
    layout: Layout = eqx.field(static=True)

    @property
    def steps(self) -> int:
        return self.model.times.shape[0] - 1

    @property
    def slide_size(self) -> int:
        """The number of last variables in a running stage that move the vertices themselves."""
        return 0

    @property
    def direct_size(self) -> int:
        """The number of direct controls and auxiliary variables in a running stage."""
        evaluations = len(self.model.scheme.quadrature)
        epigraphs = sum(
            epigraph_size(len(lifting.outputs), norm.ord) * (1 if lifting.steady else evaluations)
            for norm, lifting in zip(self.model.running_norms, self.layout.liftings, strict=True)
        )
        return (
            len(self.layout.controls.direct)
            + epigraphs
            + softening_size(self.model.constraints)
            + self.slide_size
        )

    @property
    def final_size(self) -> int:
        model = self.model
        epigraphs = sum(epigraph_size(traced(norm).shape[0], norm.ord) for norm in model.terminal_norms)
        return epigraphs + softening_size(model.constraints + model.terminal_constraints)

    def direct_bounds(self) -> tuple[Array, Array]:
        """A box around the direct controls, with zeros for the auxiliary variables."""
        direct = self.layout.controls.direct
        lower, upper = (
            jnp.pad(jnp.asarray(bound)[direct], (0, self.direct_size - len(direct)))
            for bound in self.model.controls.bounds()
        )
        return lower, upper

    def embed(self, direct: Array) -> Array:
        """A control that is zero outside the direct components."""
        indices, m = self.layout.controls.direct, self.model.controls.dim
        source = np.full(m, len(indices))
        source[indices] = np.arange(len(indices))
        return jnp.pad(direct[: len(indices)], (0, 1))[source]

    def candidates(self, vertices: Array, direct: Array) -> Array:
        """Whole controls `(G, M, m)`: each vertex, with the other simplices at their first."""
        base = vertices[:, 0].sum(0) + self.embed(direct)
        return jnp.where(self.layout.controls.owned()[:, None], vertices, base[None, None])

    def priced_cost(self, t: Array, x: Array, u: Array) -> Array:
        """The running cost without the parts that have an epigraph."""
        cost = self.model.running_cost(t, x, u)
        if self.layout.controls.doubtful:
            cost = cost - self._bulge(t, x, u)
        return cost + self._priced_norms(t, x, u)

    def _priced_norms(self, t: Array, x: Array, u: Array) -> Array:
        cost = jnp.zeros((), x.dtype)
        for norm, lifting in zip(self.model.running_norms, self.layout.liftings, strict=True):
            rest = np.setdiff1d(np.arange(traced(norm).shape[0]), np.array(lifting.outputs, int))
            if rest.size:
                cost = cost + norm.of(norm.fn(t, x, u)[rest])
        return cost

    def _bulge(self, t: Array, x: Array, u: Array) -> Array:
        """How far a cost that is concave in a direct component lies above its chord, which is its hull."""
        indices = np.array(self.layout.controls.doubtful)
        lower, upper = (jnp.asarray(bound)[indices] for bound in self.model.controls.bounds())

        def curvature(axis: Array) -> Array:
            def slope(v: Array) -> Array:
                return jax.jvp(lambda w: self.model.running_cost(t, x, w), (v,), (axis,))[1]

            return jax.jvp(slope, (jax.lax.stop_gradient(u),), (axis,))[1]

        bends = jax.vmap(curvature)(jnp.eye(len(u), dtype=u.dtype)[indices])
        return (jnp.where(bends < 0, bends, 0) / 2 * (u[indices] - lower) * (u[indices] - upper)).sum()

    def stages(self) -> Stage:
        times = jnp.asarray(self.model.times)
        starts, lengths = times[:-1], jnp.diff(times)
        vertices = jnp.broadcast_to(self.vertices, (self.steps, *self.vertices.shape[-3:]))
        tables = jax.vmap(self._tables, (0, 0, 0 if self.vertices.ndim == 4 else None))(
            starts, lengths, self.vertices
        )
        return Stage(starts, lengths, node_weights(times)[:-1], jnp.arange(self.steps) > 0, vertices, *tables)

    def _velocity_features(self) -> np.ndarray | None:
        """The components of the velocity that serve as features, or None where the weights themselves do."""
        groups, size, _ = self.vertices.shape[-3:]
        moved = np.array(self.layout.moved or (0,))
        fewer = self._moments * len(moved) <= groups * (size - 1)
        return moved if self.layout.separable and fewer else None

    @property
    def _moments(self) -> int:
        """At how many times in a step the vertices' velocities differ."""
        return len(self.model.scheme.nodes) if self.layout.timed else 1

    @property
    def expansion_size(self) -> int:
        """About how many numbers it takes to differentiate every stage twice."""
        groups, size, _ = self.vertices.shape[-3:]
        n, evaluations, vertices = len(self.x0), len(self.model.scheme.quadrature), groups * size
        moved = self._velocity_features()
        features = groups * (size - 1) if moved is None else self._moments * len(moved)
        variables = n + features + self.direct_size
        if self.layout.separable:
            return self.steps * (variables**2 + vertices * features)
        # Every vertex is evaluated at every stage of the scheme, with a tangent for each variable.
        return self.steps * variables * (variables + vertices * (n + 1) * evaluations)

    def links(self) -> np.ndarray:
        """Which entries of the stage vector each component of the next state may depend on."""
        sparsity, (groups, size, _) = self.layout.sparsity, self.vertices.shape[-3:]
        n, (by_simplex, direct) = len(self.x0), np.hsplit(sparsity.inputs.mask, [groups])
        if size == 1:
            features = np.zeros((n, 1), bool)
        elif (moved := self._velocity_features()) is None:
            features = np.repeat(by_simplex, size - 1, axis=1)
        else:
            features = np.tile(np.eye(n, dtype=bool)[:, moved], self._moments)
        auxiliary = np.zeros((n, self.direct_size - direct.shape[1]), bool)
        inputs = sparsity.velocities.mask @ np.hstack([features, direct, auxiliary])
        # Sliding vertices follow kinks, which may move with any variable.
        return np.hstack([sparsity.states.mask, inputs]) | bool(self.slide_size)

    def _tables(self, t: Array, dt: Array, vertices: Array) -> tuple[Array, Array, Array]:
        layout, scheme, dtype = self.layout, self.model.scheme, dt.dtype
        groups, size, _ = vertices.shape
        n, nodes, count = len(self.x0), len(scheme.nodes), groups * (size - 1)
        if count == 0:
            return (
                jnp.zeros((1, groups, 1), dtype),
                jnp.zeros((nodes, n, 1), dtype),
                jnp.zeros((groups, 1), dtype),
            )

        def own_weights() -> Array:
            return jnp.pad(
                jnp.eye(count, dtype=dtype).reshape(count, groups, size - 1), ((0, 0), (0, 0), (1, 0))
            )

        if not layout.separable:
            return own_weights(), jnp.zeros((nodes, n, 0), dtype), jnp.zeros((groups, size), dtype)

        # Any state serves for these differences. A fixed one lets a batch share them.
        x0 = jax.lax.stop_gradient(self.x0)
        origin = jnp.zeros(n, dtype) if layout.affine else x0
        controls = self.candidates(vertices, jax.lax.stop_gradient(jnp.add(*self.direct_bounds())) / 2)

        base = controls[0, 0]

        def extra_cost(now: Array, u: Array) -> Array:
            norms = self._priced_norms(now, x0, u) - self._priced_norms(now, x0, base)
            return difference(self.model.running_cost, (now, x0), u, base) + norms

        def extra_velocity(now: Array, u: Array) -> Array:
            return difference(self.model.dynamics, (now, origin), u, base)

        def tabulated(extra: Callable[[Array, Array], Array], moments: Array) -> Array:
            return jax.vmap(lambda now: jax.vmap(jax.vmap(lambda u: extra(now, u)))(controls))(moments)

        moments = t + jnp.asarray(scheme.nodes, dtype) * dt
        costs = tabulated(extra_cost, moments)
        weight_cost = scheme.step(lambda node, x: (x, costs[node], None), jnp.zeros(0, dtype), dt)[1]
        velocities = tabulated(extra_velocity, moments[: self._moments])
        moved, distinct = self._velocity_features(), len(velocities)
        if moved is None:
            mixing = velocities[:, :, 1:].reshape(distinct, count, n).swapaxes(1, 2)
            features = own_weights()
        else:
            features = jnp.moveaxis(velocities[..., moved], -1, 1).reshape(-1, groups, size)
            mixing = jnp.asarray(
                np.kron(np.eye(distinct), np.eye(n)[:, moved]).reshape(distinct, n, -1), dtype
            )
        return features, jnp.broadcast_to(mixing, (nodes, *mixing.shape[1:])), weight_cost

    def running(self, stage: Stage, vector: Array, probe: tuple[Array, Array] | None = None) -> Evaluation:
        """One step. A `probe` is a weight and a whole control, which joins the mixture with that weight."""
        model, controls = self.model, self.layout.controls
        n, rank = len(self.x0), len(stage.features)
        x, features, direct = jnp.split(vector, [n, n + rank])
        candidates = self.candidates(stage.vertices, direct)
        base, others = candidates[0, 0], candidates[:, 1:].reshape(-1, model.controls.dim)
        fractions = jnp.asarray(model.scheme.nodes, x.dtype)

        def field(node: Any, x: Array) -> tuple[Array, Array, list[Array]]:
            now = stage.t + fractions[node] * stage.dt
            velocity, cost = model.dynamics(now, x, base), self.priced_cost(now, x, base)
            if self.layout.separable or not len(others):
                velocity = velocity + matrix_times(stage.mixing[node], features)
            else:
                velocities, costs = jax.vmap(
                    lambda u: (model.dynamics(now, x, u), self.priced_cost(now, x, u))
                )(others)
                velocity = velocity + matrix_times((velocities - velocity[None]).T, features)
                cost = cost + matrix_times((costs - cost)[None], features)[0]
            if probe is not None:
                velocity = velocity + probe[0] * model.dynamics(now, x, probe[1])
                cost = cost + probe[0] * self.priced_cost(now, x, probe[1])
            arguments = zip(model.running_norms, self.layout.liftings, strict=True)
            return (
                velocity,
                cost,
                [norm.fn(now, x, base)[np.array(lift.outputs, int)] for norm, lift in arguments],
            )

        increment, cost, samples = model.scheme.step(
            lambda node, moved: field(node, x + moved), jnp.zeros_like(x), stage.dt
        )
        rows, parts = RowBuilder(direct[len(controls.direct) :]), factors(model.controls)
        for index in controls.having(Role.DIRECT):
            rows.member(base[controls.indices([index])], parts[index])
        for norm, lifting, arguments in zip(model.running_norms, self.layout.liftings, samples, strict=True):
            shares = () if not lifting.outputs else (1.0,) if lifting.steady else model.scheme.quadrature
            for share, argument in zip(shares, arguments, strict=False):
                cost = cost + stage.dt * share * norm.weight * rows.norm(argument, norm.ord)
        penalty = rows.constrain(model.constraints, stage.t, x, stage.later)
        return Evaluation(
            x + increment, increment, cost + stage.node_weight * self._rate(x) * penalty, rows.blocks()
        )

    def terminal(self, vector: Array) -> Evaluation:
        model = self.model
        x, auxiliary = jnp.split(vector, [len(self.x0)])
        t, rows = model.times[-1], RowBuilder(auxiliary)
        cost = model.terminal_cost(t, x) + rows.constrain(model.terminal_constraints, t, x)
        cost = cost + (t - model.times[-2]) / 2 * self._rate(x) * rows.constrain(model.constraints, t, x)
        for norm in model.terminal_norms:
            cost = cost + norm.weight * rows.norm(norm.fn(t, x), norm.ord)
        return Evaluation(x[:0], x[:0], cost, rows.blocks())

    def initial_rows(self, x: Array) -> dict[int, Array]:
        """The hard path constraints at the first node, which no variable can change."""
        rows = RowBuilder(x[:0])
        rows.constrain(tuple(c for c in self.model.constraints if c.penalty is None), self.model.times[0], x)
        return rows.blocks()

    def _rate(self, x: Array) -> Array | float:
        return x[-1] if self.layout.free_time else 1.0

    def vectors(self, stages: Stage, point: Point) -> tuple[Array, Array]:
        features = (stages.features * point.weights[:, None]).sum((2, 3))
        running = joined([point.states[:-1], features, point.direct], 1)
        return running, joined([point.states[-1], point.final[0]])

    def weights_cost(self, stages: Stage, weights: Array) -> Array:
        """The part of the cost that acts on the weights themselves: vertex costs and smoothing."""
        spread = ((weights - 1 / weights.shape[-1]) ** 2).sum((1, 2))
        return (stages.weight_cost * weights).sum() + self.smoothing / 2 * (stages.dt * spread).sum()


def transcribe(model: Model, x0: Numbers, smoothing: Numbers) -> Transcription:
    """Finds the structure. It reads concrete numbers, so it must run outside the solver's own `jit`."""
    free_time = model.final_time is not None
    if free_time:
        model, x0 = with_duration(model, len(x0)), namespace(x0).pad(x0, (0, 1), constant_values=1)
    layout = find_layout(model, len(x0), free_time)
    require(
        not layout.controls.slots or smoothing == 0,
        "`smoothing` acts on fixed vertices, and this problem's are refined. Pass `smoothing=0`, or fix them "
        "with `points=` on the continuous control sets.",
    )
    problem = Transcription(model, x0, first_vertices(model, layout.controls), smoothing, layout)
    remedy = "Use fewer `times`, states or points."
    if not layout.separable:
        remedy += " It grows as the square of the vertices that interact with the state or a free time."
    check_size("The size of the stages' derivatives", problem.expansion_size, MAX_EXPANSION_ENTRIES, remedy)
    return problem
