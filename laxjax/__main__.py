"""`python -m laxjax NAME`: solves a ready-made problem and turns the solution into a control."""

import argparse
import gc
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax

from . import RK4, Euler, Exact, Nearest, Search, Split, SumUp, solve, synthesize
from .problems import CATALOGUE

_METHODS: dict[str, Any] = {
    "search": Search,
    "exact": Exact,
    "sum-up": SumUp,
    "nearest": Nearest,
    "split": Split,
}
_SCHEMES = {"euler": Euler, "rk4": RK4}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m laxjax",
        description="Solve a ready-made optimal control problem, and turn the solution into a control.",
        epilog="problems:\n" + "\n".join(f"  {name:15} {entry.summary}" for name, entry in CATALOGUE.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("problem", choices=CATALOGUE, metavar="problem", help="one of the names below")
    parser.add_argument("--steps", type=int, help="the number of time steps")
    parser.add_argument("--scheme", choices=_SCHEMES, help="the integration scheme")
    parser.add_argument("--method", choices=_METHODS, default="search", help="how the control is made")
    parser.add_argument("--min-dwell", type=float, metavar="TIME", help="the least time between switches")
    parser.add_argument("--max-switches", type=int, metavar="COUNT", help="the most switches")
    parser.add_argument("--float32", action="store_true", help="work in single precision")
    parser.add_argument("--plot", metavar="FILE", help="draw the states and controls into FILE")
    return parser


def _timed(run: Callable[[], Any]) -> tuple[Any, str]:
    """Runs twice, since the first call compiles."""
    clock = [time.perf_counter()]
    for _ in range(2):
        result = jax.block_until_ready(run())
        clock.append(time.perf_counter())
    return result, f"{1e3 * (clock[2] - clock[1]):.1f} ms (first call {clock[1] - clock[0]:.1f} s)"


def _run(options: argparse.Namespace) -> int:
    if options.plot:
        from . import plot
    entry = CATALOGUE[options.problem]
    given = {"min_dwell": options.min_dwell, "max_switches": options.max_switches}
    limits = {name: limit for name, limit in given.items() if limit is not None}
    if limits and options.method in ("nearest", "split"):
        raise ValueError(f"--method {options.method} cannot limit switching. Use search, exact or sum-up.")
    method = _METHODS[options.method](**limits)
    settings = {"steps": options.steps, "scheme": options.scheme and _SCHEMES[options.scheme]()}
    problem = entry.build(**{name: setting for name, setting in settings.items() if setting is not None})

    print(f"problem    {options.problem}: {entry.summary}", flush=True)
    solution, solve_time = _timed(lambda: solve(problem, entry.x0))
    if not solution.ok:
        print(solution.message, file=sys.stderr)
        return 1
    print(
        f"value      {solution.value:.8g} ({'global' if solution.is_global else 'local'} relaxed optimum)",
        flush=True,
    )
    plan, plan_time = _timed(lambda: synthesize(problem, solution, method))
    print(f"cost       {plan.cost:.8g} (gap {plan.gap:.3g})")
    print(f"violation  {plan.violation:.3g}{'' if plan.feasible else ' (the plan misses a constraint)'}")
    for miss in plan.misses:
        print(f"missed     {miss}")
    print(f"bound      {plan.lower_bound:.8g}{' (the plan is optimal)' if plan.optimal else ''}")
    print(f"switches   {plan.switches}")
    print(f"time       solve {solve_time}, synthesis {plan_time}")
    if options.plot:
        plot.compare(problem, solution, {options.method: plan}).savefig(options.plot, dpi=130)
        print(f"figure     {options.plot}")
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        with jax.enable_x64(not options.float32):
            return _run(options)
    except (ValueError, ImportError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    # Tracing makes many long-lived objects, which the collector would otherwise scan again and again.
    gc.disable()
    status = main()
    gc.freeze()
    sys.exit(status)
