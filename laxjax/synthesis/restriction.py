"""The problem that a search solves again, with some modes ruled out."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..analysis.roles import Role
from ..relaxation.preparation import stage_of
from ..relaxation.stage import Stage
from ..sets import Product, Sphere, factors
from ..sets.modes import mode_count
from ..solvers.solver import Solver
from ..solving.entry import DEFAULT_SOLVER
from .switching import SwitchLimits

# Branching tabulates every vertex against every other, and every mode, on every step.
_LARGEST_TABLE = 1 << 23


class Restriction(eqx.Module):
    stage: Stage
    #: Whether it is solved by branching on the vertices of `stage`. If not, it is polished.
    branches: bool = eqx.field(static=True)
    #: For how many steps `min_dwell`, and then each `Dwell`, may hold a mode.
    holds: tuple[int, ...] = eqx.field(static=True)
    solver: Solver = DEFAULT_SOLVER

    @property
    def is_curved(self) -> bool:
        """Whether the controls within a mode act nonlinearly, and with no kink."""
        structure = self.stage.structure
        return not (structure.controls.affine_in_modes or structure.kinked or structure.kinked_constraints)

    def on_grid(self, times: Array) -> "Restriction":
        model = dataclasses.replace(self.stage.model, times=times)
        return dataclasses.replace(self, stage=dataclasses.replace(self.stage, model=model))

    def until(self, node: Array) -> "Restriction":
        return dataclasses.replace(self, stage=self.stage.until(node))


def is_continuous(stage: Stage) -> bool:
    """Whether anything is left to choose once the modes are fixed."""
    return bool(stage.model.controls.freedom or stage.model.free_initial)


def _can_branch(stage: Stage) -> bool:
    """Whether the relaxation with the modes fixed is the problem itself, and convex if its cost is."""
    controls, parts = stage.structure.controls, factors(stage.model.controls)
    hollow = controls.doubtful or any(isinstance(parts[j], Sphere) for j in controls.having(Role.INPUT))
    groups, size, _ = stage.vertices.shape[-3:]
    modes = max(int(np.prod([mode_count(parts[j]) for j in group])) for group in controls.groups)
    small = stage.steps * groups * size * max(size, modes) <= _LARGEST_TABLE
    return stage.structure.affine and controls.exact and controls.affine_in_modes and not hollow and small


def _on_fixed_grid(stage: Stage) -> Stage:
    """A sphere gets vertices, or its control could move inside it."""
    model, no_smoothing = stage.model.stated, np.zeros((), stage.x0.dtype)
    parts = list(factors(model.controls))
    spheres = {index: part for index, part in enumerate(parts) if isinstance(part, Sphere) and part.dim > 1}
    if spheres or model.final_time is not None:
        for index, sphere in spheres.items():
            parts[index] = Sphere(sphere.center, sphere.radius, 2 * sphere.dim)
        fixed = dataclasses.replace(model, controls=Product(*parts), final_time=None)
        stage = stage_of(fixed, stage.x0, no_smoothing, stretched=model.final_time is not None)
    vertices = stage.vertices if stage.availability is None else stage.availability.listed
    return dataclasses.replace(
        stage, vertices=vertices, smoothing=no_smoothing, checks_start=False, availability=None
    )


def restriction_of(stage: Stage, limits: SwitchLimits, may_branch: bool) -> Restriction | None:
    """None if nothing is ever solved again."""
    if may_branch and _can_branch(stage):
        return Restriction(stage, True, limits.steps_held(stage.model.times))
    return Restriction(_on_fixed_grid(stage), False, ()) if is_continuous(stage) else None
