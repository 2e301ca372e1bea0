"""The stage-structured conic quadratic program that solvers see. docs/algorithms.md derives it.

It is posed in deviations from a reference trajectory. With `d_k = w_k - reference_k`, the stage vectors are
`s_k = (x_k, F_k d_k, v_k)` and `s_K = (x_K, v_K)`:

    minimise    constant + Σ_k (s_k' H_k s_k / 2 + g_k' s_k + c_k' d_k + e_k |d_k|² / 2)
    subject to  x_0 = E z,   x_{k+1} = J_k s_k + defect_k,   w_k in a product of simplices,
                C_k s_k + b_k in a product of cones

The weights reach the rest only through a few moments `F w`, which keeps the work linear in their number.
Shapes below are those of one instance; inside a solver every array has one more axis, last, across instances.
Terminal data keeps a stage axis of length one, so that the same code serves both kinds of stage.
"""

import enum
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..backend.patterns import Pattern


class Variable(enum.Enum):
    """The kind of an input, or of a free component of the start."""

    BOUNDED = "rows keep it within its reach"
    FREE = "it may have no bound, and its size is not known"
    EPIGRAPH = "it bounds a cost from above, and can meet every row that holds it"


class Row(enum.Enum):
    """The kind of a row."""

    CONSTRAINT = "a hard constraint, which may be impossible to meet"
    THRESHOLD = "a hard constraint, just beyond which a function jumps"
    DOMAIN = "it defines the range of a variable, and can always be met"
    EPIGRAPH = "it holds an epigraph variable"
    EARLIEST_END = "the lower bound on a free duration"


HARD_ROWS = (Row.CONSTRAINT, Row.THRESHOLD)


class ConeType(NamedTuple):
    """The cone that each `size` consecutive rows of a block lie in."""

    name: str
    size: int = 1

    @property
    def is_second_order(self) -> bool:
        return self.name == "second-order"


NONNEGATIVE = ConeType("nonnegative")
ZERO = ConeType("zero")


def second_order(size: int) -> ConeType:
    return ConeType("second-order", size)


def having(kinds: tuple[enum.Enum, ...], *wanted: enum.Enum) -> np.ndarray:
    """A mask of the rows or variables that are of a wanted kind."""
    return np.array([kind in wanted for kind in kinds], bool)


def stand_ins(usable: Bool[Array, "*groups M"]) -> Int[Array, "*groups M"]:
    """The vertex that stands in each place: its own, or else the first that is usable."""
    places = jnp.broadcast_to(jnp.arange(usable.shape[-1]), usable.shape)
    return jnp.where(usable, places, jnp.argmax(usable, -1)[..., None])


class Point(eqx.Module):
    """A primal-dual trajectory. In a program, its first three fields are deviations from the reference."""

    states: Float[Array, "K+1 n"]
    inputs: Float[Array, "K d"]
    final: Float[Array, "1 e"]
    weights: Float[Array, "K G M"]
    costates: Float[Array, "K+1 n"]
    multipliers: tuple[Float[Array, "stages rows"], ...]


class Quadratic(eqx.Module):
    hessian: Float[Array, "stages N N"]
    gradient: Float[Array, "stages N"]


class Bounds(NamedTuple):
    """Rows of one variable each: its index, the same as a unit vector, and its coefficient."""

    variables: Int[Array, " rows"]
    selector: Float[Array, "rows N"]
    coefficients: Float[Array, "stages rows"]


#: Pairs of rows that bound the same quantity, from below and from above. Either may be zero on any stage.
Opposites = tuple[tuple[int, int], ...]


class Block(eqx.Module):
    """Rows `C s + b` that lie in cones of one type."""

    matrix: Float[Array, "stages rows N"]
    offset: Float[Array, "stages rows"]
    cone: ConeType = eqx.field(static=True)
    kinds: tuple[Row, ...] = eqx.field(static=True)
    terminal: bool = eqx.field(static=True)
    #: Whether each row is known to hold at most one variable.
    simple_bounds: bool = eqx.field(static=True, default=False)
    #: How far each row was widened for its own rounding. None in double precision, where that is harmless.
    room: Float[Array, "stages rows"] | None = None
    #: The nonzeros of simple bounds, once a solver has packed them.
    bounds: Bounds | None = None
    #: Only the speed of a solve rests on these.
    opposites: Opposites = eqx.field(static=True, default=())


class QuadraticProgram(eqx.Module):
    transition: Float[Array, "K n N"]
    defect: Float[Array, "K n"]
    running: Quadratic
    terminal: Quadratic
    constant: Float[Array, ""]
    blocks: tuple[Block, ...]
    #: Rows in the given part of the first state, which are checked rather than solved for.
    initial: tuple[Block, ...]
    moments: Float[Array, "K r G M"]
    reference_weights: Float[Array, "K G M"]
    weight_cost: Float[Array, "K G M"]
    weight_curvature: Float[Array, "K 1 1"]
    #: Each step's fraction of the horizon.
    share: Float[Array, " K"]
    #: How far each state moves along the reference, or its size there if its start is free and that is more.
    excursion: Float[Array, " n"]
    #: How far each bounded input can deviate, and the size of each free one at the reference.
    reach: Float[Array, " d"]
    input_kinds: tuple[Variable, ...] = eqx.field(static=True)
    #: `E`: the states that each free variable of the start moves, `(n, f)`. No two move the same state.
    free_start: Pattern = eqx.field(static=True)
    start_kinds: tuple[Variable, ...] = eqx.field(static=True)
    #: Whether the cost is convex. None where it is so by construction.
    convex: Bool[Array, ""] | None
    #: Where `transition` may be nonzero.
    links: Pattern = eqx.field(static=True)
    #: The simplices that may move each moment, `(r, G)`.
    movers: Pattern = eqx.field(static=True)
    #: States that are in no row and no Hessian, and that drive no state that is.
    presolved: tuple[int, ...] = eqx.field(static=True)
    #: Whether a moment may reach a row or a Hessian, and not only the next state.
    has_signals: bool = eqx.field(static=True)
    #: Whether the dynamics and the hard rows are those of the problem itself, however far a step goes.
    affine: bool = eqx.field(static=True)
    #: The rounding unit of the data, which a solver may hold in a wider type.
    precision: float = eqx.field(static=True)
    #: Whether the rows give way at a price, so that the program is feasible by construction.
    elastic: bool = eqx.field(static=True, default=False)
    #: Whether the Hessians may hold rounded corners, whose curvature says nothing of the problem's units.
    has_corners: bool = eqx.field(static=True, default=False)
    #: Whether the default solver shares no factors in a batch of it, as suits a linear cost.
    stays_apart: bool = eqx.field(static=True, default=False)
    #: Where the vertices of each factor of the control set should lie on a line, how many each has. The
    #: factors are the simplices, or else the only simplex is their product. Only speed rests on it.
    lines: tuple[int, ...] = eqx.field(static=True, default=())
    #: The size of the terms that presolved states left in the costs, where they may have cancelled.
    folded: Float[Array, ""] | None = None
    #: If a proximal term has joined the running Hessian, the diagonal without it. The term says nothing of
    #: how large a free variable is.
    own_curvature: Float[Array, "K N"] | None = None
    #: The nonzeros of `transition` by row and by column, once a solver has packed them.
    nonzeros: tuple[Array, Array] | None = None

    @property
    def state_size(self) -> int:
        return self.transition.shape[1]

    @property
    def moment_size(self) -> int:
        return self.moments.shape[1]

    def origin(self, costates: Array, multipliers: tuple[Array, ...]) -> Point:
        """The reference as a point with these multipliers, with or without the axis of instances."""
        n = self.state_size
        inputs = jnp.zeros_like(self.running.gradient[:, n + self.moment_size :])
        final = jnp.zeros_like(self.terminal.gradient[:, n:])
        return Point(jnp.zeros_like(costates), inputs, final, self.reference_weights, costates, multipliers)

    @property
    def has_free_variables(self) -> bool:
        return Variable.FREE in self.input_kinds + self.start_kinds

    @property
    def can_be_infeasible(self) -> bool:
        return not self.elastic and any(having(block.kinds, *HARD_ROWS).any() for block in self.blocks)
