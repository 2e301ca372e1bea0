"""Watches an eager search between its steps: shows its progress, and keeps its time limit."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from tqdm.auto import tqdm

from ..backend.executables import is_eager
from ..backend.executables.waiting import working_time
from ..backend.staging import quickly_compiled
from ..mip.tree import Tree

# The seconds of searching after which the bar appears.
_QUIET = 3.0


@quickly_compiled
def _figures(tree: Tree) -> tuple[Array, Array, Array]:
    outcome = tree.outcome
    cost = jnp.where(outcome.incumbent.is_admissible, outcome.incumbent.cost, jnp.inf)
    return outcome.nodes, cost, tree.bound


class Deadline(NamedTuple):
    """On the clock of `working_time`."""

    time: float

    @staticmethod
    def after(seconds: float | None) -> "Deadline | None":
        return None if seconds is None else Deadline(working_time() + float(seconds))


@contextlib.contextmanager
def watching(
    name: str, shows_progress: bool, deadline: Deadline | None, is_whole: bool
) -> Iterator[Callable[[Tree], Tree]]:
    """Yields the oracle's `watch`. Only a tree that is always the whole problem's shows its own bound."""

    appears = working_time() + _QUIET if shows_progress and is_eager() else np.inf
    bar: tqdm | None = None

    def watch(tree: Tree) -> Tree:
        nonlocal bar
        if working_time() >= appears:
            nodes, cost, bound = map(np.asarray, _figures(tree))
            bound = bound if is_whole else np.asarray(tree.outcome.dual_bound)
            if bar is None:
                bar = stack.enter_context(tqdm(desc=name, unit=" nodes", initial=int(nodes), leave=False))
            bar.set_postfix_str(f"best {cost:.7g}, bound {bound:.7g}", refresh=False)
            bar.update(int(nodes) - bar.n)
        if deadline is None or working_time() < deadline.time:
            return tree
        return tree._replace(
            outcome=tree.outcome._replace(timed_out=jnp.array(True)), is_running=jnp.array(False)
        )

    with contextlib.ExitStack() as stack:
        yield watch
