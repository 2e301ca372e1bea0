"""A relaxed solution in the one form that every method reads."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..analysis.model import Model
from ..analysis.roles import ControlStructure, Role
from ..backend.arrays import negligible, require
from ..sets import Sphere, factors
from ..simulation.allowances import ByConstraint, allowances_along, allowed_share
from ..solvers.status import Status
from ..solving.solution import Solution
from .modes import Modes

# A relative miss of a constraint is taken to save at most this many times that share of the cost's scale.
_PRICE_OF_ALLOWANCES, _PRICE_OF_RESIDUALS = 1000, 10


class Mixture(eqx.Module):
    """Row `i` of `vertices` holds the `i`-th vertex of every simplex, each in its own components.

    Every row lies in the control set. `model.times` is the solution's grid, with no length after the best
    stop.
    """

    model: Model
    modes: Modes
    x0: Float[Array, " n"]
    states: Float[Array, "K+1 n"]
    costates: Float[Array, "K+1 n"]
    weights: Float[Array, "K G M"]
    vertices: Float[Array, "K M m"]
    value: Float[Array, ""]
    #: Whether a plan is to be made, and how the solve ended.
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    #: Whether a relaxation's value bounds the plans on the grid, and the bound that this one gives.
    bounds_plans: Bool[Array, ""]
    lower_bound: Float[Array, ""]
    #: The error in a value that is as near to zero as the solver could tell; or else zero.
    noise: Float[Array, ""]
    #: How far the solver was from meeting the constraints and the costate equations, relative.
    residual: Float[Array, ""]
    #: Whether available vertices stand in for others, so that a mode with no vertex is unavailable.
    has_stand_ins: bool = eqx.field(static=True)
    allowances: ByConstraint

    @property
    def solved(self) -> Bool[Array, ""]:
        return self.status == Status.SOLVED

    @property
    def lengths(self) -> Float[Array, " K"]:
        return jnp.diff(self.model.times)

    @property
    def means(self) -> Float[Array, "K m"]:
        """The relaxed mean control."""
        return (self.weights[:, self.modes.owner] * self.vertices.mT).sum(2)

    @property
    def cost_scale(self) -> Float[Array, ""]:
        """The size of the cost, which does not vanish when its terms cancel."""
        turnover = jnp.abs(self.costates[1:] * jnp.diff(self.states, axis=0)).sum()
        return jnp.maximum(jnp.fmax(jnp.abs(self.value), turnover), jnp.finfo(turnover.dtype).eps ** 2)

    @property
    def resolution(self) -> Float[Array, ""]:
        """Costs that differ by less are the same."""
        return self.noise + float(jnp.finfo(self.noise.dtype).eps) ** 0.7 * self.cost_scale

    @property
    def most_undercut(self) -> Float[Array, ""]:
        """How far below a bound a plan may come, by its allowances and by the solver's own error."""
        share = _PRICE_OF_ALLOWANCES * allowed_share(self.value) + _PRICE_OF_RESIDUALS * self.residual
        return self.noise + share * self.cost_scale

    @property
    def largest_rates(self) -> Float[Array, "K n"]:
        """Of the vertices, along the relaxed trajectory."""
        return jnp.nan_to_num(jnp.abs(self.rates(self.vertices)[..., :-1]), posinf=0).max((1, 2))

    def start_with(self, chosen: Float[Array, " n"]) -> Float[Array, " n"]:
        """The first state, with its free components from `chosen`."""
        return jnp.where(np.isin(np.arange(len(self.x0)), self.model.free_initial), chosen, self.x0)

    def rate(self, k: Array, t: Array, x: Array, u: Array) -> Float[Array, " n+1"]:
        """The velocity, and then the running cost."""
        return jnp.append(*self.model.at(k).rates(t, x, u))

    def varied(self, fn: Callable[[Array], Array], base: Array, table: Array) -> Float[Array, "G M *out"]:
        """`fn` of `base` with one simplex's components taken from one row of `table`."""
        return jax.vmap(jax.vmap(fn))(jnp.where(self.modes.own[:, None], table[None], base[None, None]))

    def mean_rate(self, k: Array, t: Array, x: Array) -> Float[Array, " n+1"]:
        """The rate under one step's weights. The simplices do not interact, so their effects add."""
        rates = self.varied(lambda u: self.rate(k, t, x, u), self.vertices[k, 0], self.vertices[k])
        return rates[0, 0] + (self.weights[k, ..., None] * (rates - rates[:, :1])).sum((0, 1))

    def rates(self, tables: Float[Array, "K M m"]) -> Float[Array, "K G M n+1"]:
        """The rate of each row of `tables` along the relaxed trajectory."""

        def on_step(k: Array, t: Array, x: Array, base: Array, table: Array) -> Array:
            return self.varied(lambda u: self.rate(k, t, x, u), base, table)

        along = (self.model.times[:-1], self.states[:-1], self.vertices[:, 0], tables)
        return jax.vmap(on_step)(jnp.arange(len(tables)), *along)


def _chord(sphere: Sphere, u: Array) -> tuple[Float[Array, "2 m"], Float[Array, " 2"]]:
    """Two points of the sphere with `u` as their midpoint, and their weights."""
    offset, floor = u - sphere.center, negligible(u) * sphere.radius
    axis = jax.nn.one_hot(jnp.argmin(jnp.maximum(jnp.abs(offset), floor)), len(u), dtype=u.dtype)
    square = offset @ offset
    across = axis - jnp.where(square > floor**2, offset * (axis @ offset) / square, 0)
    half = jnp.sqrt(jnp.maximum(sphere.radius**2 - square, 0)) * across / jnp.linalg.norm(across)
    return jnp.stack([u + half, u - half]), jnp.full(2, 0.5, u.dtype)


def _interval(model: Model, i: int, k: Array, t: Array, x: Array, u: Array) -> tuple[Array, Array]:
    """The ends of component `i`'s range and their weights, if the cost is concave in it; or else `u[i]`."""
    lower, upper = (bound[i] for bound in model.controls.bounds())
    concave = jax.hessian(lambda v: model.at(k).running_cost(t, x, u.at[i].set(v)))(u[i]) < 0
    share = jnp.clip((u[i] - lower) / jnp.where(upper > lower, upper - lower, 1), 0, 1)
    return jnp.where(concave, jnp.stack([lower, upper]), u[i])[:, None], jnp.stack([1 - share, share])


def _bounds(solution: Solution) -> tuple[Array, Array, Array]:
    """The arrays of a `Mixture` from `bounds_plans` to `noise`."""
    value, error = jax.lax.stop_gradient((solution.value, solution.duality_gap))
    valid = solution.is_global & solution.exact_hull
    smoothed = True if solution.carried.smoothed is None else solution.carried.smoothed
    bound = jnp.where(valid & ~jnp.asarray(smoothed), value - error, -jnp.inf)
    bound = jnp.where((solution.status == Status.INFEASIBLE) & solution.exact_hull, jnp.inf, bound)
    return valid, bound, jnp.where(solution.ok & (jnp.abs(value) <= 4 * error), 8 * error, 0)


def _allowances(mixture: Mixture) -> ByConstraint:
    model, means = mixture.model, mixture.means
    controls = jax.vmap(lambda k, u: model.at(k).real(u))(jnp.arange(len(means)), means)
    travel = model.scheme.length(mixture.lengths) @ mixture.largest_rates
    return allowances_along(model, model.times, mixture.states, controls, travel)


def as_mixture(model: Model, roles: ControlStructure, solution: Solution, usable: Array) -> Mixture:
    """A continuous input that stands for a mixture, as it does inside a sphere, gets its own simplex."""
    parts, steps, groups = factors(model.controls), len(solution.weights), solution.groups
    choices = len(model.kinks.choices) if model.kinks else 0
    own_size, other = (
        model.controls.dim - choices,
        "`solution` is of another problem. Pass the one that was solved.",
    )
    require(groups in (1, len(roles.groups) - roles.choices), other)
    weights = solution.weights.reshape(steps, groups, -1)
    vertices, chosen = solution.vertices, solution.carried.chosen
    if chosen is not None and chosen.shape[-1] == own_size:
        vertices = chosen.reshape(*chosen.shape[:-3], -1, chosen.shape[-1])
    require(vertices.shape[-1] == own_size, other)
    vertices = jnp.broadcast_to(vertices, (steps, *vertices.shape[-2:])).reshape(*weights.shape, -1).sum(1)
    simplices = list(roles.groups[:groups])
    if choices:
        # The heuristics see one option of each. The evaluator puts in those that a path really takes.
        vertices = jnp.pad(vertices, ((0, 0), (0, 0), (0, choices)))
        weights = jnp.pad(weights, ((0, 0), (0, choices), (0, 0)), constant_values=1)
        simplices += roles.groups[-choices:]
    for j in roles.having(Role.INPUT):
        own = roles.indices([j])
        if isinstance(part := parts[j], Sphere):
            ends, shares = jax.vmap(_chord, (None, 0))(part, solution.controls[:, own])
        elif own[0] in roles.doubtful:
            path = (jnp.arange(steps), model.times[:-1], solution.states[:-1], solution.controls)
            ends, shares = jax.vmap(functools.partial(_interval, model, own[0]))(*path)
        else:
            continue
        if weights.shape[2] == 1:
            weights, vertices = jnp.pad(weights, ((0, 0), (0, 0), (0, 1))), jnp.repeat(vertices, 2, 1)
        simplices.append((j,))
        size = weights.shape[2]
        vertices = vertices.at[:, :, own].set(ends[:, np.arange(size) % 2])
        weights = jnp.concatenate([weights, jnp.pad(shares, ((0, 0), (0, size - 2)))[:, None]], 1)
    modes = Modes.of_simplices(model, simplices)
    # Continuous inputs meet their bounds only to the solver's tolerance.
    vertices = jax.vmap(jax.vmap(lambda u: modes.project(u, modes.of(u))))(vertices)
    weights = jnp.maximum(weights, 0)
    mixture = Mixture(
        model,
        modes,
        jnp.where(
            np.isin(np.arange(len(solution.carried.x0)), model.free_initial),
            solution.states[0],
            solution.carried.x0,
        ),
        solution.states,
        jnp.where(solution.ok, solution.costates, 0),
        weights / weights.sum(2, keepdims=True),
        vertices,
        solution.value,
        usable,
        solution.status,
        *_bounds(solution),
        residual=jnp.where(solution.ok, solution.primal_residual + solution.dual_residual, 0),
        has_stand_ins=(chosen is not None or choices > 0) and not roles.replaceable,
        allowances=ByConstraint(),
    )
    return dataclasses.replace(mixture, allowances=_allowances(jax.lax.stop_gradient(mixture)))
