"""Masks over a function's flattened arguments, and the clusters that their couplings form."""

from collections.abc import Iterable, Sequence

import numpy as np


def varying(n: int, m: int, *, t: bool = False, x: bool = False, u: Iterable[int] = ()) -> np.ndarray:
    """A mask over the flattened arguments `(t, x, u)`."""
    chosen = set(u)
    return np.array([t, *[x] * n, *(index in chosen for index in range(m))], bool)


def clusters(components: Sequence[Sequence[int]], couples: np.ndarray) -> list[list[int]]:
    """Groups the items that are linked, directly or not. Each item is a list of components."""
    found: list[list[int]] = []
    for index, own in enumerate(components):
        linked = [c for c in found if any(couples[np.ix_(own, components[j])].any() for j in c)]
        found = [c for c in found if c not in linked] + [sorted([index, *(j for c in linked for j in c)])]
    return sorted(found)


def meeting(depends: np.ndarray) -> np.ndarray:
    """The pairs of inputs that some output depends on both of."""
    return depends.T.astype(int) @ depends.astype(int) > 0


def any_along(mask: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """`mask.any(axis)`, where some axis is left."""
    return np.asarray(mask.any(axis))
