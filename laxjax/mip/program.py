"""The mixed-integer program: a relaxation, the modes of its vertices, and the limits on their sequence."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..backend.arrays import namespace, negligible
from ..solvers.program import Point, QuadraticProgram, Row
from .limits import Limits

#: The modes that each simplex may take on each step, and the vertices that it may use.
Allowed = Bool[Array, "K G C"]
Usable = Bool[Array, "K G M"]


class Choices(NamedTuple):
    vertices: Float[Array, "K G M m"]
    #: Whether a vertex lies in a mode. Where modes touch, it lies in several.
    members: Bool[Array, "K G M C"]
    #: Whether two vertices have the same effect, as two gears do with no torque.
    twins: Bool[Array, "K G M M"]
    #: Whether a vertex has a twin in a mode.
    fits: Bool[Array, "K G M C"]

    @staticmethod
    def of(program: QuadraticProgram, vertices: Array, members: Array) -> "Choices":
        prints = _fingerprints(program)
        twins = jnp.abs(prints[..., None] - prints[:, :, None]) <= negligible(prints) ** 2
        fits = twins.astype(prints.dtype) @ members.astype(prints.dtype) > 0
        return Choices(vertices, members, twins, fits)

    @property
    def available(self) -> Allowed:
        return self.members.any(2)

    def vertices_in(self, allowed: Allowed) -> Usable:
        return (self.members & allowed[:, :, None]).any(3)


def _fingerprints(program: QuadraticProgram) -> Float[Array, "K G M"]:
    """A fixed random sum of all that a vertex does, each effect in its own units."""
    own = slice(program.state_size, program.state_size + program.moment_size)
    matrices = [program.transition, program.running.gradient[:, None], program.running.hessian]
    matrices += [block.matrix for block in program.blocks if not block.terminal]
    rows = jnp.concatenate([matrix[:, :, own] for matrix in matrices], 1)
    moved = jnp.einsum("kir,krgm->kgmi", rows, program.moments)
    effects = jnp.concatenate([moved, program.weight_cost[..., None]], 3)
    size = jnp.abs(effects).max(2, keepdims=True)
    blend = np.random.default_rng(0).uniform(1, 2, effects.shape[3]).astype(effects.dtype) / effects.shape[3]
    return effects / jnp.where(size > 0, size, 1) @ blend


class Branches(NamedTuple):
    """The ways to divide one step's modes in two: those of one factor up to some number, and the rest."""

    groups: Int[Array, " B"]
    #: The modes of that simplex on either side, and the components of the factor.
    sides: Bool[Array, "B 2 C"]
    components: Bool[Array, "B m"]


class Decoder(NamedTuple):
    """What a solution of the relaxation means."""

    #: The place of each component of the control among the inputs, or -1.
    places: Int[Array, " m"]
    #: The inputs and the first state from which a solution deviates.
    inputs: Float[Array, "K m"]
    start: Float[Array, " n"]

    def inputs_of(self, point: Point) -> Float[Array, "K m"]:
        return self.inputs + namespace(point).pad(point.inputs, ((0, 0), (0, 1)))[:, self.places]

    def start_of(self, point: Point) -> Float[Array, " n"]:
        return self.start + point.states[0, : len(self.start)]


class ModeProgram(eqx.Module):
    """Minimises the `relaxation` with each simplex's weight in one mode on each step, within the `limits`."""

    relaxation: QuadraticProgram
    choices: Choices
    limits: Limits
    branches: Branches
    decoder: Decoder
    #: The range of each component of the control, and the size of the cost.
    widths: Float[Array, " m"]
    cost_scale: Float[Array, ""]
    #: Whether anything is left to choose once the modes are fixed.
    is_continuous: bool = eqx.field(static=True)
    #: If not, `relaxation` is only an expansion, and its prices bound nothing.
    is_quadratic: bool = eqx.field(static=True)

    @property
    def has_thresholds(self) -> bool:
        """Whether the rounding of a solve may leave continuous controls just beyond a jump."""
        has_rows = any(Row.THRESHOLD in block.kinds for block in self.relaxation.blocks)
        return has_rows and self.is_continuous and self.is_quadratic

    @property
    def node_work(self) -> int:
        """Of solving a node: about the operations of one Newton step, with 8 for the overhead of a size."""
        steps, _, size = self.relaxation.transition.shape
        rows = sum(block.offset.shape[1] for block in self.relaxation.blocks if not block.terminal)
        return steps * (size + 8) ** 2 * (size + rows + 8)
