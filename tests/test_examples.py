"""Each example runs at a small size and draws its figure. test_batching.py runs several_hosts.py."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

plt.switch_backend("Agg")

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted({path.stem for path in EXAMPLES.glob("*.py")} - {"arguments", "several_hosts"})
ARGUMENTS = {"gallery": ["minimum_fuel"]}


@pytest.mark.filterwarnings("ignore:JAXopt is no longer maintained")
@pytest.mark.parametrize("name", SCRIPTS)
def test_quick_run(name, tmp_path, monkeypatch, capsys):
    script, out = str(EXAMPLES / f"{name}.py"), tmp_path / "figure.png"
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [script, *ARGUMENTS.get(name, []), "--quick", "--out", str(out)])
    runpy.run_path(script, run_name="__main__")
    plt.close("all")
    assert plt.imread(out).std() > 0
    assert not re.search(r"\b(nan|inf)\b", capsys.readouterr().out)
