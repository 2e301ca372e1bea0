"""Imports point one way."""

import ast
from pathlib import Path

import laxjax

ROOT = Path(laxjax.__file__).parent
LAYERS = [
    "backend",
    # These two see arrays alone, and so come before all that holds the user's functions.
    "solvers",
    "mip",
    "sets",
    "problem",
    "analysis",
    "simulation",
    "relaxation",
    "nlp",
    "columns",
    "derivatives",
    "solving",
    "synthesis",
    "closed_loop",
    "learning",
    "batching",
    "fleet",
    "problems",
    "plot",
    "__init__",
    "__main__",
]
# An entry point that stays where the first release had it.
EXCEPTIONS = {("problem/simulation.py", "analysis"), ("problem/simulation.py", "simulation")}


def imported_layers(path):
    folders = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == len(folders) + 1:
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from (layer for name in names if (layer := name.split(".")[0]) in LAYERS)


def test_imports_point_up_the_table():
    found = {
        (path.relative_to(ROOT).as_posix(), layer)
        for path in ROOT.rglob("*.py")
        for layer in imported_layers(path)
        if LAYERS.index(layer) > LAYERS.index(Path(path.relative_to(ROOT).parts[0]).stem)
    }
    assert found == EXCEPTIONS
