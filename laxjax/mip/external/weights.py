"""The weights, in the variables that one would choose by hand.

Each mode has a binary, and each vertex a weight for each mode that it lies in. The first mode's binary and
the first weight in each mode are no variables, but what the others leave. So a device that is off or within a
range has one binary, and one variable that is at most that binary.

Along a convex cost curve, each segment has a variable that is at most the binary. Their order needs no row,
since a later segment is dearer. HiGHS proves power plants so in 0.6 of the time that weights take.

No binary is defined as a sum of continuous weights. SCIP 10 may drop such a one, and call fractions optimal.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .curves import Curve, merged_members
from .sparse import Affine, Builder


def summing(places: np.ndarray, count: int, factors: Any = 1.0) -> Any:
    """The matrix that adds each entry, times its factor, to its place among `count`."""
    entries = np.broadcast_to(factors, places.shape).astype(float)
    return sp.csr_array((entries, (places, np.arange(len(places)))), (count, len(places)))


class Weights(NamedTuple):
    """Each array has an entry for each weight."""

    values: Affine
    steps: np.ndarray
    groups: np.ndarray
    vertices: np.ndarray
    modes: np.ndarray
    step_count: int

    def in_modes(self, group: Any, covered: Any) -> Affine:
        """On each step, the weight of the `covered` modes of one simplex."""
        own = (self.groups == group) & np.asarray(covered)[self.modes]
        return self.values.mapped(summing(self.steps, self.step_count, own))


def _parts_of(
    builder: Builder, wholes: Affine, owners: np.ndarray, names: tuple, in_chain: np.ndarray, is_binary: bool
) -> Affine:
    """Parts that add up to their owners' `wholes`. `owners` is sorted, and `names` has labels and steps.

    In a chain, each variable is the sum of its part and the later ones. Those parts may be negative.
    """
    is_first = np.diff(owners, prepend=-1) > 0
    firsts, others = np.flatnonzero(is_first), np.flatnonzero(~is_first)
    labels, steps = names
    chosen = Affine.of(builder.variables(labels[others], steps[others], 0, 1, is_binary))
    own = Affine.joined([wholes, chosen]).rows(np.argsort(np.concatenate([firsts, others])))
    givers = np.where(in_chain[others], others - 1, firsts[owners[others]])
    parts = own.minus(chosen.mapped(summing(givers, len(owners))))

    rests, links = np.flatnonzero(is_first & ~in_chain), np.flatnonzero(~is_first & in_chain)
    builder.require(labels[rests], steps[rests], parts.rows(rests), lower=0)
    builder.require(labels[links], steps[links], wholes.rows(owners[links]).minus(own.rows(links)), lower=0)
    return parts


def weights_of(builder: Builder, members: np.ndarray, curves: Sequence[Curve], names: np.ndarray) -> Weights:
    """`members` is `(K, G, M, C)`. Each simplex has one of the `names`."""
    by_mode = np.swapaxes(merged_members(members, curves), 2, 3)
    offered = by_mode.any(3)
    steps, groups, modes = np.nonzero(offered)
    labels = np.char.add(np.char.add(names[groups], "_mode"), modes.astype(str))
    ones, simplices = Affine.constant(np.ones(offered.shape[:2])), steps * offered.shape[1] + groups
    shares = _parts_of(builder, ones, simplices, (labels, steps), np.zeros(len(steps), bool), is_binary=True)

    steps, groups, modes, vertices = np.nonzero(by_mode)
    owners = np.cumsum(offered).reshape(offered.shape)[steps, groups, modes] - 1
    positions = np.full(len(steps), -1.0)
    for curve in curves:
        own = (groups == curve.group) & (modes == curve.cells[0]) & np.isin(steps, curve.steps)
        positions[own] = curve.positions[np.searchsorted(curve.steps, steps[own]), vertices[own]]
    vertices, is_on_curve = vertices[np.lexsort((positions, owners))], positions >= 0
    kinds = np.where(is_on_curve, "_segment", "_vertex")
    labels = np.char.add(np.char.add(labels[owners], kinds), vertices.astype(str))
    values = _parts_of(builder, shares, owners, (labels, steps), is_on_curve, is_binary=False)
    return Weights(values, steps, groups, vertices, modes, len(members))
