"""How the costs and the constraints on a change of control enter the relaxation.

Between discrete modes a change is priced from a table, over the joint weights of the two steps' modes. That
is a lower bound whatever the function. Anything else is evaluated at the two mean controls, which by Jensen's
inequality is a lower bound where it is convex.
"""

import dataclasses
import math
from collections.abc import Sequence
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..sets import Box, Product, Set, factors
from ..sets.modes import discrete_components, is_made_of_boxes, mode_count
from .graphs.tracing import Traced, derived, trace
from .kinks.switches import between_kinks, switches, traced_switches
from .masks import any_along, clusters, meeting
from .model import Changes, TracedConstraint, at_step, penalty
from .prover import Facts, analyse

# A table of C modes has (C - 1)² variables on every step.
_MOST_MODES = 16
# An affine constraint is valid on the means, and gets a table too, which is tighter, up to this many modes.
_FEW_MODES = 6

#: A constraint, by its index, and some of its outputs.
Outputs = tuple[int, tuple[int, ...]]


@dataclasses.dataclass(frozen=True)
class Table:
    factors: tuple[int, ...]
    #: The components whose changes it prices.
    components: tuple[int, ...]
    forbids: tuple[Outputs, ...]
    #: Whether some of them are continuous, and the cost is only proved constant between its jumps.
    stepwise: bool

    def set_in(self, controls: Set) -> Set:
        parts = factors(controls)
        return Product(*(parts[j] for j in self.factors))


@dataclasses.dataclass(frozen=True)
class ChangeStructure:
    tables: tuple[Table, ...]
    #: The components whose means are kept, and those of them that the cost is evaluated at.
    means: tuple[int, ...]
    costed: tuple[int, ...]
    #: The constraints that hold on the means.
    rows: tuple[Outputs, ...]
    #: For each switch of the cost, whether its magnitude is an epigraph variable.
    lifted: tuple[bool, ...]


def _mask(m: int, components: Sequence[int], t: bool = False) -> np.ndarray:
    return np.concatenate([[t], np.tile(np.isin(np.arange(m), components), 2)])


def _whole(fn: Traced) -> Facts:
    m = fn.arguments[1].shape[0]
    return analyse(fn, _mask(m, range(m)))


def _reads(fn: Traced) -> np.ndarray:
    """The components that each output depends on, in either control."""
    depends = _whole(fn).depends[:, 1:]
    return any_along(depends.reshape(len(depends), 2, -1), 1)


def _divided(items: tuple, chosen: list[bool]) -> tuple[tuple, tuple]:
    return tuple(compress(items, chosen)), tuple(compress(items, (not flag for flag in chosen)))


def folded(changes: Changes) -> Changes:
    """The same terms, with the norms and the soft constraints that are not affine made part of the cost."""
    norms = [_whole(norm.fn).degree > 1 for norm in changes.norms]
    soft = [item.penalty is not None and _whole(item.fn).degree > 1 for item in changes.constraints]
    if not any(norms + soft):
        return changes

    bent_norms, kept_norms = _divided(changes.norms, norms)
    bent_soft, kept = _divided(changes.constraints, soft)

    def cost(k: Array, *args: Array) -> Array:
        plain, own_norms, own_soft = at_step((changes.cost, bent_norms, bent_soft), k)
        return sum((norm(*args) for norm in own_norms), plain(*args)) + penalty(own_soft, *args)

    indexed = changes.cost.indexed
    total = trace(
        cost if indexed else lambda *args: cost(jnp.int32(0), *args), *changes.cost.arguments, indexed=indexed
    )
    return dataclasses.replace(changes, cost=total, norms=kept_norms, constraints=kept)


def _units(item: TracedConstraint) -> list[tuple[int, ...]]:
    """The groups of outputs that can be met apart from each other."""
    everything = tuple(range(item.set.dim))
    return [(i,) for i in everything] if isinstance(item.set, Box) and item.penalty is None else [everything]


def _is_stepwise(cost: Traced, part: Set, continuous: np.ndarray) -> bool:
    """Whether the cost depends on these components only through the signs of affine functions."""
    if part.freedom != 1 or mode_count(part) == 1 or not is_made_of_boxes(part):
        return False
    count, m = len(traced_switches(cost)[1].depths), cost.arguments[1].shape[0]
    held = analyse(between_kinks(cost, count), np.pad(_mask(m, continuous.tolist()), (0, count)))
    return held.degree <= 1 and not held.depends[0].any()


def _lifting(cost: Traced, components: Sequence[int], timed: bool) -> tuple[tuple[bool, ...], Facts]:
    """Which kinks get an epigraph, and what is proved about the cost then."""
    mask = _mask(cost.arguments[1].shape[0], components, timed)
    plain = analyse(cost, mask)
    if plain.smooth:
        return (), plain
    values, static = traced_switches(cost)
    lifted = any_along(analyse(values, mask).depends, 1)
    if not lifted.any() or static.jumps[lifted].any():
        return (), plain

    def run(field: str) -> Facts:
        def function(fn: Traced, *args: Array) -> Array:
            return getattr(switches(fn, args[:-1], magnitudes=args[-1], lifted=lifted), field)

        magnitudes = jax.ShapeDtypeStruct(lifted.shape, cost.arguments[0].dtype)
        return analyse(derived(cost, function, magnitudes), np.concatenate([mask, lifted]))

    output, arguments = run("output"), run("values")
    nested = arguments.depends[:, len(mask) :].any()
    if nested or arguments.degree > 1 or not output.smooth or output.couples[len(mask) :].any():
        return (), plain
    return tuple(lifted.tolist()), output


class _Tabulator:
    def __init__(self, changes: Changes, controls: Set):
        self.changes = changes
        self.parts = factors(controls)
        self.owner = np.repeat(np.arange(len(self.parts)), [part.dim for part in self.parts])
        self.discrete = discrete_components(controls)

    def modes(self, components: np.ndarray) -> int:
        return math.prod(mode_count(self.parts[j]) for j in np.unique(self.owner[components]))

    def tables(self) -> list[Table]:
        m, cost = len(self.owner), self.changes.cost
        couples = any_along(_whole(cost).couples[1:, 1:].reshape(2, m, 2, m), (0, 2))
        hard = [(i, item) for i, item in enumerate(self.changes.constraints) if item.penalty is None]
        units = [
            ((i, unit), any_along(_reads(item.fn)[list(unit)], 0))
            for i, item in hard
            for unit in _units(item)
            if not set(unit) & set(item.lifted)
        ]
        for (index, _), reads in units:
            bent = _whole(self.changes.constraints[index].fn).degree > 1
            if self.discrete[reads].all() and (bent or self.modes(reads) <= _FEW_MODES):
                couples = couples | meeting(reads[None])

        def fits(components: list[int]) -> bool:
            own = np.array(components)
            if not couples[own].any() or self.modes(own) > _MOST_MODES:
                return False
            part = Product(*(self.parts[j] for j in np.unique(self.owner[own])))
            return self.discrete[own].all() or _is_stepwise(cost, part, own[~self.discrete[own]])

        found = [own for own in clusters([[i] for i in range(m)], couples) if fits(own)]
        tables = []
        # Components of one factor share its modes, and so one table.
        for joined in clusters(found, self.owner[:, None] == self.owner[None]):
            own = np.array(sorted(i for index in joined for i in found[index]))
            exact = np.isin(np.arange(m), own) & self.discrete
            forbids = tuple(outputs for outputs, reads in units if reads.any() and exact[reads].all())
            owners = tuple(np.unique(self.owner[own]).tolist())
            tables.append(Table(owners, tuple(own.tolist()), forbids, not self.discrete[own].all()))
        return tables


def classify_changes(
    changes: Changes, controls: Set, timed: bool
) -> tuple[ChangeStructure, list[Facts], Facts]:
    """The structure, and what is proved about the functions and the cost that are evaluated at means."""
    tabulator = _Tabulator(changes, controls)
    tables, m = tabulator.tables(), controls.dim
    tabulated = np.isin(np.arange(m), [i for table in tables for i in table.components])
    costed = _reads(changes.cost)[0] & ~tabulated
    lifted, cost = _lifting(changes.cost, np.flatnonzero(costed).tolist(), timed)
    on_modes = analyse(changes.cost, _mask(m, np.flatnonzero(costed & tabulator.discrete).tolist()))
    _refuse_unless(cost.convex or cost.degree <= 2 or on_modes.degree <= 1, "`change_cost` is not convex")

    forbidden = {outputs for table in tables for outputs in table.forbids}
    means, rows = costed.copy(), []
    for index, item in enumerate(changes.constraints):
        kept = [i for unit in _units(item) if (index, unit) not in forbidden for i in unit]
        reads = _reads(item.fn)[kept].any(0)
        affine = not reads.any() or _whole(item.fn).degree <= 1
        _refuse_unless(
            affine or not tabulator.discrete[reads].all(), f"`change_constraints[{index}]` is not affine"
        )
        rows += [(index, tuple(kept))] * bool(kept)
        means |= reads
    for norm in changes.norms:
        means |= _reads(norm.fn).any(0)

    mask = _mask(m, np.flatnonzero(means).tolist(), timed)
    maps = [analyse(norm.fn, mask) for norm in changes.norms]
    maps += [analyse(changes.constraints[index].fn, mask) for index, _ in rows]
    indices = (tuple(np.flatnonzero(chosen).tolist()) for chosen in (means, costed))
    return ChangeStructure(tuple(tables), next(indices), next(indices), tuple(rows), lifted), maps, cost


def _refuse_unless(valid: bool, fault: str) -> None:
    if not valid:
        raise ValueError(
            f"{fault} in discrete controls that it links into more than {_MOST_MODES} modes, or to a "
            "continuous one, so it has no relaxation here. Write it as a sum over the factors of a Product, "
            "or with a Norm."
        )
