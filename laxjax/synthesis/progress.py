"""Watches an eager search between its steps: shows its progress, and keeps its time limit."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from tqdm.auto import tqdm

from ..backend.executables import is_eager
from ..backend.executables.waiting import working_time
from ..backend.staging import quickly_compiled
from ..mip.diving import Dives
from ..mip.tree import Tree

Watched = TypeVar("Watched", Tree, Dives)

# The seconds of searching after which the bar appears.
_QUIET = 3.0


@quickly_compiled
def _figures(search: Watched) -> tuple[Array, Array, Array]:
    outcome = search.outcome
    cost = jnp.where(outcome.incumbent.is_admissible, outcome.incumbent.cost, jnp.inf)
    return outcome.nodes, cost, search.bound


class Deadline(NamedTuple):
    """On the clock of `working_time`."""

    time: float

    @staticmethod
    def after(seconds: float | None) -> "Deadline | None":
        return None if seconds is None else Deadline(working_time() + float(seconds))


@contextlib.contextmanager
def watching(
    shows_progress: bool, deadline: Deadline | None, is_proof: bool
) -> Iterator[Callable[[Watched], Watched]]:
    """Yields the oracle's `watch`. Only a proof's tree is the whole problem's, and shows its own bound."""

    name = "Exact" if is_proof else "Search"
    appears = working_time() + _QUIET if shows_progress and is_eager() else np.inf
    bar: tqdm | None = None

    def watch(search: Watched) -> Watched:
        nonlocal bar
        if working_time() >= appears:
            nodes, cost, bound = map(np.asarray, _figures(search))
            bound = bound if is_proof else np.asarray(search.outcome.dual_bound)
            if bar is None:
                bar = stack.enter_context(tqdm(desc=name, unit=" nodes", initial=int(nodes), leave=False))
            bar.set_postfix_str(f"best {cost:.7g}, bound {bound:.7g}", refresh=False)
            bar.update(int(nodes) - bar.n)
        if deadline is None or working_time() < deadline.time:
            return search
        return search._replace(
            outcome=search.outcome._replace(timed_out=jnp.array(True)), is_running=jnp.array(False)
        )

    with contextlib.ExitStack() as stack:
        yield watch
