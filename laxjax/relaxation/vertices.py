"""The points of the control set that the weights mix."""

import math

import numpy as np

from ..analysis.model import Model
from ..analysis.roles import FIRST_SAMPLE, ControlStructure, Role
from ..backend.arrays import Numbers, cartesian, namespace
from ..sets import Set, factors

# The size of the first sample of a simplex with several curved factors.
_FIRST_JOINT_SAMPLE = 18


def listed_points(part: Set, role: Role) -> Numbers:
    """The points of a factor that is not refined."""
    return part.extreme_points() if role is Role.CORNERS else part.sample(FIRST_SAMPLE)


def _combinations(tables: list[Numbers], limit: int) -> Numbers:
    """Every way to take a row of each table, or `limit` of those ways, using each table's rows evenly."""
    if math.prod(map(len, tables)) <= limit:
        return cartesian(tables)
    rng, size = np.random.default_rng(0), max(limit, *map(len, tables))
    return namespace(tables).concatenate([table[rng.permutation(size) % len(table)] for table in tables], 1)


def sampled_vertices(model: Model, controls: ControlStructure, each: int, joint: int) -> Numbers:
    """Points `(G, M, m)` of each simplex's factors, zero outside its own components.

    A curved factor has about `each` points, and those of one simplex about `joint` together. A simplex with
    fewer points than the largest repeats them.
    """
    parts, xp = factors(model.controls), namespace(model.controls)
    dtype, m = model.times.dtype, model.controls.dim
    tables = []
    for group in controls.groups:
        curved = [j for j in group if controls.roles[j] is Role.CURVED]
        listed = [j for j in group if j not in curved]
        pieces = [listed_points(parts[j], controls.roles[j]) for j in listed]
        if curved:
            budget = max(joint // math.prod(map(len, pieces)), each // 3)
            freedom = sum(parts[j].freedom for j in curved)
            shares = [min(max(int(budget ** (parts[j].freedom / freedom)), 3), each) for j in curved]
            samples = [parts[j].sample(share) for j, share in zip(curved, shares, strict=True)]
            pieces.append(_combinations(samples, budget))
        own = cartesian(pieces) if group else np.zeros((1, 0))
        column = np.full(m, own.shape[1])
        column[controls.indices(listed + curved)] = np.arange(own.shape[1])
        tables.append(xp.pad(own.astype(dtype), ((0, 0), (0, 1)))[:, column])
    size, own = max(map(len, tables)), len(tables) - controls.choices
    # A choice with many options repeats the other simplices whole, so that a solution can fold them back.
    places = [np.arange(size) % max(map(len, tables[:own]))] * own + [np.arange(size)] * controls.choices
    return xp.stack([table[place % len(table)] for table, place in zip(tables, places, strict=True)])


def first_vertices(model: Model, controls: ControlStructure) -> Numbers:
    """The vertices `(G, M, m)` that a solve starts with, the replaceable ones last."""
    first = sampled_vertices(model, controls, FIRST_SAMPLE, _FIRST_JOINT_SAMPLE)
    if not controls.replaceable:
        return first
    # Unlike the first, so that they share no weight with them.
    more = sampled_vertices(model, controls, 4 * controls.replaceable + 3, 8 * controls.replaceable)
    chosen = ((np.arange(controls.replaceable) + 0.62) / controls.replaceable * more.shape[1]).astype(int)
    return namespace(first).concatenate([first, more[:, chosen]], 1)
