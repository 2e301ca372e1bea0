"""`Highs` and `Scip`: the methods that hand the mixed-integer program to another solver."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from ..backend.arrays import is_concrete, stacked
from ..backend.executables import is_eager
from ..backend.staging import quickly_compiled, when
from ..mip import schedule as schedules
from ..mip.external import solvers
from ..mip.external.formulation import formulate
from ..mip.incumbent import Outcome, Proposal, accept, best_of
from ..mip.program import ModeProgram
from ..mip.settings import OPTIMAL
from ..mip.tree import Oracle
from ..relaxation.stage import Stage
from ..solvers.program import Point
from ..solvers.scales import variable_sizes
from ..solving.request import Request
from ..solving.solution import Solution
from .candidates import candidates
from .dwell import Dwell
from .encode import encode, node_solver
from .evaluator import Evaluator
from .exact import as_gap
from .external_relaxation import relaxed_by_highs
from .mixture import Mixture
from .plan import Method, Schedule
from .restriction import Restriction, exact_restriction
from .search import as_seconds
from .searching import first_outcome
from .sum_up import SUM_UP_WIDTH, Limited
from .switching import SwitchLimits

# The solver aims a little inside the gap, as the cost that counts is that of the simulation.
_GAP_SHARE = 0.98


def _solved_on_host(
    backend: solvers.Backend, settings: solvers.Settings, has_jumps: bool, program: ModeProgram, sizes: Any
) -> tuple:
    """Two proposals, whether they are plans, the dual bound, the nodes, and whether the time ran out."""
    program, sizes = jax.tree.map(np.asarray, (program, sizes))
    dtype, formulation = program.widths.dtype, formulate(program, sizes)
    answer = solvers.solve(backend, formulation.program, settings)
    z = np.zeros(len(formulation.program.cost)) if answer.z is None else answer.z
    inside = z
    if has_jumps and answer.z is not None:
        inside = solvers.moved_inside(backend, formulation.program, z, program.relaxation.precision)
    proposals = stacked([formulation.proposal_at(own, program) for own in (z, inside)])
    figures = (
        np.asarray(answer.bound, dtype),
        np.int32(min(answer.nodes, 2**31 - 1)),
        np.bool_(answer.timed_out),
    )
    return proposals, np.bool_(answer.z is not None), *figures


@quickly_compiled
def _with_answer(
    outcome: Outcome, found: Any, has_plan: Array, bound: Array, nodes: Array, timed_out: Array
) -> Outcome:
    """The solver's plan is the incumbent if it has one, even where it misses by the solver's tolerance."""
    incumbent = jax.tree.map(lambda a, b: jnp.where(has_plan, a, b), best_of(found), outcome.incumbent)
    return outcome.with_bound(bound)._replace(incumbent=incumbent, nodes=nodes, timed_out=timed_out)


@quickly_compiled
def _lacks_plan(outcome: Outcome) -> Array:
    return ~outcome.incumbent.is_feasible


class HandOff(Limited):
    settings: solvers.Settings = eqx.field(static=True)
    gap: float = eqx.field(static=True)

    searches: ClassVar[bool] = True
    package: ClassVar[str]
    #: Whether the solver takes quadratic costs and cones. Its continuous controls are then solved again.
    takes_curves: ClassVar[bool]

    def __init__(
        self,
        gap: float = OPTIMAL,
        time_limit: float | None = None,
        min_dwell: Any = None,
        max_switches: Any = None,
        previous: Any = None,
        *,
        elapsed: Any = None,
        dwell: Dwell | Sequence[Dwell] | None = None,
        options: Mapping[str, Any] | None = None,
    ):
        solvers.imported(self.package)
        if not isinstance(options, Mapping | None):
            raise TypeError(f"`options` is {options!r}. Pass a dictionary from the solver's names to values.")
        self.gap = as_gap(gap)
        own = tuple((options or {}).items())
        self.settings = solvers.Settings(_GAP_SHARE * self.gap, as_seconds(time_limit), own)
        self.limits = SwitchLimits.checked(min_dwell, max_switches, previous, elapsed, dwell)
        self.width = SUM_UP_WIDTH

    @property
    def backend(self) -> solvers.Backend:
        return solvers.by_scip if self.takes_curves else solvers.by_highs

    @property
    def allowed_gap(self) -> float:
        return self.gap

    def prepared(self, stage: Stage) -> tuple[Method, Restriction]:
        name = f"{type(self).__name__}()"
        return super().prepared(stage)[0], exact_restriction(
            stage, name, self.takes_curves, self.takes_curves
        )

    def _answer(self, program: ModeProgram, has_jumps: bool) -> tuple:
        call = functools.partial(_solved_on_host, self.backend, self.settings, has_jumps)
        sizes = variable_sizes(program.relaxation)
        if is_eager() and is_concrete(program):
            return call(program, sizes)
        steps, groups = program.choices.members.shape[:2]
        proposal = Proposal(
            program.decoder.inputs, jnp.zeros((steps, groups), jnp.int32), program.decoder.start
        )
        like = (stacked([proposal] * 2), np.False_, program.cost_scale, np.int32(0), np.False_)
        return jax.pure_callback(
            call, jax.eval_shape(lambda own: own, like), program, sizes, vmap_method="sequential"
        )

    def _settled(
        self,
        evaluator: Evaluator,
        restriction: Restriction,
        program: ModeProgram,
        reference: Point,
        outcome: Outcome,
    ) -> Outcome:
        oracle = Oracle(node_solver(restriction, program, reference), evaluator.evaluate, lambda tree: tree)
        return schedules.settle(program, oracle, outcome)

    def _search(self, evaluator: Evaluator, restriction: Restriction, first: Outcome) -> Outcome:
        program, reference = encode(evaluator, restriction.stage)
        kinks = restriction.stage.model.kinks
        proposals, *figures = self._answer(program, kinks is not None and kinks.has_jumps)
        outcome = _with_answer(first, evaluator.evaluate(proposals), *figures)
        if self.takes_curves and program.is_continuous:
            outcome = self._settled(evaluator, restriction, program, reference, outcome)
        # A plan that misses little and keeps the limits is still of use, as it is to a controller.
        return when(_lacks_plan(outcome), lambda: accept(outcome, candidates(evaluator, None)[1]), outcome)

    def schedule(self, mixture: Mixture, restriction: Restriction | None) -> Schedule:
        assert restriction is not None

        def run(mixture: Mixture, restriction: Restriction, limits: SwitchLimits) -> Outcome:
            evaluator, first, goes_on = first_outcome(mixture, limits, None)
            return when(goes_on, lambda: self._search(evaluator, restriction, first), first)

        arguments = (mixture, restriction, self.limits)
        # In lockstep the solver would also be called for the instances that have failed.
        outcome = run(*arguments) if is_concrete(arguments) else sequential_vmap(run)(*arguments)
        return Schedule(mixture.model.times, outcome.incumbent.controls, outcome=outcome)


class Highs(HandOff):
    """Hands a linear problem to HiGHS, which proves its plan optimal on far larger problems than `Exact`.

    It needs the package `highspy`. Under `jit` and `vmap` it calls back to the host, an instance at a time.

    Args:
        gap: The relative distance from the lower bound within which a plan is optimal.
        time_limit: The seconds after which the solver returns its best plan so far.
        min_dwell: The least time between switches.
        max_switches: The most switches, one away from `previous` included.
        previous: The control that was applied just before the horizon; by default, `previous_control`.
        elapsed: How long the mode of `previous` has been active. By default, long enough to leave it.
        dwell: `Dwell`s, which limit how long single modes of single factors last.
        options: The solver's own, such as `{"output_flag": True}`.
    """

    package: ClassVar[str] = "highspy"
    takes_curves: ClassVar[bool] = False

    def relaxed(self, request: Request) -> Solution:
        """HiGHS solves it too, unless it may be differentiated or batched."""
        self.prepared(request.stage)
        return relaxed_by_highs(request) if is_eager() and is_concrete(request) else super().relaxed(request)


class Scip(HandOff):
    """As `Highs`, with SCIP, which also takes quadratic costs and cones. It needs the package `pyscipopt`."""

    package: ClassVar[str] = "pyscipopt"
    takes_curves: ClassVar[bool] = True
