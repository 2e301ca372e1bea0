"""Measures laxjax beside its peers, and writes the tables and the plot of docs/performance.md."""

import argparse
import importlib
import tempfile
import time
from pathlib import Path

from harness.environment import description
from harness.page import DOCS, Run, replace_section

DEFAULT = [
    "throughput",
    "shared",
    "latency",
    "first_order",
    "first_answer",
    "gradients",
    "nonlinear",
    "scaling",
    "modes",
    "dimension",
    "rounding",
]
LONG = [
    "published",
    "set_aside",
    "units",
    "engineering",
    "mixed_integer",
    "schedules",
    "learning",
    "closed_loop",
    "fleet",
    "million",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*DEFAULT, *LONG],
        default=DEFAULT,
        metavar="SECTION",
        help=f"any of {', '.join(DEFAULT)}, and {', '.join(LONG)}, which are long and run only if named",
    )
    parser.add_argument("--quick", action="store_true", help="use small sizes, and leave the docs alone")
    arguments = parser.parse_args()
    images = Path(tempfile.gettempdir()) if arguments.quick else DOCS / "images"
    for name in arguments.only:
        print(f"\n## {name}\n", flush=True)
        start, section = time.perf_counter(), importlib.import_module(f"sections.{name}")
        text = f"{section.report(Run(arguments.quick, images))}\n\n{description(section.PACKAGES)}"
        print(f"\n{text}\n\n({time.perf_counter() - start:.0f} s)", flush=True)
        if not arguments.quick:
            replace_section(name, text)


if __name__ == "__main__":
    main()
