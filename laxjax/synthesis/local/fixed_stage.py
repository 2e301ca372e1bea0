"""The stage with the modes of a given plan held, and the control within them a variable."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...analysis.roles import Role
from ...columns.copies import Copied, Copies, structure_with_copies
from ...relaxation.stage import Stage
from ...sets import factors
from ...sets.modes import mode_number


class Held(Copied):
    """Each mode of each factor has a copy. A step applies those of its own modes, and the rest are idle."""

    chosen: Int[Array, "K factors"]

    @property
    def copies(self) -> Copies:
        return _by_factor(self)

    def placed(self, k: Array, inputs: Array) -> Float[Array, "G 1 m"]:
        tables = super().placed(k, inputs)
        control = tables[np.arange(len(tables)), self.chosen[k]].sum(0)
        return jnp.where(self.structure.controls.owned(), control[None], 0)[:, None]


def _by_factor(stage: Stage) -> Copies:
    controls = stage.structure.controls
    apart = dataclasses.replace(
        controls,
        roles=tuple(role if role is Role.INPUT else Role.CURVED for role in controls.roles),
        groups=tuple((j,) for group in controls.groups for j in group),
    )
    return Copies(stage.model, dataclasses.replace(stage.structure, controls=apart))


def held_in_modes(stage: Stage, controls: Float[Array, "K m"]) -> Held:
    copies, parts = _by_factor(stage), factors(stage.model.controls)
    roles = copies.structure.controls
    chosen = [
        jax.vmap(mode_number, (None, 0))(parts[j], controls[:, roles.indices([j])]) for (j,) in roles.groups
    ]
    structure = dataclasses.replace(
        structure_with_copies(stage.structure, copies), mixed=stage.structure.mixed.in_one_mode()
    )
    vertices = stage.vertices[(0,) * (stage.vertices.ndim - 3)][:, :1]
    return Held(
        stage.model, stage.x0, vertices, stage.smoothing, structure, False, None, jnp.stack(chosen, 1)
    )
