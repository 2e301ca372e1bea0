"""Judges values, plans and derivatives of generated problems against independent references.

Prints the tables of docs/accuracy.md and the seeds of all that is not right. Exits with 1 if any is wrong.
"""

import argparse
import gc
import os
import sys

import jax
from sweeps import derivatives, features, kinked, plans, published, restated, values

from laxjax.backend import tiles

PARTS = {
    "values": values,
    "plans": plans,
    "derivatives": derivatives,
    "features": features,
    "published": published,
    "restated": restated,
    "kinked": kinked,
}


def main() -> int:
    listing = " ".join(f"Families of {name}: {', '.join(part.FAMILIES)}." for name, part in PARTS.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=listing)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="the parts to run")
    parser.add_argument("--families", nargs="+", metavar="NAME", help="the families to run; by default, all")
    parser.add_argument("--count", type=int, help="problems in each family; each part has its own default")
    parser.add_argument("--seed", type=int, default=1000, help="the first seed")
    parser.add_argument(
        "--no-twins", action="store_true", help="skip the second runs: batched, unjitted or compiled"
    )
    parser.add_argument(
        "--as-accelerator", action="store_true", help="on a CPU, run the program that other devices get"
    )
    parser.add_argument(
        "--across-starts",
        action="store_true",
        help="solve the values' and derivatives' problems in batches that share factors",
    )
    args = parser.parse_args()
    known = [name for part in args.only for name in PARTS[part].FAMILIES]
    if unknown := set(args.families or ()) - set(known):
        parser.error(f"no family {', '.join(sorted(unknown))} in {', '.join(args.only)}")
    if args.count is not None and args.count < 1:
        parser.error("--count must be at least 1")
    if args.as_accelerator:
        tiles._tile_by_tile = tiles._all_at_once
        # What is compiled now is not what the source says, so it must not be kept.
        os.environ["LAXJAX_CACHE"] = "0"
    jax.config.update("jax_enable_x64", True)
    # Tracing makes many long-lived objects, which the collector would otherwise scan again and again.
    gc.set_threshold(200_000, 50, 100)

    wrong = 0
    for part in (PARTS[name] for name in args.only):
        names = [name for name in part.FAMILIES if name in (args.families or known)]
        seeds = range(args.seed, args.seed + (args.count or part.COUNT))
        options = {} if part in (values, features, published) else {"twins": not args.no_twins}
        if part in (values, derivatives):
            options["across_starts"] = args.across_starts
        if names:
            wrong += part.run(names, seeds, **options)
    print(f"\n{wrong} wrong")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
