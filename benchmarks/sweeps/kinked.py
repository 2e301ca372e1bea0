"""Judges the plans and the bounds of piecewise-affine problems against a model that is written for SCIP."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import highspy
import jax
import numpy as np
import pyscipopt

import laxjax as lj

from . import report
from .kinked_families import FAMILIES, draw_plant, least_cost, problem, replayed
from .report import Outcome
from .restated import ROOM, VERDICTS, plan_verdict

COUNT = 10
METHODS = {"Exact": lj.Exact(progress=False), "Highs": lj.Highs()}


def _value_verdict(solution, optimum: float) -> tuple[str, str]:
    if solution.status != lj.Status.INFEASIBLE and not (solution.is_global and solution.exact_hull):
        return "unsolved", ""
    is_bound = solution.value <= optimum + ROOM
    return ("right", "") if is_bound else ("wrong", f"{solution.value} is above the optimum {optimum}")


def _file_verdict(stated: tuple, optimum: float) -> tuple[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "problem.mps")
        lj.write_mps(path, *stated)
        highs, scip = highspy.Highs(), pyscipopt.Model()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("mip_rel_gap", 0.0)
        highs.readModel(path)
        scip.hideOutput()
        scip.readProblem(path)
    highs.run()
    scip.optimize()
    is_solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    found = [
        highs.getObjectiveValue() if is_solved else np.inf,
        scip.getObjVal() if scip.getNSols() else np.inf,
    ]
    agree = np.isclose(found, optimum, rtol=0, atol=ROOM).all()
    return ("right", "") if agree else ("wrong", f"HiGHS and SCIP find {found}, not {optimum}")


def judge(name: str, seeds: range, twins: bool) -> Iterator[Outcome]:
    for seed in seeds:
        plant = draw_plant(FAMILIES[name], np.random.default_rng(seed))
        optimum, stated = least_cost(plant), problem(plant)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            solution = lj.solve(*stated)
            plans = {own: lj.synthesize(stated[0], solution, method) for own, method in METHODS.items()}
        yield Outcome(name, seed, "value", *_value_verdict(solution, optimum))
        yield Outcome(name, seed, "file", *_file_verdict(stated, optimum))
        # With traced prices nothing is known to be convex. Each problem has its own functions to compile.
        if twins and seed == seeds[0]:
            plans["Highs, compiled"] = jax.jit(lambda *own: lj.plan(*own, METHODS["Highs"]))(*stated)
        for subject, plan in jax.device_get(plans).items():
            verdict = plan_verdict(plan, 1.0, replayed(plant, plan.controls), optimum, proves=True)
            yield Outcome(name, seed, subject, *verdict)


def run(names: list[str], seeds: range, twins: bool) -> int:
    outcomes = report.collect(names, lambda name: judge(name, seeds, twins), {"right"})
    report.print_table(outcomes, "subject", VERDICTS, "Subject")
    return report.count_wrong(outcomes)
