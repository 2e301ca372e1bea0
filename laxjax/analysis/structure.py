"""What is proved about a model, and so which path solves it."""

import dataclasses
import math

import jax
import numpy as np

from ..backend.arrays import is_concrete
from ..sets import Set
from .changes import ChangeStructure, classify_changes
from .graphs.graph import is_inexact
from .graphs.tracing import Traced
from .kinks.sites import Place
from .masks import varying
from .mixed import MixedStructure, classify_mixed
from .model import Model, TracedNorm, functions_of
from .prover import Facts, analyse
from .roles import ControlStructure, Role, classify
from .sparsity import Sparsity, find_sparsity


@dataclasses.dataclass(frozen=True)
class Lifting:
    """The outputs of a running Norm's function that get an epigraph. The rest are priced vertex by vertex."""

    outputs: tuple[int, ...]
    #: Whether they are constant over a step, so that one epigraph serves all of the scheme's evaluations.
    steady: bool


@dataclasses.dataclass(frozen=True)
class Structure:
    """The static description of a relaxation."""

    controls: ControlStructure
    liftings: tuple[Lifting, ...]
    #: Whether the vertices only add to the velocity and the cost, whatever the state.
    separable: bool
    #: The components of the velocity that the vertices move, and whether that changes with time.
    moved: tuple[int, ...]
    timed: bool
    #: Whether, in addition, the dynamics, the constraints and the arguments of the norms are affine.
    affine: bool
    #: Whether, in addition, the costs are quadratic, so that one program is the whole problem.
    quadratic: bool
    #: Whether, in addition, the costs are linear.
    linear: bool
    #: Whether the costs are proved or declared convex.
    convex: bool
    smooth: bool
    #: Whether Newton steps may meet a kink or a jump, so that they are taken on a rounded model.
    has_corners: bool
    #: Whether the derivatives that guide the solve are known to be those of the functions.
    rules_agree: bool
    #: Whether the Hamiltonian may have a kink in a curved factor, and one that moves with the state.
    kinked: bool
    roaming_kinks: bool
    #: Whether a constraint has a kink in a curved factor.
    kinked_constraints: bool
    #: Whether a function may have no finite slope at a vertex.
    singular: bool
    free_time: bool
    #: Whether the costs are rows of the program, as under the worst stop, and some of them are curved.
    curved_rows: bool
    mixed: MixedStructure
    changes: ChangeStructure | None
    #: Whether the running cost may rule a vertex out by being infinite there.
    infinite_costs: bool
    #: Whether each constraint on the state reads a free component of the start.
    reads_free: tuple[bool, ...]
    #: The components of the first state that the boundary constraints read.
    remembered: tuple[int, ...]
    sparsity: Sparsity

    @property
    def has_sharp_vertices(self) -> bool:
        """Whether a curved factor has a kink that is not rounded, so that Newton steps cannot place it."""
        return (self.kinked or self.kinked_constraints) and not self.has_corners


def _lifting(norm: TracedNorm, n: int, m: int, vertex: np.ndarray, has_kinks: bool) -> Lifting:
    depends = analyse(norm.fn, varying(n, m, t=True, x=True, u=range(m))).depends
    priced = depends[:, 1 + n + vertex].any(1)
    outputs = np.flatnonzero(~priced) if norm.ord == 1 or not priced.any() else np.zeros(0, int)
    return Lifting(tuple(outputs.tolist()), not (has_kinks or depends[outputs, : 1 + n].any()))


def _kinks(model: Model, n: int, curved: np.ndarray) -> tuple[bool, bool]:
    if not len(curved):
        return False, False
    m = model.controls.dim
    alone = varying(n, m, u=curved)
    joint = varying(n, m, t=model.final_time is not None, x=True, u=curved)
    rough = [fn for fn in (model.dynamics, model.running_cost) if not analyse(fn, alone).smooth]
    roaming = [analyse(fn, joint).couples[: 1 + n, 1 + n + curved].any() for fn in rough]
    for norm in model.running_norms:
        depends = analyse(norm.fn, joint).depends
        depends = depends if norm.ord == 1 else np.atleast_2d(depends.any(0))
        if (moved := depends[:, 1 + n + curved].any(1)).any():
            roaming.append(depends[moved, : 1 + n].any())
    return bool(roaming), any(roaming)


def _refuse_refs(model: Model) -> None:
    """JAX cannot batch the second derivatives of code that writes to a Ref."""
    functions = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Traced))
    if any(isinstance(fn, Traced) and fn.graph.writes_to_ref for fn in functions):
        raise TypeError(
            "A function of `problem` writes to a `jax.Ref`, which a solve cannot differentiate. "
            "Use an array and `.at[...].set(...)`."
        )


def _may_be_infinite(cost: Traced) -> bool:
    """Whether it holds an infinity, or data for each step that is traced, and so might."""
    numbers = [const for const in cost.consts if is_inexact(const)]
    return any(np.isposinf(a).any() if is_concrete(a) else cost.indexed and a.ndim > 0 for a in numbers)


def _first_state_read(model: Model, n: int) -> tuple[int, ...]:
    mask = varying(n, n, x=True)
    reads = [analyse(item.fn, mask).depends[:, 1 : 1 + n].any(0) for item in model.boundary_constraints]
    return tuple(np.flatnonzero(np.any(reads, axis=0)).tolist())


def _in_lifted_kinks(
    model: Model, n: int, controls: ControlStructure
) -> tuple[list[Facts], list[Facts], bool]:
    """What is proved about the maps and the costs that read lifted kinks, as functions of those too.

    Last comes whether the vertices only add to them.
    """
    assert model.kinks is not None
    m, separable = model.controls.dim, True
    maps: list[Facts] = []
    costs: list[Facts] = []
    plain = [model.running_cost, model.terminal_cost, *([model.changes.cost] if model.changes else [])]
    functions = functions_of(model)
    for site in model.kinks.sites:
        on_step = site.place in (Place.FLOW, Place.STEP)
        for member, fn in zip(site.members, site.functions, strict=True):
            *sizes, holes = (math.prod(own.shape) for own in fn.arguments)
            variables = varying(n, m, x=True, u=controls.inputs) if on_step else np.arange(sum(sizes)) > 0
            couples = analyse(fn, np.arange(sum(sizes) + holes) > 0).couples[sum(sizes) :, : sum(sizes)]
            separable &= not couples[:, ~variables].any()
            if site.place is Place.CHANGE:
                # The tables of changes may hold any function of the modes.
                variables = variables & couples.any(0)
            # A function with no curve in its holes is what the prover has seen, plus a linear term.
            if analyse(fn, np.pad(np.ones(holes, bool), (sum(sizes), 0))).degree > 1 or couples.any():
                is_cost = any(functions[member] is own for own in plain)
                (costs if is_cost else maps).append(
                    analyse(fn, np.pad(variables, (0, holes), constant_values=True))
                )
    return maps, costs, separable


def find_structure(model: Model, n: int) -> tuple[Structure, Set]:
    """The structure, and the set that the solver chooses from. Lifted kinks are data in the functions."""
    _refuse_refs(model)
    m, free_time = model.controls.dim, model.final_time is not None
    changes = None
    change_maps: list[Facts] = []
    change_costs: list[Facts] = []
    if model.changes is not None:
        changes, change_maps, change_cost = classify_changes(model.changes, model.controls, free_time)
        change_costs = [change_cost]
    together = [table.factors for table in changes.tables] if changes else []
    # A kink may move with the time only if all of a step sees one time, which is known beforehand.
    timed_kinks = model.scheme.nodes == (0.0,) and not free_time
    controls, cells = classify(model, n, together, timed_kinks)
    mixed, mixed_maps, mixed_separable = classify_mixed(model, cells, n, controls)
    vertex = np.flatnonzero(controls.owned()[:, :m].any(0))
    curved = controls.indices(controls.having(Role.CURVED))
    liftings = tuple(_lifting(norm, n, m, vertex, model.kinks is not None) for norm in model.running_norms)
    running = (model.dynamics, model.running_cost, *(norm.fn for norm in model.running_norms))
    running += tuple(item.fn for item in model.mixed_constraints)

    # Under a free final time, the time is a variable too.
    everything = varying(n, m, t=True, x=True, u=range(m))
    continuous = varying(n, m, t=free_time, x=True, u=controls.inputs)
    state = varying(n, 0, t=free_time, x=True)

    motion = analyse(model.dynamics, everything)
    spending = analyse(model.running_cost, everything)
    couples = motion.couples | spending.couples
    # A norm that is priced at each vertex has its kink in the variables, unless none of them reaches it.
    kinked_norms = any(
        np.delete(analyse(norm.fn, continuous).depends, lifting.outputs, 0).any()
        for norm, lifting in zip(model.running_norms, liftings, strict=True)
    )
    separable = mixed_separable and not (kinked_norms or couples[np.ix_(continuous, 1 + n + vertex)].any())
    priced_alone = not spending.couples[np.ix_(continuous, 1 + n + vertex)].any()

    on_state = [item.fn for item in model.constraints + model.terminal_constraints]
    on_state += [norm.fn for norm in model.terminal_norms]
    maps = [analyse(fn, continuous) for fn in (model.dynamics, *(norm.fn for norm in model.running_norms))]
    maps += [analyse(fn, state) for fn in on_state]
    both_ends = varying(n, n, x=True, u=range(n))
    maps += [analyse(item.fn, both_ends) for item in model.boundary_constraints] + mixed_maps + change_maps
    costs = [analyse(model.running_cost, continuous), analyse(model.terminal_cost, state), *change_costs]
    if model.kinks is not None:
        lifted_maps, lifted_costs, adds = _in_lifted_kinks(model, n, controls)
        maps, costs, separable = maps + lifted_maps, costs + lifted_costs, separable and adds
    curved_rows = model.stop == "worst" and any(facts.degree > 1 for facts in costs)
    affine = separable and not free_time and all(facts.degree <= 1 for facts in maps)

    differentiated = varying(n, m, x=True, u=[*controls.inputs, *curved])
    along_controls = [analyse(fn, differentiated) for fn in running]
    kinked, roaming = _kinks(model, n, curved)
    free = np.isin(np.arange(1 + n) - 1, model.free_initial)
    smooth = not kinked_norms and all(facts.smooth for facts in maps + costs)
    kinked_constraints = any(
        not analyse(item.fn, varying(n, m, u=curved)).smooth for item in model.mixed_constraints
    )
    structure = Structure(
        controls=controls,
        liftings=liftings,
        separable=separable,
        moved=tuple(np.flatnonzero(motion.depends[:, 1 + n + vertex].any(1)).tolist()),
        timed=bool(motion.couples[0, 1 + n + vertex].any()),
        affine=affine,
        quadratic=affine and not curved_rows and all(facts.degree <= 2 for facts in costs),
        linear=affine and all(facts.degree <= 1 for facts in costs),
        convex=model.convex or all(facts.convex for facts in costs),
        smooth=smooth,
        has_corners=not smooth or (not affine and (kinked or kinked_constraints)),
        rules_agree=all(facts.rules_agree for facts in maps + costs + along_controls),
        kinked=kinked,
        roaming_kinks=roaming,
        kinked_constraints=kinked_constraints,
        singular=any(analyse(fn, varying(n, m, u=vertex)).singular for fn in running),
        free_time=free_time,
        curved_rows=curved_rows,
        mixed=mixed,
        changes=changes,
        infinite_costs=priced_alone and len(vertex) > 0 and _may_be_infinite(model.running_cost),
        reads_free=tuple(bool(analyse(item.fn, state).depends[:, free].any()) for item in model.constraints),
        remembered=_first_state_read(model, n),
        sparsity=find_sparsity(model, n, controls),
    )
    return structure, cells
