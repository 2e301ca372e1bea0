"""How each factor of the control set enters the relaxation, decided from what is proved about the model.

A factor is enumerated where its vertices span the hull, kept as a variable where the problem is already
convex in it, and otherwise sampled and then refined. Factors that do not interact get a simplex each.
"""

import dataclasses
import enum
import math
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Numbers, is_concrete
from ..backend.sizes import MAX_VERTICES, MAX_WEIGHTS, check_size
from ..sets import Finite, Polytope, Product, Set, Sphere, Union, factors
from .model import Model
from .prover import Facts, analyse
from .tracing import Traced

# Independent factors share one simplex up to this many vertices, so that small problems have plain weights.
_JOINT_VERTICES = 32
# Past this many vertices, a polytope is cheaper as a variable.
_POLYTOPE_VERTICES = 64
#: The size of the first sample of a curved factor, which refinement then improves on.
FIRST_SAMPLE = 9


class Role(enum.Enum):
    CORNERS = "its finitely many extreme points are exact"
    INPUT = "a continuous input: a variable of the convex program"
    NET = "sampled at the points that the user asked for"
    CURVED = "sampled, then refined"


@dataclasses.dataclass(frozen=True)
class ControlStructure:
    """The role of each factor of the control set, and the factors of each simplex."""

    roles: tuple[Role, ...]
    components: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]
    #: Whether the cost is known to be convex in the inputs; if not, its Hessian is checked.
    proved: bool
    #: The inputs that stand alone, with a quadratic cost that may turn out concave.
    doubtful: tuple[int, ...]
    #: Whether the first vertices and the inputs span the whole hull.
    exact: bool
    #: How many vertices of a simplex refinement follows at once, and how many it may replace.
    followed: int
    replaceable: int

    def having(self, *roles: Role) -> tuple[int, ...]:
        return tuple(index for index, role in enumerate(self.roles) if role in roles)

    def indices(self, chosen: Iterable[int]) -> np.ndarray:
        """The components of the control that belong to the chosen factors."""
        return np.array([i for index in chosen for i in self.components[index]], int)

    def owned(self) -> np.ndarray:
        """Whether each component of the control belongs to each simplex, `(G, m)`."""
        everything = np.arange(sum(map(len, self.components)))
        return np.stack([np.isin(everything, self.indices(group)) for group in self.groups])

    def moving(self) -> np.ndarray:
        """The curved components of each simplex, `(G, d)`, padded with `m`."""
        rows = [self.indices(j for j in group if self.roles[j] is Role.CURVED) for group in self.groups]
        size, m = max(map(len, rows)), sum(map(len, self.components))
        return np.stack([np.pad(row, (0, size - len(row)), constant_values=m) for row in rows])

    @property
    def inputs(self) -> np.ndarray:
        return self.indices(self.having(Role.INPUT))


def varying(n: int, m: int, *, t: bool = False, x: bool = False, u: Iterable[int] = ()) -> np.ndarray:
    """A mask over the flattened arguments `(t, x, u)`."""
    return np.concatenate([[t], np.full(n, x), np.isin(np.arange(m), list(u))])


def _has_points(part: Set) -> bool:
    if isinstance(part, Union | Product):
        return any(map(_has_points, part.sets))
    return not isinstance(part, Finite) and getattr(part, "points", None) is not None


def _interactions(model: Model, n: int, m: int) -> np.ndarray:
    """Which components of the control interact, in the dynamics or in the cost."""
    mask = varying(n, m, u=range(m))
    couples = analyse(model.dynamics, mask).couples | analyse(model.running_cost, mask).couples
    for norm in model.running_norms:
        depends = analyse(norm.fn, mask).depends
        depends = (depends if norm.ord == 1 else depends.any(0, keepdims=True)).astype(int)
        couples = couples | (depends.T @ depends > 0)
    return couples[1 + n :, 1 + n :]


def _clusters(components: Sequence[Sequence[int]], couples: np.ndarray) -> list[list[int]]:
    clusters: list[list[int]] = []
    for index, own in enumerate(components):
        linked = [c for c in clusters if any(couples[np.ix_(own, components[j])].any() for j in c)]
        clusters = [c for c in clusters if c not in linked] + [
            sorted([index, *(j for c in linked for j in c)])
        ]
    return sorted(clusters)


@jax.jit
def _bends_down(cost: Traced, t: Numbers, x: Numbers, u: Numbers, indices: Numbers) -> Numbers:
    hessian = jax.hessian(cost, 2)(t, x, u)
    spectrum = jnp.linalg.eigvalsh(hessian[jnp.ix_(indices, indices)])
    return spectrum[0] < -1e-5 * jnp.abs(spectrum).max()


class _Judge:
    def __init__(self, model: Model, n: int):
        self.model, self.n, self.m = model, n, model.controls.dim
        self.couples = _interactions(model, n, self.m)

    def facts(self, indices: Sequence[int]) -> tuple[Facts, Facts, list[Facts]]:
        model, mask = self.model, varying(self.n, self.m, u=indices)
        norms = [analyse(norm.fn, mask) for norm in model.running_norms]
        return analyse(model.dynamics, mask), analyse(model.running_cost, mask), norms

    def peaks_at_corners(self, indices: Sequence[int]) -> bool:
        """Whether, the other components held, the Hamiltonian is optimised at an extreme point."""
        if not self.couples[np.ix_(indices, indices)].any():
            return True
        dynamics, cost, norms = self.facts(indices)
        return dynamics.degree <= 1 and cost.concave and all(norm.degree == 0 for norm in norms)

    def in_norms(self, indices: Sequence[int]) -> bool:
        return any(norm.degree > 0 for norm in self.facts(indices)[2])

    def convex_in(self, indices: Sequence[int]) -> bool | None:
        """Whether the dynamics are affine and the cost convex; None if only the numbers can tell."""
        dynamics, cost, norms = self.facts(indices)
        if dynamics.degree > 1 or any(norm.degree > 1 for norm in norms) or not cost.smooth:
            return False
        if cost.convex or self.model.convex:
            return True
        if cost.degree > 2:
            return False
        if is_concrete(self.model.running_cost):
            # One negative curvature disproves convexity; its absence at one point proves nothing.
            with jax.core.eval_context():
                times = self.model.times
                t = times[0] if is_concrete(times) else np.zeros((), times.dtype)
                x, u = np.zeros(self.n, times.dtype), np.zeros(self.m, times.dtype)
                if _bends_down(self.model.running_cost, t, x, u, np.array(indices)):
                    return False
        return None


def _count(part: Set, role: Role) -> int:
    """How many choices a factor adds to its simplex, a curved one counting its separate pieces."""
    if role is Role.CURVED:
        return math.prod(part.mode_counts)
    return part.extreme_count or 0 if role is Role.CORNERS else len(part.sample(FIRST_SAMPLE))


def _room(freedom: int, modes: int, n: int) -> tuple[int, int]:
    """A mixture needs at most `n + 1` vertices, and about `freedom + 1` around each optimal control."""
    weighted = min((freedom + 1) * min(modes, 3) + 1, n + 2)
    followed = min(weighted, 8)
    return followed, weighted + 2 * followed + 1


def classify(model: Model, n: int) -> ControlStructure:
    parts = factors(model.controls)
    ends = np.cumsum([part.dim for part in parts]).tolist()
    components = tuple(tuple(range(end - part.dim, end)) for part, end in zip(parts, ends, strict=True))
    judge = _Judge(model, n)
    roles: dict[int, Role] = {}
    groups, proved, exact, doubtful = [], True, True, []
    for cluster in _clusters(components, judge.couples):
        for j in cluster:
            corners = parts[j].extreme_count is not None and (
                parts[j].freedom == 0 or judge.peaks_at_corners(components[j])
            )
            roles[j] = Role.NET if _has_points(parts[j]) else Role.CORNERS if corners else Role.CURVED
            exact &= corners or roles[j] is not Role.NET
        own = [i for j in cluster for i in components[j]]
        wanted = any(
            roles[j] is Role.CURVED
            or (isinstance(parts[j], Polytope) and _count(parts[j], roles[j]) > _POLYTOPE_VERTICES)
            for j in cluster
        )
        if wanted and all(roles[j] is not Role.NET for j in cluster):
            verdict: bool | None = False
            if all(parts[j].is_convex for j in cluster):
                verdict = judge.convex_in(own)
            elif len(cluster) == 1 and isinstance(parts[cluster[0]], Sphere):
                # The hull of a sphere is its ball, at the same affine cost.
                verdict = not judge.couples[np.ix_(own, own)].any()
            if verdict is not False:
                roles.update(dict.fromkeys(cluster, Role.INPUT))
                proved &= verdict is True
                if verdict is None and len(own) == 1 and not judge.in_norms(own):
                    doubtful += own
                continue
        groups.append(tuple(cluster))

    counts = [math.prod(_count(parts[j], roles[j]) for j in group) for group in groups]
    remedy = (
        "Controls that interact in the dynamics or the cost share one simplex: use fewer, or fewer points."
    )
    check_size("The number of vertices in one simplex", max(counts, default=1), MAX_VERTICES, remedy)
    weights = (len(model.times) - 1) * len(counts) * max(counts, default=1)
    check_size("steps * vertices", weights, MAX_WEIGHTS, "Use fewer `times` or fewer points.")
    freedoms = [sum(parts[j].freedom for j in group if roles[j] is Role.CURVED) for group in groups]
    rooms = [_room(freedom, count, n) for freedom, count in zip(freedoms, counts, strict=True) if freedom]
    room = max(rooms, default=(0, 0))
    curved = Role.CURVED in roles.values()
    if groups and not curved and math.prod(counts) <= _JOINT_VERTICES:
        groups = [tuple(sorted(j for group in groups for j in group))]
    ordered = tuple(roles[j] for j in range(len(parts)))
    return ControlStructure(
        ordered, components, tuple(groups) or ((),), proved, tuple(doubtful), exact and not curved, *room
    )
