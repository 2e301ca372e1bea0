"""Bounds on the arguments of the lifted kinks, over every trajectory that meets the constraints.

They follow the affine stages forward from the first state. Each state lies in a box, which the hard bounds
on it cut down. Boxes alone grow without end where the dynamics rotate, so it also lies in a zonotope.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..analysis.kinks.holes import Kind
from ..analysis.kinks.sites import Family, Kinks, Place, Site
from ..analysis.model import hard
from ..backend.arrays import joined, precise
from ..backend.staging import quickly_compiled
from ..sets import Box
from ..solvers.program import Variable, having
from .evaluation import Interval
from .stage import Stage

# The zonotope starts again from the box after this many steps.
_WINDOW = 32


class _Box(NamedTuple):
    lower: Array
    upper: Array

    def within(self, other: "_Box") -> "_Box":
        """Their intersection; or if that is empty, and the problem infeasible, a side of the other."""
        return _Box(*(_clipped(own, other.lower, other.upper) for own in self))


def _clipped(value: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(value < lower, lower, jnp.where(value > upper, upper, value))


def _everywhere(size: int, dtype: Any) -> _Box:
    return _Box(jnp.full(size, -jnp.inf, dtype), jnp.full(size, jnp.inf, dtype))


def _highest(slopes: Float[Array, "*rows size"], box: _Box) -> Float[Array, "*rows"]:
    lower, upper = (jnp.broadcast_to(own, slopes.shape) for own in box)
    corner = jnp.where(slopes > 0, upper, jnp.where(slopes < 0, lower, 0))
    is_endless = ~jnp.isfinite(corner)
    return jnp.where(is_endless.any(-1), jnp.inf, (slopes * jnp.where(is_endless, 0, corner)).sum(-1))


def _spans(forms: Float[Array, "copies count size columns"], highest: Callable[[Array], Array]) -> Array:
    padded = jnp.pad(forms, ((0, 0), (0, 0), (0, 1), (0, 0)))
    return highest(padded[:, :, :, None] - padded[:, :, None])


def _range_of(family: Family, spans: Array) -> _Box:
    lowest, highest = -spans[..., -1, :-1], spans[..., :-1, -1]
    if family.kind is Kind.MAXIMUM:
        found = lowest.max(-1), highest.max(-1)
    elif family.kind is Kind.POSITIVE:
        found = (lowest[..., 0] > 0).astype(spans.dtype), (highest[..., 0] > 0).astype(spans.dtype)
    else:
        found = jnp.minimum(lowest[..., 0], 0), jnp.maximum(highest[..., 0], 0)
    return _Box(*(own.reshape(-1) for own in found))


def _joined(boxes: Sequence[_Box]) -> _Box:
    return _Box(*(joined(side) for side in zip(*boxes, strict=True)))


def _at_node(site: Site, k: Array, states: _Box) -> list[Array]:
    families, one = [own.at(k) for own in site.families], jnp.ones(1, states.lower.dtype)
    atoms, spans = [_everywhere(own.shape[1], one.dtype) for own in families], []
    for _ in range(site.depth):
        highest = functools.partial(_highest, box=_joined([_Box(one, one), states, *atoms]))
        spans = [_spans(own.arguments, highest) for own in families]
        atoms = list(map(_range_of, families, spans))
    return spans


def _stated_bounds(stage: Stage, k: Array) -> _Box:
    """Those outputs of the hard constraints at node `k` that bound one state."""
    model, n = stage.model.at(k).without_kinks(), len(stage.x0)
    box, origin = _everywhere(n, stage.x0.dtype), jnp.zeros_like(stage.x0)
    for item in hard(model.constraints):
        if isinstance(item.set, Box):
            function = functools.partial(item.fn, jnp.asarray(model.times)[k])
            offset, slopes = function(origin), jax.jacfwd(function)(origin)
            is_plain = ((slopes != 0).sum(1) == 1) & ~np.isin(np.arange(len(offset)), item.lifted)
            for side, sign in ((item.set.lower, 1), (item.set.upper, -1)):
                is_bound = (is_plain & jnp.isfinite(side) & jnp.isfinite(offset))[:, None] & (slopes != 0)
                level = jnp.where(is_bound, (side - offset)[:, None], 0) / jnp.where(is_bound, slopes, 1)
                lower = jnp.where(is_bound & (sign * slopes > 0), level, -jnp.inf).max(0)
                upper = jnp.where(is_bound & (sign * slopes < 0), level, jnp.inf).min(0)
                box = box.within(_Box(lower, upper))
    return _joined([box, _everywhere(stage.state_size - n, origin.dtype)])


class _Reached(NamedTuple):
    box: _Box
    centre: Float[Array, " n"]
    generators: Float[Array, "n window+1 n"]
    #: False once the zonotope has met an unbounded variable.
    is_bounded: Array


def _centred(box: _Box) -> tuple[Array, Array, Array]:
    is_bounded = jnp.isfinite(jnp.stack(box)).all()
    lower, upper = (jnp.where(is_bounded, own, 0) for own in box)
    return (lower + upper) / 2, jnp.diag(upper - lower) / 2, is_bounded


def _carried(reached: _Reached, k: Array, transition: Array, pushed: _Box, stated: _Box) -> _Reached:
    """Through `x -> transition x + pushed`."""
    place, slots = k % _WINDOW, jnp.arange(_WINDOW + 1)[None, :, None]
    centre, radii, is_bounded = _centred(reached.box)
    restarts = (place == 0) | ~reached.is_bounded
    centre = jnp.where(restarts, centre, reached.centre)
    generators = jnp.where(restarts, jnp.where(slots == _WINDOW, radii[:, None], 0), reached.generators)

    push, radii, is_finite = _centred(pushed)
    is_bounded = is_finite & jnp.where(restarts, is_bounded, True)
    centre = transition @ centre + push
    generators = jnp.where(slots == place, radii[:, None], jnp.tensordot(transition, generators, 1))
    radius = jnp.where(is_bounded, jnp.abs(generators).sum((1, 2)), jnp.inf)
    box = _Box(
        pushed.lower - _highest(-transition, reached.box), pushed.upper + _highest(transition, reached.box)
    )
    box = box.within(_Box(centre - radius, centre + radius)).within(stated)
    return _Reached(box, centre, generators, is_bounded)


def _first_box(stage: Stage) -> _Box:
    free, start = stage.free_start[0].any(1), stage.start
    stated = (
        _stated_bounds(stage, jnp.int32(0))
        if stage.model.free_initial
        else _everywhere(len(start), start.dtype)
    )
    return _Box(*(jnp.where(free, side, start) for side in stated))


def _on_step(stage: Stage, reached: _Reached, interval: Interval) -> tuple[_Reached, tuple[_Box, list]]:
    size, rank, dtype = stage.state_size, stage.moments.size, stage.x0.dtype
    origin = jnp.zeros(size + rank + len(stage.input_kinds), dtype)
    offsets, slopes = (
        stage.kink_arguments(interval, origin),
        jax.jacfwd(stage.kink_arguments, 1)(interval, origin),
    )
    increment, *arguments = jax.tree.map(lambda a, b: jnp.concatenate([a[..., None], b], -1), offsets, slopes)
    is_endless = having(stage.input_kinds, Variable.FREE, Variable.EPIGRAPH)
    inputs = _Box(
        *(
            jnp.where(is_endless, end, own)
            for end, own in zip((-jnp.inf, jnp.inf), stage.input_bounds(), strict=True)
        )
    )

    def highest(forms: Array, states: _Box, inputs: _Box) -> Array:
        offset, of_states, of_moments, of_inputs = jnp.split(forms, np.cumsum([1, size, rank]), -1)
        at_vertices = jnp.tensordot(of_moments, interval.moments, 1).max(-1).sum(-1)
        return offset[..., 0] + at_vertices + _highest(of_states, states) + _highest(of_inputs, inputs)

    # The sites on steps come first, and so do their variables.
    sites = [site for site in _kinks(stage).sites if not site.place.is_on_nodes]
    families, first = [own for site in sites for own in site.families], stage.first_kink_input

    def refined(inputs: _Box, _: None) -> tuple[_Box, list[Array]]:
        spans = [
            _spans(own, functools.partial(highest, states=reached.box, inputs=inputs)) for own in arguments
        ]
        ranges = [
            _range_of(*own) for own in zip(families, spans, strict=True) if own[0].kind is not Kind.POSITIVE
        ]
        last = first + sum(len(own.lower) for own in ranges)
        return _joined(
            [_Box(*(own[:first] for own in inputs)), *ranges, _Box(*(own[last:] for own in inputs))]
        ), spans

    turns = max((site.depth * (site.copies if site.place is Place.FLOW else 1) for site in sites), default=0)
    inputs, spans = lax.scan(refined, inputs, length=turns)
    nowhere = _Box(jnp.zeros(size, dtype), jnp.zeros(size, dtype))
    pushed = _Box(-highest(-increment, nowhere, inputs), highest(increment, nowhere, inputs))
    transition = jnp.eye(size, dtype=dtype) + increment[:, 1 : 1 + size]
    following = _carried(reached, interval.k, transition, pushed, _stated_bounds(stage, interval.k + 1))
    return following, (following.box, [own[-1] for own in spans])


def _kinks(stage: Stage) -> Kinks:
    assert stage.model.kinks is not None
    return stage.model.kinks


def _with(stage: Stage, spans: Sequence[Array], is_bounded: Array | None = None) -> Stage:
    """`spans` has an array for each family, site by site."""
    given = iter(spans)
    sites = tuple(
        dataclasses.replace(
            site, families=tuple(dataclasses.replace(own, spans=next(given)) for own in site.families)
        )
        for site in _kinks(stage).sites
    )
    kinks = dataclasses.replace(_kinks(stage), sites=sites, is_bounded=is_bounded)
    return dataclasses.replace(stage, model=dataclasses.replace(stage.model, kinks=kinks))


@quickly_compiled
@precise
def _all_spans(stage: Stage) -> tuple[list[Array], Array]:
    sites, n, dtype = _kinks(stage).sites, len(stage.x0), stage.x0.dtype
    shapes = [(*own.down.shape, *[own.arguments.shape[3] + 1] * 2) for site in sites for own in site.families]
    stage = _with(stage, [jnp.zeros(shape, dtype) for shape in shapes])
    first, size = _first_box(stage), stage.state_size
    reached = _Reached(first, stage.start, jnp.zeros((size, _WINDOW + 1, size), dtype), jnp.array(False))
    boxes, spans = lax.scan(functools.partial(_on_step, stage), reached, stage.intervals())[1]
    states = _Box(*(jnp.concatenate([a[None], b])[:, :n] for a, b in zip(first, boxes, strict=True)))
    for site in sites:
        if site.place.is_on_nodes:
            spans += jax.vmap(functools.partial(_at_node, site))(jnp.arange(stage.steps + 1), states)
    families = [own for site in _kinks(_with(stage, spans)).sites for own in site.families]
    return spans, jnp.stack([own.is_bounded() for own in families if not own.is_epigraph]).all()


def with_spans(stage: Stage) -> Stage:
    """They depend on the first state and the control before it, and must be found again if those change."""
    kinks = stage.model.kinks
    return _with(stage, *_all_spans(stage)) if kinks is not None and kinks.needs_spans else stage
