"""Programs and pickles of every release keep working. New names and optional parameters are allowed."""

import dataclasses
import json
import pickle

import jax
import numpy as np
import pytest
from fixtures import boiler, release

import laxjax as lj

RECORDED = {commit: json.loads((release.FOLDER / f"{commit}.json").read_text()) for commit in release.COMMITS}
FLAGS = {commit: names.pop("command line") for commit, names in RECORDED.items()}
VALUES = {"parameters": 2 / 3, "refined": 1, "free_time": 1.5}


def broken_calls(old, new):
    """The ways in which a call that fitted the `old` parameters may not mean the same to the `new`."""
    positions = {name: index for index, (name, _, _) in enumerate(new)}
    faults = []
    for index, (name, kind, default) in enumerate(old):
        if name not in positions:
            faults.append(f"{name} is gone")
            continue
        _, new_kind, new_default = new[positions[name]]
        if new_kind != kind and (kind, new_kind) != ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{name} is passed in another way")
        if "POSITIONAL" in kind and positions[name] != index:
            faults.append(f"{name} has moved")
        # A default that was no literal may have become None, which stands for it.
        if default not in ("required", new_default) and (default, new_default) != ("optional", "None"):
            faults.append(f"{name} has another default")
    known = {name for name, _, _ in old}
    added = [entry for entry in new if entry[0] not in known and not entry[1].startswith("VAR")]
    return faults + [f"{name} is now required" for name, _, default in added if default == "required"]


@pytest.mark.parametrize(
    ("fault", "fn"),
    [
        (None, lambda a, b=1, d=0, *, c=2, e=0: None),
        ("b is gone", lambda a, *, c=2: None),
        ("b has moved", lambda a, d=0, b=1, *, c=2: None),
        ("c has another default", lambda a, b=1, *, c=3: None),
        ("d is now required", lambda a, b=1, *, c=2, d: None),
    ],
)
def test_the_comparison_finds_what_breaks_a_call(fault, fn):
    old = release.parameters(lambda a, b=1, *, c=2: None)
    assert broken_calls(old, release.parameters(fn)) == ([fault] if fault else [])


def each(by_commit):
    return [(commit, name) for commit, names in by_commit.items() for name in names]


def stored(commit, name):
    return pickle.loads((release.FOLDER / f"{commit}.pickle").read_bytes())[name]


@pytest.mark.parametrize(("commit", "name"), each(RECORDED))
def test_public_name(commit, name):
    old, new = RECORDED[commit][name], release.describe(release.public_objects()[name])
    assert not broken_calls(old.get("parameters", []), new.get("parameters", []))
    assert old.get("values", {}).items() <= new.get("values", {}).items()
    for member, parameters in old.get("members", {}).items():
        assert member in new["members"]
        assert (parameters is None) == (new["members"][member] is None), member
        assert not broken_calls(parameters or [], new["members"][member] or []), member


@pytest.mark.parametrize(("commit", "flag"), each(FLAGS))
def test_command_line(commit, flag):
    old, new = FLAGS[commit][flag], release.command_line()[flag]
    assert (new["takes_value"], new["default"]) == (old["takes_value"], old["default"])
    assert set(old["choices"]) <= set(new["choices"])


@pytest.fixture(params=each(dict.fromkeys(release.COMMITS, release.CASES)), ids="-".join)
def pickled(request):
    return request.param[1], *stored(*request.param)


def test_pickles_have_every_field(pickled):
    name, solution, plan = pickled
    assert repr(solution).startswith("Solution(status=SOLVED") and repr(plan).startswith("Plan(ok=")
    assert float(solution.value) == pytest.approx(VALUES[name], rel=1e-6)
    for result in (solution, plan):
        # Today's fields, since a pickle must also answer for those added after it was made.
        for member in release.members(type(result)):
            getattr(result, member)
        assert repr(jax.tree.map(np.asarray, result)) == repr(result)


def test_a_pickled_solution_gives_a_plan(pickled):
    name, solution, plan = pickled
    problem, x0, params = release.CASES[name]
    fresh = lj.synthesize(problem, solution, lj.Nearest())
    np.testing.assert_allclose(fresh.controls, plan.controls, atol=1e-6)
    replayed = lj.simulate(problem, x0, plan.controls, params, times=plan.times)
    np.testing.assert_allclose([fresh.cost, replayed.cost], plan.cost, rtol=1e-6)


def test_a_pickled_solution_is_a_warm_start(pickled):
    name, solution, _ = pickled
    again = lj.solve(*release.CASES[name], warm_start=solution)
    assert again.ok and float(again.value) == pytest.approx(VALUES[name], rel=1e-6)
    assert again.iterations < solution.iterations


def test_a_pickled_problem_is_whole():
    old = stored("412827b", "boiler")
    problem, fresh = old["problem"], boiler.problem()
    assert jax.tree.structure(problem) == jax.tree.structure(fresh)
    assert jax.tree.all(jax.tree.map(np.array_equal, problem, fresh))
    solution = lj.solve(dataclasses.replace(problem), boiler.X0, boiler.FIRST_PARAMS)
    assert float(solution.value) == pytest.approx(float(old["solution"].value), rel=1e-6)
    plan = lj.synthesize(problem, old["solution"], lj.Search(nodes=0))
    assert plan.message == old["plan"].message and plan.to_columns().keys() == old["plan"].to_columns().keys()
    np.testing.assert_array_equal(plan.controls, old["plan"].controls)


def test_a_pickled_memory_goes_on_as_it_would_have():
    old, controller = stored("412827b", "boiler"), boiler.controller()
    memory = old["memory"]
    assert jax.tree.structure(memory) == jax.tree.structure(controller.start(boiler.X0, boiler.PARAMS))
    again = pickle.loads(pickle.dumps(memory))
    assert jax.tree.all(jax.tree.map(np.array_equal, again, memory))
    last, _, controls = boiler.run(jax.jit(controller.step), memory, old["state"], boiler.LATER_READINGS)
    assert controls == old["later controls"] and len(set(controls[:3])) == 2
    assert (last.taken, last.time) == (9, 14.5)
