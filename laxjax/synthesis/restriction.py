"""The problem that a search solves again, with some modes ruled out."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..analysis.roles import Role
from ..relaxation.lagrangian import block_shapes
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
    def needs_settling(self) -> bool:
        """Whether polishing leaves it short of the optimum in modes that Newton steps can search."""
        structure = self.stage.structure
        is_curved = not (structure.controls.affine_in_modes or structure.has_sharp_vertices)
        return is_curved and not holds_by_copies(self.stage)

    def on_grid(self, times: Array) -> "Restriction":
        model = dataclasses.replace(self.stage.model, times=times)
        return dataclasses.replace(self, stage=dataclasses.replace(self.stage, model=model))

    def until(self, node: Array) -> "Restriction":
        return dataclasses.replace(self, stage=self.stage.until(node))


def holds_by_copies(stage: Stage) -> bool:
    """Whether a held mode's control is a variable. A nonlinear solve is slow among vertices that coincide."""
    structure = stage.structure
    has_vertices = any(structure.controls.groups)
    return stage.model.is_stated and has_vertices and not (structure.affine or structure.has_sharp_vertices)


def is_continuous(stage: Stage) -> bool:
    """Whether anything is left to choose once the modes are fixed."""
    return bool(stage.model.controls.freedom or stage.model.free_initial or stage.structure.free_time)


def _obstacle(stage: Stage) -> str | None:
    """None if the relaxation with the modes fixed is the problem itself, and convex if its cost is."""
    controls, parts = stage.structure.controls, factors(stage.model.controls)
    if stage.structure.free_time:
        return "a free `final_time`"
    if not stage.structure.affine:
        return "dynamics, constraints or norms that are not affine in the state and the continuous controls"
    if not (controls.exact and controls.affine_in_modes):
        return "a function with a curve, or with a kink in several variables, on a range of `controls`"
    if controls.doubtful or any(isinstance(parts[j], Sphere) for j in controls.having(Role.INPUT)):
        return "a Sphere of controls, or a cost that may be concave in a control"
    groups, size, _ = stage.vertices.shape[-3:]
    modes = max(int(np.prod([mode_count(parts[j]) for j in group])) for group in controls.groups)
    if stage.steps * groups * size * max(size, modes) > _LARGEST_TABLE:
        return "so many modes that interact, over so many steps"
    return None


def exact_restriction(stage: Stage, taker: str, takes_squares: bool, takes_cones: bool) -> Restriction:
    """For a solver of mixed-integer programs, or else an error that says what it cannot take."""
    structure, obstacle = stage.structure, _obstacle(stage)
    remedy = "Use Search()."
    if obstacle is None and stage.model.stop == "best":
        obstacle = "stop='best'"
    if obstacle is None and not structure.quadratic:
        obstacle = "a cost that is neither linear nor quadratic"
        remedy = "Write absolute values and hinges as Norm terms or soft constraints, or use Search()."
    if obstacle is None and not (takes_squares or structure.linear):
        obstacle, remedy = "a quadratic cost", "Use Scip() or Exact()."
    if obstacle is None and not takes_cones and any(own.cone.is_second_order for own in block_shapes(stage)):
        obstacle = (
            "a Euclidean norm, as in a Ball, a Cone, a 2-norm or a soft constraint with several outputs"
        )
        remedy = "Soften each output by a constraint of its own, or use Scip() or Exact()."
    if obstacle is not None:
        raise ValueError(f"{taker} cannot take {obstacle}. {remedy}")
    return Restriction(stage, True, ())


def _for_polishing(stage: Stage) -> Stage:
    """A sphere gets vertices, or its control could move inside it."""
    model, no_smoothing = stage.model.stated, np.zeros((), stage.x0.dtype)
    parts = list(factors(model.controls))
    spheres = {index: part for index, part in enumerate(parts) if isinstance(part, Sphere) and part.dim > 1}
    if spheres:
        for index, sphere in spheres.items():
            parts[index] = Sphere(sphere.center, sphere.radius, 2 * sphere.dim)
        stage = stage_of(dataclasses.replace(model, controls=Product(*parts)), stage.x0, no_smoothing)
    vertices = stage.vertices if stage.availability is None else stage.availability.listed
    return dataclasses.replace(
        stage, vertices=vertices, smoothing=no_smoothing, checks_start=False, availability=None
    )


def restriction_of(stage: Stage, limits: SwitchLimits, may_branch: bool) -> Restriction | None:
    """None if nothing is ever solved again."""
    if may_branch and _obstacle(stage) is None:
        return Restriction(stage, True, limits.steps_held(stage.model.times))
    return Restriction(_for_polishing(stage), False, ()) if is_continuous(stage) else None
