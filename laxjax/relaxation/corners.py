"""The stage with its corners rounded, and the sizes that their widths are shares of."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis.corners.finding import corners_of
from ..analysis.corners.rounding import Rounded, corner_count, distances
from ..analysis.graphs.tracing import Traced
from ..analysis.masks import varying
from ..analysis.model import functions_of, with_functions
from ..analysis.roles import Role
from ..solvers.program import Point
from ..solvers.records import Rounding
from .stage import Stage


class _Cornered(NamedTuple):
    #: Its place in `functions_of`.
    member: int
    fn: Traced
    varying: tuple[bool, ...]
    #: What its arguments after the time are: states, "x", or controls, "u".
    arguments: str


def _cornered(stage: Stage) -> Iterator[_Cornered]:
    model, controls, n = stage.model, stage.structure.controls, len(stage.x0)
    moving = np.isin(
        np.arange(model.stated.controls.dim), controls.indices(controls.having(Role.INPUT, Role.CURVED))
    )
    on_changes = jax.tree.leaves(model.changes, lambda node: isinstance(node, Traced))
    for member, fn in enumerate(functions_of(model) if stage.structure.has_corners else ()):
        # Changes are tabulated between vertices, or have an epigraph.
        if any(fn is own for own in on_changes):
            continue
        is_boundary = any(fn is item.fn for item in model.boundary_constraints)
        arguments = "xx" if is_boundary else "xu"[: len(fn.arguments) - 1]
        rest = [moving if kind == "u" else np.ones(n, bool) for kind in arguments]
        mask = tuple(
            np.concatenate([varying(0, 0, t=stage.structure.free_time), *rest]).astype(bool).tolist()
        )
        if corners_of(fn, mask):
            yield _Cornered(member, fn, mask, arguments)


def unmeasured(stage: Stage) -> Rounding | None:
    """One of the right shape, or None if the stage has nothing to round."""
    counts = [corner_count(own.fn, own.varying) for own in _cornered(stage)]
    return Rounding(jnp.ones(sum(counts), stage.x0.dtype), jnp.ones((), stage.x0.dtype)) if counts else None


def corner_sizes(stage: Stage, point: Point) -> Float[Array, " corners"]:
    """The furthest that each argument is from its corner: along the point, and under the extreme controls."""
    model, nodes = stage.model, jnp.arange(stage.steps + 1)
    times, states = (
        stage.real_time(jnp.asarray(model.times), point.states[0]),
        point.states[:, : len(stage.x0)],
    )
    means = jax.vmap(lambda k, u: model.at(k).real(u))(nodes[:-1], stage.mean_controls(point))
    extremes = jnp.stack(model.stated.control_bounds()).astype(means.dtype)

    def furthest(own: _Cornered) -> Array:
        def at(k: Array, u: Array) -> Array:
            others = {"x": (states[k],), "xx": (states[0], states[k]), "xu": (states[k], u)}[own.arguments]
            return distances(own.fn.at(k), own.varying, times[k], *others)

        if own.arguments != "xu":
            return jax.vmap(at, (0, None))(nodes, means[0]).max(0)
        tried = jax.vmap(lambda u: jnp.concatenate([u[None], extremes]))(means)
        return jax.vmap(jax.vmap(at, (None, 0)))(nodes[:-1], tried).max((0, 1))

    return jnp.concatenate([furthest(own) for own in _cornered(stage)])


def rounded(stage: Stage, rounding: Rounding | None) -> Stage:
    if rounding is None:
        return stage
    functions, used = {}, 0
    for member, fn, mask, _ in _cornered(stage):
        count = corner_count(fn, mask)
        functions[member] = Rounded.of(fn, mask, rounding.sizes[used : used + count], rounding.share)
        used += count
    return dataclasses.replace(stage, model=with_functions(stage.model, functions))
