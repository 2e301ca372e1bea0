"""The stage in which each mode of a curved simplex has one vertex, whose place is a variable.

Its optimum is that of the relaxed problem unless a mixture within a mode pays, which pricing then shows.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis.model import Model
from ..analysis.roles import Role, choice_count
from ..analysis.structure import Structure
from ..backend.arrays import Numbers, joined, with_entries
from ..relaxation.evaluation import Evaluation, Interval
from ..relaxation.lagrangian import block_shapes
from ..relaxation.rows import RowBuilder, RowValues
from ..relaxation.stage import Stage
from ..relaxation.terms import Node, StepView, Term
from ..relaxation.vertices import listed_points
from ..sets import Box, Product, Set, Sphere, Union, factors
from ..solvers.program import ZERO, Point, Row, Variable

# Past these, a step of this stage costs as much as one over the refined vertices.
_MOST_VERTICES = 16
_MOST_VARIABLES = 24
# A guess is drawn this share of the way to the centre of its set, to start inside it.
_INWARDS = 0.02

#: The parts of one vertex, in the order of its components: each is given, or ranges over a set.
Mode = list[Set | Numbers]


def _modes(part: Set) -> list[Mode]:
    if isinstance(part, Union):
        return [mode for member in part.sets for mode in _modes(member)]
    if isinstance(part, Product):
        return _combined(list(map(_modes, part.sets)))
    return [[part]] if part.freedom else [[point] for point in part.extreme_points()]  # type: ignore[union-attr]


def _combined(choices: list[list[Mode]]) -> list[Mode]:
    return [list(itertools.chain(*chosen)) for chosen in itertools.product(*choices)]


def _simplices(model: Model, structure: Structure) -> list[list[Mode]]:
    parts, roles = factors(model.controls), structure.controls.roles

    def choices(j: int) -> list[Mode]:
        if roles[j] is Role.CURVED:
            return _modes(parts[j])
        return [[point] for point in listed_points(parts[j], roles[j])]

    return [_combined(list(map(choices, group))) for group in structure.controls.groups]


class _Copy(NamedTuple):
    set: Set
    #: The components of the control that it stands for.
    components: np.ndarray


class Copies(Term):
    """Each copy lies in its set."""

    def __init__(self, model: Model, structure: Structure):
        super().__init__(model, structure)
        self.simplices = _simplices(model, structure)
        self.copies_of: list[_Copy] = []
        for group, modes in zip(structure.controls.groups, self.simplices, strict=True):
            for mode in modes:
                ends = np.cumsum([part.dim if isinstance(part, Set) else len(part) for part in mode])
                pieces = zip(mode, np.split(structure.controls.indices(group), ends), strict=False)
                self.copies_of += [_Copy(part, own) for part, own in pieces if isinstance(part, Set)]
        self.variables = (Variable.BOUNDED,) * sum(copy.set.dim for copy in self.copies_of)

    def on_step(self, node: Node, step: StepView, rows: RowBuilder, cost: Array) -> tuple[Array, Array]:
        for part, _ in self.copies_of:
            u = rows.take(part.dim)
            if isinstance(part, Sphere):
                rows.add((((u - part.center) ** 2).sum() - part.radius**2)[None], ZERO, Row.DOMAIN)
            else:
                rows.member(u, part, Row.DOMAIN)
        return cost, node.memory

    def vertices(self, variables: Array) -> Float[Array, "G M m"]:
        """A simplex with fewer modes than the largest repeats them."""
        controls, size = self.structure.controls, max(map(len, self.simplices))
        unused, zero = RowBuilder(variables), jnp.zeros(self.model.controls.dim, variables.dtype)
        tables = []
        for group, modes in zip(controls.groups, self.simplices, strict=True):
            own = [[unused.take(a.dim) if isinstance(a, Set) else a for a in mode] for mode in modes]
            placed = [with_entries(zero, controls.indices(group), jnp.concatenate(parts)) for parts in own]
            tables.append(jnp.stack([placed[i % len(placed)] for i in range(size)]))
        return jnp.stack(tables)

    def near(self, u: Float[Array, " m"]) -> Array:
        def inside(part: Set, y: Array) -> Array:
            centre = jnp.add(*part.bounds()) / 2
            return part.project(centre + (1 - _INWARDS) * (part.project(y) - centre))

        return joined([u[:0], *(inside(part, u[own]) for part, own in self.copies_of)])


class Copied(Stage):
    """Its copies are the last inputs, and their rows the last of each block."""

    @property
    def copies(self) -> Copies:
        return Copies(self.model, self.structure)

    @property
    def terms(self) -> list[Term]:
        return [*super().terms, self.copies]

    def _with_copies(self, inputs: Array, copies: Array) -> Array:
        return joined([inputs[: len(inputs) - len(copies)], copies])

    def input_bounds(self) -> tuple[Array, Array]:
        own = [copy.set.bounds() for copy in self.copies.copies_of]
        lower, upper = (
            self._with_copies(whole, joined([whole[:0], *(bounds[side] for bounds in own)]))
            for side, whole in enumerate(super().input_bounds())
        )
        return lower, upper

    def inputs_near(self, u: Array | None) -> Array:
        centre = jnp.add(*self.model.control_bounds()) / 2
        return self._with_copies(super().inputs_near(u), self.copies.near(centre if u is None else u))

    def placed(self, k: Array, inputs: Array) -> Float[Array, "G M m"]:
        return self.copies.vertices(inputs[len(inputs) - len(self.copies.variables) :])

    def vertices_at(self, point: Point) -> Float[Array, "K G M m"]:
        return jax.vmap(self.placed)(jnp.arange(self.steps), point.inputs)

    def links(self) -> np.ndarray:
        links, groups = super().links(), self.moments.groups
        moved = (
            self.structure.sparsity.velocities.mask @ self.structure.sparsity.inputs.mask[:, :groups]
        ).any(1)
        links[: len(moved), links.shape[1] - len(self.copies.variables) :] = moved[:, None]
        return links

    def running(self, interval: Interval, vector: Array) -> tuple[Evaluation, tuple[RowValues, ...]]:
        return super().running(
            interval._replace(vertices=self.placed(interval.k, self.split(vector)[2])), vector
        )


def structure_with_copies(structure: Structure, copies: Copies) -> Structure:
    boxes = all(isinstance(copy.set, Box) for copy in copies.copies_of)
    sparsity = dataclasses.replace(
        structure.sparsity, simple_bounds=structure.sparsity.simple_bounds and boxes
    )
    return dataclasses.replace(structure, separable=False, affine=False, quadratic=False, sparsity=sparsity)


def suits_copies(stage: Stage) -> bool:
    """False where a kink in a curved control is not rounded, or there are too many modes."""
    structure, parts = stage.structure, factors(stage.model.controls)
    controls = structure.controls
    counts = [
        np.prod([choice_count(parts[j], controls.roles[j]) for j in group]) for group in controls.groups
    ]
    if (
        structure.has_sharp_vertices
        or stage.availability is not None
        or len(counts) * max(counts) > _MOST_VERTICES
    ):
        return False
    return bool(
        len(Copies(stage.model, structure).variables) <= _MOST_VARIABLES
        and max(counts) <= controls.replaceable
    )


def with_copies(stage: Stage) -> Copied:
    copies = Copies(stage.model, stage.structure)
    structure = structure_with_copies(stage.structure, copies)
    vertices = copies.vertices(copies.near(jnp.add(*stage.model.control_bounds()) / 2))
    return Copied(stage.model, stage.x0, vertices, stage.smoothing, structure, stage.checks_start, None)


def as_columns(stage: Stage, copied: Copied, point: Point) -> tuple[Array, Point]:
    """The vertices of `stage` with the copies in the last places, and the same point over them."""
    placed = copied.vertices_at(point)
    others = stage.vertices.shape[2] - placed.shape[2]
    found = {
        (block.terminal, block.cone): z
        for block, z in zip(block_shapes(copied), point.multipliers, strict=True)
    }
    point = dataclasses.replace(
        point,
        inputs=point.inputs[:, : len(stage.input_kinds)],
        weights=jnp.pad(point.weights, ((0, 0), (0, 0), (others, 0))),
        multipliers=tuple(found[b.terminal, b.cone][:, : b.shape[1]] for b in block_shapes(stage)),
    )
    return jnp.concatenate([stage.vertices[:, :, :others], placed], 2), point
