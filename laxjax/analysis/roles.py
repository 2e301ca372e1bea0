"""How each factor of the control set enters the relaxation, decided from what is proved about the model.

A factor is enumerated where its vertices span the hull, kept as a variable where the problem is already
convex in it, cut into cells where it is piecewise affine, and otherwise sampled and then refined.
Factors that do not interact get a simplex each.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import lapack
from ..backend.arrays import Numbers, is_concrete, require
from ..backend.sizes import MAX_VERTICES, MAX_WEIGHTS, check_size
from ..sets import Finite, Polytope, Product, Set, Sphere, Union, factors
from ..sets.modes import discrete_components, mode_count
from .graphs.tracing import Traced, derived
from .kinks.pieces import Kinked, KinkFinder, cell_controls
from .masks import any_along, clusters, meeting, varying
from .model import Model, TracedNorm
from .prover import Facts, analyse

# Independent factors share one simplex up to this many vertices, so that small problems have plain weights.
_JOINT_VERTICES = 32
_COUPLED_VERTICES = 4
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
    #: Whether the mean of a mode's vertices does just what their mixture does.
    affine_in_modes: bool
    #: How many vertices of a simplex refinement follows at once, and how many it may replace.
    followed: int
    replaceable: int
    #: The factors that are cut into cells. Each adds two factors, after the stated ones.
    piecewise: tuple[Kinked, ...]
    #: The number of the lifted kinks' choices. They are the last factors, and have the last simplices.
    choices: int = 0
    #: The vertices of the largest of the other simplices, unless it is refined.
    largest: int = 1
    #: If the factors with vertices are independent, and each moves the state along a line, their counts.
    lines: tuple[int, ...] = ()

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


def _has_points(part: Set) -> bool:
    if isinstance(part, Union | Product):
        return any(map(_has_points, part.sets))
    return not isinstance(part, Finite) and getattr(part, "points", None) is not None


def _on_steps(model: Model) -> list[Traced]:
    """The functions of `(t, x, u)` whose means under the weights reach rows."""
    return [item.fn for item in model.mixed_constraints] + (model.kinks.features if model.kinks else [])


def _interactions(model: Model, n: int, m: int) -> np.ndarray:
    """Which components of the control interact, in the dynamics, the cost or a constraint's function."""
    mask = varying(n, m, u=range(m))
    functions = (model.dynamics, model.running_cost, *_on_steps(model))
    couples = np.any([analyse(fn, mask).couples for fn in functions], axis=0)
    for norm in model.running_norms:
        depends = analyse(norm.fn, mask).depends
        couples = couples | meeting(depends if norm.ord == 1 else any_along(depends, 0)[None])
    return couples[1 + n :, 1 + n :]


def piecewise_functions(model: Model) -> list[Traced]:
    """The functions that must be affine in a cell, for its ends to be exact vertices."""

    def kinks_of(norm: TracedNorm) -> Traced:
        by_output = norm.ord == 1 or norm.fn.shape == (1,)
        return derived(norm.fn, lambda fn, *args: jnp.abs(fn(*args)) if by_output else fn(*args) ** 2)

    return [model.dynamics, model.running_cost, *_on_steps(model), *map(kinks_of, model.running_norms)]


@jax.jit
def _bends_down(cost: Traced, t: Numbers, x: Numbers, u: Numbers, indices: Numbers) -> Numbers:
    hessian = jax.hessian(cost, 2)(t, x, u)
    spectrum = lapack.eigvalsh(hessian[jnp.ix_(indices, indices)])
    return spectrum[0] < -1e-5 * jnp.abs(spectrum).max()


class _Examiner:
    def __init__(self, model: Model, n: int, timed_kinks: bool):
        self.model, self.timed_kinks = model, timed_kinks
        self.n, self.m = n, model.controls.dim
        self.discrete = discrete_components(model.controls)
        self.couples = _interactions(model, n, self.m)

    @functools.cached_property
    def kinks(self) -> KinkFinder:
        continuous = varying(self.n, self.m, u=np.flatnonzero(~self.discrete))
        return KinkFinder(piecewise_functions(self.model), self.timed_kinks, continuous)

    def facts(self, indices: Sequence[int]) -> tuple[list[Facts], Facts, list[Facts]]:
        """Of the dynamics and the constraints, of the cost, and of the norms' functions."""
        model, mask = self.model, varying(self.n, self.m, u=indices)
        maps = [analyse(fn, mask) for fn in (model.dynamics, *_on_steps(model))]
        return (
            maps,
            analyse(model.running_cost, mask),
            [analyse(norm.fn, mask) for norm in model.running_norms],
        )

    def peaks_at_corners(self, indices: Sequence[int]) -> bool:
        """Whether, the other components held, the Hamiltonian is optimised at an extreme point."""
        # The extreme points are listed mode by mode, and in a mode a flag is constant.
        indices = [i for i in indices if not self.discrete[i]]
        if not self.couples[np.ix_(indices, indices)].any():
            return True
        maps, cost, norms = self.facts(indices)
        return all(f.degree <= 1 for f in maps) and cost.concave and all(norm.degree == 0 for norm in norms)

    def in_norms(self, indices: Sequence[int]) -> bool:
        return any(norm.degree > 0 for norm in self.facts(indices)[2])

    def smooth_in(self, indices: Sequence[int]) -> bool:
        maps, cost, norms = self.facts(indices)
        return all(facts.smooth for facts in (*maps, cost, *norms))

    def convex_in(self, indices: Sequence[int]) -> bool | None:
        """Whether the cost is convex and all else affine; None if only the numbers can tell."""
        maps, cost, norms = self.facts(indices)
        if any(facts.degree > 1 for facts in maps + norms) or not cost.smooth:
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
                if _bends_down(self.model.without_kinks().running_cost.at(0), t, x, u, np.array(indices)):
                    return False
        return None


def choice_count(part: Set, role: Role) -> int:
    """How many choices a factor adds to its simplex, a curved one counting its separate pieces."""
    if role is Role.CURVED:
        return mode_count(part)
    return part.extreme_count or 0 if role is Role.CORNERS else len(part.sample(FIRST_SAMPLE))


def _room(freedom: int, modes: int, n: int) -> tuple[int, int]:
    """A mixture needs at most `n + 1` vertices, and about `freedom + 1` around each optimal control."""
    weighted = min((freedom + 1) * min(modes, 3) + 1, n + 2)
    followed = min(weighted, 8)
    return followed, weighted + 2 * followed + 1


class _Choice(NamedTuple):
    """How the factors of one cluster enter."""

    roles: list[Role]
    #: Whether the relaxation spans their whole hull, and whether the cost is proved convex in inputs.
    exact: bool = True
    proved: bool = True
    doubtful: bool = False
    kinked: Kinked | None = None


def _choose(examiner: _Examiner, cluster: Sequence[int], components: Sequence[Sequence[int]]) -> _Choice:
    model = examiner.model
    parts = [factors(model.controls)[j] for j in cluster]
    own = [i for j in cluster for i in components[j]]
    if set(own) & set(model.unbounded):
        require(
            all(part.is_convex and not _has_points(part) for part in parts) and examiner.smooth_in(own),
            f"Components {own} of `controls` interact, and one is unbounded, so all must be variables of the "
            "program. That needs convex sets, no `points`, and no kink but in a Norm. Otherwise give finite "
            "bounds.",
        )
        convex = examiner.convex_in(own)
        return _Choice([Role.INPUT] * len(parts), exact=convex is not False, proved=convex is not None)

    corners = [
        part.extreme_count is not None and (part.freedom == 0 or examiner.peaks_at_corners(components[j]))
        for part, j in zip(parts, cluster, strict=True)
    ]
    roles = [
        Role.NET if _has_points(part) else Role.CORNERS if listed else Role.CURVED
        for part, listed in zip(parts, corners, strict=True)
    ]
    large = any(isinstance(part, Polytope) and part.extreme_count > _POLYTOPE_VERTICES for part in parts)
    moving = [i for i in own if not examiner.discrete[i]]
    # The corners span the hull of a concave kink, but only its cells are affine, as a proof needs.
    is_concave = Role.NET not in roles and moving and all(corners) and not examiner.smooth_in(moving)
    if is_concave and (kinked := examiner.kinks.along(Product(*parts), cluster, own)) is not None:
        return _Choice(roles, kinked=kinked)
    if Role.NET in roles or not (large or Role.CURVED in roles):
        return _Choice(roles, exact=all(corners))

    verdict: bool | None = False
    if all(part.is_convex for part in parts):
        verdict = examiner.convex_in(own)
    elif len(parts) == 1 and isinstance(parts[0], Sphere):
        # The hull of a sphere is its ball, at the same affine cost.
        verdict = not examiner.couples[np.ix_(own, own)].any()
    if verdict is not False:
        doubtful = verdict is None and len(own) == 1 and not examiner.in_norms(own)
        return _Choice([Role.INPUT] * len(parts), proved=verdict is True, doubtful=doubtful)
    # The facts about the moving components are known by now, and mostly settle this.
    is_rough = Role.CURVED in roles and not (examiner.smooth_in(moving) and examiner.smooth_in(own))
    if is_rough or (Role.CURVED in roles and examiner.in_norms(own)):
        kinked = examiner.kinks.along(Product(*parts), cluster, own)
        if kinked is not None:
            return _Choice([Role.CORNERS] * len(parts), kinked=kinked)
    return _Choice(roles, exact=all(corners))


def _is_affine_in_modes(
    examiner: _Examiner, cluster: Sequence[int], components: Sequence[Sequence[int]], choice: _Choice
) -> bool:
    if choice.kinked is not None or Role.INPUT in choice.roles:
        return True
    moving = [i for j in cluster for i in components[j] if not examiner.discrete[i]]
    if not moving:
        return True
    maps, cost, norms = examiner.facts(moving)
    return (
        set(choice.roles) == {Role.CORNERS}
        and all(facts.degree <= 1 for facts in (*maps, cost))
        and not any(norm.degree for norm in norms)
    )


def _act_along_lines(examiner: _Examiner, groups: Sequence[Sequence[int]], counts: Sequence[int]) -> bool:
    components = _components(examiner.model.controls)
    if any(len(group) != 1 for group in groups):
        return False
    several = [components[group[0]] for group, count in zip(groups, counts, strict=True) if count > 2]
    if any(len(own) > 1 for own in several):
        return False
    mask = varying(examiner.n, examiner.m, u=[own[0] for own in several])
    return not several or analyse(examiner.model.dynamics, mask).degree <= 1


def _components(controls: Set) -> tuple[tuple[int, ...], ...]:
    sizes = [part.dim for part in factors(controls)]
    return tuple(
        tuple(range(end - size, end)) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)
    )


def _couple_with_state(functions: Sequence[Traced], model: Model, n: int) -> bool:
    mask = varying(n, model.controls.dim, x=True, u=range(model.controls.dim))
    return any(analyse(fn, mask).couples[: 1 + n, 1 + n :].any() for fn in functions)


def classify(
    model: Model, n: int, together: Sequence[Sequence[int]], timed_kinks: bool
) -> tuple[ControlStructure, Set]:
    """The structure, and the set that the solver chooses from. Each of `together` must share a simplex."""
    examiner, components = _Examiner(model, n, timed_kinks), _components(model.controls)
    couples = examiner.couples.copy()
    for linked in together:
        own = [i for j in linked for i in components[j]]
        couples[np.ix_(own, own)] = True
    choices = {tuple(c): _choose(examiner, c, components) for c in clusters(components, couples)}
    by_factor = {
        j: role for cluster, choice in choices.items() for j, role in zip(cluster, choice.roles, strict=True)
    }
    roles = [by_factor[j] for j in range(len(components))]

    groups, piecewise = [], []
    for cluster, choice in choices.items():
        if choice.kinked is not None:
            cluster = (*cluster, len(roles), len(roles) + 1)
            roles += [Role.CORNERS] * 2
            piecewise.append(choice.kinked)
        if Role.INPUT not in choice.roles:
            groups.append(cluster)
    cells = cell_controls(model.controls, piecewise, model.times.dtype) if piecewise else model.controls
    parts = factors(cells)

    counts = [math.prod(choice_count(parts[j], roles[j]) for j in group) for group in groups]
    remedy = (
        "Controls that interact in the dynamics or the cost share one simplex: use fewer, or fewer points."
    )
    check_size("The number of vertices in one simplex", max(counts, default=1), MAX_VERTICES, remedy)
    weights = (len(model.times) - 1) * len(counts) * max(counts, default=1)
    check_size("steps * vertices", weights, MAX_WEIGHTS, "Use fewer `times` or fewer points.")
    freedoms = [sum(parts[j].freedom for j in group if roles[j] is Role.CURVED) for group in groups]
    # A constraint on the control may need one more vertex in the mixture, as a state does.
    balances = n + sum(item.set.dim for item in model.mixed_constraints)
    rooms = [
        _room(freedom, count, balances) for freedom, count in zip(freedoms, counts, strict=True) if freedom
    ]
    followed, replaceable = max(rooms, default=(0, 0))
    small = Role.CURVED not in roles and math.prod(counts) <= _JOINT_VERTICES
    # Where the vertices interact with the state, the work grows quickly with those of a simplex.
    flow = (model.dynamics, model.running_cost)
    coupled = _couple_with_state([item.fn for item in model.mixed_constraints], model, n) or (
        math.prod(counts) > _COUPLED_VERTICES and _couple_with_state(flow, model, n)
    )
    lines = tuple(counts) if _act_along_lines(examiner, groups, counts) else ()
    # Beside the choices of kinks, every simplex would be as large as the joint one.
    if groups and small and not coupled and model.kinks is None:
        groups = [tuple(sorted(j for group in groups for j in group))]
        counts = [math.prod(counts)]
    groups, options = groups or [()], model.kinks.choices if model.kinks else []
    if options:
        groups += [(len(roles) + index,) for index in range(len(options))]
        roles += [Role.CORNERS] * len(options)
        cells = Product(*parts, *(Finite(np.arange(own, dtype=model.times.dtype)) for own in options))
    structure = ControlStructure(
        roles=tuple(roles),
        components=_components(cells),
        groups=tuple(groups),
        proved=all(choice.proved for choice in choices.values()),
        doubtful=tuple(components[cluster[0]][0] for cluster, choice in choices.items() if choice.doubtful),
        exact=all(choice.exact for choice in choices.values()),
        affine_in_modes=all(
            _is_affine_in_modes(examiner, cluster, components, choice) for cluster, choice in choices.items()
        ),
        followed=followed,
        replaceable=replaceable,
        piecewise=tuple(piecewise),
        choices=len(options),
        largest=max(counts, default=1),
        lines=() if options else lines,
    )
    return structure, cells
