"""`write_mps`."""

import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..analysis.binding import cast
from ..backend.arrays import is_concrete, precise, require
from ..backend.executables import is_eager
from ..mip.external.formulation import Names, formulate, status_before_solve
from ..mip.external.mps import mps_lines
from ..problem import Problem
from ..problem.labels import Label
from ..relaxation.stage import Stage
from ..sets import factors
from ..solvers.scales import variable_sizes
from ..solvers.status import RUNNING, Status
from ..solving.eager import posed
from ..solving.entry import prepare
from ..solving.explanation import explain
from ..solving.request import is_wanted, with_plain_params
from .encode import with_modes
from .entry import method_after
from .modes import Modes
from .restriction import exact_restriction
from .search import Search
from .sum_up import Limited


def _named(labels: tuple[Label, ...], letter: str, count: int) -> list[str]:
    return [labels[i].name if i < len(labels) else f"{letter}{i}" for i in range(count)]


def _names(stage: Stage) -> Names:
    model, structure = stage.model, stage.structure.controls
    controls = _named(model.labels.controls, "u", model.controls.dim)
    stated = len(factors(model.stated.controls))
    simplices = [
        "_".join(controls[structure.components[j][0]] for j in group if j < stated) or f"kink{index}"
        for index, group in enumerate(structure.groups)
    ]
    states = _named(model.labels.states, "x", len(stage.x0))
    return Names(tuple(states), tuple(controls[i] for i in structure.inputs), tuple(simplices))


@precise
def write_mps(
    path: str | os.PathLike, problem: Problem, x0: Any, params: Any = None, method: Limited | None = None
) -> None:
    """Writes the mixed-integer program as a free-format MPS file, for any solver. Not under `jit`.

    Args:
        path: The file, which is replaced if it exists.
        problem: A problem that `Scip` takes, but with no cone.
        x0: The state at `problem.times[0]`.
        params: Any pytree; the problem's functions receive it as `p`.
        method: It gives the limits on switching, as in `Search(dwell=...)`.
    """
    method = Search() if method is None else method
    if not isinstance(method, Limited):
        raise TypeError(f"`method` is {method!r}. Pass one that takes limits on switching, such as Search().")
    request = with_plain_params(prepare(problem, x0, params))
    stage, dtype = request.stage, request.stage.x0.dtype
    limits = cast(method_after(method, problem, dtype), dtype).limits
    require(
        is_eager() and is_concrete(request, limits), "`write_mps` needs plain numbers. Call it outside `jit`."
    )
    limits.check(stage.model.stated.controls)
    exact_restriction(stage, "`write_mps`", takes_squares=True, takes_cones=False)

    relaxation, start = posed(stage, is_wanted(True, request.params), None, None)
    if (status := status_before_solve(relaxation, start)) != RUNNING:
        raise ValueError(f"There is no program to write. {explain(Status(status))}")
    modes = Modes.of_simplices(stage.model, stage.structure.controls.groups)
    automaton = limits.automaton(modes, stage.model.times)
    program = with_modes(stage, modes, automaton, jnp.ones((), dtype), relaxation, start.point)
    program, sizes = jax.tree.map(np.asarray, (program, variable_sizes(relaxation)))
    formulation = formulate(program, sizes, _names(stage))

    # The program is in deviations from a reference. The file has the states and the inputs themselves.
    origin = np.zeros(len(formulation.program.cost))
    origin[formulation.states], origin[formulation.inputs] = start.point.states, start.point.inputs
    absolute = formulation.program.scaled_for_reading(origin)
    Path(path).write_text("\n".join(mps_lines(absolute)) + "\n", encoding="ascii")
