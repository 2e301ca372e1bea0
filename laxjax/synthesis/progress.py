"""The bar that a long search shows."""

import contextlib
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from tqdm.auto import tqdm

from ..backend.executables import is_eager
from ..backend.staging import quickly_compiled
from ..mip.tree import Tree

# The seconds after which it appears.
_QUIET = 3.0


@quickly_compiled
def _figures(tree: Tree) -> tuple[Array, Array, Array]:
    outcome = tree.outcome
    cost = jnp.where(outcome.incumbent.is_admissible, outcome.incumbent.cost, jnp.inf)
    return outcome.nodes, cost, tree.bound


@contextlib.contextmanager
def progress_bar(name: str, is_shown: bool, is_whole: bool) -> Iterator[Callable[[Tree], Tree]]:
    """Yields the function that moves it on. Only a tree that is always the `whole` problem's has a bound."""
    if not (is_shown and is_eager()):
        yield lambda tree: tree
        return

    def show(tree: Tree) -> Tree:
        nodes, cost, bound = map(np.asarray, _figures(tree))
        bound = bound if is_whole else np.asarray(tree.outcome.dual_bound)
        bar.set_postfix_str(f"best {cost:.7g}, bound {bound:.7g}", refresh=False)
        bar.update(int(nodes) - bar.n)
        return tree

    with tqdm(desc=name, unit=" nodes", delay=_QUIET, leave=False) as bar:
        yield show
