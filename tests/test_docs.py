"""The README's and the manual's code runs, and their links and lists are whole."""

import re
from pathlib import Path

import matplotlib
import pytest

import laxjax as lj
from laxjax.backend import sizes as limits

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    """Each block of Python, padded so that a traceback gives the page's own line numbers; and its output."""
    text = read(page)
    found = re.finditer(r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", text, re.MULTILINE | re.DOTALL)
    return [("\n" * text.count("\n", 0, block.start(1)) + block[1], block[2]) for block in found]


def case(page):
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name != "README.md"))


@pytest.mark.parametrize("page", [case(page) for page in PAGES if blocks(page)])
def test_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, output in blocks(page):
        exec(compile(code, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        assert output is None or printed == output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", read(page)):
        assert (page.parent / name).exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(page.parent / name), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_reference_has_every_public_name():
    listed = set(re.findall(r"`(\w+)", read("docs/reference.md")))
    assert not {*lj.__all__, *lj.problems.__all__, *lj.plot.__all__} - listed
    generated = set(re.findall(r"::: laxjax[\w.]*\.(\w+)", read("docs/api.md")))
    assert not {*lj.__all__, *lj.plot.__all__} - generated


def test_statuses_and_limits_are_listed():
    text = read("docs/statuses.md")
    sizes = [f"| {size:,} |" for name, size in vars(limits).items() if name.startswith("MAX_")]
    assert not [item for item in [*(f"| `{code.name}` |" for code in lj.Status), *sizes] if item not in text]
