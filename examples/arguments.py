"""The command line that the examples share."""

import argparse
import sys
from pathlib import Path

import jax


def start(description, names=None):
    """Parses the options, and turns on float64. With `names`, one of them is the first argument."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    if names:
        parser.add_argument("name", choices=names)
    parser.add_argument("--quick", action="store_true", help="a tiny run")
    parser.add_argument("--out", metavar="FILE", help="where the figure goes")
    options = parser.parse_args()
    options.out = options.out or f"{options.name if names else Path(sys.argv[0]).stem}.png"
    jax.config.update("jax_enable_x64", True)
    return options


def save(figure, options):
    figure.savefig(options.out, dpi=110)
    print(f"Wrote {options.out}")
