"""The stage-structured conic quadratic program that solvers see.

It is posed in deviations from a reference trajectory. With `s_k = (x_k, F_k (w_k - anchor_k), v_k)` and
`s_K = (x_K, v_K)`:

    minimise    constant + Σ_k (s_k' H_k s_k / 2 + g_k' s_k + c_k' d_k + e_k |d_k|² / 2),  d = w - anchor
    subject to  x_0 = 0,   x_{k+1} = J_k s_k + defect_k,   w_k in a product of simplices,
                C_k s_k + b_k in a product of cones

The weights reach the rest only through the few features `F w`, which keeps the work linear in their number.
Shapes below are those of one instance; inside a solver every array has one more axis, last, across instances.
Terminal data keeps a stage axis of length one, so that the same code serves both kinds of stage.
"""

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .sparsity import Pattern


class Point(eqx.Module):
    """A primal-dual trajectory. In a program, its first three fields are deviations from the reference."""

    states: Float[Array, "K+1 n"]
    direct: Float[Array, "K d"]
    final: Float[Array, "1 e"]
    weights: Float[Array, "K G M"]
    costates: Float[Array, "K+1 n"]
    multipliers: tuple[Float[Array, "stages rows"], ...]


class Cost(eqx.Module):
    hessian: Float[Array, "stages N N"]
    gradient: Float[Array, "stages N"]


class Block(eqx.Module):
    """Rows `C s + b` that are nonnegative (`cone == 0`) or lie in second-order cones of size `cone`."""

    matrix: Float[Array, "stages rows N"]
    offset: Float[Array, "stages rows"]
    cone: int = eqx.field(static=True)
    terminal: bool = eqx.field(static=True)
    #: Whether each row is known to hold at most one variable.
    axial: bool = eqx.field(static=True, default=False)


class Program(eqx.Module):
    transition: Float[Array, "K n N"]
    defect: Float[Array, "K n"]
    running: Cost
    terminal: Cost
    constant: Float[Array, ""]
    blocks: tuple[Block, ...]
    #: Rows in the state alone at the first node, which are checked rather than solved for.
    initial: tuple[Block, ...]
    features: Float[Array, "K r G M"]
    anchor: Float[Array, "K G M"]
    weight_cost: Float[Array, "K G M"]
    weight_curvature: Float[Array, "K 1 1"]
    #: Each step's fraction of the horizon.
    share: Float[Array, " K"]
    #: How far each state moves along the reference.
    excursion: Float[Array, " n"]
    #: Bounds on the deviation of the direct variables; zero marks an auxiliary one, which has none.
    reach: Float[Array, " d"]
    #: Whether the cost is convex. None where it is so by construction.
    convex: Bool[Array, ""] | None
    #: Where `transition` may be nonzero.
    links: Pattern = eqx.field(static=True)
    #: States that are in no row and no Hessian, and that drive no state that is.
    passive: tuple[int, ...] = eqx.field(static=True)
    #: Whether the last component of `x_0` is a variable (the duration, under a free final time).
    free_start: bool = eqx.field(static=True)
    #: Whether the dynamics and the rows are those of the problem itself, however far a step goes.
    affine: bool = eqx.field(static=True)
    #: The rounding unit of the data, which a solver may hold in a wider type.
    precision: float = eqx.field(static=True)
    #: Whether the rows give way at a price, so that the program is feasible by construction.
    elastic: bool = eqx.field(static=True, default=False)
    #: The size of the terms that passive states left in the costs, where they may have cancelled.
    folded: Float[Array, ""] | None = None
    #: The nonzeros of `transition` by row and by column, once a solver has packed them.
    nonzeros: tuple[Array, Array] | None = None

    @property
    def state_size(self) -> int:
        return self.transition.shape[1]

    @property
    def feature_size(self) -> int:
        return self.features.shape[1]
