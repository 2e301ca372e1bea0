"""Constraints, norms and distances as rows in cones, with auxiliary variables for their epigraphs."""

import math
from collections import defaultdict
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis.model import TracedConstraint
from ..backend.arrays import Numbers
from ..sets import Rows, Set
from ..solvers.program import NONNEGATIVE, ZERO, ConeType, Opposites, Row, second_order


class RowValues(eqx.Module):
    """The rows of one stage that lie in cones of one type."""

    values: Float[Array, " rows"]
    cone: ConeType = eqx.field(static=True)
    kinds: tuple[Row, ...] = eqx.field(static=True)
    opposites: Opposites = eqx.field(static=True, default=())


def epigraph_size(length: int, ord: float) -> int:
    return length if ord == 1 else min(length, 1)


def softening_size(constraints: Sequence[TracedConstraint]) -> int:
    return sum(item.set.dim + 1 for item in constraints if item.penalty is not None)


def _cone_of(rows: Rows) -> ConeType:
    if rows.second_order:
        return second_order(rows.values.shape[-1])
    return ZERO if rows.equality else NONNEGATIVE


class RowBuilder:
    """Collects a stage's rows, and hands out its auxiliary variables in order."""

    def __init__(self, auxiliary: Array, on: Numbers = True):
        self._on = on
        self._unused = auxiliary
        self._values: dict[ConeType, list[Array]] = defaultdict(list)
        self._kinds: dict[ConeType, list[Row]] = defaultdict(list)
        self._opposites: dict[ConeType, Opposites] = defaultdict(tuple)

    def blocks(self) -> tuple[RowValues, ...]:
        return tuple(
            RowValues(
                jnp.concatenate(self._values[cone]), cone, tuple(self._kinds[cone]), self._opposites[cone]
            )
            for cone in sorted(self._values)
        )

    def take(self, count: int) -> Array:
        taken = self._unused[:count]
        self._unused = self._unused[count:]
        return taken

    def add(self, values: Array, cone: ConeType, kind: Row, on: Numbers = True) -> None:
        """A row that is not `on` becomes a constant that is met, with room to spare if its cone has any."""
        if not len(values):
            return
        on = on if self._on is True else on & self._on
        met = (np.arange(len(values)) % cone.size == 0) & (cone != ZERO)
        self._values[cone].append(values if on is True else jnp.where(on, values, met))
        self._kinds[cone] += [kind] * len(values)

    def member(
        self,
        y: Array,
        set: Set,
        kind: Row,
        on: Numbers = True,
        pinned: tuple[bool, ...] | None = None,
        lifted: bool = False,
    ) -> None:
        """`y` lies in the set. Its `pinned` components, which have one allowed value, give equalities.

        An inequality may be `lifted` on some steps, by data that gives it infinite room.
        """
        for rows in set.conic(y, pinned):
            cone = _cone_of(rows)
            own = rows.on & (rows.values != jnp.inf) if lifted and cone == NONNEGATIVE else rows.on
            if rows.two_sided and (half := len(rows.values) // 2):
                first = len(self._kinds[cone])
                self._opposites[cone] += tuple((first + i, first + half + i) for i in range(half))
            self.add(rows.values, cone, kind, own & on)

    def add_stacked(self, blocks: Sequence[Rows], on: Numbers = True) -> None:
        """Hard constraints, with any leading axes."""
        for rows in blocks:
            self.add(rows.values.reshape(-1), _cone_of(rows), Row.CONSTRAINT, rows.on.reshape(-1) & on)

    def norm(self, y: Array, ord: float, on: Numbers = True) -> Array:
        """A linear expression that is at least the norm of `y`, and equals it when minimised."""
        bound = self.take(epigraph_size(len(y), ord))
        if ord in (1, math.inf) or len(y) <= 1:
            self.add(jnp.concatenate([bound - y, bound + y]), NONNEGATIVE, Row.EPIGRAPH, on)
        else:
            self.add(jnp.concatenate([bound, y]), second_order(len(y) + 1), Row.EPIGRAPH, on)
        return bound.sum()

    def constrain(
        self, item: TracedConstraint, y: Array, on: Numbers = True, outputs: Sequence[int] | None = None
    ) -> Array:
        """Adds a constraint on the value `y`, or a hard one on some `outputs`. Returns a soft one's cost."""
        lifted = item.fn.indexed
        if item.penalty is None:
            set, pinned = (item.set, item.pinned) if outputs is None else item.set_of(outputs)
            self.member(
                y if set is item.set else y[np.array(outputs)], set, Row.CONSTRAINT, on, pinned, lifted
            )
            return jnp.zeros((), y.dtype)
        # distance(y, set) = the least |miss| for which y - miss lies in the set
        miss = self.take(item.set.dim)
        self.member(y - miss, item.set, Row.EPIGRAPH, on, item.pinned, lifted)
        return item.penalty * self.norm(miss, 2, on)
