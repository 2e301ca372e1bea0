"""Calls HiGHS and SCIP, and reads their statuses."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .sparse import SparseProgram

# On rows whose entries are near one. A plan must meet its constraints to 1e-7 when it is simulated.
_FEASIBILITY = 1e-8
# The room that a plan leaves beside a jump, and what that is worth where the costs are near one.
_CLEARANCE, _CLEARANCE_IN_ULPS, _REWARD = 2e-7, 100, 1e3


class Settings(NamedTuple):
    gap: float = 0.0
    time_limit: float | None = None
    #: The solver's own, which come last.
    options: tuple[tuple[str, Any], ...] = ()


class Answer(NamedTuple):
    #: The best point, if there is one.
    z: np.ndarray | None
    #: `+inf` if the program is infeasible, and `-inf` if it is unbounded or nothing is known.
    bound: float
    nodes: int = 0
    timed_out: bool = False
    is_unbounded: bool = False


Backend = Callable[[SparseProgram, Settings], Answer]


def imported(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f'This method needs {package}. Run `pip install {package}`, or `pip install ".[mip]"` in a clone '
            "of laxjax."
        ) from error


def solve(backend: Backend, program: SparseProgram, settings: Settings) -> Answer:
    scaled, units, money = program.scaled()
    answer = backend(scaled, settings)
    return answer._replace(z=None if answer.z is None else units * answer.z, bound=money * answer.bound)


def moved_inside(backend: Backend, program: SparseProgram, z: np.ndarray, precision: float) -> np.ndarray:
    """In the same modes and just inside each inequality that has room. On one, rounding may cross a jump."""
    scaled, units, _ = program.scaled()
    clearance = max(_CLEARANCE, _CLEARANCE_IN_ULPS * precision)
    found = backend(scaled.with_binaries_of(z).with_clearances(clearance, _REWARD), Settings()).z
    return z if found is None else units * found[: len(z)]


def _without_cost(program: SparseProgram) -> SparseProgram:
    return program._replace(cost=0 * program.cost, hessian=sp.csr_array(program.hessian.shape))


def _infeasible_or_unbounded(backend: Backend, program: SparseProgram, settings: Settings) -> Answer:
    """Presolve may not tell which. With no cost, only the first is left."""
    if not (program.cost.any() or program.hessian.nnz):
        return Answer(None, np.inf)
    answer = backend(_without_cost(program), settings)
    bound = np.inf if answer.bound == np.inf else -np.inf
    return answer._replace(z=None, bound=bound, is_unbounded=answer.z is not None)


def _highs_model(program: SparseProgram, settings: Settings) -> Any:
    highspy = imported("highspy")
    model, lp, matrix = highspy.Highs(), highspy.HighsLp(), sp.csc_array(program.matrix)
    options = {
        "output_flag": False,
        "mip_rel_gap": settings.gap,
        "mip_abs_gap": 0.0,
        "small_matrix_value": 1e-12,
        "mip_feasibility_tolerance": _FEASIBILITY,
        "primal_feasibility_tolerance": _FEASIBILITY,
        "time_limit": np.inf if settings.time_limit is None else settings.time_limit,
    }
    for name, value in (options | dict(settings.options)).items():
        if model.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS does not take the option `{name}` = {value!r}.")
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.offset_ = program.cost, program.constant
    lp.col_lower_, lp.col_upper_ = program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    if program.is_binary.any():
        kinds = (highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger)
        lp.integrality_ = [kinds[own] for own in program.is_binary.tolist()]
    return None if model.passModel(lp) == highspy.HighsStatus.kError else model


def by_highs(program: SparseProgram, settings: Settings) -> Answer:
    highspy = imported("highspy")
    if (model := _highs_model(program, settings)) is None:
        return Answer(None, -np.inf)
    model.run()
    status, info, statuses = model.getModelStatus(), model.getInfo(), highspy.HighsModelStatus
    if status == statuses.kInfeasible:
        return Answer(None, np.inf, max(info.mip_node_count, 0))
    if status in (statuses.kUnbounded, statuses.kUnboundedOrInfeasible):
        return _infeasible_or_unbounded(by_highs, program, settings)
    has_point = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    z = np.array(model.getSolution().col_value) if has_point else None
    if not program.is_binary.any():
        bound = info.objective_function_value if status == statuses.kOptimal else -np.inf
        return Answer(z, bound, 0, status == statuses.kTimeLimit)

    # After an error the bound means nothing.
    is_orderly = status in (
        statuses.kOptimal,
        statuses.kTimeLimit,
        statuses.kSolutionLimit,
        statuses.kInterrupt,
    )
    bound = info.mip_dual_bound if is_orderly else -np.inf
    if z is not None:
        # Binaries are whole only to a tolerance, which would show in the continuous controls.
        settled = by_highs(program.with_binaries_of(z), Settings()).z
        z = z if settled is None else settled
    return Answer(z, bound, max(info.mip_node_count, 0), status == statuses.kTimeLimit)


def _scip_model(program: SparseProgram, settings: Settings) -> tuple[Any, list]:
    scip = imported("pyscipopt")
    model = scip.Model()
    model.hideOutput()
    model.setParams({"limits/gap": settings.gap, "numerics/feastol": 10 * _FEASIBILITY})
    if settings.time_limit is not None:
        model.setParam("limits/time", min(settings.time_limit, 1e20))
    for name, value in settings.options:
        try:
            model.setParam(name, value)
        except (KeyError, LookupError, TypeError, ValueError) as error:
            raise ValueError(f"SCIP does not take the option `{name}` = {value!r}.") from error

    def side(bound: float) -> float | None:
        return float(bound) if np.isfinite(bound) else None

    def combination(row: Any) -> Any:
        return scip.quicksum(float(a) * z[j] for j, a in zip(row.indices, row.data, strict=True))

    columns = zip(program.lower, program.upper, program.is_binary, program.cost, strict=True)
    z = [
        model.addVar(vtype="I" if whole else "C", lb=side(a), ub=side(b), obj=c) for a, b, whole, c in columns
    ]
    model.addObjoffset(program.constant)
    for row, lower, upper in zip(
        sp.csr_matrix(program.matrix), program.row_lower, program.row_upper, strict=True
    ):
        model.addCons(scip.ExprCons(combination(row), side(lower), side(upper)))
    for head, *tail in (cone for cones in program.cones for cone in cones):
        model.addCons(scip.sqrt(scip.quicksum(z[j] ** 2 for j in tail)) <= z[head])
    # SCIP's cost is linear. An epigraph for each set of coupled variables gives its cuts the most to hold.
    entries = sp.coo_array(program.hessian)
    parts = connected_components(program.hessian, directed=False)[1][entries.row]
    for part in np.unique(parts):
        terms = zip(*(own[parts == part] for own in (entries.row, entries.col, entries.data)), strict=True)
        square = scip.quicksum(float(a) / 2 * z[i] * z[j] for i, j, a in terms)
        model.addCons(square <= model.addVar(lb=None, obj=1.0))
    return model, z


def by_scip(program: SparseProgram, settings: Settings) -> Answer:
    model, variables = _scip_model(program, settings)
    model.optimize()
    status, nodes = model.getStatus(), model.getNTotalNodes()
    if status == "userinterrupt":
        raise KeyboardInterrupt
    if status == "infeasible":
        return Answer(None, np.inf, nodes)
    if status in ("unbounded", "inforunbd"):
        return _infeasible_or_unbounded(by_scip, program, settings)
    z = np.array([model.getVal(own) for own in variables]) if model.getNSols() else None
    bound = model.getDualbound()
    is_known = status != "unknown" and abs(bound) < model.infinity()
    return Answer(z, bound if is_known else -np.inf, nodes, status == "timelimit")
