"""Formats figures and tables, and puts them into docs/performance.md."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .timing import ACCURACY

DOCS = Path(__file__).resolve().parents[2] / "docs"


class Run(NamedTuple):
    quick: bool
    images: Path

    def count(self, full: int) -> int:
        return min(full, 16) if self.quick else full


def _digits(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{_digits(seconds / size)} {unit}"


def megabytes(size: float) -> str:
    return f"{_digits(size / 1e6)} MB"


def ratio(number: float) -> str:
    return f"{_digits(number)}×"


def speed(seconds: float, base: float, errors: np.ndarray, accuracy: float = ACCURACY) -> tuple[str, str]:
    """A time and its ratio to `base`. A run that misses the accuracy has neither."""
    return (duration(seconds), ratio(seconds / base)) if errors.max() <= accuracy else ("not solved", "")


def worst(errors: np.ndarray, accuracy: float = ACCURACY) -> str:
    """The largest error, with the number of failures, and in bold if it misses the accuracy."""
    failed = np.isinf(errors)
    if failed.all():
        return "**all failed**"
    text = f"{errors[~failed].max():.1e}" + (f", {failed.sum()} failed" if failed.any() else "")
    return text if errors.max() <= accuracy else f"**{text}**"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def replace_section(name: str, text: str) -> None:
    page, begin, end = DOCS / "performance.md", f"<!-- begin {name} -->", f"<!-- end {name} -->"
    before, rest = page.read_text().split(begin)
    page.write_text(f"{before}{begin}\n{text}\n{end}{rest.split(end)[1]}")
